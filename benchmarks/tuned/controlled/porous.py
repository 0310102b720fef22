"""A front beyond which there is no noise. It is refused, since levels converge too slowly to tell."""

import math

import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.nonlinear.manufacture import p
from benchmarks.reserved.posing import Keywords, P


def _porous() -> Keywords:
    cap = P.A * sp.Max(1 - (x / P.L) ** 2, 0)
    return {
        "gradient": p,
        "drift": 0,
        "diffusion": sp.sqrt(2 * P.n * sp.Max(y, 0)),
        "driver": p**2,
        "terminal": cap,
    }


@family(_porous, 1e-4, 1e-2)
def porous_medium_pressure(random: Random) -> Draw:
    """Barenblatt's solution for the exponent n + 1. There is no noise beyond its front."""
    n, A, L = spread(random, 0.2, 4), spread(random, 1e-2, 1e2), spread(random, 0.05, 20)
    age, growth = L**2 / (2 * (n + 2) * A), 1 + spread(random, 0.05, 30)
    height, width = A * growth ** (-n / (n + 2)), L * growth ** (1 / (n + 2))
    part = random.uniform(-0.95, 0.95)
    value = height * (1 - part**2)
    z0 = -2 * height * part / width * math.sqrt(2 * n * value)
    return Draw(
        {"n": n, "A": A, "L": L}, part * width, age * (growth - 1), value, 1e-13, [z0], 1e-13 * abs(z0)
    )
