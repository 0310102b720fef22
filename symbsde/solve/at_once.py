"""What needs no solving: the answer when T is 0, and du/dt once the other derivatives are known."""

import functools
from collections.abc import Callable

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import SAME_TIME
from symbsde.solve.values import Values

_NUDGE = 1e-5  # relative: a central difference then loses about as much to rounding as to curvature
_ROUNDING = 1e-15


def _difference(function: Callable[[float], Array], step: float) -> tuple[Array, Array]:
    """The slope at 0, and its error: half the gap between the two sides, which a kink opens wide."""
    below, on, above = (function(k * step) for k in (-1, 0, 1))
    return (above - below) / (2 * step), (np.abs(above - 2 * on + below) + _ROUNDING * np.abs(on)) / step


def at_maturity(problem: Problem, options: Options) -> Estimate:
    """Second derivatives and sensitivities are not generated for xi, so they are differences."""
    functions, x0, zero = problem.functions, problem.x0, np.float64(0.0)

    def gradient(moved: float, i: int) -> Array:
        return functions.terminal_dx(zero, x0 + moved * (np.arange(problem.d) == i))

    def value(moved: float, variation: Variation) -> Array:
        other = problem.moved(variation, moved)
        return other.functions.terminal(zero, other.x0)

    rows = [
        _difference(functools.partial(gradient, i=i), _NUDGE * (abs(x) or 1.0))[0] for i, x in enumerate(x0)
    ]
    found = [
        _difference(functools.partial(value, variation=v), _NUDGE * v.size) for v in options.sensitivities
    ]
    start = Values(
        float(functions.terminal(zero, x0)),
        gradient(0.0, 0),
        np.nan_to_num(rows),
        np.array([slope for slope, _ in found]),
    )
    errors = tuple(float(error) for _, error in found)
    estimate = Estimate("terminal", 0, start, 0.0, np.zeros(problem.m), sensitivity_errors=errors).overruled(
        problem, options
    )
    if not np.isfinite(estimate.y0):
        raise ModelError(
            f"terminal is {estimate.y0} at {problem.model.describe(x0)}; check the parameters and domain"
        )
    return estimate


def of_a_system(problem: Problem, options: Options) -> Estimate:
    """If T is 0, or X is stopped at once. Obstacles may pass values along, so derivatives are differences."""
    x0, axes, n = problem.x0, np.eye(problem.d), problem.model.n
    barriers = problem.feature(Barriers) if problem.stops(x0) else None

    def value(x: Array, t: float = 0.0, own: Problem = problem) -> Array:
        stopping = barriers and own.feature(Barriers)
        return stopping.prescribed[0].value(np.float64(t), x) if stopping else np.asarray(own.at_maturity(x))

    def by_x(function: Callable[[Array], Array], x: Array, nudge: float) -> Array:
        def along(move: float, axis: Array) -> Array:
            return function(x + move * axis)

        steps = nudge * np.where(x0, np.abs(x0), 1.0)
        found = [
            _difference(functools.partial(along, axis=axis), step)[0]
            for axis, step in zip(axes, steps, strict=True)
        ]
        return np.stack(found, axis=-1)

    def by_parameter(moved: float, variation: Variation) -> Array:
        other = problem.moved(variation, moved)
        return value(other.x0, own=other)

    found = [
        _difference(functools.partial(by_parameter, variation=v), _NUDGE * v.size)
        for v in options.sensitivities
    ]
    gradient = functools.partial(by_x, value, nudge=_NUDGE)
    slopes = np.reshape([slope for slope, _ in found], (-1, n)).T
    start = Values(value(x0), gradient(x0), np.nan_to_num(by_x(gradient, x0, _NUDGE**0.5)), slopes)
    if not np.isfinite(start.value).all():
        raise ModelError(
            f"Y is {start.value} at {problem.model.describe(x0)}; check the parameters and domain"
        )
    z_error = _NUDGE * np.abs(problem.control(np.float64(0.0), x0, start.gradient))
    by_time = (value(x0, _NUDGE) - start.value) / _NUDGE if barriers else np.full(n, np.nan)
    errors = tuple(error for _, error in found)
    return Estimate("terminal", 0, start, np.zeros(n), z_error, sensitivity_errors=errors, theta=by_time)


def theta(problem: Problem, start: Values, error: float) -> float:
    """du/dt at the start: by the equation, unless a feature holds Y there."""
    functions, x, t = problem.functions, problem.x0, np.float64(0.0)
    if problem.stationary:
        return 0.0
    for feature in problem.features[::-1]:
        if held := feature.holding(x, start.value, error):
            step = _NUDGE * (problem.schedule.stops[1] or 1.0)
            return float(np.dot([-1.5, 2.0, -0.5], [held(t + k * step, x) for k in range(3)]) / step)
    if problem.model.code.jumps:  # their part needs u everywhere, which a solve with T = 0 has not found
        return np.nan
    t += SAME_TIME * problem.T  # a coefficient that jumps at 0 is read on its later side
    y = np.float64(start.value)
    sigma = functions.diffusion(t, x, y)
    z = problem.controls(start.gradient @ sigma, start)
    generator = functions.drift(t, x, y, z) @ start.gradient + np.sum(sigma @ sigma.T * start.hessian) / 2
    return -float(generator + functions.driver(t, x, y, z))
