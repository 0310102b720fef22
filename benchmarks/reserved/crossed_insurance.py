"""Surplus processes with exponential claims, each crossing three or more features.

With such claims, w(x) = E u(x - claim) obeys w' = (u - w) / mean, so (u, u', w) solves a linear system with
constant coefficients. A finite horizon is reached from that by Laplace's transform.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.special import comb

from benchmarks.family import Draw, Random, family, spread, t, x, y
from symbsde import Jump

e, p, U, G, good, bad, curve, bad_curve, bad_slope = sp.symbols("e p U G good bad curve bad_curve bad_slope")
c, vol, bad_vol, rate, mean, r, worsen, mend, top, gamma, growth, K = sp.symbols(
    "c vol bad_vol rate mean r worsen mend top gamma growth K"
)
EXPONENTIAL = sp.Piecewise((sp.exp(-e), e > 0), (0, True))
Values = NDArray[Any]


def surplus(
    q: dict[str, float], start: float, discount: complex, at_ruin: complex, wall: tuple[float, complex] | None
) -> Values:
    """u and u' by regime. A wall (k, g) says that u' + k u = g at q["top"]; without one, u decays."""
    n = 2 if "mend" in q else 1
    switch = np.array([[-q["worsen"], q["worsen"]], [q["mend"], -q["mend"]]]) if n == 2 else np.zeros((1, 1))
    over = np.diag([2 / q[name] ** 2 for name in ("vol", "bad_vol")[:n]])
    one, zero = np.eye(n), np.zeros((n, n))
    second = [over @ ((q["rate"] + discount) * one - switch), -q["c"] * over, -q["rate"] * over]
    roots, modes = np.linalg.eig(
        np.block([[zero, one, zero], second, [one / q["mean"], zero, -one / q["mean"]]])
    )
    if wall is None:
        falling = np.argsort(roots.real)[: 2 * n]
        roots, modes = roots[falling], modes[:, falling]
    anchors = np.where(roots.real > 0, q.get("top", 0), 0)  # so that no mode overflows

    def at(place: float) -> Values:
        return np.asarray(modes * np.exp(roots * (place - anchors)))

    rows, sides = [at(0)[:n], at(0)[2 * n :]], [at_ruin] * (2 * n)
    if wall is not None:
        rows.append(at(q["top"])[n : 2 * n] + wall[0] * at(q["top"])[:n])
        sides += [wall[1]] * n
    return np.asarray(at(start) @ np.linalg.solve(np.vstack(rows), sides))[: 2 * n].reshape(2, n)


def inverted(transform: Callable[[complex], Values], T: float) -> tuple[Values, Values]:
    """Abate and Whitt's Euler summation, with twice its change on another contour as the uncertainty."""

    def on(shift: float, terms: int, averaged: int = 16) -> Values:
        series = [
            (-1) ** k * transform((shift / 2 + 1j * math.pi * k) / T).real
            for k in range(terms + averaged + 1)
        ]
        sums = np.cumsum(series, axis=0) - series[0] / 2
        weights = comb(averaged, np.arange(averaged + 1)) / 2**averaged
        return np.asarray(np.tensordot(weights, sums[terms:], 1) * math.exp(shift / 2) / T)

    best = on(23, 70)
    return best, 2 * np.abs(best - on(21, 50))


def _insurer(random: Random) -> dict[str, float]:
    size, often = spread(random, 0.01, 100), spread(random, 0.05, 10)
    noise = size * math.sqrt(often) * spread(random, 0.2, 3)
    return {"mean": size, "rate": often, "c": often * size * (1 + spread(random, 0.03, 1)), "vol": noise}


def _regimes(random: Random, calm: float) -> dict[str, float]:
    return {
        "bad_vol": calm * spread(random, 1.1, 3),
        "worsen": spread(random, 0.02, 3),
        "mend": spread(random, 0.1, 10),
    }


def _switching(noise: Any) -> dict[str, Any]:
    extra = (bad_vol**2 - vol**2) / 2 * noise**2 * bad_curve
    drivers = [-r * good + worsen * (bad - good), -r * bad + mend * (good - bad) + extra]
    return {"y": [good, bad], "hessian": [curve, bad_curve], "diffusion": vol * noise, "driver": drivers}


def _paying_out(**jump: Any) -> dict[str, Any]:
    claims = Jump(rate, {x: x - mean * e}, mark=e, density=EXPONENTIAL, **jump)
    edges = {"barriers": {x: (0, None)}, "reflecting": {x: (None, top)}, "parameters": {top: 2}}
    return edges | {"drift": c, "jumps": [claims], "terminal": 0}


