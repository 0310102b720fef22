"""By central differences, on nodes that follow what each parameter moves."""

import functools

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.level import Level, run
from symbsde.methods.lines.plan import Plan
from symbsde.methods.lines.unseen import inherited
from symbsde.solve import contact
from symbsde.solve.budget import Budget
from symbsde.solve.nudges import checked_nudge
from symbsde.solve.parameters import Variation


class Sensitivities:
    def __init__(self, plan: Plan, coarsest: int, budget: Budget) -> None:
        self._plan, self._budget = plan, budget
        self._nudges = [
            checked_nudge(one, functools.partial(self._start, one, coarsest))
            for one in plan.options.sensitivities
        ]

    def _moved(
        self, variation: Variation, resolution: int, change: float, later: contact.Look | None = None
    ) -> Level:
        other = self._plan.problem.moved(variation, change)
        other.schedule = self._plan.problem.schedule
        return run(self._plan, resolution, self._budget, other=other, later=later)

    def _start(self, variation: Variation, resolution: int, change: float) -> tuple[Array, Array]:
        level = self._moved(variation, resolution, change)
        return level.start.value, level.noise

    def added_to(self, level: Level) -> Level:
        found = []
        for variation, (step, lacking) in zip(self._plan.options.sensitivities, self._nudges, strict=True):
            lower, upper = (
                self._moved(variation, level.resolution, k * step, level.later_contact) for k in (-1, 1)
            )
            below, above = lower.start.value, upper.start.value
            # The two sides differ widely if the parameter is on a kink. Beside a free boundary, every level
            # may have the start on the wrong side of it.
            doubt = np.abs(above - 2 * level.start.value + below) / 2 + (lower.noise + upper.noise) / 2
            doubt += level.is_at_contact * np.abs(above - below) / level.resolution
            at_contact = self._contact_error(level, lower, upper) / (2 * step)
            found.append([(above - below) / (2 * step), doubt / step + lacking, at_contact])
        by_kind = np.reshape(found, (-1, 3, len(level.noise))).transpose(1, 2, 0)
        level.start.sensitivities = by_kind[0]
        return level._replace(sensitivity_noise=by_kind[1], sensitivity_contact=by_kind[2])

    def _contact_error(self, level: Level, lower: Level, upper: Level) -> Array:
        """By component, of the difference between two moved levels: the greater at time 0 and later."""
        own, looks = np.zeros(len(level.u)), [(upper.u - lower.u, level.free_boundary)]
        if level.later_contact and lower.later_contact and upper.later_contact:
            looks.append((upper.later_contact.u - lower.later_contact.u, level.later_contact.weights))
        for change, weights in looks:
            if weights:
                own = np.maximum(own, contact.sensitivity_error(level.axes, change, weights))
        return inherited(self._plan.problem, own, level.size + self._plan.options.atol + 1e-300)
