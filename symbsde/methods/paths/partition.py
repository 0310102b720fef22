"""The times of the paths."""

import itertools

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.forward import Forward
from symbsde.solve.budget import GiveUp
from symbsde.solve.problem import Problem

STRIDES = (1, 2, 4)  # the levels of an answer take every time, every second and every fourth
_COARSEST = 8  # steps
# In a step of the coarsest level. Longer ones lose a fast state's variance, or all that happens before Y is
# discounted away, and the levels may then agree.
_MOST_REVERSION, _MOST_DISCOUNT = 3.0, 0.5
_MOST_OTHER_REVERSION = 1.0  # what is not stepped exactly is stable up to this
_MOST_EXCESS = 1024  # times those: a fit on so many steps would not finish
_UNIFORM_SHARE = 0.1  # of a graded stretch: keeps its last steps from vanishing


def partition(problem: Problem, doublings: int) -> Array:
    """Steps land on every stop. They shorten towards T and each date, where a kink makes the hedge steep."""
    schedule, times = problem.schedule, [np.zeros(1)]
    for (early, late), cells in zip(itertools.pairwise(schedule.stops), schedule.cells, strict=True):
        count = max(cells, 1, round(_COARSEST * (late - early) / problem.T)) * STRIDES[-1] << doublings
        left = np.linspace(1.0, 0.0, count + 1)[1:]
        if cells <= 1 and (late == problem.T or late in schedule.dates):
            left = _UNIFORM_SHARE * left + (1 - _UNIFORM_SHARE) * left**2
        times.append(late - (late - early) * left)
    return np.concatenate(times)


def fewest_doublings(forward: Forward) -> int:
    problem, exact, rates = forward.problem, np.minimum(np.diag(forward.linear), 0.0), [0.0]
    y, z = forward.terminal(forward.start), np.zeros(problem.m)
    for t in np.linspace(0.0, problem.T, 5):
        rates.append(abs(float(problem.functions.driver_dy(t, problem.x0, y, z))) / _MOST_DISCOUNT)
        rates.extend((exact - problem.functions.reversion(t, problem.x0)) / _MOST_OTHER_REVERSION)
    fastest = np.nan_to_num([*rates, *-exact / _MOST_REVERSION], posinf=0.0).max()
    excess = fastest * np.diff(partition(problem, 0)[:: STRIDES[-1]]).max()
    if excess > _MOST_EXCESS:
        raise GiveUp("the equation changes too fast for its steps; check the parameters' units, or shorten T")
    # The tilt of a quadratic driver reverts too, and fastest near T.
    return max(int(np.ceil(np.log2(max(excess, 1.0)))), int(problem.structure.nonlinear_in_z))
