"""Drivers in the gradient and the Hessian."""

import math

import numpy as np
import sympy as sp
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.nonlinear.manufacture import Posed, exact, fitted, hvv, hxv, hxx, p
from benchmarks.reserved.posing import Keywords, P, either, size, v
from symbsde import Table


def _passport() -> Keywords:
    best = P.vol**2 / 2 * sp.Max((1 - x) ** 2 * hxx, (1 + x) ** 2 * hxx)
    driver = best - P.vol**2 / 2 * hxx
    return {"hessian": hxx, "drift": 0, "diffusion": P.vol, "driver": driver, "terminal": P.N * sp.Max(x, 0)}


@family(_passport, 1e-6)
def passport_option(random: Random) -> Draw:
    """A call on a trading account, per unit of a stock of which one may be long or short one share."""
    H, s, N = spread(random, 0.01, 20), spread(random, 0.01, 1.2), size(random)
    vol, start = s / math.sqrt(H), s * random.uniform(-2, 2)
    d = s / 2 - math.log1p(abs(start)) / s
    density = math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    value = max(start, 0) + (ndtr(d) - (1 + abs(start)) * ndtr(d - s) + s * (d * ndtr(d) + density)) / 2
    slope = (start > 0) - math.copysign(ndtr(d - s) + ndtr(d) / (1 + abs(start)), start) / 2
    return Draw({"vol": vol, "N": N}, start, H, N * value, 1e-11, [N * slope * vol], 1e-12 * N * vol)


def _steered() -> Keywords:
    clock = sp.Function("clock")
    return {
        "gradient": p,
        "drift": 0,
        "diffusion": sp.sqrt(clock(t)),
        "driver": P.k * clock(t) * abs(p) - P.r * y,
        "terminal": P.N * sp.exp(-P.a * abs(x)),
        "parameters": {clock: Table([0, 1], [1, 1])},
    }


@family(_steered, 1e-6)
def bang_bang_steering_on_a_tabulated_clock(random: Random) -> Draw:
    """Steering is towards 0, so in the clock's time |X| is a reflected Brownian motion with drift."""
    H, N, count = spread(random, 0.02, 30), size(random), int(random.integers(2, 9))
    knots = H * np.concatenate([[0], np.sort(random.uniform(0, 1, count - 2)), [1]])
    rates = spread(random, 1e-3, 1e2) * np.exp(random.uniform(-1.5, 1.5, count))
    kind = "step" if random.random() < 0.5 else "linear"
    s = math.sqrt(np.diff(knots) @ (rates[:-1] if kind == "step" else (rates[:-1] + rates[1:]) / 2))
    k, a, r = spread(random, 0.05, 5), spread(random, 0.1, 8), spread(random, 0.01, 2) / H
    start = random.uniform(0, 2 + k)

    def weighted(level: float) -> float:
        below = ndtr(level - start + k) - math.exp(-2 * k * level + log_ndtr(k - level - start))
        return float(a * math.exp(-a * level) * below)

    value = quad(weighted, 0, 14, epsabs=0, epsrel=1e-12, limit=200)[0] + math.exp(-14 * a)
    params = {"k": k / s, "a": a / s, "r": r, "N": N, "clock": Table(knots, rates, kind=kind)}
    return Draw(params, start * s * float(random.choice([-1, 1])), H, N * math.exp(-r * H) * value, 1e-10)


def _convex_variance() -> Keywords:
    extra = P.extra * (hxx + sp.sqrt(P.soft**2 + hxx**2))
    driver = extra - P.c * sp.sqrt(1 + p**2) - P.r * y
    keywords = {"gradient": p, "hessian": hxx, "drift": -P.pull * x, "diffusion": P.vol, "driver": driver}
    return fitted(keywords, 2 + P.a * sp.sin(P.k * x + P.w * t), P.m * (x - P.speed * t))


@exact(_convex_variance, 1e-6)
def stopping_with_a_costly_choice_of_variance(random: Random) -> Posed:
    H, s = spread(random, 0.05, 10), spread(random, 0.1, 2)
    params = {"H": H, "vol": s / math.sqrt(H), "extra": spread(random, 0.02, 3) * s**2 / H}
    params |= {"soft": spread(random, 0.02, 5), "c": either(random, 0.02, 1) * s / H}
    params |= {"r": spread(random, 0.01, 2) / H, "pull": spread(random, 0.01, 3) / H}
    params |= {
        "a": spread(random, 0.05, 1.5),
        "k": spread(random, 0.2, 3) / s,
        "w": either(random, 0.1, 4) / H,
    }
    params |= {
        "m": spread(random, 0.3, 2) / s,
        "speed": either(random, 0.05, 1) * s / H,
        "gap": spread(random, 0.05, 3),
    }
    return params, [s * random.uniform(-0.2, 2)]


def _pucci() -> Keywords:
    largest = (hxx + hvv) / 2 + sp.sqrt((hxx - hvv) ** 2 / 4 + hxv**2 + P.soft**2)
    keywords = {
        "x": [x, v],
        "hessian": [[hxx, hxv], [hxv, hvv]],
        "drift": [P.b, -P.pull * v],
        "diffusion": [[P.vol, 0], [0, P.vol]],
        "driver": P.extra * largest - P.r * y,
        "barriers": {x: (-P.L, P.L)},
    }
    return fitted(keywords, 2 + P.a * sp.sin(P.k * x + P.w * t) * sp.cos(P.m * v + x * P.skew))


@exact(_pucci, 1e-4)
def largest_eigenvalue_in_a_strip(random: Random) -> Posed:
    """Extra noise may be added along any one direction of the plane."""
    H, s = spread(random, 0.05, 10), spread(random, 0.1, 5)
    params = {
        "H": H,
        "vol": s / math.sqrt(H),
        "extra": spread(random, 0.05, 2) * s**2 / H,
        "L": s * spread(random, 0.7, 4),
    }
    params |= {"soft": spread(random, 0.01, 1) / s**2, "b": either(random, 0.05, 2) * s / H}
    params |= {
        "r": spread(random, 0.01, 2) / H,
        "pull": spread(random, 0.01, 2) / H,
        "a": spread(random, 0.1, 1.5),
    }
    params |= {name: either(random, 0.2, 1.5) / s for name in ("k", "m", "skew")}
    params |= {"w": either(random, 0.1, 3) / H}
    return params, [params["L"] * random.uniform(-0.95, 0.95), s * random.uniform(-2, 2)]
