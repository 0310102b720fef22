"""Widen the domain on the first level, until widening it again changes little."""

import dataclasses
from typing import NamedTuple

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.error import leaks
from symbsde.grid.assembled.error.narrow import narrow_features
from symbsde.grid.assembled.error.tail import tail_grows
from symbsde.grid.assembled.far_field import SAFETY, changes_the_region
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.time.discount import is_discounted
from symbsde.grid.error.far_field import SHARE
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp

_MOST_WIDENINGS = 8  # of clustered nodes, to which each adds about as many
_MOST_DOUBLINGS = 6  # of the monotone operator's nearly even nodes, whose number doubles each time
# X is likely to be somewhere if its chance is above either of these. The coarsest level's own fat tails stay
# under them.
_LIKELY_OVER_RTOL = 100.0  # times rtol
_MOST_LIKELY = 1e-3

# If T is infinite.
_NOTHING = 1e-3  # of the tolerance: far cells, which are cut anew, may change the start by so much
# If the memory or Y0 grows by more than this factor when the domain doubles, it is taken to diverge. A
# diffusion's time to leave the domain grows by only 4.
_GROWS = 8.0
_ROOM_WIDENINGS = 2  # a weight that still grows after so many is a tail's, which the levels do show
_ALIKE_WEIGHT = 2.0  # the factor within which two searches may weigh the same narrow features


class Widened(NamedTuple):
    """The first level on the final domain, and on a wider one. They are the same if no end can move."""

    level: AssembledLevel
    wider: AssembledPlan
    on_the_wider: AssembledLevel


class DomainSearch:
    """`plan` is always the latest, also after a level has failed."""

    def __init__(self, plan: AssembledPlan, budget: Budget) -> None:
        self.plan, self._budget = plan, budget

    def widen(self, level: AssembledLevel) -> Widened:
        if self.plan.problem.stationary:
            return self._widen_stationary(self._with_room_for_narrow_features(level))
        for _ in range(_MOST_DOUBLINGS if self.plan.operator.is_monotone else _MOST_WIDENINGS):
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
            elif self.plan.is_closed or (self._is_wide_enough(level, other) and self._holds_x(wider, other)):
                return Widened(level, wider if is_wider else self.plan, other)
            elif is_wider:
                self.plan, level = wider, other
            else:
                break
        raise _still_felt(level)

    def _holds_x(self, wider: AssembledPlan, other: AssembledLevel) -> bool:
        """Return whether X stays in the wider domain. Widening shows nothing if u is flat on both.

        The source that measures this could spoil the concavity on which a nonlinear F rests. For such an F
        the plan has sought distant features of the data instead: see Probe.least_spread.
        """
        if self.plan.operator.is_monotone and not other.mesh.form.linear:
            return not self.plan.is_cut_short
        return not self._is_likely(wider, other, leaks.far_out)

    def _is_likely(self, plan: AssembledPlan, level: AssembledLevel, place: leaks.Place) -> bool:
        least = min(_LIKELY_OVER_RTOL * plan.options.relative, _MOST_LIKELY)
        return bool((leaks.chance(plan, level, place, self._budget) > least).any())

    def _is_wide_enough(self, level: AssembledLevel, other: AssembledLevel) -> bool:
        """Return whether the wider level `other` changes little, at the start and on any region."""
        allowed = SHARE * self.plan.options.tolerance(level.start.value)
        is_small = bool((SAFETY * _change(level, other) <= allowed).all())
        return is_small and not changes_the_region(self.plan, level, other)

    def _widen_stationary(self, level: AssembledLevel) -> Widened:
        """Do as `widen` does, for an infinite T. The tail is then a power's, which may not fall at all."""
        changes, diverges, problem = [], False, self.plan.problem
        for _ in range(_MOST_DOUBLINGS):
            if self.plan.is_closed:
                return Widened(level, self.plan, level)
            wider = self.plan.widened()
            other = levels.run(wider, level.resolution, self._budget)
            remembers_longer = other.memory > _GROWS * level.memory > 0
            if remembers_longer and diverges:
                break
            if remembers_longer and not is_discounted(problem):
                raise ModelError(
                    "the stationary solution depends on the first guess, or there is none: the wider the "
                    "domain, the longer it remembers; discount more, add a barrier, or give a finite T"
                )
            if self.plan.is_cut_short:
                break
            if self._is_wide_enough(level, other):
                # One state can afford a second widening. In more, `tail_grows` alone judges the tail.
                furthest = wider.widened() if problem.d == 1 else wider
                widest = other if furthest is wider else levels.run(furthest, level.resolution, self._budget)
                assert widest.stationary
                diverges = tail_grows(widest.stationary)
                if not diverges and self._tail_falls(level, other, widest):
                    return Widened(level, furthest, widest)
            changes.append(np.abs(other.start.value - level.start.value).max())
            self.plan, level = wider, other
        if diverges or (len(changes) > 1 and changes[-1] > _GROWS * changes[-2]):
            raise InstabilityError(
                "there is no stationary solution: Y grows without bound as the domain does; "
                "discount more, or give a finite T"
            )
        raise _still_felt(level)

    def _tail_falls(self, level: AssembledLevel, other: AssembledLevel, widest: AssembledLevel) -> bool:
        """Return whether the second widening changes at most half as much as the first, or nearly nothing."""
        least = _NOTHING * self.plan.options.tolerance(level.start.value)
        first = np.abs(other.start.value - level.start.value)
        return bool((_change(other, widest) <= np.maximum(first / SAFETY, least)).all())

    def _with_room_for_narrow_features(self, level: AssembledLevel) -> AssembledLevel:
        """Double the domain until its outer half holds no feature that this level steps over.

        An edge sends back a share of a payment near it. Widening does not show that on a level which lacks
        the payment, and under an infinite T the share falls only exponentially with the distance.
        """
        plan, resolution, within = self.plan, level.resolution, 0.0
        size = np.abs(level.mesh.u[:, level.mesh.likely]).max(axis=1)
        for _ in range(_ROOM_WIDENINGS + 1):
            nodes = offsets_of(plan.coordinates, [layout.nodes(resolution) for layout in plan.layouts])
            weight = float(narrow_features(plan, size).weight_missed(nodes).max())
            if plan.is_cut_short:
                break
            if weight <= _ALIKE_WEIGHT * within + _NOTHING * plan.options.tolerance(size.max()):
                if plan is not self.plan:
                    self.plan, level = plan, levels.run(plan, resolution, self._budget)
                break
            plan, within = plan.widened(), weight
        return level


def _change(level: AssembledLevel, other: AssembledLevel) -> Array:
    """Return how far two levels differ at the start, beyond their noise."""
    return np.asarray(np.abs(other.start.value - level.start.value) - other.noise - level.noise)


def _still_felt(level: AssembledLevel) -> GiveUp:
    jumps = ", or jumps are ever faster further out" if level.outran else ""
    return GiveUp(
        f"the edges of the widest domain are still felt at the start{jumps}; loosen rtol, or cap the data "
        "or the coefficients far out"
    )
