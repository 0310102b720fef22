"""Square-root and Bessel processes beside their edge at zero."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy import special

from benchmarks.family import Random, spread, x
from benchmarks.reserved.answers import Real, rule
from benchmarks.reserved.posing import Keywords, P, Problem, either, reserved, size, z
from benchmarks.reserved.stiff_answers import inverse_laplace


def square_root() -> Keywords:
    return {"drift": P.k * (P.mean - x), "diffusion": P.vol * sp.sqrt(x)}


def reverting(random: Random) -> tuple[dict[str, float], float]:
    """Up to 150 times of reversion, on both sides of Feller's condition; and the deviation at the end."""
    H, k, mean = spread(random, 0.1, 5), spread(random, 0.5, 30), spread(random, 0.01, 0.3)
    shape = spread(random, 0.05, 8)
    params = {"H": H, "k": k, "mean": mean, "vol": math.sqrt(2 * k * mean / shape)}
    return params, mean * math.sqrt(-math.expm1(-2 * k * H) / shape)


@reserved(
    lambda: {
        "z": z,
        "drift": (P.dimension - 1) * P.vol**2 / (2 * x),
        "diffusion": P.vol,
        "domain": {x: (0, None)},
        "driver": P.cost - P.a * z**2 / 2,
        "terminal": 0,
        "barriers": {x: (None, P.radius)},
        "parameters": {P.radius: 2, P.dimension: 3},
    }
)
def steering_out_of_a_ball(random: Random) -> Problem:
    """The radius is a Bessel process, and exp(-a u) is the transform of the time spent inside."""
    radius, vol, dimension = spread(random, 0.05, 20), spread(random, 0.1, 3), random.uniform(2, 8)
    crossing, a = (radius / vol) ** 2 / dimension, spread(random, 0.05, 20)

    def value(p: Any, x: Real) -> Real:
        rate = p.a * p.cost

        def transform(s: Real) -> Real:
            here, wall = (
                mp.hyp0f1(p.dimension / 2, (s + rate) * (r / p.vol) ** 2 / 2) for r in (x, p.radius)
            )
            return (1 + rate * here / (wall * s)) / (s + rate)

        return -mp.log(inverse_laplace(transform, p.H)) / p.a

    params = {"H": crossing * spread(random, 0.3, 100), "radius": radius, "vol": vol, "dimension": dimension}
    params |= {"a": a, "cost": spread(random, 0.1, 10) / (a * crossing)}
    return Problem(params, radius * random.uniform(0.03, 0.97), value)


@reserved(
    lambda: (
        square_root()
        | {"z": z, "driver": P.a * z**2 / 2, "terminal": P.face * sp.Min(sp.Max(x - P.K, 0) / P.width, 1)}
    )
)
def entropic_call_spread_on_a_fast_variance(random: Random) -> Problem:
    """Cole and Hopf's transform, over a law that is a Poisson mixture of gamma laws."""
    params, deviation = reverting(random)
    face, exposure = size(random), either(random, 0.2, 5)
    K, width = params["mean"] * spread(random, 0.3, 1.5), deviation * spread(random, 0.3, 3)

    def value(p: Any, x: complex) -> complex:
        scale = -(p.vol**2) * math.expm1(-p.k * p.H) / (2 * p.k)
        count = x * math.exp(-p.k * p.H) / scale
        n = np.arange(int(count.real + 10 * math.sqrt(count.real)) + 30)
        chances = np.exp(n * np.log(count) - count - special.gammaln(n + 1))
        levels, weights = rule(np.geomspace(K, K + width, 25))
        above = chances @ special.gammaincc(2 * p.k * p.mean / p.vol**2 + n[:, None], levels / scale)
        growth = exposure / width * np.exp(exposure * (levels - K) / width)
        return np.log(1 + (above * growth) @ weights) / p.a

    params |= {"face": face, "a": exposure / face, "K": K, "width": width}
    return Problem(params, params["mean"] * spread(random, 0.05, 3), value, 1e-11 * face)
