"""Coarse levels that settle the plan: its steps by the rates they meet, and its domain by widening it."""

import dataclasses

import numpy as np

from symbsde.finite_differences.local_polynomials import probes
from symbsde.methods.lines import leaks
from symbsde.methods.lines import level as levels
from symbsde.methods.lines.level import Level
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.methods.lines.timing import timing_of
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

_MOST_PILOTS, _MOST_WIDENINGS = 5, 8
_LIKELY_OVER_RTOL, _MOST_LIKELY = 100.0, 1e-3  # a chance that the coarsest level's own fat tails stay under
_FAR_FIELD_SHARE, _FAR_FIELD_SAFETY = 0.2, 2.0  # of the tolerance; on what a wider domain changes
_ALIKE, _IDLE_STEERING = 1.5, 1.0  # the domain has room for this factor on the steering, and so many spreads


class Pilot:
    """`plan` is the latest, also when a level fails."""

    def __init__(self, plan: Plan, budget: Budget) -> None:
        self.plan, self._budget = plan, budget

    def first_level(self, resolution: int) -> Level:
        """Of a plan that a level's own linearisation has confirmed."""
        for _ in range(_MOST_PILOTS):
            plan, pilot = self.plan, levels.run(self.plan, resolution, self._budget, is_pilot=True)
            better = dataclasses.replace(plan, rates=Rates(*np.maximum(plan.rates, pilot.rates).tolist()))
            room = _IDLE_STEERING * np.maximum(plan.law.spread, plan.scales)
            if (pilot.steering > _ALIKE * plan.steering + room).any():
                better = dataclasses.replace(
                    better, steering=np.maximum(plan.steering, pilot.steering), narrower=(), widenings=0
                )
            elif timing_of(plan).is_enough_for(timing_of(better)):
                return pilot
            self.plan = better
        return levels.run(self.plan, resolution, self._budget)

    def widen(self, level: Level) -> tuple[Level, Values]:
        """Until widening the domain again changes little. That change comes with the first level.

        It shows nothing if u is flat on both domains, so X must also be unlikely to leave the wider.
        """
        for _ in range(_MOST_WIDENINGS):
            wider, other = self.plan.widened(), level
            is_wider = any(
                a.anchors != b.anchors for a, b in zip(self.plan.layouts, wider.layouts, strict=True)
            )
            if is_wider:  # or else it is closed, or numbers would overflow further out
                other = levels.run(wider, level.resolution, self._budget)
            if other.outran and self._is_likely(wider, other, leaks.in_chains):
                rates = self.plan.rates._replace(jumps=max(2 * self.plan.rates.jumps, level.steps))
                self.plan = dataclasses.replace(self.plan, rates=rates)
                level = levels.run(self.plan, level.resolution, self._budget)
            elif self.plan.is_closed or (
                self._is_wide_enough(level, other) and not self._is_likely(wider, other, leaks.far_out)
            ):
                return level, _FAR_FIELD_SAFETY * (other.start - level.start)
            elif is_wider:
                self.plan, level = wider, other
            else:
                break
        jumps = ", or jumps are ever faster further out" * level.outran
        raise GiveUp(
            f"the edges of the widest domain are still felt at the start{jumps}; loosen rtol, or cap the "
            "data "
            "or the coefficients far out"
        )

    def _is_likely(self, plan: Plan, level: Level, place: leaks.Place) -> bool:
        options = plan.options
        least = min(_LIKELY_OVER_RTOL * options.relative, _MOST_LIKELY)
        return bool((leaks.chance(plan, level, place, self._budget) > least).any())

    def _is_wide_enough(self, level: Level, other: Level) -> bool:
        """For the start; and for a region, whose points may each take a whole tolerance of their ten."""
        plan, options, y0 = self.plan, self.plan.options, level.start.value
        for own, narrow, wide in zip(np.abs(y0), level.slices, other.slices, strict=False):
            here, there = (one.at(*probes(plan.region, plan.problem.T), 0).value for one in (narrow, wide))  # type: ignore[arg-type]
            if (np.abs(there - here) > options.tolerance(np.maximum(np.abs(here), own))).any():
                return False
        felt = _FAR_FIELD_SAFETY * (np.abs(other.start.value - y0) - other.noise - level.noise)
        return bool((felt <= _FAR_FIELD_SHARE * options.tolerance(y0)).all())
