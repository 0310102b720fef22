"""Short-rate and credit models."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import (
    Real,
    call,
    time_rule,
)
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    interest,
    reserved,
    size,
)


def _bond_put() -> Keywords:
    seasonal = P.swing * (P.k * sp.sin(P.omega * t) + P.omega * sp.cos(P.omega * t))
    return {
        "drift": P.k * (P.mean - x) + seasonal,
        "diffusion": P.vol,
        "driver": -x * y,
        "terminal": P.face * sp.Max(P.K - sp.exp(-P.duration * x), 0),
    }


@reserved(_bond_put)
def seasonal_hull_white_bond_put(random: Random) -> Problem:
    H, vol, k = spread(random, 0.02, 30), spread(random, 1e-3, 0.025), spread(random, 0.01, 2)
    mean, start, swing = random.uniform([0, -0.01, 0], [0.08, 0.1, 0.01])
    omega, duration = min(2 * math.pi, spread(random, 2, 40) / H), spread(random, 0.25, 15)
    centre = mean + (start - mean) * math.exp(-k * H) + swing * math.sin(omega * H)
    K = math.exp(
        -duration * (centre + vol * math.sqrt(-math.expm1(-2 * k * H) / (2 * k)) * random.uniform(-2, 2))
    )

    def value(p: Any, x: Real) -> Real:
        once, twice = -mp.expm1(-p.k * p.H) / p.k, -mp.expm1(-2 * p.k * p.H) / (2 * p.k)
        accrued = p.mean * p.H + (x - p.mean) * once + p.swing * (1 - mp.cos(p.omega * p.H)) / p.omega
        bond = mp.exp(-accrued + (p.vol / p.k) ** 2 * (p.H - 2 * once + twice) / 2)
        end = (
            p.mean
            + (x - p.mean) * mp.exp(-p.k * p.H)
            + p.swing * mp.sin(p.omega * p.H)
            - (p.vol * once) ** 2 / 2
        )
        sd = p.duration * p.vol * mp.sqrt(twice)
        return p.face * bond * call(p.K, mp.exp(-p.duration * end + sd**2 / 2), sd)

    curve = {"H": H, "vol": vol, "k": k, "mean": mean, "swing": swing, "omega": omega}
    return Problem(curve | {"K": K, "duration": duration, "face": size(random)}, start, value)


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
