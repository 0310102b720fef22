"""Finer levels of the monotone method, for finite_differences/surface.py.

A level with a focus keeps the whole domain, and cuts the cells about the focus finer: by the factor by which
a kink has diffused less in the time that is left than it does over T.
"""

import dataclasses
import functools
import math

import numpy as np

from symbsde.finite_differences.coordinate_map import CoordinateMap
from symbsde.finite_differences.local_polynomials import ExtrapolatedSlices, Slices
from symbsde.finite_differences.surface import Focus, GridSurface
from symbsde.interface.functions import Array
from symbsde.methods.monotone import level as levels
from symbsde.methods.monotone.layout import Anchor, Kind, Layout
from symbsde.methods.monotone.march import Failure
from symbsde.methods.monotone.plan import Plan
from symbsde.solve.budget import Budget, GiveUp

_WINDOW_DEVIATIONS = 4.0  # around the focus, of the noise over the time that is left
_MOST_UNITS = (200, 40)  # in a window, on a line and in more states: a wider one is cut less finely
_FOCUSED_STEPS = (
    4  # at resolution 2, from the stop back to the focus: as many as a whole horizon has at least
)
_MORE_STEPS = 1.3  # explicit ones, than the plan's in proportion: a window's cells are rounded to whole units
_ATTEMPTS = 3  # at a level, each on shorter steps


def surface_of(plan: Plan, kept: ExtrapolatedSlices, resolution: int) -> GridSurface:
    assert plan.region is not None
    return GridSurface(_FinerLevels(plan), plan.region, [kept], resolution)


@dataclasses.dataclass(frozen=True)
class _FocusedPlan(Plan):
    refined: tuple[Layout, ...] = ()

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        return self.refined


class _FinerLevels:
    """A surface.Engine."""

    zooms = True
    map: CoordinateMap | None = None

    def __init__(self, plan: Plan) -> None:
        self._plan, self.problem = plan, plan.problem
        self.order = 1.0 if plan.keeps_overshoots and plan.problem.d == 1 else 2.0  # Euler's steps, or BDF2

    def can_focus(self, focus: Focus) -> bool:
        """Explicit steps would pay for the finest cells all the way from T to a date."""
        return self.problem.d == 1 or focus.stop == self.problem.T

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> list[Slices]:
        caution = 1.0
        for _ in range(_ATTEMPTS):
            plan = dataclasses.replace(self._plan, density=caution * self._plan.density)
            plan = _focused(plan, focus, caution) if focus else plan
            try:
                level = levels.run(plan, resolution, budget)
            except Failure as failure:
                caution *= failure.excess
                place = self.problem.model.describe(failure.place, failure.t)
            else:
                assert level.slices
                return [level.slices]
        raise GiveUp(f"the steps on finer nodes do not settle near {place}; solve with a tighter rtol")


def _focused(plan: Plan, focus: Focus, caution: float) -> Plan:
    problem = plan.problem
    time = (focus.stop - focus.until) / problem.T
    margins = _WINDOW_DEVIATIONS * plan.spread * math.sqrt(time) + np.ptp(plan.law.path, axis=1) * time
    layouts, factors = zip(
        *(
            _with_window(layout, ends, margin, 1 / math.sqrt(time), _MOST_UNITS[problem.d > 1])
            for layout, ends, margin in zip(plan.layouts, focus.box, margins.tolist(), strict=True)
        ),
        strict=True,
    )
    stable = _MORE_STEPS * plan.density * time * max(factors) ** 2 if problem.d > 1 else 0.0
    fields = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    fields["problem"] = focus.cut_short(problem, math.ceil(max(stable, caution * _FOCUSED_STEPS)))
    if focus.stop == problem.T:  # then those are all its steps
        fields["density"] = 0.0
    return _FocusedPlan(**fields, refined=layouts)


def _with_window(
    layout: Layout, ends: Array, margin: float, factor: float, most_units: float
) -> tuple[Layout, float]:
    """Finer by up to `factor` within a `margin` of the `ends`. It returns the factor too."""
    grading = layout.grading
    places = grading.s(np.array([anchor.x for anchor in layout.anchors]))
    counts = np.cumsum([0, *layout.units])  # of the units up to each anchor
    window = np.interp(
        grading.s(grading.state(grading.offset(ends) + margin * np.array([-1, 1]))), places, counts
    )
    factor = max(min(factor, most_units / np.ptp(window)), 1.0)
    anchors = dict(zip(counts.tolist(), layout.anchors, strict=True))
    for side, count in enumerate(window.tolist()):
        nearest = min(anchors, key=lambda other: abs(other - count))
        if abs(nearest - count) * factor < 1:  # a shorter stretch would have needlessly small cells
            window[side] = nearest
        else:
            anchors[count] = Anchor(float(grading.x(np.interp(count, counts, places))), Kind.START)
    joints = np.array(sorted(anchors))
    inside = (joints[:-1] >= window[0]) & (joints[1:] <= window[1])
    units = np.rint(np.diff(joints) * np.where(inside, factor, 1.0)).clip(1).astype(int)
    in_order = tuple(anchors[count] for count in sorted(anchors))
    return dataclasses.replace(layout, anchors=in_order, units=tuple(units.tolist())), factor
