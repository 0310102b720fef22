"""u on the region with its error, for every engine that has levels: the grid, the monotone method, the lines.

    error = the last change of the extrapolated levels + what interpolation may miss

The first reading is from the slices that the solve kept. A refinement reads three finer levels instead.
Shortly before T or a date, a kink is narrower than any fixed mesh, so those levels have a *focus*: they go
back only as far as the points, and an engine spends its nodes near them. The cost then hardly grows as the
time left shrinks.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from symbsde.finite_differences.coordinate_map import CoordinateMap
from symbsde.finite_differences.local_polynomials import Extrapolated, ExtrapolatedSlices, LevelSlices
from symbsde.finite_differences.roughness import Roughness
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.interpolant import Reading, ReadingBudget, Refinement
from symbsde.solve.problem import Problem
from symbsde.solve.richardson import ACROSS_A_CELL, finer
from symbsde.solve.values import Values

# An error of first order is 3 times its last change, if the last level is finer by only 4/3.
_OVER_THE_CHANGE = 3.0
# Until a kink or a jump has diffused over so many cells, and for so many slices, all levels err alike and may
# agree by chance. A scheme of second order needs twice as many as one of fourth order, for a like error.
_RESOLVED_CELLS, _RESOLVED_SLICES, _AT_SECOND_ORDER = 2.0, 3.0, 2.0
# Its error is then judged by the roughness alone. A jump J at the last node of a stencil, as on a barrier,
# has the least: J / 64. The error beside it can be J.
_UNRESOLVED_OVER_ROUGHNESS = 64.0
# A change that passes through zero shows in its slope, over this share of the distance diffused.
_WAVE_SHARE, _WAVE_CELLS = 1 / 3, (0.5, 2.0)  # but over no fewer and no more cells than these
# Points share a focus if their times to a stop lie between the same two of T / 4^k. Those that are further
# than the first have none; and the last is about a tenth of a second in a year.
_BAND_RATIO, _FIRST_BAND, _LAST_BAND = 4.0, 2, 14
_TOO_WIDE = 4.0  # times the box that is wanted: three new levels then cost less than one more of the old
# Levels that zoom may start coarser than the solve's, down to these resolutions on a line and in more states.
_LEAST_ZOOMED = (24, 8)
# From T back to a date they have no finer cells. But an error of second order that may be ten tolerances
# needs only a third of the resolution.
_COARSER_TO_A_DATE = 3.0
_ON_A_DATE = 1e-12  # of T


class Focus(NamedTuple):
    """Where finer levels are wanted: in a box of states, from `until` to the `stop` that follows it."""

    until: float
    stop: float
    box: Array  # (axis, side)

    def holds(self, other: "Focus") -> bool:
        """Whether its levels serve another at the same times, without being far too wide for it."""
        inside = (np.clip(other.box.T, *self.box.T) == other.box.T).all()
        return bool(inside and (np.ptp(self.box, axis=1) <= _TOO_WIDE * np.ptp(other.box, axis=1)).all())

    def cut_short(self, problem: Problem, cells: int) -> Problem:
        """With a schedule that ends at `until`, and has at least so many cells from there to the stop."""
        short = copy.copy(problem)
        schedule, first = short.schedule, short.schedule.stops.index(self.stop)
        schedule.stops = [self.until, *schedule.stops[first:]]
        schedule.cells = [max(cells, schedule.cells[first - 1]), *schedule.cells[first:]]
        return short


class Engine(Protocol):
    """What runs finer levels of a solve's plan."""

    problem: Problem
    order: float  # at which its error falls with the spacing, if u is smooth
    map: CoordinateMap | None  # to the coordinates of its slices, unless those are the declared ones

    zooms: bool  # whether a focus makes its cells finer at the same resolution, as the root of the time left

    def can_focus(self, focus: Focus) -> bool: ...

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> Sequence[LevelSlices]:
        """The slices of each component: of the whole region, if there is no focus. Raises GiveUp."""


