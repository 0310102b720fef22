"""Square-root and Bessel processes beside their edge at zero."""

import math
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, x
from benchmarks.reserved.answers import Real
from benchmarks.reserved.posing import Keywords, P, Problem, reserved, z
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
