"""By central differences, on nodes that follow what each parameter moves."""

import functools

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.level import Level, run
from symbsde.methods.lines.plan import Plan
from symbsde.solve.budget import Budget
from symbsde.solve.nudges import checked_nudge
from symbsde.solve.parameters import Variation


class Sensitivities:
    def __init__(self, plan: Plan, coarsest: int, budget: Budget) -> None:
        self._plan, self._budget = plan, budget
        self._nudges = [
            checked_nudge(one, functools.partial(self._moved, one, coarsest))
            for one in plan.options.sensitivities
        ]

    def _moved(self, variation: Variation, resolution: int, change: float) -> tuple[Array, Array]:
        other = self._plan.problem.moved(variation, change)
        other.schedule = self._plan.problem.schedule
        level = run(self._plan, resolution, self._budget, other=other)
        return level.start.value, level.noise

    def added_to(self, level: Level) -> Level:
        found = []
        for variation, (step, lacking) in zip(self._plan.options.sensitivities, self._nudges, strict=True):
            (below, low_noise), (above, high_noise) = (
                self._moved(variation, level.resolution, k * step) for k in (-1, 1)
            )
            # The two sides differ widely if the parameter is on a kink. Beside a free boundary, every level
            # may have the start on the wrong side of it.
            doubt = np.abs(above - 2 * level.start.value + below) / 2 + (low_noise + high_noise) / 2
            doubt += level.is_at_contact * np.abs(above - below) / level.resolution
            found.append([(above - below) / (2 * step), doubt / step + lacking])
        level.start.sensitivities, noise = np.reshape(found, (-1, 2, len(level.noise))).transpose(1, 2, 0)
        return level._replace(sensitivity_noise=noise)
