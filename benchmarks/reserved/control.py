"""Stochastic control, ambiguity and utility."""

import math
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import (
    Real,
    riccati,
)
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    either,
    interest,
    lognormal,
    manufactured,
    market,
    reserved,
    size,
    z,
)


@reserved(
    lambda: {
        "z": z,
        "drift": -P.k * x,
        "diffusion": P.vol,
        "terminal": 0,
        "driver": z**2 / 2 + (1 - P.gamma) / (2 * P.gamma) * (x + P.rho * z) ** 2,
    }
)
def portfolio_with_a_reverting_premium(random: Random) -> Problem:
    """Kim and Omberg's investor; Y is the logarithm of the value's factor."""
    H, k, vol = spread(random, 0.05, 50), spread(random, 0.05, 3), spread(random, 0.01, 0.6)

    def value(p: Any, x: Real) -> Real:
        q = (1 - p.gamma) / p.gamma
        terms = 2 * p.vol**2 * (1 + q * p.rho**2), 2 * (q * p.rho * p.vol - p.k), q / 2
        square, integral = riccati(*terms, 0, p.H)
        return square * x**2 + p.vol**2 * integral

    params = {"H": H, "k": k, "vol": vol, "gamma": spread(random, 1.2, 20), "rho": random.uniform(-0.98, 0.5)}
    return Problem(params, either(random, 0.03, 1), value)


@reserved(
    lambda: (
        lognormal(P.mu)
        | {
            "z": z,
            "terminal": x,
            "driver": P.beta * y * (sp.log(P.payout * x) - sp.log(y)) - P.gamma * z**2 / (2 * y),
        }
    )
)
def recursive_utility(random: Random) -> Problem:
    """Epstein-Zin preferences of unit elasticity, as a certainty equivalent."""
    H, vol, sd = market(random, 1.5)

    def value(p: Any, x: Real) -> Real:
        rest = mp.log(p.payout) + (p.mu - p.gamma * p.vol**2 / 2) / p.beta
        return x * mp.exp(-rest * mp.expm1(-p.beta * p.H))

    taste = {"beta": spread(random, 0.01, 0.5), "gamma": min(spread(random, 0.5, 20), 3 / sd)}
    params = taste | {"H": H, "vol": vol, "mu": interest(random, H), "payout": spread(random, 0.02, 2)}
    return Problem(params, size(random), value)


def _saturated() -> Keywords:
    cost = sp.Piecewise((z**2 / 2, sp.Abs(z) < P.limit), (P.limit * sp.Abs(z) - P.limit**2 / 2, True))
    well = P.k * x * (1 - (x / P.length) ** 2 / (1 + (x / P.length) ** 2 / 4))
    u = P.height * sp.sqrt(1 + (x / P.length - sp.sin(P.omega * t)) ** 2) * (1 + LEFT / P.H)
    return manufactured({"z": z, "drift": well, "diffusion": P.vol, "driver": -cost / P.price}, u)


@reserved(_saturated, 1e-5)
def saturated_tracking_in_a_double_well(random: Random) -> Problem:
    (H, vol, sd), height = market(random), size(random)
    length = sd * spread(random, 0.4, 3)
    slope = height * vol / length
    costs = {"limit": slope * spread(random, 0.2, 2), "price": slope * math.sqrt(H) * spread(random, 0.3, 10)}
    motion = {"H": H, "vol": vol, "k": spread(random, 0.1, 4) / H, "omega": spread(random, 0.5, 12) / H}
    return Problem(costs | motion | {"height": height, "length": length}, length * random.uniform(-2, 2))
