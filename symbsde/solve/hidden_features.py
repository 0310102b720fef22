"""Find what evenly spaced samples step over, by interval branch and bound along one variable.

A cell's *excess* is how far the bound on a function reaches beyond its values at the cell's ends. Interval
arithmetic overestimates, but that part of the excess shrinks with the cell, and is alike in neighbouring
cells. A pulse keeps its excess until it has been sampled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval

FIRST_CELLS = 389  # along an axis: a prime, so that no level shares their edges
TIMES = (0.13, 0.5, 0.87)  # fractions of T at which an equation that varies is searched
_SPLIT, _ROUNDS = 8, 7  # so the narrowest feature found is about 5e-7 of a first cell
_KEPT_EXCESS = 0.3  # of its parent's: well above the 1/8 that an overestimate keeps
_STANDS_OUT = 2.0  # times the excess of a typical sibling
_NEGLIGIBLE = 1e-9  # of the function's size, for rounding
_NARROWINGS = 12  # of a zero's cell, each by 16
MOST_CELLS = 1 << 14  # in one round

# Takes an array or an Interval of them, and returns one number, array or Interval for each function.
Functions = Callable[[Any], list[Any]]


class Samples(NamedTuple):
    positions: Array  # rising
    values: Array  # (function, position)
    complete: bool  # False if there were too many features to follow


def search(functions: Functions, edges: Array) -> Samples:
    """The functions at `edges`, and more finely wherever they may do something in between."""

    def at(points: Array) -> Array:
        return np.array([value + np.zeros(points.shape) for value in functions(points)]).reshape(
            -1, *points.shape
        )

    points, parents, complete = edges[None], None, True
    values = at(points)
    size = np.fmax.reduce(np.abs(np.where(np.isfinite(values), values, 0.0)), axis=(1, 2), keepdims=True)
    all_points, all_values = [edges], [values[:, 0]]
    for _ in range(_ROUNDS):
        excess = _excess(functions, points, values)
        # An extremum between two samples of a smooth function passes them by an eighth of their curvature.
        # Half of it leaves room for curvature that varies.
        curvature = np.abs(np.diff(values, 2))
        curvature = np.concatenate(
            [curvature[..., :1], np.fmin(curvature[..., 1:], curvature[..., :-1]), curvature[..., -1:]], -1
        )
        suspect = excess > _NEGLIGIBLE * size + curvature / 2
        if parents is not None and suspect.any():
            typical = np.sort(excess)[..., _SPLIT // 2, None]
            suspect &= (excess > _KEPT_EXCESS * parents[..., None]) | (excess > _STANDS_OUT * typical)
        rows, cells = np.nonzero(suspect.any(axis=0))
        if not 0 < len(rows) <= MOST_CELLS:
            complete = not len(rows)
            break
        parents, left = excess[:, rows, cells], points[rows, cells]
        points = left[:, None] + (points[rows, cells + 1] - left)[:, None] * (np.arange(_SPLIT + 1) / _SPLIT)
        values = at(points)
        all_points.append(points[:, 1:-1].ravel())
        all_values.append(values[..., 1:-1].reshape(len(values), -1))
    positions = np.concatenate(all_points)
    order = np.argsort(positions)
    return Samples(positions[order], np.concatenate(all_values, axis=1)[:, order], complete)


def _first_of_four(index: Array, count: int) -> Array:
    return np.asarray(np.floor(index).astype(int).clip(1, count - 3) - 1)


def cubic_through(at_nodes: Array, index: Array) -> Array:
    """(function, sample): through the four nodes around each place, in Newton's form."""
    first = _first_of_four(index, at_nodes.shape[1])
    cubic, binomial, differences = np.zeros((len(at_nodes), len(index))), np.ones(len(index)), at_nodes
    for k in range(4):
        cubic, binomial = cubic + differences[:, first] * binomial, binomial * (index - first - k) / (k + 1)
        differences = np.diff(differences)
    return cubic


def unhinted(values: Array, index: Array, at_nodes: Array) -> Array:
    """(function, sample): by how much more than its fourth difference a cubic through four nodes misses it.

    For a resolved function, a kink or a jump that is negative. `index` is each sample's place among the
    nodes.
    """
    count, cubic, differences = at_nodes.shape[1], cubic_through(at_nodes, index), np.diff(at_nodes, 4)
    first, last = _first_of_four(index, count), differences.shape[1] - 1
    hint = np.fmax(
        np.abs(differences[:, (first - 1).clip(0, last)]), np.abs(differences[:, first.clip(0, last)])
    )
    # Beside an end, a root or a pole of the state is not a feature that more nodes would find.
    inside = (index > 1) & (index < count - 2)
    excess: Array = (np.abs(values - cubic) - hint - _NEGLIGIBLE * np.abs(cubic)) * inside
    return excess


def _excess(functions: Functions, points: Array, values: Array) -> Array:
    """(function, row, cell). NaN, where a function is undefined, is never suspect."""
    bounds = [Interval.of(bound) for bound in functions(Interval(points[:, :-1], points[:, 1:]))]
    least, greatest = np.fmin(values[..., 1:], values[..., :-1]), np.fmax(values[..., 1:], values[..., :-1])
    return np.array(
        [np.fmax(b.high - high, low - b.low) for b, low, high in zip(bounds, least, greatest, strict=True)]
    )


def zeros(functions: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """Where any of the functions, as (function, point...), changes sign between the points; and which."""
    signs = np.sign(functions(points))
    which, cell = np.nonzero((signs[:, 1:] != signs[:, :-1]) & np.isfinite(signs[:, 1:] + signs[:, :-1]))
    left, width, each = points[cell], points[cell + 1] - points[cell], np.arange(len(cell))
    for _ in range(_NARROWINGS if len(cell) else 0):
        width = width / 16
        inside = np.sign(functions(left[:, None] + width[:, None] * np.arange(1, 16))[which, each])
        left = left + width * np.cumprod(inside == signs[which, cell, None], axis=1).sum(axis=1)
    return left + width, which
