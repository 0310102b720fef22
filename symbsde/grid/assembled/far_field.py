"""The assembled operators' far field: see grid/error/far_field.py.

It is measured on a wider domain that has all the nodes of the narrower one, so that the mesh's error cancels.
"""

import math

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel, run
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.error.far_field import FarField, Measurement, TooNarrow, faithful_to_the_tails
from symbsde.grid.surface.slices import probes
from symbsde.solve.budget import Budget
from symbsde.solve.values import Values

SAFETY = 2.0  # on what a wider domain changes, for all that lies beyond that one
# A faithful level is also so many times finer than the first (empirical):
_FINER_IN_ONE_STATE = 2.0
_FINER_IN_SEVERAL = 1.5


class AssembledFarField(FarField[AssembledLevel]):
    """`wider` is the wider domain's plan. It is `plan` itself if no end can move."""

    def __init__(
        self,
        plan: AssembledPlan,
        wider: AssembledPlan,
        first: AssembledLevel,
        widened: AssembledLevel,
        budget: Budget,
    ) -> None:
        """`first` is the plan's first level, with its sensitivities. `widened` is that level on `wider`."""
        super().__init__(plan.problem, plan.options)
        self._plan, self.wider, self._budget, self.order = plan, wider, budget, plan.order
        self._measurements, d = [self._compared(first, widened)], plan.problem.d
        finer = _FINER_IN_ONE_STATE if d == 1 else _FINER_IN_SEVERAL
        self.faithful = max(faithful_to_the_tails(d), finer * first.resolution)
        # Monotone differences thin a tail far less, so a change that was lost in the noise stays there.
        is_noise = (np.abs(widened.start.value - first.start.value) <= widened.noise + first.noise).all()
        if wider is plan or (plan.operator.is_monotone and is_noise and not plan.options.sensitivities):
            self.faithful = 0

    def _measurement(self, level: AssembledLevel, latest: AssembledLevel) -> Measurement:
        if self.wider is self._plan:
            return self._compared(level, level)
        like = self._widened if self._problem.stationary else None
        widened = run(self.wider, level.resolution, self._budget, like)
        if changes_the_region(self._plan, level, widened):
            raise TooNarrow(math.inf)
        return self._compared(level, widened)

    def _compared(self, level: AssembledLevel, widened: AssembledLevel) -> Measurement:
        """Return what the wider domain has changed. Sensitivities may reach much further than u."""
        if widened is not level:
            Sensitivities(self.wider, widened, self._budget)  # which gives them to that level
            widened.release()
        self._widened, pairs = widened, zip(level.at_the_start, widened.at_the_start, strict=True)
        noise = level.noise + widened.noise
        of_sensitivities = sum(one.sensitivity_noise + one.sensitivity_unseen for one in (level, widened))
        return Measurement(
            level.resolution,
            level.start.value.tolist(),
            [SAFETY * (wide.values - narrow.values) for narrow, wide in pairs],
            [
                Values(SAFETY * noise[k], sensitivities=SAFETY * np.asarray(of_sensitivities)[k])
                for k in range(len(noise))
            ],
        )


def changes_the_region(plan: AssembledPlan, level: AssembledLevel, widened: AssembledLevel) -> bool:
    """Return whether a wider domain changes u on the region by more than the far field may.

    A region's points are held to ten tolerances, of which the far field may take one.
    """
    for y0, narrow, wide in zip(np.abs(level.start.value), level.slices, widened.slices, strict=False):
        assert plan.region is not None
        here, there = (one.at(*probes(plan.region, plan.problem.T), 0).value for one in (narrow, wide))
        if (np.abs(there - here) > plan.options.tolerance(np.maximum(np.abs(here), y0))).any():
            return True
    return False
