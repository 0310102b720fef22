"""Contracts and controls with barriers, degenerate edges, a random rate or a nonlinear driver."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real, call, corridor_moment, riccati
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    either,
    interest,
    lognormal,
    market,
    reserved,
    size,
    z,
)


@reserved(
    lambda: (
        lognormal(P.r - P.q)
        | {
            "driver": -P.r * y,
            "terminal": sp.Max(x - P.K, 0),
            "barriers": {x: (P.low, P.high)},
            "parameters": {P.high: 2},
        }
    ),
    1e-5,
)
def double_knock_out(random: Random) -> Problem:
    (H, vol, sd), low = market(random, 1.5), size(random)
    width = sd * spread(random, 1.2, 6)
    K, start = low * np.exp(width * random.uniform([0, 0.03], [0.85, 0.97]))

    def value(p: Any, x: Real) -> Real:
        law = (
            mp.log(x / p.low),
            mp.log(p.high / p.low),
            p.r - p.q - p.vol**2 / 2,
            p.vol,
            p.H,
            mp.log(p.K / p.low),
        )
        return mp.exp(-p.r * p.H) * (p.low * corridor_moment(1, *law) - p.K * corridor_moment(0, *law))

    rates = {"r": interest(random, H, sd), "q": interest(random, H, sd)}
    return Problem(
        rates | {"H": H, "vol": vol, "K": K, "low": low, "high": low * math.exp(width)}, start, value
    )


@reserved(
    lambda: {
        "drift": P.gain * (1 - x) - P.loss * x,
        "diffusion": sp.sqrt(x * (1 - x) / P.N),
        "domain": {x: (0, 1)},
        "x0": 0.5,
        "terminal": 6 * x**2 * (1 - x) ** 2,
    }
)
def wright_fisher_sample(random: Random) -> Problem:
    """The chance of two of each allele in a sample of four. The moments solve a triangular system."""
    N = spread(random, 1, 1e5)

    def value(p: Any, x: Real) -> Real:
        rates = [n * (p.gain + p.loss + (n - 1) / (2 * p.N)) for n in range(5)]
        modes, moments = [mp.mpf(1)], [mp.mpf(1)]
        for n in range(1, 5):
            modes = [
                n * (p.gain + (n - 1) / (2 * p.N)) * c / (rates[n] - rates[j]) for j, c in enumerate(modes)
            ]
            modes.append(x**n - sum(modes))
            moments.append(sum(c * mp.exp(-rates[j] * p.H) for j, c in enumerate(modes)))
        return 6 * (moments[2] - 2 * moments[3] + moments[4])

    mutation = {"gain": spread(random, 1e-3, 3) / N, "loss": spread(random, 1e-3, 3) / N}
    start = 1 / (1 + math.exp(random.uniform(-5, 5)))
    return Problem(mutation | {"N": N, "H": N * spread(random, 3e-3, 3)}, start, value)


@reserved(
    lambda: {
        "drift": 0,
        "diffusion": P.vol * (x - P.low) * (P.high - x) / (P.high - P.low),
        "domain": {x: (P.low, P.high)},
        "terminal": sp.Max(x - P.K, 0),
        "parameters": {P.high: 2, P.K: 1},
    }
)
def target_zone_call(random: Random) -> Problem:
    """Ingersoll's bounded rate: its odds are log-normal under a change of numeraire."""
    (H, vol, sd), low = market(random), size(random)
    width, odds = low * spread(random, 0.02, 5), random.uniform(-3, 3)
    start, K = low + width / (1 + np.exp([-odds, -odds + sd * random.uniform(-2, 2)]))

    def value(p: Any, x: Real) -> Real:
        legs = (x - p.low) * (p.high - p.K), (p.K - p.low) * (p.high - x)
        return call(*legs, p.vol * mp.sqrt(p.H)) / (p.high - p.low)

    return Problem({"H": H, "vol": vol, "low": low, "high": low + width, "K": K}, start, value)


@reserved(lambda: {"drift": -P.k * x, "diffusion": P.vol, "driver": -(P.r + x**2) * y, "terminal": P.face})
def squared_gaussian_intensity(random: Random) -> Problem:
    H, k = spread(random, 0.05, 50), spread(random, 0.01, 3)
    vol = min(spread(random, 5e-3, 1), 6 / H)

    def value(p: Any, x: Real) -> Real:
        square, integral = riccati(-2 * p.vol**2, -2 * p.k, 1, 0, p.H)
        return p.face * mp.exp(-square * x**2 - p.vol**2 * integral - p.r * p.H)

    params = {"H": H, "k": k, "vol": vol, "r": interest(random, H), "face": size(random)}
    return Problem(params, either(random, 0.02, 0.6), value)


