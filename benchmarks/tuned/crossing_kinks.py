"""A terminal value whose kinks cross, one of them along the lines on which it is smoothed."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import density, rule
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    interest,
    market,
    reserved,
    size,
    v,
    w,
)


def _three_futures() -> Keywords:
    shared, own = (sp.sqrt(part) * sp.exp(-P.k * LEFT) for part in (P.rho, 1 - P.rho))
    vols = sp.Matrix([P.vol * x, P.vol2 * v, P.vol3 * w])
    return {
        "x": [x, v, w],
        "drift": [0, 0, 0],
        "diffusion": (shared * vols).row_join(own * sp.diag(*vols)).tolist(),
        "driver": -P.r * y,
        "terminal": sp.Min(x, v, w),
    }


@reserved(_three_futures, 1e-3, 1e-2)
def cheapest_of_three_futures(random: Random) -> Problem:
    """Volatilities rise towards delivery, and four noises drive three states.

    Given the shared noise the prices are independent, so the chance that all exceed a level is a product.
    """
    (H, vol, sd), level = market(random, 0.8), size(random)
    k, rho, r = spread(random, 0.05, 4) / H, random.uniform(0.05, 0.85), interest(random, H)
    ratios = np.array([1, spread(random, 0.5, 1.5), spread(random, 0.5, 1.5)])
    sds = ratios * sd * math.sqrt(-math.expm1(-2 * k * H) / (2 * k * H))

    def value(_: Any, *prices: complex) -> complex:
        n, weights = rule(np.linspace(-8, 8, 17))
        logs, widths = rule(sds.max() * np.linspace(-9, 9, 37))
        above = math.prod(
            ndtr(((np.log(price / level) - logs[:, None]) / s - s / 2 + rho**0.5 * n) / (1 - rho) ** 0.5)
            for price, s in zip(prices, sds, strict=True)
        )
        mean = math.exp(-9 * sds.max()) + (widths * np.exp(logs)) @ above @ (weights * density(n))
        return level * math.exp(-r * H) * mean

    params = {
        "H": H,
        "k": k,
        "rho": rho,
        "r": r,
        "vol": vol,
        "vol2": vol * ratios[1],
        "vol3": vol * ratios[2],
    }
    return Problem(params, list(level * np.exp(sds * random.uniform(-0.7, 0.7, 3))), value, 1e-12 * level)