@family(lambda: _paying_out() | _switching(1) | {"flux": [1, 1], "T": sp.oo}, 1e-6)
def dividends_in_two_regimes(random: Random) -> Draw:
    """De Finetti's barrier strategy: a system, jumps, a wall and an infinite T."""
    q = _insurer(random)
    q |= _regimes(random, q["vol"]) | {
        "r": spread(random, 0.005, 0.3),
        "top": q["mean"] * spread(random, 1, 40),
    }
    start = q["top"] * random.uniform(0.02, 1)
    u, slope = surplus(q, start, q["r"], 0, (0, 1)).real
    return Draw(q, start, math.inf, u, 1e-9, q["vol"] * slope[:, None], 1e-9 * q["vol"])


def _averse() -> dict[str, Any]:
    model = _paying_out(change=U, integrals={G: (1 - sp.exp(-gamma * U)) / gamma - U})
    return model | {"gradient": p, "diffusion": vol, "driver": G - gamma * vol**2 * p**2 / 2, "flux": 1}


@family(_averse, 1e-5)
def dividends_of_an_averse_owner(random: Random) -> Draw:
    """A certainty equivalent: control, jumps, a wall and a barrier. It is linear in exp(-gamma u)."""
    q = _insurer(random)
    q |= {"top": q["mean"] * spread(random, 1, 10), "gamma": spread(random, 0.01, 0.5) / q["mean"]}
    start, T = q["top"] * random.uniform(0.3, 1), spread(random, 0.5, 20) / q["rate"]
    (less, slope), doubt = inverted(lambda s: surplus(q, start, s, 0, (q["gamma"], -q["gamma"] / s))[:, 0], T)
    u, per = -math.log1p(less) / q["gamma"], 1 / (q["gamma"] * (1 + less))
    z0 = -q["vol"] * slope * per
    return Draw(
        q, start, T, u, doubt[0] * per / u + 1e-9, [z0], q["vol"] * per * doubt.sum() + 1e-9 * abs(z0)
    )


def _covenant() -> dict[str, Any]:
    model = _switching(x)
    model["driver"][1] += (bad_vol**2 - vol**2) / 2 * x * bad_slope  # the logarithm keeps its drift
    return model | {
        "gradient": [p, bad_slope],
        "drift": (c + growth + vol**2 / 2) * x,
        "jumps": [Jump(rate, {x: x * sp.exp(-mean * e)}, mark=e, density=EXPONENTIAL)],
        "barriers": {x: (K * sp.exp(growth * t), None)},
        "rebate": [1, 1],
        "terminal": 0,
    }


@family(_covenant, 1e-5)
def default_on_a_growing_covenant(random: Random) -> Draw:
    """Black and Cox's claim to 1 at default: a system, jumps and a moving barrier."""
    T, calm = spread(random, 0.1, 30), spread(random, 0.05, 0.4)
    q = _regimes(random, calm) | {
        "vol": calm,
        "c": random.uniform(-0.05, 0.1),
        "r": spread(random, 0.002, 0.1),
    }
    q |= {"rate": spread(random, 0.01, 1), "mean": spread(random, 0.03, 0.5), "K": spread(random, 0.1, 1000)}
    q["growth"] = random.uniform(-0.03, 0.1)
    room = calm * math.sqrt(T) * spread(random, 0.1, 3)
    (u, slope), doubt = inverted(lambda s: surplus(q, room, s + q["r"], 1 / s, None), T)
    unsure = float(np.max(doubt[0] / u)) + 1e-9
    return Draw(q, q["K"] * math.exp(room), T, u, unsure, calm * slope[:, None], calm * doubt[1].max() + 1e-9)


def _perpetual_put() -> dict[str, Any]:
    put = sp.Max(K - x, 0)
    crash = Jump(rate, {x: x * sp.exp(-mean * e)}, mark=e, density=EXPONENTIAL)
    market = {"drift": (r + rate * mean / (1 + mean)) * x, "diffusion": vol * x, "jumps": [crash]}
    return market | {"driver": -r * y, "terminal": put, "obstacle": put, "T": sp.oo}


@family(_perpetual_put, 1e-5)
def perpetual_put_with_crashes(random: Random) -> Draw:
    """Kou and Wang's closed form: jumps, an obstacle and an infinite T."""
    s, i, often = spread(random, 0.05, 0.6), spread(random, 0.005, 0.15), spread(random, 0.01, 3)
    size, strike = spread(random, 0.02, 0.5), spread(random, 0.1, 1000)
    drift = i + often * size / (1 + size) - s**2 / 2
    cubic = np.polyadd(np.polymul([s**2 / 2, drift, -often - i], [size, 1]), [often])
    powers = np.sort(np.roots(cubic).real)[:2]
    level = strike * (1 + size) * float(np.prod(powers / (powers - 1)))
    weights = np.linalg.solve([np.ones(2), powers], [strike - level, -level])
    ratio = 1 + spread(random, 0.03, 2)
    terms = weights * ratio**powers
    q = {"vol": s, "r": i, "rate": often, "mean": size, "K": strike}
    return Draw(q, level * ratio, math.inf, terms.sum(), 1e-9, [s * terms @ powers], 1e-10 * strike)
