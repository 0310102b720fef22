"""Under a driver a |z|^2 / 2, a solution needs exp(a xi) to have a mean."""

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

# It has none if a xi outgrows the normal density's exponent, far out. A rate df/dy may tame it, so then it
# must outgrow it by far.
_WITH_A_RATE = 1e3


def refuse_explosion(problem: Problem, exponent: Array, radius: Array | float) -> None:
    """`exponent` is how much a xi has risen, `radius` standard deviations out on each of some lines."""
    if problem.structure.driver_uses_x or any(
        feature.bounds_y or feature.adds_to_y for feature in problem.features
    ):
        return
    zero = np.float64(0.0)
    has_rate = bool(problem.functions.driver_dy.entries(zero, problem.x0, zero, np.zeros(problem.m)))
    if (exponent > 0.5 * radius**2 * (_WITH_A_RATE if has_rate else 1.0)).any():
        raise InstabilityError(
            "the solution explodes: the driver is quadratic in z, and the terminal value grows too fast for "
            "its exponential to have a mean; cap the terminal value with Min or Max"
        )