class GridSurface:
    """A solve.interpolant.Interpolant."""

    def __init__(
        self, engine: Engine, region: Array, kept: Sequence[ExtrapolatedSlices], resolution: int
    ) -> None:
        """`kept` are by component, and `resolution` is the last level's."""
        self._engine, self.region, self._kept, self._resolution = engine, region, kept, resolution
        # Levels without a focus serve later calls too. Each is kept by its resolution, with its work.
        self._whole: dict[int, tuple[Sequence[LevelSlices], float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_whole": {}}

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        problem = self._engine.problem
        # On a date, u is read just after it, where it is smooth. The caller knows what happens then.
        slack = _ON_A_DATE * problem.T
        for date in set(problem.schedule.dates) - {problem.T} if len(t) else ():
            t = np.where(np.abs(t - date) <= slack, date + slack, t)
        shapes = [(len(self._kept), *[problem.d] * k, len(t)) for k in range(order + 1)]
        values, errors = ([np.full(shape, np.nan) for shape in own] for own in (shapes, shapes[:2]))
        sources = self._refined(t, x, refinement) if refinement else [(np.arange(len(t)), self._kept)]
        for chosen, components in sources if len(t) else ():
            for k, levels in enumerate(components):
                own = self._read(levels, t[chosen], x[:, chosen], order)
                for wholes, parts in zip((values, errors), own, strict=True):
                    for whole, part in zip(
                        wholes, (parts.value, parts.gradient, parts.hessian), strict=False
                    ):
                        whole[k][..., chosen] = part
        each = slice(None) if problem.model.components else 0
        return Reading(*(Values(*(part[each] for part in parts)) for parts in (values, errors)))

    def _read(self, levels: ExtrapolatedSlices, t: Array, x: Array, order: int) -> Reading:
        problem, map, d = self._engine.problem, self._engine.map, len(x)
        s = map.locate(t, x) if map else x
        found = levels.at(t, s, min(order + 1, 2))
        best = found.best
        # ds/dx, as (axis of s, state, point).
        jacobian = np.repeat(np.eye(d)[..., None], len(t), axis=2)
        if map:
            jacobian = np.array([map.declared(s, x, Values(0.0, unit)).gradient for unit in jacobian])
        left = self._time_left(t)
        noise = np.einsum("ijp,jkp->ikp", jacobian, problem.functions.diffusion(t + left / 2, x, best.value))
        diffused = np.nan_to_num(np.sqrt((noise**2).sum(axis=1) * left))
        errors = _errors(found, levels.finest.roughness(t, s), left, diffused, self._engine.order)
        if order:
            errors.gradient = np.einsum("ip,ijp->jp", errors.gradient, np.abs(jacobian))
        return Reading(map.declared(s, x, best) if map else best, errors)

    def _next_stops(self, t: Array) -> Array:
        """For each time, the first from then on at which u may be given a kink or a jump."""
        problem, schedule = self._engine.problem, self._engine.problem.schedule
        stops = np.union1d([*schedule.dates, problem.T], schedule.breaks if problem.features else [])
        stops = stops[stops > 0]
        return np.asarray(stops[np.searchsorted(stops, t).clip(0, len(stops) - 1)])

    def _time_left(self, t: Array) -> Array:
        """To the next stop. A stationary solution has had all the time that it remembers."""
        problem = self._engine.problem
        return np.full(len(t), problem.T) if problem.stationary else (self._next_stops(t) - t).clip(0.0)

    def _refined(
        self, t: Array, x: Array, refinement: Refinement
    ) -> Iterator[tuple[Array, list[ExtrapolatedSlices]]]:
        """Each group of points whose levels can be run, with those levels by component."""
        depth, budget = refinement
        for chosen, focus in self._groups(t, x):
            resolutions = self._resolutions(depth, focus)
            ratios = np.divide(resolutions[1:], resolutions[:-1])
            before, now = (1 / (ratios**self._engine.order - 1)).tolist()
            try:
                levels = self._levels(resolutions, focus, budget)
            except GiveUp as stop:
                budget.shortfall = str(stop)
            else:
                yield (
                    chosen,
                    [ExtrapolatedSlices.of_three(own, before, now) for own in zip(*levels, strict=True)],
                )

    def _resolutions(self, depth: int, focus: Focus | None) -> list[int]:
        """Three in a row. At the first depth, the last is the first that is finer than the solve's own."""
        own, T = float(self._resolution), self._engine.problem.T
        if focus and self._engine.zooms:
            zoom = math.sqrt(T / (focus.stop - focus.until)) if focus.stop == T else _COARSER_TO_A_DATE
            own = max(own / zoom, min(own, _LEAST_ZOOMED[len(focus.box) > 1]))
        resolutions = [2, 3, 4]
        while resolutions[-1] <= own:
            resolutions.append(finer(resolutions[-1]))
        for _ in range(depth - 1):
            resolutions.append(finer(resolutions[-1]))
        return resolutions[-3:]

    def _groups(self, t: Array, x: Array) -> Iterator[tuple[Array, Focus | None]]:
        problem, is_left = self._engine.problem, np.ones(len(t), bool)
        stops = self._next_stops(t)
        reaches = problem.T / _BAND_RATIO ** np.arange(_LAST_BAND, _FIRST_BAND - 1, -1)
        bands = np.searchsorted(reaches, stops - t)
        is_near = (bands < len(reaches)) & (not problem.stationary)
        for stop, band in sorted(set(zip(stops[is_near].tolist(), bands[is_near].tolist(), strict=True))):
            until, all_stops = stop - float(reaches[band]), problem.schedule.stops
            chosen = np.flatnonzero((stops == stop) & (bands == band))
            focus = Focus(until, stop, np.array([x[:, chosen].min(axis=1), x[:, chosen].max(axis=1)]).T)
            if until > all_stops[all_stops.index(stop) - 1] and self._engine.can_focus(focus):
                is_left[chosen] = False
                yield chosen, focus
        if is_left.any():
            yield np.flatnonzero(is_left), None

    def _levels(
        self, resolutions: list[int], focus: Focus | None, budget: ReadingBudget
    ) -> list[Sequence[LevelSlices]]:
        """Those that this call has already paid for are used again, if their focus holds the new one."""
        key = focus and (focus.until, focus.stop)
        earlier, paid = budget.levels.get(key, (None, {}))
        if focus and not (earlier and earlier.holds(focus)):
            earlier, paid = focus, {}
        budget.levels[key] = earlier, paid
        for resolution in reversed(resolutions):  # if the finest is too dear, nothing is spent on the others
            if resolution not in paid:
                paid[resolution] = self._level(resolution, earlier, budget)
        return [paid[resolution] for resolution in resolutions]

    def _level(self, resolution: int, focus: Focus | None, budget: ReadingBudget) -> Sequence[LevelSlices]:
        """One that an earlier call ran is charged again, so that no refusal depends on earlier calls."""
        if focus:
            return self._engine.run(resolution, focus, budget)
        if resolution in self._whole:
            budget.charge(self._whole[resolution][1])
        else:
            began = budget.work
            self._whole[resolution] = self._engine.run(resolution, None, budget), budget.work - began
        return self._whole[resolution][0]


def _errors(found: Extrapolated, roughness: Roughness, left: Array, diffused: Array, order: float) -> Values:
    """Of the value; and of the gradient by s, if there is a Hessian.

    `diffused` is the standard deviation of s over the time that is `left` to the next stop, and `order`
    is the scheme's.
    """
    (_, change, correction), (in_space, in_time, cells, gaps) = found, roughness
    needed = _AT_SECOND_ORDER if order <= 2 else 1.0
    in_space[diffused < needed * _RESOLVED_CELLS * cells] *= _UNRESOLVED_OVER_ROUGHNESS
    in_time[np.sqrt(left) < needed * _RESOLVED_SLICES * gaps] *= _UNRESOLVED_OVER_ROUGHNESS
    wave = np.clip(_WAVE_SHARE * diffused, _WAVE_CELLS[0] * cells, _WAVE_CELLS[1] * cells)
    # An extrapolation leaves the next term of a series, whose ratio is a cell over the distance diffused, or
    # its like in time. That bounds the error from below where two extrapolations happen to agree.
    ratio = np.fmax(np.where(diffused > 0, cells / diffused, 0.0).max(axis=0), gaps / np.sqrt(left)).clip(
        max=1.0
    )

    def of_levels(changed: Array, slope: Array, corrected: Array) -> Array:
        envelope = np.abs(changed) + (wave * np.abs(slope)).sum(axis=-2)
        return np.asarray(np.maximum(_OVER_THE_CHANGE * envelope, ratio * np.abs(corrected)))

    errors = Values(
        of_levels(change.value, change.gradient, correction.value) + in_space.sum(axis=0) + in_time
    )
    if change.hessian.size:
        missed = ACROSS_A_CELL * in_space / cells + in_time / wave
        errors.gradient = of_levels(change.gradient, change.hessian, correction.gradient) + missed
    return errors
