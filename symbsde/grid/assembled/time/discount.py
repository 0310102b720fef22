"""Whether a stationary equation is discounted everywhere, and so has only one solution."""

import math

import numpy as np

from symbsde.interface.intervals import Interval
from symbsde.solve.problem import Problem

_TRIED = np.outer([1, -1], 4.0 ** np.arange(-4, 21)).ravel()  # values of y, of every size and both signs


def is_discounted(problem: Problem) -> bool:
    """Return whether the formulas show that every first guess is forgotten.

    They do if each df_k/dy_k is negative, and outweighs the row's other derivatives by y, everywhere. By the
    comparison principle there is then one solution. A flux or a drift that depends on y could undo that.
    """
    model, anything = problem.model, Interval(-math.inf, math.inf)
    x, y = (
        list(map(Interval, problem.low, problem.high)),
        [anything] * model.n if model.components else anything,
    )
    rows = np.zeros(model.n)
    for index, value in problem.functions.driver_dy.entries(0.0, x, y, [anything] * model.controls).items():
        (k, j), bound = index or (0, 0), Interval.of(value)
        rows[k] += bound.high if k == j else max(abs(bound.low), abs(bound.high))
    return bool((rows < 0).all()) and not problem.structure.coupled and not _flux_uses_y(problem)


def _flux_uses_y(problem: Problem) -> bool:
    """Return whether a wall's flux depends on y."""
    if not (flux := problem.functions.flux):
        return False
    values = [flux(np.float64(0.0), problem.x0, np.full(problem.model.shape, y)) for y in _TRIED]
    return bool(np.ptp(values, axis=0).any())
