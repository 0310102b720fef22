"""u on the region with its error, for every scheme of this package.

The first reading is from the slices that the solve kept. A refinement reads three finer levels instead.
reading_error.py estimates the error of either.

Shortly before T or a date, a kink is narrower than any fixed mesh, so those levels have a *focus*: they go
back only as far as the points, and a scheme spends its nodes near them. The cost then hardly grows as the
time left shrinks.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from symbsde.grid.resolutions import finer
from symbsde.grid.surface.reading_error import reading_errors
from symbsde.grid.surface.slices import ExtrapolatedSlices, Slices
from symbsde.grid.surface.unseen_curvature import unseen_curvature
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.interpolant import Reading, ReadingBudget, Refinement
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

# A *stop* is T, a date, or another time at which u may be given a kink. Points share a focus if their times
# to a stop lie in one band, between T / 4^(k + 1) and T / 4^k.
_BAND_RATIO = 4.0
_FIRST_BAND = 2  # points that are further from a stop have no focus
_LAST_BAND = 14  # about a tenth of a second in a year; it also takes all points that are nearer
# Levels whose box is more than so many times wider than is wanted are not reused, since three new levels then
# cost less than one more of the old.
_TOO_WIDE = 4.0
# Levels that zoom may have a lower resolution than the solve's, down to these.
_LEAST_ZOOMED_IN_ONE_STATE = 24
_LEAST_ZOOMED_IN_MORE_STATES = 8
# If the stop is a date, the cells from T back to it do not zoom. But an error of second order that may be ten
# tolerances needs only a third of the solve's resolution.
_COARSER_TO_A_DATE = 3.0
_ON_A_DATE = 1e-12  # of T: a time that is this near to a date is on it


class Focus(NamedTuple):
    """Where finer levels are wanted: in a box of states, from `until` to the `stop` that follows it."""

    until: float
    stop: float
    box: Array  # (axis, side)

    def holds(self, other: "Focus") -> bool:
        """Return whether its levels can serve another focus at the same times, and are not far too wide."""
        inside = (np.clip(other.box.T, *self.box.T) == other.box.T).all()
        return bool(inside and (np.ptp(self.box, axis=1) <= _TOO_WIDE * np.ptp(other.box, axis=1)).all())

    def cut_short(self, problem: Problem, cells: int) -> Problem:
        """Return the problem on the times from `until` on, with at least `cells` time cells to the stop."""
        short = copy.copy(problem)
        schedule, first = short.schedule, short.schedule.stops.index(self.stop)
        schedule.stops = [self.until, *schedule.stops[first:]]
        schedule.cells = [max(cells, schedule.cells[first - 1]), *schedule.cells[first:]]
        return short


class Map(Protocol):
    """The map between the declared states x and the coordinates s of a level's nodes."""

    def locate(self, t: Any, x: Array) -> Array:
        """Return the s of these states."""

    def declared(self, s: Array, x: Array, by_s: Values) -> Values:
        """Turn derivatives by s into derivatives by x."""


class LevelSource(Protocol):
    """The part of a scheme that runs finer levels on a solve's plan, after the solve has ended."""

    problem: Problem
    order: float  # at which its error falls with the spacing, if u is smooth
    map: Map | None  # to the coordinates of its slices, unless those are the declared ones

    zooms: bool  # whether a focus makes its cells finer at the same resolution, as the root of the time left

    def can_focus(self, focus: Focus) -> bool:
        """Return whether it can run levels with this focus."""

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> Sequence[Slices]:
        """Return each component's slices, on the whole region if there is no focus. It may raise GiveUp."""


