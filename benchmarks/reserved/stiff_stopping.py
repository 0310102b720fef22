"""Obstacles and barriers on stiff models."""

import math
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real
from benchmarks.reserved.posing import P, Problem, either, reserved, size
from benchmarks.reserved.stiff_answers import inverse_laplace


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol * sp.sqrt(x * (1 - x)),
        "domain": {x: (0, 1)},
        "driver": P.coupon * x - P.r * y,
        "terminal": P.face * x,
        "barriers": {x: (None, P.trigger)},
        "rebate": P.refund,
        "x0": 0.25,
        "parameters": {P.trigger: 0.75},
    }
)
def triggered_note_on_a_fast_jacobi_share(random: Random) -> Problem:
    """Up to 300 times of reversion, with an edge at zero that the share may reach.

    The Laplace transform in the horizon is linear in x, plus the Gauss function that is regular at zero.
    """
    H, k, mean = spread(random, 0.25, 10), spread(random, 1, 30), random.uniform(0.03, 0.7)
    concentration, face = spread(random, 0.7, 40), size(random)
    deviation = math.sqrt(mean * (1 - mean) / (1 + concentration))
    trigger = mean + (1 - mean) * -math.expm1(-random.uniform(0.5, 5) * deviation / (1 - mean))

    def value(p: Any, x: Real) -> Real:
        total = 2 * p.k / p.vol**2

        def transform(s: Real) -> Real:
            half = (total - 1) / 2
            root = mp.sqrt(half**2 - 2 * (s + p.r) / p.vol**2)
            here, wall = (mp.hyp2f1(half + root, half - root, total * p.mean, at) for at in (x, p.trigger))
            free, lost = (
                (p.face + p.coupon / s) * (p.mean / (s + p.r) + (at - p.mean) / (s + p.r + p.k))
                for at in (x, p.trigger)
            )
            return free + (p.refund / s - lost) * here / wall

        return inverse_laplace(transform, p.H, 32)

    params = {"H": H, "k": k, "mean": mean, "vol": math.sqrt(2 * k / concentration), "trigger": trigger}
    params |= {"face": face, "coupon": face * spread(random, 0.02, 1), "r": spread(random, 0.005, 0.15)}
    params |= {"refund": face * either(random, 0.05, 2)}
    return Problem(params, trigger * random.uniform(0.02, 0.98), value)
