"""Obstacles and barriers at single points, where their values and derivatives are known exactly."""

from dataclasses import dataclass

import numpy as np

from symbsde.runtime.model import Array
from symbsde.runtime.problem import SAME_TIME, Problem


@dataclass
class Jets:
    """Points come last. `by_parameter` is at a fixed x."""

    value: Array
    gradient: Array | None = None
    hessian: Array | None = None
    by_parameter: Array | None = None


def may_exercise(problem: Problem, t: Array) -> Array:
    if not problem.model.has_dates:
        return np.ones(t.shape, bool)
    dates = np.array([-np.inf, *problem.dates, np.inf])
    after = np.searchsorted(dates, t)
    return np.minimum(dates[after] - t, t - dates[after - 1]) <= SAME_TIME * problem.T


def constrain(problem: Problem, t: Array, x: Array, jets: Jets) -> None:
    """Replace the jets wherever an obstacle binds or a barrier has been passed."""
    for name in problem.model.obstacles:
        level = problem.evaluate(name, (), t, x)
        binds = level > jets.value if name == "obstacle" else level < jets.value
        _replace(problem, name, t, x, jets, binds & may_exercise(problem, t))
    if problem.model.has_barriers:
        _replace(problem, "rebate", t, x, jets, problem.past_barrier(x))


def _replace(problem: Problem, name: str, t: Array, x: Array, jets: Jets, chosen: Array) -> None:
    if not chosen.any():
        return
    d, t, x = problem.d, t[chosen], x[:, chosen]
    jets.value[chosen] = problem.evaluate(name, (), t, x)
    slopes = problem.evaluate(f"{name}_slopes", (d + len(problem.par),), t, x)
    if jets.gradient is not None:
        jets.gradient[:, chosen] = slopes[:d]
    if jets.hessian is not None:
        jets.hessian[..., chosen] = problem.evaluate(f"{name}_dxx", (d, d), t, x)
    if jets.by_parameter is not None:
        jets.by_parameter[:, chosen] = slopes[d:]
