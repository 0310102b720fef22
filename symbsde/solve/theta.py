"""du/dt at the start, from the other derivatives by the equation, and the error that it inherits.

    du/dt = -(b . Du + trace(sigma sigma' D2u) / 2 + f)

Where an obstacle or a rebate *holds* Y at the start, u equals that function, and du/dt is its slope in time.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import SAME_TIME
from symbsde.solve.values import Values

# Of the time to the first stop: a difference then loses about as much to rounding as to curvature.
_STEP = 1e-5
_ROUNDING = 1e-15  # relative
_ONE_SIDED = np.array([-1.5, 2.0, -0.5])  # the weights of a forward difference of second order


def theta(problem: Problem, start: Values, error: float) -> float:
    """Return du/dt at the start. `error` is that of Y, within which it counts as held."""
    if problem.stationary:
        return 0.0
    held = _holding(problem, start, error)
    return _slope_in_time(problem, held)[0] if held else _by_the_equation(problem, start)


def theta_error(problem: Problem, start: Values, errors: Values) -> float:
    """Return the error of theta. `errors` are those of Y, of its gradient and of its Hessian."""
    if problem.stationary:
        return 0.0
    held = _holding(problem, start, errors.value)
    if not held:
        error = _inherited_error(problem, start, errors)
    else:
        slope, error = _slope_in_time(problem, held)
        if not problem.stops(problem.x0):
            error += _error_if_free(problem, start, errors, held, slope)
    return math.inf if math.isnan(error) else error


def _error_if_free(
    problem: Problem, start: Values, errors: Values, obstacle: Function, slope: float
) -> float:
    """Return how far theta may be from the obstacle's `slope`, if Y is within its error of it and yet free.

    That cannot be if the equation would clearly take Y through the obstacle, which then has to push.
    """
    push = _by_the_equation(problem, start) - slope
    side = 1 if _is_the_lower_obstacle(problem, obstacle(np.float64(0.0), problem.x0)) else -1
    inherited = _inherited_error(problem, start, errors)
    return 0.0 if side * push > inherited else abs(push) + inherited


def _holding(problem: Problem, start: Values, error: float) -> Function | None:
    """Return the obstacle or the rebate that Y equals at the start, if there is one."""
    levels = (feature.holding(problem.x0, start.value, error) for feature in problem.features[::-1])
    return next((level for level in levels if level), None)


def _is_the_lower_obstacle(problem: Problem, level: Array) -> bool:
    """The lower obstacle, if there is one, comes first."""
    return bool(problem.model.code.obstacle and problem.obstacles[0](np.float64(0.0), problem.x0) == level)


def _slope_in_time(problem: Problem, function: Function) -> tuple[float, float]:
    """Return the function's slope at the start, and an error from the same difference on twice the step."""
    step = _STEP * (problem.schedule.stops[1] or 1.0)
    values = np.array([function(np.float64(k * step), problem.x0) for k in range(5)])
    slope, coarser = _ONE_SIDED @ values[:3] / step, _ONE_SIDED @ values[::2] / (2 * step)
    rounding = _ROUNDING * np.abs(_ONE_SIDED) @ np.abs(values[:3]) / step
    return float(slope), float(abs(coarser - slope) + rounding)


def _just_after_the_start(problem: Problem) -> np.float64:
    """A coefficient that jumps at 0 is read on its later side."""
    return np.float64(SAME_TIME * problem.T)


def _terms(problem: Problem, u: Values) -> Array:
    """Return the equation's three terms at the start: the drift's, the diffusion's and the driver's."""
    functions, x = problem.functions, problem.x0
    t, y = _just_after_the_start(problem), np.float64(u.value)
    sigma = functions.diffusion(t, x, y)
    z = problem.controls(u.gradient @ sigma, u)
    diffusion = np.sum(sigma @ sigma.T * u.hessian) / 2
    return np.array([functions.drift(t, x, y, z) @ u.gradient, diffusion, functions.driver(t, x, y, z)])


def _by_the_equation(problem: Problem, start: Values) -> float:
    if problem.model.code.jumps:  # their part needs u everywhere, which a solve with T = 0 has not found
        return math.nan
    return -float(_terms(problem, start).sum())


def _inherited_error(problem: Problem, start: Values, errors: Values) -> float:
    """Add up what each of the errors changes in the equation, in the direction in which it changes more."""
    unmoved = _by_the_equation(problem, start)
    start = Values(start.value, start.gradient, start.hessian)  # the moves have no sensitivities to add
    # Besides rounding, coefficients that vary in time are read a moment late.
    total = (_ROUNDING + SAME_TIME * problem.structure.uses_time) * np.abs(_terms(problem, start)).sum()
    for move in _moves(errors, problem.model.has_hessian):
        above, below = (abs(_by_the_equation(problem, u) - unmoved) for u in (start + move, start - move))
        total += np.fmax(above, below)  # one of them may leave the driver's domain
    if not problem.model.has_hessian:  # the equation is linear in it, and it may have thousands of entries
        sigma = problem.functions.diffusion(
            _just_after_the_start(problem), problem.x0, np.float64(start.value)
        )
        weights = np.abs(sigma @ sigma.T) / 2
        total += weights[weights > 0] @ errors.hessian[weights > 0]
    return float(total)


def _moves(errors: Values, with_hessian: bool) -> Iterator[Values]:
    """Yield changes of u, each of which is one of the errors in its own entry and 0 in all others."""
    d = len(errors.gradient)
    no_gradient, no_hessian = np.zeros(d), np.zeros((d, d))
    yield Values(errors.value, no_gradient, no_hessian)
    for i in range(d):
        yield Values(0.0, np.where(np.arange(d) == i, errors.gradient, 0.0), no_hessian)
    for i, j in itertools.combinations_with_replacement(range(d), 2) if with_hessian else ():
        hessian = no_hessian.copy()
        hessian[i, j] = hessian[j, i] = errors.hessian[i, j]
        yield Values(0.0, no_gradient, hessian)
