"""The weight of the narrow features that a level's cells are too wide for, and where they lie."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind
from symbsde.solve.narrow.arguments import suspect_in_the_mark, suspects_in_arguments
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.suspects import Role, suspects_of
from symbsde.solve.narrow.witnesses import Witnesses, thinned, witnesses_of
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

SAFETY = 2.0  # on a measurement that is of the size of an error, and not a bound on it
_WIDEST_BIN = 0.5  # of a mark's deviation: the bins of all but the coarsest levels are narrower
_MOST_READ = 64  # witnesses of a payment, with which every point that a surface reads is compared
_MOST_FEATURES = 4  # on an axis, that are given nodes of their own


class NarrowFeature(NamedTuple):
    axis: int
    place: float  # in the chart's coordinate, as is its width
    width: float


class MissedPayment(NamedTuple):
    """What a level's nodes miss of the terminal value or of an event."""

    axes: list[int]
    dates: Array  # on any of which it may be paid
    places: Array  # (axis, witness)
    masses: Array
    height: float


class NarrowFeatures:
    """The search is made once, when it is first needed. A plain model needs none.

    `nodes` are a level's, by axis, in the chart's coordinates.
    """

    def __init__(self, problem: Problem, chart: Chart, size: Any, follows_kinks: bool) -> None:
        """`size` is u's, by component. `follows_kinks` says whether nodes lie on all the equation's kinks."""
        self._problem, self.chart, self._follows_kinks = problem, chart, follows_kinks
        self._size = np.where(size > 0, size, np.max(size) or 1.0)
        self._in_arguments: list[tuple[Witnesses, Chart]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return NarrowFeatures, (self._problem, self.chart, self._size, self._follows_kinks)

    @functools.cached_property
    def _found(self) -> list[Witnesses]:
        problem, chart = self._problem, self.chart
        return [
            witnesses
            for suspect in suspects_of(problem, chart, self._size, self._follows_kinks)
            for witnesses in witnesses_of(suspect, chart, problem.T, self._size.max())
        ]

    def weight_missed(self, nodes: Sequence[Array], start: Values | None = None) -> Array:
        """Estimate, by component, what features that these nodes may give no hint of add to Y0.

        With the level's `start`, those in the driver's other arguments count too.
        """
        total = np.zeros(self._size.shape)
        for witnesses in self._found:
            total += self._by_component(witnesses, _cells(witnesses, nodes))
        if start is not None:
            central = list(map(_cell_at, nodes, self.chart.path.mean(axis=1)))
            share = (central / self.chart.spread).max()
            for witnesses, line in self._found_in_arguments(start):
                cells = np.full((1, len(witnesses.points.volumes)), share * line.spread[0])
                total += self._by_component(witnesses, cells)
        return SAFETY * total

    def _found_in_arguments(self, start: Values) -> list[tuple[Witnesses, Chart]]:
        """The first level that asks says where the arguments lie."""
        if self._in_arguments is None:
            self._in_arguments = [
                (witnesses, line)
                for suspect, line in suspects_in_arguments(self._problem, self.chart, start)
                for witnesses in witnesses_of(suspect, line, self._problem.T, self._size.max())
            ]
        return self._in_arguments

    def _by_component(self, witnesses: Witnesses, cells: Array) -> Array:
        is_relative = witnesses.suspect.role is Role.COEFFICIENT
        return witnesses.weight(cells) * (self._size / self._size.max() if is_relative else np.ones(()))

    def missed_payments(self, nodes: Sequence[Array]) -> Iterator[MissedPayment]:
        for witnesses in self._found:
            points, dates = witnesses.points, witnesses.suspect.dates
            heights = witnesses.missed(points, _cells(witnesses, nodes)).max(axis=0)
            if dates is not None and heights.any():
                masses = heights * points.volumes
                chosen, factors = thinned(masses, _MOST_READ)
                places = points.places[int(witnesses.timed) :, chosen]
                yield MissedPayment(witnesses.axes, dates, places, masses[chosen] * factors, heights.max())

    def heaviest(self, nodes: Sequence[Array]) -> list[NarrowFeature]:
        return _heaviest(self._found, nodes)


def features_in_the_mark(problem: Problem, kind: JumpKind) -> list[NarrowFeature]:
    """Return the narrow features of a jump's map and integrands, which need bins of their own."""
    suspect, line = suspect_in_the_mark(problem, kind)
    nodes = np.array([0.0, _WIDEST_BIN * line.spread[0]])
    return _heaviest(list(witnesses_of(suspect, line, problem.T, 1.0)), [nodes])


def _heaviest(found: list[Witnesses], nodes: Sequence[Array]) -> list[NarrowFeature]:
    """Return those that the nodes miss, by axis. Witnesses within a cell of each other are one feature."""
    by_axis: dict[int, list[Array]] = {}
    for witnesses in found:
        points, first = witnesses.points, int(witnesses.timed)
        missed = witnesses.missed(points, _cells(witnesses, nodes))
        for k, axis in enumerate(witnesses.axes):
            weights = missed[k] * witnesses.probability(points)
            rows = np.array([points.places[first + k], points.sides[first + k], weights])
            by_axis.setdefault(axis, []).append(rows[:, weights > 0])
    return [
        feature
        for axis, rows in by_axis.items()
        for feature in _features(axis, np.hstack(rows), float(np.diff(nodes[axis]).max()))
    ]


def _cells(witnesses: Witnesses, nodes: Sequence[Array]) -> Array:
    """Return the widths of the cells that the witnesses lie in, as (axis, point)."""
    along = zip(witnesses.axes, witnesses.points.places[int(witnesses.timed) :], strict=True)
    return np.array([_cell_at(nodes[axis], places) for axis, places in along])


def _cell_at(nodes: Array, places: Array) -> Array:
    return np.asarray(np.diff(nodes)[(np.searchsorted(nodes, places) - 1).clip(0, len(nodes) - 2)])


def _features(axis: int, rows: Array, cell: float) -> Iterator[NarrowFeature]:
    """`rows` are the witnesses' places, the sides of their cells, and their weights."""
    rows = rows[:, np.argsort(rows[0])]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[0]) > cell) + 1, axis=1) if rows.size else []
    for places, sides, weights in sorted(groups, key=lambda group: -group[2].sum())[:_MOST_FEATURES]:
        place = float(np.average(places, weights=weights))
        # The mean distance is 0.8 of a Gaussian's deviation, and heavy tails move it much less.
        deviation = np.average(np.abs(places - place), weights=weights) / 0.8
        yield NarrowFeature(axis, place, float(max(deviation, sides.min())))
