"""From the results of one or more levels to an Estimate in the user's coordinates."""

import functools

import numpy as np

from symbsde.finite_differences.study.derivative_bounds import derivative_bounds
from symbsde.finite_differences.study.interpolant import surface_of
from symbsde.finite_differences.study.runner import LevelResult
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.interface.functions import Array
from symbsde.solve.method import Estimate


def report(
    scheme: Scheme, results: list[LevelResult], weights: tuple[float, float], error: float | None,
    gradient_error: Array | None = None,
) -> Estimate:  # fmt: skip
    """The last result, extrapolated. `weights` are those of the last level but one, and of the last."""
    problem, plan, last, weight = scheme.problem, scheme.plan, results[-1], weights[1]
    by_s = last.start + weight * (last.start - results[-2].start) if weight else last.start
    interpolant, z_error = None, None
    if plan.region is not None:
        interpolant = surface_of(scheme, results, weights)
    if gradient_error is not None:
        ds_dx = plan.map.stretch_derivatives(plan.start)[0] * plan.map.coordinates.derivatives(problem.x0)[0]
        noise = np.abs(plan.map.unshear * ds_dx @ problem.functions.diffusion(np.float64(0.0), problem.x0))
        z_error = np.where(noise > 0, gradient_error[:, None] * noise, 0.0).sum(axis=0)
    estimate = Estimate(
        scheme.name,
        last.level.steps,
        plan.map.declared(plan.start, problem.x0, by_s),
        error,
        z_error,
        interpolant=interpolant,
        step_expansions=scheme.step_expansions(last.level),
        derivative_bounds=functools.partial(derivative_bounds, scheme, last.level),
    )
    held = any(feature.bounds_y for feature in problem.features)
    return estimate.overruled(problem, scheme.options) if held else estimate
