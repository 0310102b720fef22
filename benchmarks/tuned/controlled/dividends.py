"""A policy that may switch just beside a barrier."""

import math

import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.nonlinear.manufacture import p
from benchmarks.reserved.posing import Keywords, P


def _dividends() -> Keywords:
    driver = P.M * sp.Max(1 - p, 0) - P.r * y
    return {
        "gradient": p,
        "drift": P.mu,
        "diffusion": P.vol,
        "driver": driver,
        "terminal": 0,
        "barriers": {x: (0, None)},
        "T": sp.oo,
    }


@family(_dividends, 1e-6)
def capped_dividends_until_ruin(random: Random) -> Draw:
    """Dividends are paid at the rate M above the level where the value's slope is 1, which may be 0."""
    r, s = spread(random, 0.005, 1), spread(random, 0.01, 100)
    vol, mu, M = s * math.sqrt(r), spread(random, 0.1, 6) * s * r, spread(random, 0.2, 20) * s * r
    root = math.sqrt(mu**2 + 2 * r * vol**2)
    up, down = 2 * r / (root + mu), -(root + mu) / vol**2
    decay = (mu - M + math.sqrt((mu - M) ** 2 + 2 * r * vol**2)) / vol**2
    there = M / r - 1 / decay
    level = math.log((1 - there * down) / (1 - there * up)) / (up - down) if there > 0 else 0.0
    start = spread(random, 0.03, 3) * (level or s)
    if start < level:
        scale = up * math.exp(up * level) - down * math.exp(down * level)
        value = (math.exp(up * start) - math.exp(down * start)) / scale
        slope = (up * math.exp(up * start) - down * math.exp(down * start)) / scale
    else:
        shortfall = min(1 / decay, M / r) * math.exp(-decay * (start - level))
        value, slope = M / r - shortfall, decay * shortfall
    params = {"M": M, "r": r, "mu": mu, "vol": vol}
    return Draw(params, start, math.inf, value, 1e-10, [vol * slope], 1e-10 * vol * slope)
