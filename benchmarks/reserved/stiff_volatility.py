"""Stochastic volatility that is large, fast or long-lived."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import rule
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    correlated,
    either,
    interest,
    reserved,
    size,
    v,
    w,
    z,
    z2,
)
from benchmarks.reserved.stiff_answers import affine, heston_minimum, sabr_time_value


def wild_variance(random: Random, longest: float = 15) -> tuple[dict[str, float], float, float]:
    """A square-root variance that mostly fails Feller's condition, its start, and the price's deviation."""
    H, k, mean = spread(random, 0.1, longest), spread(random, 0.3, 20), spread(random, 0.01, 0.2)
    start = mean * spread(random, 0.3, 3)
    deviation = math.sqrt(mean * H - (start - mean) * math.expm1(-k * H) / k)
    return {"H": H, "k": k, "mean": mean, "xi": spread(random, 0.4, 2.5)}, start, deviation


def heston_keywords(growth: Any = 0) -> Keywords:
    return {
        "x": [x, v],
        "drift": [growth * x, P.k * (P.mean - v)],
        "diffusion": correlated(sp.sqrt(v) * x, P.xi * sp.sqrt(v)),
    }


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [0, 0],
        "diffusion": [[v * x**P.beta, 0], [0, P.nu * v]],
        "domain": {x: (0, None)},
        "terminal": sp.Max(P.K - x, 0),
    },
    tightest=1e-4,
    loosest=1e-2,
)
def floorlet_under_uncorrelated_sabr(random: Random) -> Problem:
    """The forward is absorbed at zero."""
    H, forward, beta = spread(random, 0.25, 20), spread(random, 0.005, 0.08), random.uniform(0.2, 0.9)
    vol, nu = spread(random, 0.12, 0.6), min(spread(random, 0.2, 1.2), 2 / math.sqrt(H))
    K = forward * math.exp(either(random, 0.02, 1.2) * min(vol * math.sqrt(H), 1))

    def value(p: Any, x: complex, v: complex) -> complex:
        return (K - x if forward < K else 0) + sabr_time_value(p, x, v)

    params = {"H": H, "K": K, "beta": beta, "nu": nu}
    return Problem(params, [forward, vol * forward ** (1 - beta)], value, 1e-11 * forward)


@reserved(
    lambda: (
        heston_keywords()
        | {
            "diffusion": [[sp.sqrt(v) * x, 0], [0, P.xi * sp.sqrt(v)]],
            "driver": -P.r * y,
            "terminal": sp.Max(x - P.K, 0),
            "barriers": {x: (P.low, P.high)},
            "parameters": {P.high: 2},
        }
    ),
    tightest=1e-4,
    loosest=1e-2,
)
def corridor_call_under_a_wild_variance(random: Random) -> Problem:
    """Lipton's sine series: without carry or correlation, the variance only changes the clock."""
    params, start, deviation = wild_variance(random, longest=5)
    low, width = size(random), min(deviation * spread(random, 0.8, 5), 2.5)
    strike = width * random.uniform(0.05, 0.8)

    def value(p: Any, x: complex, v: complex) -> complex:
        waves = math.pi / width * np.arange(1, 40_000)

        def moment(power: float) -> np.ndarray:
            first, last = (
                math.exp(power * end) * (power * np.sin(waves * end) - waves * np.cos(waves * end))
                for end in (strike, width)
            )
            return (last - first) / (power**2 + waves**2)

        level, slope = affine(p.xi, p.k, p.k * p.mean, -(waves**2 + 0.25) / 2, p.H)
        modes = np.sin(waves * np.log(x / low)) * np.exp(level + slope * v - p.r * p.H)
        return 2 / width * np.sqrt(x / low) * modes @ (low * moment(0.5) - p.K * moment(-0.5))

    params |= {"low": low, "high": low * math.exp(width), "K": low * math.exp(strike)}
    params |= {"r": interest(random, params["H"])}
    return Problem(params, [low * math.exp(width * random.uniform(0.05, 0.95)), start], value, 1e-12 * low)


@reserved(
    lambda: (
        heston_keywords()
        | {
            "z": [z, z2],
            "driver": P.a * (z**2 + z2**2) / 2,
            "terminal": sp.log(1 + P.gearing * sp.Min(x / P.K, 1)) / P.a,
        }
    ),
    tightest=1e-4,
    loosest=1e-2,
)
def entropic_covered_call_under_a_wild_variance(random: Random) -> Problem:
    """Cole and Hopf's transform turns it into Heston's price of min(S, K)."""
    params, start, deviation = wild_variance(random)
    spot, exposure = size(random), either(random, 0.3, 3)
    a = math.copysign(spread(random, 0.05, 20), exposure)

    def value(p: Any, x: complex, v: complex) -> complex:
        return np.log(1 + p.gearing * heston_minimum(p, x, v) / p.K) / a

    params |= {"a": a, "gearing": math.expm1(exposure), "rho": random.uniform(-0.9, 0.3)}
    params |= {"K": spot * math.exp(deviation * random.uniform(-1.2, 1.2))}
    return Problem(params, [spot, start], value, 1e-10 / abs(a))


@reserved(
    lambda: {
        "x": [v, w],
        "drift": [P.k * (P.mean - v), v],
        "diffusion": [[P.xi * sp.sqrt(v)], [0]],
        "domain": {w: (0, None)},
        "terminal": P.face * sp.sqrt(w / (P.H + P.age)),
    },
    tightest=1e-4,
    loosest=1e-2,
)
def seasoned_volatility_swap(random: Random) -> Problem:
    """The accrued variance has no noise. The mean of its root is an integral of its Laplace transform."""
    params, start, _ = wild_variance(random, longest=5)
    age, face = params["H"] * spread(random, 0.05, 2), size(random)

    def value(p: Any, v: complex, w: complex) -> complex:
        logs, weights = rule(np.linspace(-70, 70, 141))
        level, slope = affine(p.xi, p.k, p.k * p.mean, -np.exp(logs), p.H)
        integral = -np.expm1(level + slope * v - np.exp(logs) * w) * np.exp(-logs / 2) @ weights
        return face * integral / (2 * math.sqrt(math.pi * (p.H + age)))

    accrued = age * params["mean"] * spread(random, 0.4, 2.5)
    return Problem(params | {"age": age, "face": face}, [start, accrued], value, 1e-12 * face)


@reserved(
    lambda: {
        "x": [x, v, w],
        "drift": [w * x, P.k * (P.mean - v), P.pull * (P.r - w)],
        "diffusion": [*([*row, 0] for row in heston_keywords()["diffusion"]), [0, 0, P.eta * sp.sqrt(w)]],
        "driver": -w * y,
        "terminal": sp.Max(P.K - x, 0),
    },
    tightest=1e-3,
    loosest=1e-2,
)
def put_with_square_root_variance_and_rate(random: Random) -> Problem:
    """The rate is independent, so the transform is a product."""
    params, start, deviation = wild_variance(random)
    spot, r, pull = size(random), spread(random, 0.01, 0.06), spread(random, 0.05, 1)

    def value(p: Any, x: complex, v: complex, w: complex) -> complex:
        level, slope = affine(p.eta, pull, pull * r, -1.0, p.H)
        return p.K * np.exp(level + slope * w) - heston_minimum(p, x, v, w)

    params |= {"r": r, "pull": pull, "eta": spread(random, 0.03, 0.2), "rho": random.uniform(-0.9, 0.3)}
    params |= {"K": spot * math.exp(r * params["H"] + deviation * random.uniform(-1, 1))}
    return Problem(params, [spot, start, r * spread(random, 0.3, 2)], value, 1e-10 * params["K"])
