"""Coarse levels that settle the plan: its steps by the rates they meet, and its domain by widening it."""

import dataclasses

import numpy as np

from symbsde.finite_differences.local_polynomials import probes
from symbsde.methods.lines import level as levels
from symbsde.methods.lines.level import Level
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.methods.lines.timing import timing_of
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

_MOST_PILOTS, _MOST_WIDENINGS = 5, 4
_FAR_FIELD_SHARE, _FAR_FIELD_SAFETY = 0.2, 2.0  # of the tolerance; on what a wider domain changes
_IDLE_STEERING = 1.0  # spreads: the domain's radius has room for so much more


class Pilot:
    """`plan` is the latest, also when a level fails."""

    def __init__(self, plan: Plan, budget: Budget) -> None:
        self.plan, self._budget = plan, budget

    def first_level(self, resolution: int) -> Level:
        """Of a plan that a level's own linearisation has confirmed."""
        for _ in range(_MOST_PILOTS):
            plan, pilot = self.plan, levels.run(self.plan, resolution, self._budget, is_pilot=True)
            better = dataclasses.replace(plan, rates=Rates(*np.maximum(plan.rates, pilot.rates).tolist()))
            if (
                pilot.steering
                > 1.5 * plan.steering + _IDLE_STEERING * np.maximum(plan.law.spread, plan.scales)
            ).any():
                better = dataclasses.replace(
                    better, steering=np.maximum(plan.steering, pilot.steering), narrower=(), widenings=0
                )
            elif timing_of(plan).is_enough_for(timing_of(better)):
                return pilot
            self.plan = better
        return levels.run(self.plan, resolution, self._budget)

    def widen(self, level: Level) -> tuple[Level, Values]:
        """Until widening the domain again changes little. That change comes with the first level."""
        for _ in range(_MOST_WIDENINGS):
            if self.plan.is_closed:
                return level, 0.0 * level.start
            wider = self.plan.widened()
            ends = [
                [(own.marks[0].x, own.marks[-1].x) for own in plan.layouts] for plan in (self.plan, wider)
            ]
            if ends[0] == ends[1]:  # numbers would overflow further out
                break
            other = levels.run(wider, level.resolution, self._budget)
            if self._is_wide_enough(level, other):
                return level, _FAR_FIELD_SAFETY * (other.start - level.start)
            self.plan, level = wider, other
        raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol")

    def _is_wide_enough(self, level: Level, other: Level) -> bool:
        """For the start; and for a region, whose points may each take a whole tolerance of their ten."""
        plan, options, y0 = self.plan, self.plan.options, level.start.value
        for own, narrow, wide in zip(np.abs(y0), level.slices, other.slices, strict=False):
            here, there = (one.at(*probes(plan.region, plan.problem.T), 0).value for one in (narrow, wide))  # type: ignore[arg-type]
            if (np.abs(there - here) > options.tolerance(np.maximum(np.abs(here), own))).any():
                return False
        felt = _FAR_FIELD_SAFETY * (np.abs(other.start.value - y0) - other.noise - level.noise)
        return bool((felt <= _FAR_FIELD_SHARE * options.tolerance(y0)).all())
