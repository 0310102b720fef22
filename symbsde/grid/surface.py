"""Finer levels, for finite_differences/surface.py; and the means of the jumps on the region.

A jump may land anywhere, so a level with a focus keeps the whole domain. Its nodes crowd about the focus, as
narrowly as a kink diffuses in the time that is left.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.finite_differences.coordinate_map import CoordinateMap
from symbsde.finite_differences.local_polynomials import ExtrapolatedSlices, Slices
from symbsde.finite_differences.surface import Focus, GridSurface
from symbsde.grid import level as levels
from symbsde.grid.plan.landings import Landings
from symbsde.grid.plan.layout import Anchor, Kind, Layout, Stretch
from symbsde.grid.plan.plan import Plan
from symbsde.grid.plan.times import timing_of
from symbsde.grid.time.steppers import Failure
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.features.jumps import Jumps

_FOCUSED_STEPS = 4  # at resolution 2, from the stop back to the focus: as many as a whole horizon has
_ATTEMPTS = 4  # at a level, each on shorter steps


def surface_of(plan: Plan, kept: Sequence[ExtrapolatedSlices], resolution: int) -> GridSurface | None:
    return None if plan.region is None else GridSurface(_FinerLevels(plan), plan.region, kept, resolution)


def jump_means(slices: list[Slices], t: Array, x: Array) -> Array:
    return np.array([own.at(t, x, 0).value for own in slices])


@dataclasses.dataclass(frozen=True)
class _FocusedPlan(Plan):
    crowded: tuple[Layout, ...] = ()

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        return self.crowded


class _FinerLevels:
    """A surface.Engine."""

    zooms = True
    map: CoordinateMap | None = None

    def __init__(self, plan: Plan) -> None:
        self._take(plan)

    def _take(self, plan: Plan) -> None:
        self._plan, self.problem = plan, plan.problem
        # It is 1 if every step is Euler's implicit one.
        self.order = 1.0 if plan.keeps_overshoots and not timing_of(plan).is_explicit else 2.0

    def __getstate__(self) -> Plan:
        """The landings hold a model's functions, which cannot be pickled. A finer level needs no peaks."""
        return dataclasses.replace(self._plan, landings=[], peaks=())

    def __setstate__(self, plan: Plan) -> None:
        jumps = plan.problem.feature(Jumps)
        kinds = jumps.kinds if jumps else ()
        with np.errstate(all="ignore"):  # as in a solve
            landings = [Landings(plan.problem, kind, plan.coordinates) for kind in kinds]
            self._take(dataclasses.replace(plan, landings=landings))

    def can_focus(self, focus: Focus) -> bool:
        """Explicit steps would pay for the finest cells all the way from T to a date."""
        return focus.stop == self.problem.T or not timing_of(self._plan).is_explicit

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> list[Slices]:
        plan = self._focused(focus) if focus else self._plan
        for _ in range(_ATTEMPTS):
            try:
                return levels.run(plan, resolution, budget).slices[: self.problem.model.n]
            except Failure as failure:
                place = self.problem.model.describe(failure.place, failure.t)
                plan = dataclasses.replace(plan, caution=failure.excess * plan.caution)
        raise GiveUp(f"the steps on finer nodes do not settle near {place}; solve with a tighter rtol")

    def _focused(self, focus: Focus) -> Plan:
        plan, share = self._plan, math.sqrt((focus.stop - focus.until) / self.problem.T)
        crowded = tuple(map(_crowded, plan.layouts, focus.box, share * plan.scales))
        fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
        fields["problem"] = focus.cut_short(self.problem, _FOCUSED_STEPS)
        return _FocusedPlan(**fields, crowded=crowded)


def _crowded(layout: Layout, ends: Array, diffused: float) -> Layout:
    """Anchors become no wider than their distance from `ends`, and one is put between those if need be."""
    c, anchors = layout.coordinate, list(layout.anchors)
    low, high = c.offset(ends.clip(layout.ends[0], layout.ends[1])).tolist()
    middle, width = (low + high) / 2, math.hypot(diffused, (high - low) / 2)
    if np.abs(c.offset([anchor.x for anchor in anchors]) - middle).min() > width:
        anchors = sorted([*anchors, Anchor(float(c.state(middle)), Kind.START, width)], key=lambda one: one.x)
    for k, anchor in enumerate(anchors):
        w = float(c.offset(anchor.x))
        distance = max(low - w, w - high, 0.0)
        if anchor.kind is not Kind.OPEN:  # u is smooth at a start, which need only share the points' nodes
            narrowest = math.hypot(width if anchor.kind is Kind.START else diffused, distance)
            anchors[k] = anchor._replace(width=min(anchor.width, narrowest))
    stretches = tuple(Stretch(*pair).with_units(c) for pair in itertools.pairwise(anchors))
    return dataclasses.replace(layout, stretches=stretches)
