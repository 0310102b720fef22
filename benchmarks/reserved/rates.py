"""Short-rate and credit models."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import (
    Real,
    time_rule,
)
from benchmarks.reserved.posing import (
    P,
    Problem,
    interest,
    reserved,
    size,
)


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol * sp.sqrt(x),
        "terminal": 0,
        "driver": P.face * (P.loss * x - P.premium) - (P.r + x) * y,
    }
)
def default_swap_on_a_square_root(random: Random) -> Problem:
    """Feller's condition often fails, and the two legs nearly cancel."""
    H, k, mean, face = (
        spread(random, 0.1, 30),
        spread(random, 0.05, 3),
        spread(random, 1e-3, 0.2),
        size(random),
    )
    vol = math.sqrt(2 * k * mean / spread(random, 0.1, 20))

    def value(p: Any, x: complex) -> complex:
        (times, weights), root = time_rule(H), math.sqrt(k * k + 2 * vol**2)
        excess, grown = 2 * vol**2 / (root + k), -np.expm1(-root * times)
        slope = 2 * grown / (2 * root - excess * grown)
        level = -k * mean / vol**2 * (excess * times + 2 * np.log1p(-excess * grown / (2 * root)))
        hazard = k * mean * slope + x * (1 - k * slope - (vol * slope) ** 2 / 2)
        return face * (np.exp(level - slope * x - p.r * times) * (p.loss * hazard - p.premium)) @ weights

    swap = {"face": face, "loss": random.uniform(0.3, 0.9), "premium": mean * spread(random, 0.2, 2)}
    params = swap | {"H": H, "k": k, "mean": mean, "vol": vol, "r": interest(random, H)}
    return Problem(params, mean * spread(random, 0.02, 5), value, 1e-12 * face * mean * H)


@reserved(
    lambda: {
        "drift": P.k * x * (P.mean - x),
        "diffusion": P.vol * x ** sp.Rational(3, 2),
        "driver": -x * y,
        "terminal": P.face,
    }
)
def three_halves_bond(random: Random) -> Problem:
    """Ahn and Gao's confluent hypergeometric price."""
    H, mean, vol = spread(random, 0.1, 40), spread(random, 0.01, 0.15), spread(random, 0.2, 2.5)

    def value(p: Any, x: Real) -> Real:
        half = p.k / p.vol**2 + 0.5
        a = mp.sqrt(half**2 + 2 / p.vol**2) - half
        b, argument = 2 * (a + half) + 1, 2 * p.k * p.mean / (p.vol**2 * x * mp.expm1(p.k * p.mean * p.H))
        return p.face * mp.gamma(b - a) / mp.gamma(b) * argument**a * mp.hyp1f1(a, b, -argument)

    params = {"H": H, "mean": mean, "vol": vol, "k": vol**2 * spread(random, 0.7, 15), "face": size(random)}
    return Problem(params, mean * spread(random, 0.2, 4), value)
