"""An obstacle with a smooth fit, under a quadratic driver."""

import math

import sympy as sp

from benchmarks.family import Random, spread, t, x
from benchmarks.reserved.posing import Keywords, P, Problem, either, market, reserved, z


def _grant() -> Keywords:
    """1 - exp(-a u) is a martingale until the gain reaches `edge`."""
    gain, power = x - P.climb * t, 2 * P.lag / P.vol**2
    edge = sp.log(1 + P.a / power) / P.a
    held = -sp.log(1 - P.a / (P.a + power) * sp.exp(power * sp.Min(gain - edge, 0))) / P.a
    return {
        "z": z,
        "drift": P.climb - P.lag,
        "diffusion": P.vol,
        "driver": -P.a * z**2 / 2,
        "obstacle": sp.Max(gain, 0),
        "solution": held + sp.Max(gain - edge, 0),
    }


@reserved(_grant, 1e-5)
def indexed_grant_under_exponential_utility(random: Random) -> Problem:
    """A call whose strike moves at the rate `climb`, and takes the exercise boundary with it."""
    H, vol, sd = market(random)
    power = spread(random, 0.2, 2.5) / sd
    a = power * spread(random, 0.05, 5)
    params = {
        "H": H,
        "vol": vol,
        "a": a,
        "lag": power * vol**2 / 2,
        "climb": either(random, 0.05, 2) * sd / H,
    }
    return Problem(params, math.log1p(a / power) / a - min(sd, 2 / power) * random.uniform(-0.05, 2))
