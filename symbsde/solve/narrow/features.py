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
from symbsde.solve.narrow.thinning import thinned
from symbsde.solve.narrow.witnesses import Witnesses, witnesses_of
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

SAFETY = 2.0  # a weight is of the size of the error that it causes, and is not a bound on it
_WIDEST_BIN = 0.5  # of a mark's deviation: the bins of all but the coarsest levels are narrower
_MOST_READ = 64  # witnesses of a payment, with which every point that a surface reads is compared
_MOST_FEATURES = 4  # on an axis, that are given nodes of their own
_MEAN_DISTANCE = 0.8  # of a Gaussian from its centre, in standard deviations: sqrt(2 / pi)


class NarrowFeature(NamedTuple):
    """A place on one axis that needs nodes of its own."""

    axis: int
    place: float  # in the chart's coordinate, as is its width
    width: float


class MissedPayment(NamedTuple):
    """What a level's nodes miss of the terminal value or of an event."""

    axes: list[int]
    dates: Array  # on any of which it may be paid
    places: Array  # (axis, witness)
    masses: Array  # each witness's height times its volume
    height: float  # the greatest


class NarrowFeatures:
    """The narrow features of one problem. They are sought once, when a level first asks for them.

    Throughout, `nodes` are a level's, by axis, in the chart's coordinates.
    """

    def __init__(self, problem: Problem, chart: Chart, size: Any, follows_kinks: bool) -> None:
        """`size` is u's, by component. `follows_kinks` says whether nodes lie on all the equation's kinks."""
        self._problem, self.chart, self._follows_kinks = problem, chart, follows_kinks
        self._size = np.where(size > 0, size, np.max(size) or 1.0)
        self._in_arguments: list[tuple[Witnesses, Chart]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the witnesses out of a pickle, since suspects hold closures. They are found again."""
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

        If `start`, the level's u at the start, is given, features in y, z and other arguments count too.
        """
        total = np.zeros(self._size.shape)
        for witnesses in self._found:
            total += self._by_component(witnesses, _cells(witnesses, nodes))
        if start is not None:
            # A level cuts an argument's range as finely as it cuts the law of X.
            central = list(map(_cell_at, nodes, self.chart.path.mean(axis=1)))
            share = (central / self.chart.spread).max()
            for witnesses, line in self._found_in_arguments(start):
                cells = np.full((1, len(witnesses.points.volumes)), share * line.spread[0])
                total += self._by_component(witnesses, cells)
        return SAFETY * total

    def _found_in_arguments(self, start: Values) -> list[tuple[Witnesses, Chart]]:
        """Search the other arguments once, around the values that the first level to ask gives them."""
        if self._in_arguments is None:
            self._in_arguments = [
                (witnesses, line)
                for suspect, line in suspects_in_arguments(self._problem, self.chart, start)
                for witnesses in witnesses_of(suspect, line, self._problem.T, self._size.max())
            ]
        return self._in_arguments

    def _by_component(self, witnesses: Witnesses, cells: Array) -> Array:
        """Return the weight. That of a coefficient is in proportion to each component's size."""
        is_relative = witnesses.group.suspect.role is Role.COEFFICIENT
        return witnesses.weight(cells) * (self._size / self._size.max() if is_relative else np.ones(()))

    def missed_payments(self, nodes: Sequence[Array]) -> Iterator[MissedPayment]:
        """Yield what these nodes miss of each suspect that acts on dates."""
        for witnesses in self._found:
            axes, dates = witnesses.group.axes, witnesses.group.suspect.dates
            heights = witnesses.missed_heights(_cells(witnesses, nodes)).max(axis=0)
            if dates is not None and heights.any():
                masses = heights * witnesses.points.volumes
                chosen, factors = thinned(masses, _MOST_READ)
                places = witnesses.places[:, chosen]
                yield MissedPayment(axes, dates, places, masses[chosen] * factors, heights.max())

    def heaviest(self, nodes: Sequence[Array]) -> list[NarrowFeature]:
        """Return, for each axis, the few heaviest features that these nodes miss."""
        return _heaviest(self._found, nodes)


def features_in_the_mark(problem: Problem, kind: JumpKind) -> list[NarrowFeature]:
    """Return the narrow features of a jump's map and integrands, which need bins of their own."""
    suspect, line = suspect_in_the_mark(problem, kind)
    nodes = np.array([0.0, _WIDEST_BIN * line.spread[0]])
    return _heaviest(list(witnesses_of(suspect, line, problem.T, 1.0)), [nodes])


def _heaviest(found: list[Witnesses], nodes: Sequence[Array]) -> list[NarrowFeature]:
    """Gather the witnesses that the nodes miss along each axis, and return the heaviest features there."""
    by_axis: dict[int, list[Array]] = {}
    for witnesses in found:
        missed = witnesses.missed_heights(_cells(witnesses, nodes))
        for k, axis in enumerate(witnesses.group.axes):
            weights = missed[k] * witnesses.group.probability(witnesses.points)
            rows = np.array([witnesses.places[k], witnesses.sides[k], weights])
            by_axis.setdefault(axis, []).append(rows[:, weights > 0])
    return [
        feature
        for axis, rows in by_axis.items()
        for feature in _features_on_an_axis(axis, np.hstack(rows), float(np.diff(nodes[axis]).max()))
    ]


def _cells(witnesses: Witnesses, nodes: Sequence[Array]) -> Array:
    """Return the widths of the cells that the witnesses lie in, as (axis, point)."""
    along = zip(witnesses.group.axes, witnesses.places, strict=True)
    return np.array([_cell_at(nodes[axis], places) for axis, places in along])


def _cell_at(nodes: Array, places: Array) -> Array:
    return np.asarray(np.diff(nodes)[(np.searchsorted(nodes, places) - 1).clip(0, len(nodes) - 2)])


def _features_on_an_axis(axis: int, rows: Array, cell: float) -> Iterator[NarrowFeature]:
    """Yield the heaviest features on an axis. Witnesses within `cell` of each other are one feature.

    The three `rows` are the witnesses' places, the sides that they were sampled in, and their weights.
    """
    rows = rows[:, np.argsort(rows[0])]
    groups = np.split(rows, np.flatnonzero(np.diff(rows[0]) > cell) + 1, axis=1) if rows.size else []
    for places, sides, weights in sorted(groups, key=lambda group: -group[2].sum())[:_MOST_FEATURES]:
        place = float(np.average(places, weights=weights))
        # Heavy tails move the mean distance much less than they move the root mean square.
        deviation = np.average(np.abs(places - place), weights=weights) / _MEAN_DISTANCE
        yield NarrowFeature(axis, place, float(max(deviation, sides.min())))
