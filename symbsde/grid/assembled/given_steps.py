"""One level on the times that the user gives. It has no estimate of its error."""

import dataclasses
import functools

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.data import as_declared
from symbsde.grid.assembled.level import Level, reads_theta
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.plan.times import step_counts, timing_of
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.assembled.surface import jump_means, surface_of
from symbsde.grid.assembled.time.steppers import Failure
from symbsde.grid.surface.local_polynomials import ExtrapolatedSlices
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate
from symbsde.solve.values import Values

_COARSEST = 2  # resolution
_COARSER = 0.8  # the most that is kept of a resolution whose explicit steps were unstable


def on_given_steps(plan: Plan, budget: Budget) -> Estimate:
    """The nodes are those that the study would pair with so many steps, or coarser for stability."""
    problem, partition, timing = plan.problem, plan.options.steps, timing_of(plan)
    assert partition is not None
    usual = (len(partition) - 1) / sum(step_counts(plan, timing, _COARSEST))
    resolution = _even(_COARSEST * usual ** (0.5 if timing.is_explicit else 1.0))
    plan = dataclasses.replace(plan, partition=problem.schedule.with_stops(partition))
    while True:
        try:
            level = levels.run(plan, resolution, budget)
            Sensitivities(plan, level, budget)  # which fills them in
            return _estimate(plan, level)
        except Failure as failure:
            if resolution == _COARSEST or not timing.is_explicit:
                place = problem.model.describe(failure.place, failure.t)
                raise InstabilityError(
                    f"these steps fail near {place}; take more, or leave `steps` out",
                    failure.t,
                    tuple(failure.place.tolist()),
                ) from None
            resolution = _even(resolution * min(failure.excess**-0.5, _COARSER))


def _even(resolution: float) -> int:
    return max(2 * int(resolution / 2), _COARSEST)


def _estimate(plan: Plan, level: Level) -> Estimate:
    problem, n = plan.problem, len(level.u)
    parts = (getattr(level.start, field.name) for field in dataclasses.fields(Values))
    slices = [ExtrapolatedSlices([own], np.full(1, np.nan), np.ones(1)) for own in level.slices[:n]]
    return Estimate(
        plan.operator.name,
        level.steps,
        Values(*(as_declared(problem, part) for part in parts)),
        None,
        interpolant=surface_of(plan, slices, level.resolution),
        theta=as_declared(problem, level.theta) if reads_theta(problem) else None,
        jump_means=functools.partial(jump_means, level.slices[n:]),
        levels=(level.summary(problem),),
    )
