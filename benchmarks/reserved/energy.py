"""Plants and wind, in two states."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real, density, rule
from benchmarks.reserved.posing import (
    P,
    Problem,
    correlated,
    either,
    interest,
    market,
    reserved,
    size,
    v,
)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [P.heat * P.trend, P.trend],
        "diffusion": correlated(P.vol, P.vol2),
        "driver": P.output * (x - P.heat * v - P.cost),
        "terminal": 0,
        "obstacle": 0,
    },
    1e-4,
)
def closing_a_plant_before_its_lease_ends(random: Random) -> Problem:
    """The margin is a Brownian motion, so the value is self-similar.

    It is the margin's annuity plus a multiple of a third partial moment, fitted smoothly at a boundary
    that closes as the root of the time left.
    """
    (H, vol, sd), heat = market(random), spread(random, 0.3, 10)
    ratio, rho = spread(random, 0.25, 2), random.uniform(-0.6, 0.85)
    fuel, cost = sd / heat * spread(random, 2, 30), sd * spread(random, 0.1, 3)

    def cubed(n: Real) -> Real:
        return (n**2 + 2) * mp.npdf(n) - n * (n**2 + 3) * mp.ncdf(-n)

    def slope(n: Real) -> Real:
        return 3 * (n * mp.npdf(n) - (n**2 + 1) * mp.ncdf(-n))

    def value(p: Any, x: Real, v: Real) -> Real:
        edge = mp.findroot(lambda n: n * slope(n) - cubed(n), -0.64)
        unit = mp.sqrt((p.vol**2 - 2 * p.rho * p.vol * p.heat * p.vol2 + (p.heat * p.vol2) ** 2) * p.H)
        n = (x - p.heat * v - p.cost) / unit
        return p.output * p.H * unit * (n - cubed(n) / slope(edge))

    margin = sd * math.sqrt(1 - 2 * rho * ratio + ratio**2) * random.uniform(-0.58, 1.2)
    prices = {"H": H, "vol": vol, "vol2": vol * ratio / heat, "rho": rho}
    plant = {"heat": heat, "cost": cost, "output": size(random)}
    trend = either(random, 0.03, 1.5) * sd / (heat * H)
    return Problem(prices | plant | {"trend": trend}, [heat * fuel + cost + margin, fuel], value)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [P.r * x, P.k * (P.mean - v)],
        "diffusion": correlated(P.vol * x, P.vol2),
        "driver": -P.r * y,
        "terminal": sp.Max(P.K - x * v, 0),
    },
    1e-4,
)
def floor_on_price_times_volume(random: Random) -> Problem:
    """The kink is a hyperbola. Given the price the volume is normal, so Bachelier's put is integrated."""
    (H, vol, sd), price, mean = market(random, 1.2), size(random), spread(random, 0.1, 1e3)
    r, k, rho = interest(random, H, sd), spread(random, 0.05, 4) / H, random.uniform(-0.85, 0.6)
    once, twice = -math.expm1(-k * H) / k, -math.expm1(-2 * k * H) / (2 * k)
    sd2, link = mean * min(sd * spread(random, 0.3, 3), 0.4), rho * once / math.sqrt(twice * H)

    def value(p: Any, x: complex, v: complex) -> complex:
        n, weights = rule(np.linspace(-12, 12, 300))
        final, own = x * np.exp(r * H + sd * n - sd**2 / 2), sd2 * math.sqrt(1 - link**2)
        short = (p.K / final - mean - (v - mean) * math.exp(-k * H) - link * sd2 * n) / own
        return (
            math.exp(-r * H) * own * (density(n) * final * (short * ndtr(short) + density(short))) @ weights
        )

    K = price * mean * math.exp(r * H + math.hypot(sd, sd2 / mean) * random.uniform(-0.8, 1))
    volume = {"k": k, "mean": mean, "vol2": sd2 / math.sqrt(twice), "rho": rho}
    params = volume | {"H": H, "vol": vol, "r": r, "K": K}
    return Problem(params, [price, mean + sd2 * random.uniform(-1, 1)], value, 1e-14 * K)
