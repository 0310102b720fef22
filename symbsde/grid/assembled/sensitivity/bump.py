"""Sensitivities by central differences of two bumped levels, whose nodes follow what the parameter moves."""

import functools

import numpy as np

from symbsde.grid.assembled.error.free_boundary import chance_of_contact
from symbsde.grid.assembled.error.sampled_kinks import sampled_kinks_in_a_bump
from symbsde.grid.assembled.error.switches import standing_switch
from symbsde.grid.assembled.level import Level, run
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.survey.contact import free_boundary, inherited, is_at_contact
from symbsde.grid.error import contact
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.nudges import checked_nudge
from symbsde.solve.parameters import Variation

# The trapezoidal rule loses h / 2 on a jump, and h / 8 on a kink, of equal second difference. Where u'' has a
# kink, a sensitivity's second derivative jumps.
_JUMP_OVER_KINK = 4.0


class Bumps:
    def __init__(self, plan: Plan, first: Level, budget: Budget) -> None:
        self._plan, self._budget = plan, budget
        self._bumps = [
            checked_nudge(one, functools.partial(self._start, one, first))
            for one in plan.options.sensitivities
        ]

    def _moved(self, variation: Variation, level: Level, change: float) -> Level:
        other = self._plan.problem.moved(variation, change)
        other.schedule = self._plan.problem.schedule
        moved = run(self._plan, level.resolution, self._budget, level, other=other)
        del moved.mesh, moved.stationary
        return moved

    def _start(self, variation: Variation, level: Level, change: float) -> tuple[Array, Array]:
        moved = self._moved(variation, level, change)
        return moved.start.value, moved.noise

    def add_to(self, level: Level) -> None:
        """Give the level its sensitivities, with their noise and the errors that no level shows."""
        found = []
        for variation, (step, lacking) in zip(self._plan.options.sensitivities, self._bumps, strict=True):
            lower, upper = (self._moved(variation, level, side * step) for side in (-1, 1))
            below, above = lower.start.value, upper.start.value
            # The two sides differ widely if the parameter is on a kink.
            doubt = np.abs(above - 2 * level.start.value + below) / 2 + (lower.noise + upper.noise) / 2
            doubt += self._across_the_boundary(level, upper.u - lower.u, above - below)
            unseen = self._at_the_boundary(level, lower, upper)
            unseen += _JUMP_OVER_KINK * standing_switch(self._plan, level, upper.u - lower.u)
            unseen += sampled_kinks_in_a_bump(self._plan, level, variation, step, lower, upper)
            found.append([(above - below) / (2 * step), doubt / step + lacking, unseen / (2 * step)])
        by_kind = np.reshape(found, (-1, 3, len(level.noise))).transpose(1, 2, 0)
        level.start.sensitivities, level.sensitivity_noise, level.sensitivity_unseen = by_kind

    def _across_the_boundary(self, level: Level, change: Array, at_the_start: Array) -> Array:
        """Beside a free boundary, every level may have the start on the wrong side of it."""
        places = map(np.searchsorted, level.axes, self._plan.problem.x0)
        near = change[:, *(slice(max(k - 3, 0), k + 3) for k in places)].reshape(len(change), -1)
        widest = np.maximum(np.ptp(near, axis=1) / 2, np.abs(at_the_start) / level.resolution)
        return np.asarray(is_at_contact(level.mesh) * widest)

    def _at_the_boundary(self, level: Level, lower: Level, upper: Level) -> Array:
        """Return the free boundary's error in the difference of two levels: see solve/contact.py."""
        errors = np.zeros(len(level.u))
        if weights := free_boundary(level.mesh):
            errors = chance_of_contact(level) * contact.sensitivity_error(
                level.axes, upper.u - lower.u, weights
            )
        if (
            level.later_contact
            and level.later_contact.weights
            and lower.later_contact
            and upper.later_contact
        ):
            change = upper.later_contact.u - lower.later_contact.u
            errors = np.maximum(
                errors, contact.sensitivity_error(level.axes, change, level.later_contact.weights)
            )
        return inherited(self._plan.problem, errors, level.size + self._plan.options.atol + 1e-300)
