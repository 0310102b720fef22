"""From the results of one or more levels to an Estimate in the user's coordinates."""

import functools
import math
from collections.abc import Callable

import numpy as np

from symbsde.grid.fused.error.derivative_bounds import derivative_bounds
from symbsde.grid.fused.error.interpolant import surface_of
from symbsde.grid.fused.error.narrow import nodes_of
from symbsde.grid.fused.error.runner import LevelResult
from symbsde.grid.fused.error.scheme import Scheme
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.method import Estimate, LevelSummary
from symbsde.solve.narrow.surface import WithNarrowPayments


def report(
    scheme: Scheme, results: list[LevelResult], weights: tuple[float, float], error: float | None,
    gradient_error: Array | None = None, hessian_error: Callable[[], Array] | None = None,
) -> Estimate:  # fmt: skip
    """The last result, extrapolated. `weights` are those of the last level but one, and of the last.

    `gradient_error` is by s, and `hessian_error` gives one in the declared coordinates.
    """
    problem, plan, last, weight = scheme.problem, scheme.plan, results[-1], weights[1]
    by_s = last.start + weight * (last.start - results[-2].start) if weight else last.start
    interpolant: Interpolant | None = None
    z_error, by_x_error = None, None
    if plan.region is not None:
        interpolant = surface_of(scheme, results, weights)
        if narrow := scheme.fine_look.narrow:
            interpolant = WithNarrowPayments(interpolant, narrow, nodes_of(last.level.mesh), plan.map.locate)
    if gradient_error is not None:
        by_x = plan.map.unshear * scheme.slopes_at_start[0]
        weights_of_z = by_x @ problem.functions.diffusion(np.float64(0.0), problem.x0)
        z_error, by_x_error = _carried(gradient_error, weights_of_z), _carried(gradient_error, by_x)
    estimate = Estimate(
        scheme.name,
        last.level.steps,
        scheme.declared(by_s),
        error,
        z_error,
        interpolant=interpolant,
        step_expansions=scheme.step_expansions(last.level),
        derivative_bounds=functools.partial(derivative_bounds, scheme, last.level),
        gradient_error=by_x_error,
        hessian_error=hessian_error,
        levels=tuple(map(_summary, results)),
    )
    held = any(feature.bounds_y for feature in problem.features)
    return estimate.overruled(problem, scheme.options) if held else estimate


def _summary(result: LevelResult) -> LevelSummary:
    nodes = math.prod(size - 2 * HALO for size in result.level.mesh.shape)  # without the ghosts
    return LevelSummary(nodes, result.level.steps, float(result.start.value), result.seconds)


def _carried(error: Array, weights: Array) -> Array:
    """The error of `gradient @ weights`. An entry that has no weight may have an infinite one."""
    if math.isfinite(sum(error.tolist())):
        return np.asarray(error @ np.abs(weights))
    found: Array = np.where(weights != 0, error[:, None] * np.abs(weights), 0.0).sum(axis=0)
    return found
