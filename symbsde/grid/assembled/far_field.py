"""Widen the domain until widening it again changes little. That last change is the far field's error."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.error import leaks
from symbsde.grid.assembled.error.narrow import narrow_features
from symbsde.grid.assembled.error.tail import tail_grows
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.assembled.time.discount import is_discounted
from symbsde.grid.resolutions import faithful_to_the_tails
from symbsde.grid.surface.slices import probes
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

_PARTS = ("value", "gradient", "hessian", "sensitivities")  # of the start
_MOST_WIDENINGS = 8  # of clustered nodes, to which each adds about as many
_MOST_DOUBLINGS = 6  # of the monotone operator's nearly even nodes, whose number doubles each time
_SHARE = 0.2  # of the tolerance, which the far field may take
_SAFETY = 2.0  # on what a wider domain changes, for all that lies beyond that one
# X is likely to be somewhere if its chance is above either of these. The coarsest level's own fat tails stay
# under them.
_LIKELY_OVER_RTOL = 100.0  # times rtol
_MOST_LIKELY = 1e-3
# Long cells thin the law's tail, so a coarse level may show little of the change. These are empirical.
_FINER = (2.0, 1.5)  # it is measured again on a level so many times finer, in one state and in several;
_SETTLED = 1 / 3  # and on later ones too, until it changes by less than this share,
_MAY_GROW = 10.0  # unless this multiple of it is still below the mesh's error

# If T is infinite.
_NOTHING = 1e-3  # of the tolerance: far cells, which are cut anew, may change the start by so much
_GROWS = 8.0  # a factor for each doubling of the domain, on the memory or on Y0, that no sure stopping gives
_ROOM_WIDENINGS = 2  # a weight that still grows after so many is a tail's, which the levels do show
_ALIKE_WEIGHT = 2.0  # the factor within which two searches may weigh the same narrow features


class _Change(NamedTuple):
    """What a wider domain has changed at the start, on one level."""

    plan: AssembledPlan  # the wider one,
    level: AssembledLevel  # and its level
    parts: dict[str, Array]  # by field of Values, with their signs
    noise: Array  # of the two levels, below which a change of the value means nothing


class FarField:
    """`plan` is always the latest, also after a level has failed."""

    def __init__(self, plan: AssembledPlan, budget: Budget) -> None:
        self.plan, self._budget = plan, budget
        self._changes: list[_Change] = []  # the last two; or none, if no end is open

    def error(self, level: AssembledLevel) -> Values:
        """Return the error of the start. `level` is any that has the sensitivities.

        The answer is extrapolated, so the change that a wider domain makes is extrapolated too.
        """
        errors = {part: np.zeros(getattr(level.start, part).shape) for part in _PARTS}
        for part, change in self._changes[-1].parts.items() if self._changes else ():
            errors[part] = _SAFETY * (np.abs(change) + np.abs(self._correction(part)))
        return Values(**errors)

    def _correction(self, part: str) -> Array | float:
        """Return Richardson's, from the last two changes."""
        if len(self._changes) < 2:
            return 0.0
        coarse, fine = self._changes
        ratio = fine.level.resolution / coarse.level.resolution
        return np.asarray((fine.parts[part] - coarse.parts[part]) / (ratio**self.plan.order - 1))

    def confirm(self, so_far: Sequence[AssembledLevel], errors: Sequence[float] | None = None) -> bool:
        """Measure the change again on a finer level, if need be. `errors` are the mesh's, if known.

        Return whether the domain is wide enough. If not, `plan` has been widened.
        """
        if not (self._changes and self._is_in_doubt(so_far[-1], errors)):
            return True
        wider, coarse, _, _ = self._changes[-1]
        # The latest level may be far finer than this needs, and a wider one costs several times as much.
        level = next((one for one in so_far if one.resolution >= _FINER[1] * coarse.resolution), so_far[-1])
        other = levels.run(
            wider, level.resolution, self._budget, coarse if wider.problem.stationary else None
        )
        if not self._is_wide_enough(level, other):
            self.plan = wider
            return False
        self._keep(wider, level, other)
        self.add_sensitivities(level)
        return True

    def _is_in_doubt(self, level: AssembledLevel, errors: Sequence[float] | None) -> bool:
        """The first change is in doubt until a level is faithful to the tails.

        A later one is, while it differs much from the one before, and may matter beside the mesh's error.
        """
        plan, d, last = self.plan, self.plan.problem.d, self._changes[-1]
        change, noise = last.parts["value"], sum(one.noise for one in self._changes)
        if len(self._changes) == 1:
            # Monotone differences thin a tail far less, so a change that was lost in the noise stays there.
            if (
                plan.operator.is_monotone
                and (np.abs(change) <= noise).all()
                and not plan.options.sensitivities
            ):
                return False
            return level.resolution >= max(faithful_to_the_tails(d), _FINER[d > 1] * last.level.resolution)
        if errors is None or level.resolution == last.level.resolution:
            return False
        is_unsettled = np.abs(change - self._changes[0].parts["value"]) > _SETTLED * np.abs(change) + noise
        return bool((is_unsettled & (_MAY_GROW * self.error(level).value > errors)).any())

    def _keep(self, wider: AssembledPlan, level: AssembledLevel, other: AssembledLevel) -> None:
        parts = {part: getattr(other.start, part) - getattr(level.start, part) for part in _PARTS[:-1]}
        self._changes = [*self._changes[-1:], _Change(wider, other, parts, level.noise + other.noise)]

    def add_sensitivities(self, level: AssembledLevel) -> None:
        """Find their change too, on the level that was last measured. They may reach much further than u."""
        if self._changes:
            wider, other, parts, _ = self._changes[-1]
            Sensitivities(wider, other, self._budget)  # which gives them to that level
            parts["sensitivities"] = other.start.sensitivities - level.start.sensitivities
            other.release()

    def widen(self, level: AssembledLevel) -> AssembledLevel:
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
                if is_wider:
                    self._keep(wider, level, other)
                return level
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

    def _widen_stationary(self, level: AssembledLevel) -> AssembledLevel:
        """Do as `widen` does, for an infinite T. The tail is then a power's, which may not fall at all."""
        changes, diverges, problem = [], False, self.plan.problem
        for _ in range(_MOST_DOUBLINGS):
            if self.plan.is_closed:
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
                    self._keep(furthest, level, widest)
                    return level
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
        return bool((_change(other, widest) <= np.maximum(first / _SAFETY, least)).all())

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
