"""What a surface needs of these operators: finer levels on request, and the jumps' means on the region.

surface/surface.py reads u on a region from the slices that the levels kept, and asks for a finer
level where they are not accurate enough. Such a level may have a *focus*: a box, and a short time before a
stop. A jump may land anywhere, so the level still keeps the whole domain. Its nodes crowd about the focus, as
narrowly as a kink diffuses in that time.
"""

import dataclasses
import functools
import math

import numpy as np

from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.layout import Anchor, Layout
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import timing_of
from symbsde.grid.failure import Failure
from symbsde.grid.surface.slices import Slices
from symbsde.grid.surface.surface import Focus, Map
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.features.jumps import Jumps

_FOCUSED_STEPS = 4  # at resolution 2, from the stop back to the focus: as many as a whole horizon has
_ATTEMPTS = 4  # at running a finer level, each with shorter steps than the last


def jump_means(slices: list[Slices], t: Array, x: Array) -> Array:
    """Return each of the jumps' means at these times and points, read from its slices."""
    return np.array([own.at(t, x, 0).value for own in slices])


@dataclasses.dataclass(frozen=True)
class _FocusedPlan(AssembledPlan):
    """A plan whose layouts are given, and not derived from its law."""

    crowded: tuple[Layout, ...] = ()

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        return self.crowded

    @functools.cached_property
    def order(self) -> int:
        return 4 if self.crowded[0].is_smooth else 2


class FinerLevels:
    """Runs more levels of a plan after the solve has ended. It is the `LevelSource` of a GridSurface."""

    zooms = True
    map: Map | None = None

    def __init__(self, plan: AssembledPlan) -> None:
        self._take(plan)

    def _take(self, plan: AssembledPlan) -> None:
        self._plan, self.problem = plan, plan.problem
        # The order of convergence is 1 if every step is Euler's implicit one.
        self.order = 1.0 if plan.keeps_overshoots and not timing_of(plan).is_explicit else float(plan.order)

    def __getstate__(self) -> AssembledPlan:
        """Return the plan without its landings and peaks, whose functions cannot be pickled.

        The landings are rebuilt on loading, and a finer level needs no peaks.
        """
        return dataclasses.replace(self._plan, landings=[], peaks=())

    def __setstate__(self, plan: AssembledPlan) -> None:
        jumps = plan.problem.feature(Jumps)
        kinds = jumps.kinds if jumps else ()
        with np.errstate(all="ignore"):  # as in a solve
            landings = [Landings(plan.problem, kind, plan.coordinates) for kind in kinds]
            self._take(dataclasses.replace(plan, landings=landings))

    def can_focus(self, focus: Focus) -> bool:
        """Return whether a focus pays. Explicit steps would need its small cells from T back to a date."""
        return focus.stop == self.problem.T or not timing_of(self._plan).is_explicit

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> list[Slices]:
        """Run a level, and return each component's slices."""
        plan = self._focused(focus) if focus else self._plan
        for _ in range(_ATTEMPTS):
            try:
                return levels.run(plan, resolution, budget).slices[: self.problem.model.n]
            except Failure as failure:
                place = self.problem.model.describe(failure.place, failure.t)
                plan = dataclasses.replace(plan, caution=failure.excess * plan.caution)
        raise GiveUp(f"the steps on finer nodes do not settle near {place}; solve with a tighter rtol")

    def _focused(self, focus: Focus) -> AssembledPlan:
        """Return a plan whose nodes crowd about the focus, and whose steps end there."""
        plan, share = self._plan, math.sqrt((focus.stop - focus.until) / self.problem.T)
        crowded = tuple(map(_crowded, plan.layouts, focus.box, share * plan.scales))
        fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
        fields["problem"] = focus.cut_short(self.problem, _FOCUSED_STEPS)
        return _FocusedPlan(**fields, crowded=crowded)


def _crowded(layout: Layout, ends: Array, diffused: float) -> Layout:
    """Return the layout with its nodes crowded about the interval `ends`.

    `diffused` is the width, in offsets, over which a kink spreads in the focus's time. Each anchor's width
    shrinks to about the greater of that and its distance from the interval. If no anchor is near the
    interval, one is put in its middle.
    """
    c, anchors = layout.coordinate, list(layout.places)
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
    return layout.on_places(anchors)
