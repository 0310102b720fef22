"""What needs no solving: the answer when T is 0, or when a system is stopped at once."""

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
from symbsde.solve.values import Values

_NUDGE = 1e-5  # relative: a central difference then loses about as much to rounding as to curvature
_ROUNDING = 1e-15


def _difference(function: Callable[[float], Array], step: float) -> tuple[Array, Array]:
    """The slope at 0, and its error: the gap between the two sides, which a kink opens wide; what half the
    step changes, since that gap closes at an inflection; and rounding, also of the step itself.
    """
    below, before, on, after, above = (function(k * step) for k in (-1, -0.5, 0, 0.5, 1))
    slope = (above - below) / (2 * step)
    error = (np.abs(above - 2 * on + below) + _ROUNDING * np.abs(on)) / step
    error += 2 * np.abs(slope - (after - before) / step) + _ROUNDING / _NUDGE * np.abs(slope)
    return slope, np.where(np.isnan(error), np.inf, error)


def at_maturity(problem: Problem, options: Options) -> Estimate:
    """Second derivatives and sensitivities are not generated for xi, so they are differences."""
    functions, x0, zero = problem.functions, problem.x0, np.float64(0.0)

    def gradient(moved: float, i: int) -> Array:
        return functions.terminal_dx(zero, x0 + moved * (np.arange(problem.d) == i))

    def value(moved: float, variation: Variation) -> Array:
        other = problem.moved(variation, moved)
        return other.functions.terminal(zero, other.x0)

    steps = _NUDGE * np.where(x0, np.abs(x0), 1.0)
    hessian, hessian_error = np.stack(
        [_difference(functools.partial(gradient, i=i), step) for i, step in enumerate(steps)], axis=1
    )
    found = [
        _difference(functools.partial(value, variation=v), _NUDGE * v.size) for v in options.sensitivities
    ]
    start = Values(
        float(functions.terminal(zero, x0)),
        gradient(0.0, 0),
        np.nan_to_num(hessian),
        np.array([slope for slope, _ in found]),
    )
    errors = tuple(float(error) for _, error in found)
    estimate = Estimate(
        "terminal",
        0,
        start,
        0.0,
        np.zeros(problem.m),
        sensitivity_errors=errors,
        gradient_error=np.diag(hessian_error) * steps,  # it is exact, unless the start is on a kink
        hessian_error=hessian_error,
    ).overruled(problem, options)
    if not np.isfinite(estimate.y0):
        raise ModelError(
            f"terminal is {estimate.y0} at {problem.model.describe(x0)}; check the parameters and domain"
        )
    return estimate


def of_a_system(problem: Problem, options: Options) -> Estimate:
    """If T is 0, or X is stopped at once. Obstacles may pass values along, so derivatives are differences."""
    x0, axes, n = problem.x0, np.eye(problem.d), problem.model.n
    sizes = np.where(x0, np.abs(x0), 1.0)
    barriers = problem.feature(Barriers) if problem.stops(x0) else None

    def value(x: Array, t: float = 0.0, own: Problem = problem) -> Array:
        stopping = barriers and own.feature(Barriers)
        return stopping.prescribed[0].value(np.float64(t), x) if stopping else np.asarray(own.at_maturity(x))

    def by_x(function: Callable[[Array], Array], x: Array, nudge: float) -> Array:
        """The slopes, and their errors."""

        def along(move: float, axis: Array) -> Array:
            return function(x + move * axis)

        found = [
            _difference(functools.partial(along, axis=axis), nudge * size)
            for axis, size in zip(axes, sizes, strict=True)
        ]
        return np.stack(found, axis=-1)

    def by_parameter(moved: float, variation: Variation) -> Array:
        other = problem.moved(variation, moved)
        return value(other.x0, own=other)

    found = [
        _difference(functools.partial(by_parameter, variation=v), _NUDGE * v.size)
        for v in options.sensitivities
    ]
    gradient, gradient_error = by_x(value, x0, _NUDGE)
    hessian, hessian_error = by_x(lambda x: by_x(value, x, _NUDGE)[0], x0, _NUDGE**0.5)
    hessian_error += np.multiply.outer(
        _ROUNDING / _NUDGE**1.5 * np.abs(value(x0)), 1 / np.outer(sizes, sizes)
    )
    slopes = np.reshape([slope for slope, _ in found], (-1, n)).T
    start = Values(value(x0), gradient, np.nan_to_num(hessian), slopes)
    if not np.isfinite(start.value).all():
        raise ModelError(
            f"Y is {start.value} at {problem.model.describe(x0)}; check the parameters and domain"
        )
    z_error = gradient_error @ np.abs(problem.functions.diffusion(np.float64(0.0), x0, start.value))
    by_time, theta_error = np.full(n, np.nan), np.full(n, np.inf)
    if barriers:  # a rebate need not be defined before 0, so the difference is centred a step later
        by_time, theta_error = _difference(lambda t: value(x0, _NUDGE + t), _NUDGE)
        theta_error = 2 * theta_error  # the gap between its sides is what that step changes
    return Estimate(
        "terminal",
        0,
        start,
        np.zeros(n),
        z_error,
        sensitivity_errors=tuple(error for _, error in found),
        theta=by_time,
        gradient_error=gradient_error,
        hessian_error=hessian_error,
        theta_error=theta_error,
    )
