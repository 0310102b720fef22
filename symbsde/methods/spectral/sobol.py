"""Seeded quasi-random points from the standard normal law."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.sobol import scrambled_sobol

# scipy's points are multiples of 2^-30. Half of that keeps them off 0, whose normal quantile is infinite.
_HALF_CELL = 2.0**-31


def sobol_normals(d: int, count: int, seed: int) -> Array:
    """Scrambled Sobol points, as (axis, point). Each seed gives an independent scramble."""
    from scipy import special

    uniform = scrambled_sobol(d, seed).random(count)
    points: Array = special.ndtri(np.ascontiguousarray(uniform.T) + _HALF_CELL)
    return points
