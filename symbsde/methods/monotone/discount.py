"""Tell from the formulas that a stationary solution cannot depend on the first guess.

A level measures how long it remembers a disturbance in proportion to u. That also grows when a finer level,
or a wider one, takes in a large payment, which must not pass for an equation that never forgets.
"""

import math

from symbsde.interface.intervals import Interval
from symbsde.solve.problem import Problem


def is_discounted(problem: Problem) -> bool:
    """Whether df/dy is below a negative number everywhere, so that every first guess is forgotten."""
    anything, x = Interval(-math.inf, math.inf), list(map(Interval, problem.low, problem.high))
    rates = problem.functions.driver_dy.entries(0.0, x, anything, [anything] * problem.model.controls)
    return not problem.structure.coupled and bool(Interval.of(rates.get((), 0.0)).high < 0)
