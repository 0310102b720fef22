"""From the results of one or more levels to an Estimate in the user's coordinates."""

import functools

from symbsde.finite_differences.study.derivative_bounds import derivative_bounds
from symbsde.finite_differences.study.interpolant import GridInterpolant
from symbsde.finite_differences.study.runner import LevelResult
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.solve.method import Estimate


def report(scheme: Scheme, results: list[LevelResult], weight: float, error: float | None) -> Estimate:
    """The last result, moved on by `weight` times its change from the one before."""
    problem, plan, last = scheme.problem, scheme.plan, results[-1]
    by_s = last.start + weight * (last.start - results[-2].start) if weight else last.start
    interpolant = None
    if plan.region is not None and last.slices:
        previous = results[-2].slices if weight else None
        interpolant = GridInterpolant(plan.map, plan.region, last.slices, previous, weight)
    estimate = Estimate(
        scheme.name,
        last.level.steps,
        plan.map.declared(plan.start, problem.x0, by_s),
        error,
        interpolant=interpolant,
        step_expansions=scheme.step_expansions(last.level),
        derivative_bounds=functools.partial(derivative_bounds, scheme, last.level),
    )
    held = any(feature.bounds_y for feature in problem.features)
    return estimate.overruled(problem, scheme.options) if held else estimate
