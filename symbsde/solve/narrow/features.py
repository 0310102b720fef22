"""The weight of the narrow features that a level's cells are too wide for, and where they lie."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.suspects import Role, suspects_of
from symbsde.solve.narrow.witnesses import Witnesses, witnesses_of
from symbsde.solve.problem import Problem

SAFETY = 2.0  # on a measurement that is of the size of an error, and not a bound on it
_MOST_FEATURES = 4  # on an axis, that are given nodes of their own


class NarrowFeature(NamedTuple):
    axis: int
    place: float  # in the chart's coordinate, as is its width
    width: float


class NarrowFeatures:
    """The search is made once, when it is first needed. A plain model needs none.

    `nodes` are a level's, by axis, in the chart's coordinates.
    """

    def __init__(self, problem: Problem, chart: Chart, size: Any, follows_kinks: bool) -> None:
        """`size` is u's, by component. `follows_kinks` says whether nodes lie on all the equation's kinks."""
        self._problem, self._chart, self._follows_kinks = problem, chart, follows_kinks
        self._size = np.where(size > 0, size, np.max(size) or 1.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return NarrowFeatures, (self._problem, self._chart, self._size, self._follows_kinks)

    @functools.cached_property
    def _found(self) -> list[Witnesses]:
        problem, chart = self._problem, self._chart
        return [
            witnesses
            for suspect in suspects_of(problem, chart, self._size, self._follows_kinks)
            for witnesses in witnesses_of(suspect, chart, problem.T, self._size.max())
            if len(witnesses.points.volumes)
        ]

    def weight_missed(self, nodes: Sequence[Array]) -> Array:
        """Estimate, by component, what features that these nodes may give no hint of add to Y0."""
        total = np.zeros(self._size.shape)
        for witnesses, missed, cells in self._missed(nodes):
            heights, points, role = missed.max(axis=0), witnesses.points, witnesses.suspect.role
            weight = (heights * witnesses.chance(points.places)).max()
            if role is not Role.OBSTACLE:
                # Along an axis on which a feature fills a cell, a law that is narrower gathers no more of it.
                narrowest = self._chart.narrowest[witnesses.axes, None]
                shares = np.where(missed > 0, 1.0, narrowest / np.maximum(narrowest, cells)).prod(axis=0)
                weight = min(weight, (heights * shares) @ witnesses.probability(points))
            total += weight * (self._size / self._size.max() if role is Role.COEFFICIENT else 1.0)
        return SAFETY * total

    def heaviest(self, nodes: Sequence[Array]) -> list[NarrowFeature]:
        """Return those that the nodes miss, by axis. Witnesses within a cell of each other are one."""
        by_axis: dict[int, list[Array]] = {}
        for witnesses, missed, _ in self._missed(nodes):
            points, first = witnesses.points, int(witnesses.timed)
            for k, axis in enumerate(witnesses.axes):
                weights = missed[k] * witnesses.probability(points)
                rows = np.array([points.places[first + k], points.sides[first + k], weights])
                by_axis.setdefault(axis, []).append(rows[:, weights > 0])
        return [
            feature
            for axis, rows in by_axis.items()
            for feature in _features(axis, np.hstack(rows), float(np.diff(nodes[axis]).max()))
        ]

    def _missed(self, nodes: Sequence[Array]) -> Iterator[tuple[Witnesses, Array, Array]]:
        """Yield each group of witnesses with what is missed and the cells' widths, both as (axis, point)."""
        for witnesses in self._found:
            along = zip(witnesses.axes, witnesses.points.places[int(witnesses.timed) :], strict=True)
            cells = np.array([_cell_at(nodes[axis], places) for axis, places in along])
            yield witnesses, witnesses.missed(witnesses.points, cells), cells


def _cell_at(nodes: Array, places: Array) -> Array:
    return np.asarray(np.diff(nodes)[(np.searchsorted(nodes, places) - 1).clip(0, len(nodes) - 2)])


def _features(axis: int, rows: Array, cell: float) -> Iterator[NarrowFeature]:
    """`rows` are the witnesses' places, the sides of their cells, and their weights."""
    rows = rows[:, np.argsort(rows[0])]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[0]) > cell) + 1, axis=1) if rows.size else []
    for places, sides, weights in sorted(groups, key=lambda group: -group[2].sum())[:_MOST_FEATURES]:
        place = float(np.average(places, weights=weights))
        deviation = np.average((places - place) ** 2, weights=weights) ** 0.5
        yield NarrowFeature(axis, place, float(max(deviation, sides.min())))
