"""Coarse levels that settle the plan: its scales by where X goes, and its domain by doubling it."""

import dataclasses

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.finite_differences.local_polynomials import probes
from symbsde.finite_differences.offsets import offsets_of
from symbsde.methods.monotone import level as levels
from symbsde.methods.monotone.discount import is_discounted
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.march import least_density
from symbsde.methods.monotone.narrow import narrow_features
from symbsde.methods.monotone.plan import Plan
from symbsde.methods.monotone.probe import Probe
from symbsde.methods.monotone.tail import tail_grows
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

_MOST_PILOTS = 8
_SECTIONS = 16  # over a stationary solution's memory
_FAR_FIELD_SHARE, _FAR_FIELD_SAFETY = 0.25, 2.0  # of the tolerance; on what a domain twice as wide changes
_NOTHING = 1e-3  # of the tolerance: far cells, which are cut anew, may change the start by so much
_ROOM_WIDENINGS = 2  # a weight that still grows after so many is a tail's, which the levels do show
_ALIKE_WEIGHT = 2.0  # the factor within which two searches may weigh the same narrow features
_MOST_WIDENINGS, _LONGER_MEMORY = 6, 8.0  # the second: a factor for each, which no sure stopping would give


class Pilot:
    """`plan` is the latest, also when a level fails."""

    def __init__(self, plan: Plan, budget: Budget) -> None:
        self.plan, self._budget, self._left = plan, budget, _MOST_PILOTS

    def first_level(self, resolution: int) -> Level:
        """Of a plan that a level's own linearisation has confirmed."""
        while self._left:
            pilot = levels.run(self.plan, resolution, self._budget, is_pilot=True)
            better, self._left = _replanned(self.plan, pilot), self._left - 1
            if not self.plan.is_confirmed_by(better):
                self.plan = better
                continue
            density, self._left = max(self.plan.density, better.density), 0
            self.plan = dataclasses.replace(self.plan, density=density, least_speed=better.least_speed)
            if self.plan.problem.stationary and self.plan.region is None and not any(better.least_speed):
                return pilot  # nothing that it ran on has changed
        return levels.run(self.plan, resolution, self._budget)

    def widen(self, level: Level) -> tuple[Level, Values]:
        """Until doubling the domain again changes little. That change comes with the first level."""
        changes, diverges = [], False
        if self.plan.problem.stationary:
            level = self._with_room_for_narrow_features(level)
        for _ in range(_MOST_WIDENINGS):
            if all(layout.is_closed for layout in self.plan.layouts):
                return level, 0.0 * level.start
            wider = self.plan.widened()
            other = levels.run(wider, level.mesh.resolution, self._budget)
            remembers_longer = other.memory > _LONGER_MEMORY * level.memory > 0
            if remembers_longer and diverges:
                break
            if remembers_longer and not is_discounted(self.plan.problem):
                raise ModelError(
                    "the stationary solution depends on the first guess, or there is none: the wider the "
                    "domain, the longer it remembers; discount more, add a barrier, or give a finite T"
                )
            if any(layout.is_cut_short for layout in self.plan.layouts):
                break
            if self._is_wide_enough(level, other):
                widest = self._widest(other, wider)
                diverges = self.plan.problem.stationary and tail_grows(widest, self._budget)
                if not diverges and self._tail_falls(level, other, widest):
                    return level, _FAR_FIELD_SAFETY * (other.start - level.start)
            changes.append(abs(other.start.value - level.start.value))
            self.plan, level = wider, other
        grows = len(changes) > 1 and changes[-1] > _LONGER_MEMORY * changes[-2]
        if self.plan.problem.stationary and (diverges or grows):
            raise InstabilityError(
                "there is no stationary solution: Y grows without bound as the domain does; "
                "discount more, or give a finite T"
            )
        raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol")

    def _with_room_for_narrow_features(self, level: Level) -> Level:
        """Double the domain until its outer half holds no feature that this level steps over.

        An edge sends back a share of a payment near it. Widening does not show that on a level which lacks
        the payment, and under an infinite T the share falls only exponentially with the distance.
        """
        plan, resolution, within = self.plan, level.mesh.resolution, 0.0
        size = np.abs(level.mesh.u[level.survey.likely]).max(initial=0.0)
        for _ in range(_ROOM_WIDENINGS + 1):
            nodes = offsets_of(plan.gradings, [layout.nodes(resolution)[0] for layout in plan.layouts])
            weight = float(narrow_features(plan, level.memory or 1.0, size).weight_missed(nodes))
            if any(layout.is_cut_short for layout in plan.layouts):
                break
            if weight <= _ALIKE_WEIGHT * within + _NOTHING * plan.options.tolerance(size):
                if plan is not self.plan:
                    self.plan, level = plan, levels.run(plan, resolution, self._budget)
                break
            plan, within = plan.widened(), weight
        return level

    def _is_wide_enough(self, level: Level, other: Level) -> bool:
        """For the start; and for a region, whose points may each take a whole tolerance of their ten."""
        plan, options, y0 = self.plan, self.plan.options, level.start.value
        felt = _FAR_FIELD_SAFETY * (abs(other.start.value - y0) - other.noise - level.noise)
        if level.slices and other.slices and plan.region is not None:
            here, there = (
                one.at(*probes(plan.region, plan.problem.T), 0).value for one in (level.slices, other.slices)
            )
            if (np.abs(there - here) > options.atol + options.rtol * np.maximum(np.abs(here), abs(y0))).any():
                return False
        return bool(felt <= _FAR_FIELD_SHARE * options.tolerance(y0))

    def _widest(self, other: Level, wider: Plan) -> Level:
        """A stationary tail is a power's, which may fall slowly or not at all. A line can afford to look."""
        if not (self.plan.problem.stationary and self.plan.problem.d == 1):
            return other
        return levels.run(wider.widened(), other.mesh.resolution, self._budget)

    def _tail_falls(self, level: Level, other: Level, widest: Level) -> bool:
        further = abs(widest.start.value - other.start.value) - widest.noise - other.noise
        least = _NOTHING * self.plan.options.tolerance(level.start.value)
        return bool(further <= max(abs(other.start.value - level.start.value) / _FAR_FIELD_SAFETY, least))


def _replanned(plan: Plan, pilot: Level) -> Plan:
    survey, sections = pilot.survey, pilot.survey.sections
    if plan.problem.stationary:
        sections = [
            sections[-1]._replace(t=t) for t in np.linspace(0.0, pilot.memory or 1.0, _SECTIONS).tolist()
        ]
    probe, horizon = Probe(plan.problem), pilot.memory or plan.problem.T
    speeds = [probe.hidden_speed(i, survey.ranges[0], slopes) for i, slopes in enumerate(survey.ranges[1:])]
    law = survey.law(sections)
    law.path[...] += np.outer(speeds, [-horizon, horizon]) * (law.spread == 0)[:, None]
    better = dataclasses.replace(plan.following(law), least_speed=tuple(speeds))
    return dataclasses.replace(better, density=least_density(better, survey.growth))
