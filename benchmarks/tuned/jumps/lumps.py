"""Jumps of nearly one size under little noise, so that the law of X is a row of lumps."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from scipy.special import ndtr
from scipy.stats import poisson

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.tuned.jumps.laws import e, normal
from benchmarks.tuned.systems.shared import Array, Keywords, P
from symbsde import Jump


def _merton(payoff: sp.Expr) -> Callable[[], Keywords]:
    return lambda: {
        "drift": (P.r - P.rate * (sp.exp(P.mean + P.blur**2 / 2) - 1)) * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y,
        "terminal": payoff,
        "jumps": [Jump(P.rate, {x: x * sp.exp(e)}, mark=e, density=normal(P.mean, P.blur))],
    }


def _lumps(random: Random) -> tuple[dict[str, float], float, Array, Array, Array]:
    """The parameters and T; and by count, the discounted chance, and log X's mean and deviation."""
    T, vol, r = spread(random, 0.5, 5), spread(random, 0.02, 0.1), random.uniform(0, 0.08)
    rate, mean, blur = spread(random, 0.5, 8), -random.uniform(0.2, 0.6), spread(random, 0.003, 0.03)
    p = {"r": r, "vol": vol, "rate": rate, "mean": mean, "blur": blur, "K": random.uniform(0.7, 1.2)}
    n = np.arange(200)
    centre = (r - rate * math.expm1(mean + blur**2 / 2) - vol**2 / 2) * T + n * mean
    return p, T, math.exp(-r * T) * poisson.pmf(n, rate * T), centre, np.sqrt(vol**2 * T + n * blur**2)


@family(_merton(sp.Piecewise((1, x < P.K), (0, True))), 1e-3, 1e-2)
def digital_among_lumps(random: Random) -> Draw:
    p, T, weights, centre, deviation = _lumps(random)
    d = (math.log(p["K"]) - centre) / deviation
    slope = -weights @ (np.exp(-(d**2) / 2) / deviation) / math.sqrt(2 * math.pi)
    return Draw(p, 1.0, T, weights @ ndtr(d), z0=p["vol"] * slope, z_uncertainty=1e-13)


@family(_merton(sp.Max(P.K - x, 0)), 1e-3, 1e-2)
def put_among_lumps(random: Random) -> Draw:
    p, T, weights, centre, deviation = _lumps(random)
    d = (math.log(p["K"]) - centre) / deviation
    shares = weights @ (np.exp(centre + deviation**2 / 2) * ndtr(d - deviation))
    return Draw(p, 1.0, T, p["K"] * weights @ ndtr(d) - shares, z0=-p["vol"] * shares, z_uncertainty=1e-13)