class GridSurface:
    """Reads u anywhere in the region. It is a solve.interpolant.Interpolant."""

    def __init__(
        self, source: LevelSource, region: Array, kept: Sequence[ExtrapolatedSlices], resolution: int
    ) -> None:
        """`kept` are the solve's own slices by component, and `resolution` is the last level's."""
        self._source, self.region, self._kept, self._resolution = source, region, kept, resolution
        # Levels without a focus serve later calls too. Each is kept by its resolution, with its work.
        self._unfocused: dict[int, tuple[Sequence[Slices], float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the finer levels out of a pickle, since they can be run again."""
        return vars(self) | {"_unfocused": {}}

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """Return u and its derivatives up to `order`, with their errors. A `refinement` runs finer levels."""
        problem = self._source.problem
        # On a date, u is read just after it, where it is smooth. The caller knows what happens then.
        slack = _ON_A_DATE * problem.T
        if len(t):
            for date in set(problem.schedule.dates) - {problem.T}:
                t = np.where(np.abs(t - date) <= slack, date + slack, t)
        # u and each of its derivatives, as (component, state..., point). A point that no level serves is NaN.
        shapes = [(len(self._kept), *[problem.d] * k, len(t)) for k in range(order + 1)]
        values = [np.full(shape, np.nan) for shape in shapes]
        errors = [np.full(shape, np.nan) for shape in shapes]
        cells = np.full(x.shape, np.nan)
        groups = self._refined(t, x, refinement) if refinement else [(np.arange(len(t)), self._kept)]
        for chosen, components in groups if len(t) else ():
            y = None
            if problem.structure.coupled and problem.model.components:  # the noise may depend on them all
                y = np.array([levels.at(t[chosen], x[:, chosen], 0).best.value for levels in components])
            for component, levels in enumerate(components):
                reading, cells[:, chosen] = self._read(levels, t[chosen], x[:, chosen], order, y)
                _put(values, component, chosen, reading.values)
                _put(errors, component, chosen, reading.errors)
        each = slice(None) if problem.model.components else 0  # a single Y has no axis of components
        reading = Reading(Values(*(part[each] for part in values)), Values(*(part[each] for part in errors)))
        if order > 1:
            reading.errors.hessian += unseen_curvature(problem, t, x, reading.values, cells)
        return reading

    def _read(
        self, levels: ExtrapolatedSlices, t: Array, x: Array, order: int, y: Array | None
    ) -> tuple[Reading, Array]:
        """Read one component in the slices' coordinates s, and convert the result to the declared states.

        It also returns how far each state goes across a cell, as (state, point).
        """
        problem, map, d = self._source.problem, self._source.map, len(x)
        s = map.locate(t, x) if map else x
        found = levels.at(t, s, min(order + 1, 2))  # an error needs the slope of what it is the error of
        best = found.best
        # ds/dx, as (axis of s, state, point).
        jacobian = np.repeat(np.eye(d)[..., None], len(t), axis=2)
        if map:
            jacobian = np.array([map.declared(s, x, Values(0.0, unit)).gradient for unit in jacobian])
        left = self._time_left(t)
        sigma = problem.functions.diffusion(t + left / 2, x, best.value if y is None else y)
        noise = np.einsum("ijp,jkp->ikp", jacobian, sigma)
        diffused = np.nan_to_num(np.sqrt((noise**2).sum(axis=1) * left))
        roughness = levels.finest.roughness(t, s)
        curvature_may_jump = problem.has_standing_obstacles or not problem.structure.smooth_equation
        errors = reading_errors(
            found, roughness, left, diffused, self._source.order, order, curvature_may_jump
        )
        if order > 1:
            errors.hessian = np.einsum("klp,kip,ljp->ijp", errors.hessian, np.abs(jacobian), np.abs(jacobian))
        if order > 1 and map:
            for axis, unit in enumerate(np.eye(d)):  # the gradient enters through d2s/dx2
                of_axis = Values(0.0, np.outer(unit, np.ones(len(t))), np.zeros(best.hessian.shape))
                errors.hessian += errors.gradient[axis] * np.abs(map.declared(s, x, of_axis).hessian)
        if order:
            errors.gradient = np.einsum("ip,ijp->jp", errors.gradient, np.abs(jacobian))
        cells = 1 / (np.abs(jacobian) / roughness.cells[:, None]).max(axis=0)
        return Reading(map.declared(s, x, best) if map else best, errors), cells

    def _next_stops(self, t: Array) -> Array:
        """Return, for each time, the first from then on at which u may be given a kink or a jump."""
        problem, schedule = self._source.problem, self._source.problem.schedule
        stops = np.union1d([*schedule.dates, problem.T], schedule.breaks if problem.features else [])
        stops = stops[stops > 0]
        return np.asarray(stops[np.searchsorted(stops, t).clip(0, len(stops) - 1)])

    def _time_left(self, t: Array) -> Array:
        """Return the time to the next stop. A stationary solution has diffused for all of T."""
        problem = self._source.problem
        return np.full(len(t), problem.T) if problem.stationary else (self._next_stops(t) - t).clip(0.0)

    def _refined(
        self, t: Array, x: Array, refinement: Refinement
    ) -> Iterator[tuple[Array, list[ExtrapolatedSlices]]]:
        """Yield each group of points whose levels can be run, with those levels by component."""
        depth, budget = refinement
        for chosen, focus in self._groups(t, x):
            resolutions = self._resolutions(depth, focus)
            ratios = np.divide(resolutions[1:], resolutions[:-1])
            # Richardson's weights, for the first two levels and for the last two.
            before, now = (1 / (ratios**self._source.order - 1)).tolist()
            try:
                levels = self._levels(resolutions, focus, budget)
            except GiveUp as stop:
                budget.shortfall = str(stop)
            else:
                by_component = zip(*levels, strict=True)
                yield chosen, [ExtrapolatedSlices.of_three(three, before, now) for three in by_component]

    def _resolutions(self, depth: int, focus: Focus | None) -> list[int]:
        """Return three successive resolutions. At depth 1, only the last is finer than the solve's own."""
        to_beat, T = float(self._resolution), self._source.problem.T
        if focus and self._source.zooms:
            zoom = math.sqrt(T / (focus.stop - focus.until)) if focus.stop == T else _COARSER_TO_A_DATE
            least = _LEAST_ZOOMED_IN_MORE_STATES if len(focus.box) > 1 else _LEAST_ZOOMED_IN_ONE_STATE
            to_beat = max(to_beat / zoom, min(to_beat, least))
        resolutions = [2, 3, 4]
        while resolutions[-1] <= to_beat:
            resolutions.append(finer(resolutions[-1]))
        for _ in range(depth - 1):
            resolutions.append(finer(resolutions[-1]))
        return resolutions[-3:]

    def _groups(self, t: Array, x: Array) -> Iterator[tuple[Array, Focus | None]]:
        """Yield the indices of the points that share each focus, and then of those that have none."""
        problem, is_unfocused = self._source.problem, np.ones(len(t), bool)
        stops = self._next_stops(t)
        reaches = problem.T / _BAND_RATIO ** np.arange(_LAST_BAND, _FIRST_BAND - 1, -1)
        bands = np.searchsorted(reaches, stops - t)
        is_near = (bands < len(reaches)) & (not problem.stationary)
        for stop, band in sorted(set(zip(stops[is_near].tolist(), bands[is_near].tolist(), strict=True))):
            until, all_stops = stop - float(reaches[band]), problem.schedule.stops
            chosen = np.flatnonzero((stops == stop) & (bands == band))
            focus = Focus(until, stop, np.array([x[:, chosen].min(axis=1), x[:, chosen].max(axis=1)]).T)
            if until > all_stops[all_stops.index(stop) - 1] and self._source.can_focus(focus):
                is_unfocused[chosen] = False
                yield chosen, focus
        if is_unfocused.any():
            yield np.flatnonzero(is_unfocused), None

    def _levels(
        self, resolutions: list[int], focus: Focus | None, budget: ReadingBudget
    ) -> list[Sequence[Slices]]:
        """Run the levels. Those that this call has paid for are reused if their focus holds the new one."""
        key = focus and (focus.until, focus.stop)
        in_use, paid = budget.levels.get(key, (None, {}))
        if focus and not (in_use and in_use.holds(focus)):
            in_use, paid = focus, {}
        budget.levels[key] = in_use, paid
        for resolution in reversed(resolutions):  # if the finest is too dear, nothing is spent on the others
            if resolution not in paid:
                paid[resolution] = self._level(resolution, in_use, budget)
        return [paid[resolution] for resolution in resolutions]

    def _level(self, resolution: int, focus: Focus | None, budget: ReadingBudget) -> Sequence[Slices]:
        """Run one level. One that an earlier call ran is charged again, so that no refusal depends on it."""
        if focus:
            return self._source.run(resolution, focus, budget)
        if resolution in self._unfocused:
            slices, work = self._unfocused[resolution]
            budget.charge(work)
        else:
            work_before = budget.work
            slices = self._source.run(resolution, None, budget)
            self._unfocused[resolution] = slices, budget.work - work_before
        return slices


def _put(arrays: list[Array], component: int, chosen: Array, found: Values) -> None:
    """Write one component's value and derivatives at the chosen points, as far as there are `arrays`."""
    for array, part in zip(arrays, (found.value, found.gradient, found.hessian), strict=False):
        array[component][..., chosen] = part
