"""A terminal value that is singular at a single point of the plane."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, x
from benchmarks.reserved.answers import rule
from benchmarks.reserved.posing import (
    P,
    Problem,
    correlated,
    market,
    reserved,
    size,
    v,
)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [P.k * (P.prevailing - x), -P.k * v],
        "diffusion": correlated(P.vol, P.vol2),
        "terminal": sp.Piecewise((P.cash * x / sp.sqrt(x**2 + v**2), x**2 + v**2 > 0), (0, True)),
    },
    1e-4,
    1e-2,
)
def alignment_with_a_gusty_wind(random: Random) -> Problem:
    """The cosine of the wind's bearing, which has no limit at a calm.

    One over the speed is an integral of Gaussians in it, and each has a closed mean.
    """
    (H, vol, _), cash = market(random), size(random)
    k, ratio, rho = spread(random, 0.05, 3) / H, spread(random, 0.4, 2), random.uniform(-0.7, 0.7)
    sd, kept = vol * math.sqrt(-math.expm1(-2 * k * H) / (2 * k)), math.exp(-k * H)

    def value(p: Any, x: complex, v: complex) -> complex:
        logs, weights = rule(np.linspace(-80, 40, 121))
        s, first, second = np.exp(logs), (p.prevailing + (x - p.prevailing) * kept) / sd, v * kept / sd
        a, b, c = 1 + 2 * s, 2 * s * rho * ratio, 1 + 2 * s * ratio**2
        determinant = a * c - b * b
        along, across = (c * first - b * second) / determinant, (a * second - b * first) / determinant
        means = along * np.exp(-s * (first * along + second * across)) / np.sqrt(determinant)
        return cash * (np.sqrt(s / math.pi) * means) @ weights

    wind = {"H": H, "vol": vol, "vol2": vol * ratio, "rho": rho, "k": k}
    params = wind | {"prevailing": sd * spread(random, 0.1, 2.5), "cash": cash}
    start = [sd * random.uniform(-1, 2), sd * ratio * random.uniform(-1.5, 1.5)]
    return Problem(params, start, value, 1e-13 * cash)
