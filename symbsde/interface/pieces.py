"""A table as generated code reads it: a polynomial on each cell between knots, in one or two arguments.

An axis with n knots has n + 1 cells, of which the outer two are constant. The *place* of an argument is the
number of its cell plus its share of the way across, and the polynomials are in those shares.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.jit.intrinsics import at
from symbsde.jit.records import Floats
from symbsde.jit.source import helper

_ON_A_KNOT = 2e-15  # relative: 0.1 * 3 and 0.3 are the same date
_ALMOST_ONE = 1 - 1e-9  # a share stays within its cell when the cell's number is added
_OUTER_SHARE = 0.5  # at which places stop in the outer cells, so that sin(pi place) vanishes only on knots
_MOST_BOUNDED = 50_000  # points: beyond them, all intervals get the bound of their hull
# An interval with more marks than this, as 32 cells of a cubic have, is bounded on the knots alone. What a
# spline does between two of so many is slight beside its range over them all.
_MOST_MARKS = 256
_MOST_AT_ONCE = 1 << 17  # points: a few megabytes of temporaries
# `packed` has the coefficients' shape, which is so many numbers; each axis's `_cells`; and the coefficients.
_HEAD = 4


def polynomials(knots: Array, values: Array, terms: int, slopes: Array | None = None) -> Array:
    """(cell, power, ...) from values (knot, ...): steps, lines, or Hermite's cubics with these slopes."""
    found = np.zeros((len(knots) + 1, terms, *values.shape[1:]))
    found[0, 0], found[1:, 0], rise = values[0], values, np.diff(values, axis=0)
    if slopes is not None:
        left, right = ((np.diff(knots) * side.T).T for side in (slopes[:-1], slopes[1:]))
        found[1:-1, 1], found[1:-1, 2] = left, 3 * rise - 2 * left - right
        found[1:-1, 3] = left + right - 2 * rise
    elif terms == 2:
        found[1:-1, 1] = rise
    return found


def pulled_back(by_coefficients: Array) -> Array:
    """The transpose of `polynomials`, for steps and lines."""
    by_values: Array = by_coefficients[1:, 0].copy()
    by_values[0] += by_coefficients[0, 0]
    if by_coefficients.shape[1] > 1:
        by_values[1:] += by_coefficients[1:-1, 1]
        by_values[:-1] -= by_coefficients[1:-1, 1]
    return by_values


class Pieces:
    """Arguments may be numbers, arrays or Intervals."""

    def __init__(self, knots: Sequence[Array], coefficients: Array) -> None:
        """`coefficients` are (cell, power), or (cell, power, cell, power)."""
        self.knots = knots
        self.coefficients = coefficients if len(knots) == 2 else coefficients[..., None, None]
        self._flat, self._axes = self.coefficients.ravel(), [_cells(along) for along in knots]

    @functools.cached_property
    def packed(self) -> Array:
        """For `table_place` and `table_value`."""
        rows = [row for axis in self._axes for row in axis] + [np.zeros(3)] * (2 - len(self._axes))
        return np.concatenate([self.coefficients.shape, *rows, self._flat])

    def __call__(self, *arguments: Any) -> Any:
        return self.derivative(0, 0, *arguments)

    def derivative(self, by_first: int, by_second: int, *arguments: Any) -> Any:
        if any(type(argument) is Interval for argument in arguments):
            return self._bounds(by_first, by_second, [Interval.of(argument) for argument in arguments])
        (i, a), (j, b), *_ = *(self.locate(k, argument) for k, argument in enumerate(arguments)), (0, 0.0)
        total, (_, rows, others, columns) = 0.0 * (a + b), self.coefficients.shape
        # One index into the flat coefficients is several times cheaper than one for each axis.
        flat, first = self._flat, (i * (rows * others) + j) * columns
        for p in reversed(range(by_first, rows)):
            inner = 0.0
            for q in reversed(range(by_second, columns)):
                inner = inner * b + math.perm(q, by_second) * flat[p * others * columns + q :][first]
            total = total * a + math.perm(p, by_first) * inner
        for (*_, inverse), cell, order in zip(self._axes, (i, j), (by_first, by_second), strict=False):
            total = total * inverse[cell] ** order if order else total
        return total

    def place(self, axis: int, argument: Any) -> Any:
        return sum(self.locate(axis, argument))

    def locate(self, axis: int, argument: Any) -> tuple[Any, Any]:
        """Its cell, and its share."""
        ends, origins, inverse = self._axes[axis]
        cell = ends[:-1].searchsorted(argument, "right")
        argument = np.minimum(
            np.maximum(argument, origins[0] + _OUTER_SHARE / inverse[0]),
            origins[-1] + _OUTER_SHARE / inverse[-1],
        )
        return cell, np.minimum(np.maximum((argument - origins[cell]) * inverse[cell], 0.0), _ALMOST_ONE)

    @functools.cached_property
    def _marks(self) -> list[Array]:
        """By axis, where an extreme may lie: on knots, and for a cubic near one of each cell's eighths."""
        return [
            np.interp(np.arange(8 * len(knots) - 7) / 8, range(len(knots)), knots) if terms > 2 else knots
            for knots, terms in zip(self.knots, self.coefficients.shape[1::2], strict=False)
        ]

    def _bounds(self, by_first: int, by_second: int, box: list[Interval]) -> Interval:
        shape = np.broadcast_shapes(*(np.shape(end) for side in box for end in (side.low, side.high)))
        counts = [_spanned(marks, side)[1] for marks, side in zip(self._marks, box, strict=False)]
        if math.prod(shape) > 1 and min(counts) > 2 and math.prod([*shape, *counts]) > _MOST_BOUNDED:
            hull = [Interval(np.nanmin(side.low), np.nanmax(side.high)) for side in box]
            whole = self._bounds(by_first, by_second, hull)
            return Interval(np.full(shape, whole.low), np.full(shape, whole.high))
        points = [
            _extreme_places(knots if count > _MOST_MARKS else marks, side)
            for knots, marks, side, count in zip(self.knots, self._marks, box, counts, strict=False)
        ]
        second = [points[1][..., None, :]] if len(points) == 2 else []
        return self._range_on(by_first, by_second, [points[0][..., None], *second])

    def _range_on(self, by_first: int, by_second: int, points: list[Array]) -> Interval:
        """Over the last two axes of the points. Many are taken in halves, so that little is held at once."""
        shape = np.broadcast_shapes(*(one.shape for one in points))
        if math.prod(shape) <= _MOST_AT_ONCE:
            values = self.derivative(by_first, by_second, *points)
            return Interval(values.min(axis=(-2, -1)), values.max(axis=(-2, -1)))
        axis = int(np.argmax(shape)) - len(shape)
        halves = [
            np.array_split(one, 2, axis) if one.ndim >= -axis and one.shape[axis] > 1 else [one, one]
            for one in points
        ]
        a, b = (self._range_on(by_first, by_second, list(half)) for half in zip(*halves, strict=True))
        if axis >= -2:
            return Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
        return Interval(np.concatenate([a.low, b.low], axis + 2), np.concatenate([a.high, b.high], axis + 2))


