"""A drift or a diffusion that jumps where the state crosses a level."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import density, rule
from benchmarks.reserved.posing import (
    P,
    Problem,
    either,
    interest,
    market,
    reserved,
    size,
)


@reserved(
    lambda: {
        "drift": 0,
        "diffusion": sp.Piecewise((P.below, x < P.level), (P.vol, True)),
        "driver": -P.r * y,
        "terminal": P.notional * sp.Max(x - P.K, 0),
    },
    1e-4,
    1e-2,
)
def caplet_across_two_volatilities(random: Random) -> Problem:
    """The distance from `level`, over the local volatility, is a skew Brownian motion of known density."""
    (H, vol, sd), notional, ratio = market(random), size(random), spread(random, 0.2, 5)
    level, r = sd * random.uniform(-3, 3), interest(random, H)
    begin, strike = either(random, 0.03, 1.5), random.uniform(-1.5, 1.2)

    def deviation(n: Any) -> Any:
        return np.where(n < 0, sd * ratio, sd)

    def value(p: Any, x: complex) -> complex:
        start, skew = (x - level) / deviation(begin), (ratio - 1) / (ratio + 1)
        n, weights = rule([*np.linspace(strike, 14, 40), max(strike, 0)])
        law = density(n - start) + skew * np.sign(n) * density(np.abs(n) + np.sign(begin) * start)
        return notional * math.exp(-r * H) * (law * (level + n * deviation(n) - p.K)) @ weights

    rate = {"H": H, "vol": vol, "below": vol * ratio, "level": level, "r": r}
    deal = {"K": level + strike * deviation(strike), "notional": notional}
    return Problem(rate | deal, level + begin * deviation(begin), value, 1e-13 * notional * sd)


@reserved(
    lambda: {
        "drift": -P.push * sp.sign(x - P.peg),
        "diffusion": P.vol,
        "terminal": P.weight * (x - P.target) ** 2,
    },
    1e-4,
    1e-2,
)
def miss_under_a_bang_bang_drift(random: Random) -> Problem:
    """Quadrature over Karatzas and Shreve's density. A negative `push` drives the state away from `peg`."""
    (H, vol, sd), loss = market(random), size(random)
    push = spread(random, 0.1, 6) if random.random() < 0.7 else -spread(random, 0.1, 2)
    peg, begin = sd * random.uniform(-3, 3), either(random, 0.03, 2.5)
    side = math.copysign(1, begin)

    def value(p: Any, x: complex) -> complex:
        start = side * (x - peg) / sd
        n, weights = rule(np.linspace(0, 18, 91))
        returned = push * np.exp(-2 * push * n) * ndtr(push - start - n)
        same = density(n - start + push) + returned
        other = np.exp(2 * push * start) * density(n + start + push) + returned
        misses = same * (peg + side * sd * n - p.target) ** 2 + other * (peg - side * sd * n - p.target) ** 2
        return p.weight * misses @ weights

    motion = {"H": H, "vol": vol, "push": push * sd / H, "peg": peg}
    aim = {"target": peg + sd * random.uniform(-1.5, 1.5), "weight": loss / sd**2}
    return Problem(motion | aim, peg + sd * begin, value, 1e-13 * loss)
