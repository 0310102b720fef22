"""One level on the times that the user gives. It has no estimate of its error."""

import dataclasses

from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import step_counts, timing_of
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.failure import Failure
from symbsde.solve.budget import Budget

_COARSEST = 2  # resolution
_COARSER = 0.8  # the most that is kept of a resolution whose explicit steps were unstable


def on_given_steps(plan: AssembledPlan, budget: Budget) -> tuple[AssembledPlan, AssembledLevel]:
    """Return the plan with those times, and its level.

    The nodes are those that the study would pair with so many steps, or coarser for stability.
    """
    problem, partition, timing = plan.problem, plan.options.steps, timing_of(plan)
    assert partition is not None
    usual = (len(partition) - 1) / sum(step_counts(plan, timing, _COARSEST))
    resolution = _even(_COARSEST * usual ** (0.5 if timing.is_explicit else 1.0))
    plan = dataclasses.replace(plan, partition=problem.schedule.with_stops(partition))
    while True:
        try:
            level = levels.run(plan, resolution, budget)
            Sensitivities(plan, level, budget)  # which fills them in
            return plan, level
        except Failure as failure:
            if resolution == _COARSEST or not timing.is_explicit:
                raise failure.as_error(
                    f"these steps fail near {failure.where(problem)}; take more, or leave `steps` out"
                ) from None
            resolution = _even(resolution * min(failure.excess**-0.5, _COARSER))


def _even(resolution: float) -> int:
    return max(2 * int(resolution / 2), _COARSEST)