def _spanned(marks: Array, side: Interval) -> tuple[Any, int]:
    """The first mark within each interval, and the most that any has."""
    first = marks.searchsorted(side.low, "right")
    return first, int(np.max(marks.searchsorted(side.high, "right") - first, initial=0))


def _extreme_places(marks: Array, side: Interval) -> Array:
    """Along a last axis: each interval's ends, and the marks between them."""
    first, count = _spanned(marks, side)
    around = np.concatenate([[-np.inf], marks, [np.inf]])
    chosen = around[np.minimum(np.add.outer(first, np.arange(count + 2)), len(around) - 1)]
    return np.asarray(np.clip(chosen, np.expand_dims(side.low, -1), np.expand_dims(side.high, -1)))


def _cells(knots: Array) -> tuple[Array, Array, Array]:
    """Where each ends and begins, and the inverse of its width. An outer one is as wide as its neighbour."""
    inner = np.diff(knots)
    outer = inner[[0, -1]] if len(inner) else np.full(2, abs(knots[0]) or 1.0)
    ends = np.append(knots - _ON_A_KNOT * np.abs(knots), np.inf)
    return ends, np.append(knots[0] - outer[0], knots), 1 / np.concatenate([outer[:1], inner, outer[1:]])


# The same for kernels, from Pieces.packed.


@helper
def table_at(parameters: Floats, position: int) -> Floats:
    """A table's own entry among the parameters says where it lies, after them."""
    return at(parameters, int(parameters[position]))


@helper
def table_place(table: Floats, axis: int, argument: float, differentiated: int) -> float:
    """Or, if `differentiated`, the place's derivative."""
    cells, ends = int(table[2 * axis]), at(table, _HEAD + 3 * axis * int(table[0]))
    cell, above = 0, cells - 1
    while cell < above:
        middle = (cell + above) >> 1
        if argument < ends[middle]:
            above = middle
        else:
            cell = middle + 1
    if differentiated:
        return ends[2 * cells + cell]
    share = (argument - ends[cells + cell]) * ends[2 * cells + cell]
    least, most = _OUTER_SHARE * (cell == 0), _OUTER_SHARE if cell == cells - 1 else _ALMOST_ONE
    return cell + (least if share < least else most if share > most else share)


@helper
def first_coefficient(table: Floats, i: int, j: int) -> int:
    """Of the cell (i, j)."""
    cells, rows, others, columns = int(table[0]), int(table[1]), int(table[2]), int(table[3])
    return _HEAD + 3 * (cells + others) + (i * rows * others + j) * columns


@helper
def cell_of(table: Floats, axis: int, place: float) -> int:
    return min(max(int(place), 0), int(table[2 * axis]) - 1)


@helper
def _falling(power: int, order: int) -> float:
    product = 1.0
    for k in range(order):
        product *= power - k
    return product


@helper
def table_value(table: Floats, by_first: int, by_second: int, first: float, second: float) -> float:
    """A derivative of these orders, at these two places."""
    cells, rows, others, columns = int(table[0]), int(table[1]), int(table[2]), int(table[3])
    i, j = cell_of(table, 0, first), cell_of(table, 1, second)
    own, total = at(table, first_coefficient(table, i, j)), 0.0
    for p in range(rows - 1, by_first - 1, -1):
        inner = 0.0
        for q in range(columns - 1, by_second - 1, -1):
            inner = inner * (second - j) + _falling(q, by_second) * own[p * others * columns + q]
        total = total * (first - i) + _falling(p, by_first) * inner
    for _ in range(by_first):
        total *= table[_HEAD + 2 * cells + i]
    for _ in range(by_second):
        total *= table[_HEAD + 3 * cells + 2 * others + j]
    return total