def _risky_project() -> Keywords:
    """v = exp(Y / unit) - 1 solves a linear problem: it is 0 at the barrier and touches a line at `edge`."""
    rate = sp.sqrt(2 * P.r) / P.vol
    line = P.gain * (sp.sinh(rate * P.edge) + rate * sp.cosh(rate * P.edge) * (x - P.edge))
    linear = sp.Piecewise((P.gain * sp.sinh(rate * x), x < P.edge), (line, True))
    driver = z**2 / (2 * P.unit) - P.r * P.unit * (1 - sp.exp(-y / P.unit))
    return {
        "z": z,
        "drift": 0,
        "diffusion": P.vol,
        "driver": driver,
        "obstacle": P.unit * sp.log(1 + sp.Max(line, 0)),
        "solution": P.unit * sp.log(1 + linear),
        "barriers": {x: (0, None)},
        "rebate": 0,
    }


@reserved(_risky_project, 1e-5)
def entropic_investment_before_ruin(random: Random) -> Problem:
    H, vol, sd = market(random)
    edge, reach = sd * spread(random, 0.5, 4), spread(random, 0.4, 3)
    params = {"H": H, "vol": vol, "edge": edge, "r": (reach * vol / edge) ** 2 / 2, "unit": size(random)}
    return Problem(
        params | {"gain": spread(random, 0.1, 10) / math.sinh(reach)}, edge * random.uniform(0.03, 1.03)
    )


@reserved(
    lambda: {
        "z": z,
        "drift": 0,
        "diffusion": P.vol,
        "driver": P.push * sp.Abs(z) - P.r * y,
        "terminal": sp.Piecewise((P.cash, sp.Abs(x) < P.band), (0, True)),
    },
    1e-4,
)
def bang_bang_into_a_band(random: Random) -> Problem:
    """The best drift points at zero, so |X| is a reflected Brownian motion with drift."""
    H, vol, sd = market(random)

    def value(p: Any, x: Real) -> Real:
        sd, centre = p.vol * mp.sqrt(p.H), abs(x) - p.push * p.vol * p.H
        image = mp.exp(-2 * p.push * p.band / p.vol) * mp.ncdf((-p.band - centre) / sd)
        return p.cash * mp.exp(-p.r * p.H) * (mp.ncdf((p.band - centre) / sd) - image)

    push = spread(random, 0.05, 4)
    params = {"H": H, "vol": vol, "push": push / math.sqrt(H), "band": sd * spread(random, 0.1, 2)}
    start = sd * random.uniform(-1, 1) * (2 + push)
    return Problem(params | {"cash": size(random), "r": interest(random, H)}, start, value)


@reserved(
    lambda: {
        "drift": P.mu,
        "diffusion": P.vol,
        "driver": P.income - P.r * y,
        "terminal": 0,
        "barriers": {x: (0, P.width)},
        "parameters": {P.width: 2},
    }
)
def annuity_until_a_decision(random: Random) -> Problem:
    H, vol, sd = market(random)
    width = sd * spread(random, 0.7, 8)

    def value(p: Any, x: Real) -> Real:
        # Sine series about the stationary solution.
        tilt, root = p.mu / p.vol**2, mp.sqrt(p.mu**2 + 2 * p.r * p.vol**2) / p.vol**2
        far = mp.exp(tilt * p.width)
        total = (mp.sinh(root * (p.width - x)) + far * mp.sinh(root * x)) / mp.sinh(root * p.width)
        total = (mp.exp(tilt * x) - total) / p.r
        for n in range(1, 45):
            wave = n * mp.pi / p.width
            decay = p.vol**2 * (wave**2 + root**2) / 2
            weight = 2 * wave * (1 - (-1) ** n * far) / (p.width * (wave**2 + tilt**2) * decay)
            total -= weight * mp.exp(-decay * p.H) * mp.sin(wave * x)
        return p.income * mp.exp(-tilt * x) * total

    params = {"H": H, "vol": vol, "width": width, "mu": either(random, 0.05, 5) * sd / H}
    return Problem(
        params | {"r": interest(random, H), "income": size(random)}, width * random.uniform(0.02, 0.98), value
    )
