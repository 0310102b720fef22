"""A sensitivity by the central difference of two bumped levels, whose nodes follow what the bump moves."""

import functools

import numpy as np

from symbsde.grid.assembled.error.sampled_kinks import sampled_kinks_in_a_bump
from symbsde.grid.assembled.level import AssembledLevel, run
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.errors import Sensitivity, with_errors
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.nudges import checked_nudge
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem


def bumped_level(
    plan: AssembledPlan, level: AssembledLevel, other: Problem, budget: Budget
) -> AssembledLevel:
    """Run the level again for a problem whose parameters differ a little. The result has no mesh."""
    other.schedule = plan.problem.schedule
    found = run(plan, level.resolution, budget, level, other=other)
    del found.mesh, found.looks, found.stationary
    return found


class Bump:
    def __init__(
        self, plan: AssembledPlan, variation: Variation, first: AssembledLevel, budget: Budget
    ) -> None:
        """The length of the bump is chosen on the `first` level."""
        self._plan, self._variation, self._budget = plan, variation, budget
        self._step, self._lacking = checked_nudge(variation, functools.partial(self._start, first))

    def _moved(self, level: AssembledLevel, change: float) -> AssembledLevel:
        other = self._plan.problem.moved(self._variation, change)
        return bumped_level(self._plan, level, other, self._budget)

    def _start(self, level: AssembledLevel, change: float) -> tuple[Array, Array]:
        moved = self._moved(level, change)
        return moved.start.value, moved.noise

    def of(self, level: AssembledLevel) -> Sensitivity:
        plan, step = self._plan, self._step
        lower, upper = (self._moved(level, side * step) for side in (-1, 1))
        below, above = lower.start.value, upper.start.value
        # The two sides differ widely if the parameter is on a kink.
        doubt = np.abs(above - 2 * level.start.value + below) + lower.noise + upper.noise
        sampled = sampled_kinks_in_a_bump(plan, level, self._variation, step, lower, upper)
        value, noise, unseen = np.array([above - below, doubt, sampled]) / (2 * step)
        later = None
        if lower.later_contact and upper.later_contact:
            later = (upper.later_contact.u - lower.later_contact.u) / (2 * step)
        found = Sensitivity(value, noise + self._lacking, unseen)
        return with_errors(plan, level, found, (upper.u - lower.u) / (2 * step), later)
