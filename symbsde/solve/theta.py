"""du/dt at the start, from the other derivatives by the equation, and the error that it inherits."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import SAME_TIME
from symbsde.solve.values import Values

_STEP = (
    1e-5  # of the time to the first stop: a difference then loses about as much to rounding as to curvature
)
_ROUNDING = 1e-15  # relative
_ONE_SIDED = np.array([-1.5, 2.0, -0.5])  # the weights of a slope of second order


def theta(problem: Problem, start: Values, error: float) -> float:
    """By the equation, unless a feature holds Y at the start. `error` is that of Y."""
    if problem.stationary:
        return 0.0
    held = _holding(problem, start, error)
    return _slope_in_time(problem, held)[0] if held else _by_the_equation(problem, start)


def theta_error(problem: Problem, start: Values, errors: Values) -> float:
    """`errors` are those of Y, of its gradient and of its Hessian."""
    if problem.stationary:
        return 0.0
    held = _holding(problem, start, errors.value)
    error = _slope_in_time(problem, held)[1] if held else _carried(problem, start, errors)
    if held and not problem.stops(problem.x0):
        # Y may be within its error of an obstacle and yet be free, unless the obstacle clearly has to push.
        level, push = held(np.float64(0.0), problem.x0), _by_the_equation(problem, start)
        push -= _slope_in_time(problem, held)[0]
        side = 1 if _is_a_floor(problem, level) else -1
        if not side * push > (carried := _carried(problem, start, errors)):
            error += abs(push) + carried
    return math.inf if math.isnan(error) else error


def _holding(problem: Problem, start: Values, error: float) -> Function | None:
    levels = (feature.holding(problem.x0, start.value, error) for feature in problem.features[::-1])
    return next((level for level in levels if level), None)


def _is_a_floor(problem: Problem, level: Array) -> bool:
    """The lower obstacle, if there is one, comes first."""
    return bool(problem.model.code.obstacle and problem.obstacles[0](np.float64(0.0), problem.x0) == level)


def _slope_in_time(problem: Problem, function: Function) -> tuple[float, float]:
    """At the start; and its error, from a step that is twice as long."""
    step = _STEP * (problem.schedule.stops[1] or 1.0)
    values = np.array([function(np.float64(k * step), problem.x0) for k in range(5)])
    slope, coarser = _ONE_SIDED @ values[:3] / step, _ONE_SIDED @ values[::2] / (2 * step)
    rounding = _ROUNDING * np.abs(_ONE_SIDED) @ np.abs(values[:3]) / step
    return float(slope), float(abs(coarser - slope) + rounding)


def _time(problem: Problem) -> np.float64:
    """A coefficient that jumps at 0 is read on its later side."""
    return np.float64(SAME_TIME * problem.T)


def _terms(problem: Problem, u: Values) -> Array:
    """Of the drift, of the diffusion and of the driver."""
    functions, x, t, y = problem.functions, problem.x0, _time(problem), np.float64(u.value)
    sigma = functions.diffusion(t, x, y)
    z = problem.controls(u.gradient @ sigma, u)
    spread = np.sum(sigma @ sigma.T * u.hessian) / 2
    return np.array([functions.drift(t, x, y, z) @ u.gradient, spread, functions.driver(t, x, y, z)])


def _by_the_equation(problem: Problem, start: Values) -> float:
    if problem.model.code.jumps:  # their part needs u everywhere, which a solve with T = 0 has not found
        return math.nan
    return -float(_terms(problem, start).sum())


def _carried(problem: Problem, start: Values, errors: Values) -> float:
    """The sum of what each error changes in the equation, whichever way it goes."""
    own, start = _by_the_equation(problem, start), Values(start.value, start.gradient, start.hessian)
    # Besides rounding, coefficients that vary in time are read a moment late.
    total = (_ROUNDING + SAME_TIME * problem.structure.uses_time) * np.abs(_terms(problem, start)).sum()
    for move in _moves(errors, problem.model.has_hessian):
        above, below = (abs(_by_the_equation(problem, u) - own) for u in (start + move, start - move))
        total += np.fmax(above, below)  # one of them may leave the driver's domain
    if not problem.model.has_hessian:  # the equation is linear in it, and it may have thousands of entries
        sigma = problem.functions.diffusion(_time(problem), problem.x0, np.float64(start.value))
        weights = np.abs(sigma @ sigma.T) / 2
        total += weights[weights > 0] @ errors.hessian[weights > 0]
    return float(total)


def _moves(errors: Values, with_hessian: bool) -> Iterator[Values]:
    """Each with one of the errors, and otherwise 0."""
    d = len(errors.gradient)
    flat, straight = np.zeros(d), np.zeros((d, d))
    yield Values(errors.value, flat, straight)
    for i in range(d):
        yield Values(0.0, np.where(np.arange(d) == i, errors.gradient, 0.0), straight)
    for i, j in itertools.combinations_with_replacement(range(d), 2) if with_hessian else ():
        bent = straight.copy()
        bent[i, j] = bent[j, i] = errors.hessian[i, j]
        yield Values(0.0, flat, bent)
