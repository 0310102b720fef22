"""Widen the domain until widening it again changes little. That last change is the far field's error."""

import dataclasses

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.error import leaks
from symbsde.grid.assembled.error.narrow import narrow_features
from symbsde.grid.assembled.error.tail import tail_grows
from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.assembled.time.uniqueness import is_discounted
from symbsde.grid.resolutions import faithful_to_the_tails
from symbsde.grid.surface.slices import probes
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

_MOST_WIDENINGS = 8  # of clustered nodes, to which each adds about as many
_MOST_DOUBLINGS = 6  # of the monotone operator's nearly even nodes, whose number doubles each time
_SHARE = 0.2  # of the tolerance, which the far field may take
_SAFETY = 2.0  # on what a wider domain changes, for all that lies beyond that one
# X is likely to be somewhere if its chance is above either of these. The coarsest level's own fat tails stay
# under them.
_LIKELY_OVER_RTOL = 100.0  # times rtol
_MOST_LIKELY = 1e-3

# If T is infinite.
_NOTHING = 1e-3  # of the tolerance: far cells, which are cut anew, may change the start by so much
_GROWS = 8.0  # a factor for each doubling of the domain, on the memory or on Y0, that no sure stopping gives
_ROOM_WIDENINGS = 2  # a weight that still grows after so many is a tail's, which the levels do show
_ALIKE_WEIGHT = 2.0  # the factor within which two searches may weigh the same narrow features


class FarField:
    """`plan` is always the latest, also after a level has failed. `error` is that at the start."""

    error: Values

    def __init__(self, plan: Plan, budget: Budget) -> None:
        self.plan, self._budget = plan, budget
        self._wider: Plan | None = None  # that on which the error was measured, unless no end is open
        self._measured_on = 0  # the resolution

    def confirm(self, level: Level) -> bool:
        """Measure the error again if this level is the first that is faithful to the tails.

        Return whether the domain is wide enough. If not, `plan` has been widened.
        """
        faithful = faithful_to_the_tails(self.plan.problem.d)
        if self._wider is None or not self._measured_on < faithful <= level.resolution:
            return True
        if self.plan.operator.is_monotone:  # its added diffusion fattens the tails of a coarse level
            return True
        other = levels.run(self._wider, level.resolution, self._budget)
        if not self._is_wide_enough(level, other):
            self.plan = self._wider
            return False
        self._measure(self._wider, level, other)
        self.measure_sensitivities(level, other)
        return True

    def measure_sensitivities(self, level: Level, other: Level | None = None) -> None:
        """Measure their errors on the level that Y0's was measured on. They may reach much further than u.

        `other` is the same level on the wider domain, if it is at hand.
        """
        self.error.sensitivities = np.zeros(level.start.sensitivities.shape)
        if self._wider and self.plan.options.sensitivities:
            other = other or levels.run(self._wider, level.resolution, self._budget)
            Sensitivities(self._wider, other, self._budget)
            change = np.abs(other.start.sensitivities - level.start.sensitivities)
            self.error.sensitivities = _SAFETY * change

    def _measure(self, wider: Plan | None, level: Level, other: Level) -> None:
        self._wider, self._measured_on = wider, level.resolution
        own, wide = level.start, other.start
        self.error = Values(
            *(
                _SAFETY * np.abs(getattr(wide, part) - getattr(own, part))
                for part in ("value", "gradient", "hessian")
            )
        )

    def widen(self, level: Level) -> Level:
        """Return the first level on the final domain."""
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
                self._measure(wider if is_wider else None, level, other)
                return level
            elif is_wider:
                self.plan, level = wider, other
            else:
                break
        raise _still_felt(level)

    def _holds_x(self, wider: Plan, other: Level) -> bool:
        """Return whether X stays in the wider domain. Widening shows nothing if u is flat on both.

        The source that measures this could spoil the concavity on which a nonlinear F rests. For such an F
        the plan has sought distant features of the data instead: see Probe.least_spread.
        """
        if self.plan.operator.is_monotone and not other.mesh.form.linear:
            return not self.plan.is_cut_short
        return not self._is_likely(wider, other, leaks.far_out)

    def _is_likely(self, plan: Plan, level: Level, place: leaks.Place) -> bool:
        least = min(_LIKELY_OVER_RTOL * plan.options.relative, _MOST_LIKELY)
        return bool((leaks.chance(plan, level, place, self._budget) > least).any())

    def _is_wide_enough(self, level: Level, other: Level) -> bool:
        """Return whether the wider level `other` changes little, at the start and on any region.

        A region's points are held to ten tolerances, of which the far field may take one.
        """
        plan, options, y0 = self.plan, self.plan.options, level.start.value
        for own, narrow, wide in zip(np.abs(y0), level.slices, other.slices, strict=False):
            assert plan.region is not None
            here, there = (one.at(*probes(plan.region, plan.problem.T), 0).value for one in (narrow, wide))
            if (np.abs(there - here) > options.tolerance(np.maximum(np.abs(here), own))).any():
                return False
        return bool((_SAFETY * _change(level, other) <= _SHARE * options.tolerance(y0)).all())

    def _widen_stationary(self, level: Level) -> Level:
        """Do as `widen` does, for an infinite T. The tail is then a power's, which may not fall at all."""
        changes, diverges, problem = [], False, self.plan.problem
        for _ in range(_MOST_DOUBLINGS):
            if self.plan.is_closed:
                self._measure(None, level, level)
                return level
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
                # One state can afford to look further still.
                furthest = wider.widened() if problem.d == 1 else wider
                widest = other if furthest is wider else levels.run(furthest, level.resolution, self._budget)
                assert widest.stationary
                diverges = tail_grows(widest.stationary)
                if not diverges and self._tail_falls(level, other, widest):
                    self._measure(furthest, level, widest)
                    return level
            changes.append(np.abs(other.start.value - level.start.value).max())
            self.plan, level = wider, other
        if diverges or (len(changes) > 1 and changes[-1] > _GROWS * changes[-2]):
            raise InstabilityError(
                "there is no stationary solution: Y grows without bound as the domain does; "
                "discount more, or give a finite T"
            )
        raise _still_felt(level)

    def _tail_falls(self, level: Level, other: Level, widest: Level) -> bool:
        """Return whether the second widening changes at most half as much as the first, or nearly nothing."""
        least = _NOTHING * self.plan.options.tolerance(level.start.value)
        first = np.abs(other.start.value - level.start.value)
        return bool((_change(other, widest) <= np.maximum(first / _SAFETY, least)).all())

    def _with_room_for_narrow_features(self, level: Level) -> Level:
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


def _change(level: Level, other: Level) -> Array:
    """Return how far two levels differ at the start, beyond their noise."""
    return np.asarray(np.abs(other.start.value - level.start.value) - other.noise - level.noise)


def _still_felt(level: Level) -> GiveUp:
    jumps = ", or jumps are ever faster further out" if level.outran else ""
    return GiveUp(
        f"the edges of the widest domain are still felt at the start{jumps}; loosen rtol, or cap the data "
        "or the coefficients far out"
    )
