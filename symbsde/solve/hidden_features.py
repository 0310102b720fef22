"""Find what evenly spaced samples step over, by interval branch and bound in one variable or several.

A cell's *excess* is how far the bound on a function reaches beyond its values at the cell's corners. Interval
arithmetic overestimates, but that part of the excess shrinks with the cell, and is alike in neighbouring
cells. A pulse keeps its excess until it has been sampled.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval

SPLIT = {1: 8, 2: 4, 3: 4, 4: 2, 5: 2}  # the parts that each side of a cell is cut into, by the variables
# A part is suspect if it keeps this share of its parent's excess. An overestimate keeps only 1 / SPLIT.
_KEPT_EXCESS = {1: 0.3, 2: 0.5, 3: 0.5, 4: 0.75, 5: 0.75}
_STANDS_OUT = 2.0  # it is also suspect if it has this many times the median excess of its parent's parts
NEGLIGIBLE = 1e-9  # of a function's size: less may be rounding
_ROUNDS = 7  # in one variable, so the narrowest feature found is about 5e-7 of a first cell
MOST_CELLS = 1 << 14  # in one round
_PARTS_OF_A_BRACKET = 16  # the cell around a zero is cut into so many parts at a time
_NARROWINGS = 12  # and this often, which leaves 4e-15 of it

# Takes an array or an Interval of them, and returns one number, array or Interval for each function.
Functions = Callable[[Any], list[Any]]
Cells = tuple[Any, ...]  # index arrays: of each cell's box, and then of its place along each variable


def on_a_lattice(sides: Sequence[Array]) -> list[Array]:
    """Reshape the arrays (box, place), one for each variable, so that they broadcast to (box, place...)."""
    return [
        side.reshape(len(side), *(-1 if other == own else 1 for other in range(len(sides))))
        for own, side in enumerate(sides)
    ]


def stacked(values: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """Return the functions' values as one array, (function, *shape)."""
    result = np.empty((len(values), *shape))
    for row, value in zip(result, values, strict=True):
        row[...] = value
    return result


def over_corners(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce (function, box, point...) to (function, box, cell...), by combining each cell's corners."""
    for axis in range(2, values.ndim):
        along = values.swapaxes(0, axis)
        values = combine(along[1:], along[:-1]).swapaxes(0, axis)
    return values


class Boxes:
    """One round of the search: boxes that are each cut into the same lattice of cells.

    `functions` takes a list with an array or an Interval for each variable. `edges` has an array
    (box, point) for each variable. `parents` is the excess that each box had as a cell of the last round, as
    (function, box). NaN, where a function is undefined, is never suspect.
    """

    def __init__(self, functions: Functions, edges: list[Array], parents: Array | None = None) -> None:
        self._functions, self.edges, self._parents = functions, edges, parents
        shape = (len(edges[0]), *(side.shape[1] for side in edges))
        self.values = stacked(functions(on_a_lattice(edges)), shape)  # (function, box, point...)
        self.least, self.greatest = over_corners(np.fmin, self.values), over_corners(np.fmax, self.values)

    @functools.cached_property
    def excess(self) -> Array:
        """How far the bound passes the values at each cell's corners, as (function, box, cell...)."""
        lows = on_a_lattice([side[:, :-1] for side in self.edges])
        highs = on_a_lattice([side[:, 1:] for side in self.edges])
        bounds = map(Interval.of, self._functions(list(map(Interval, lows, highs))))
        return np.array(
            [
                np.fmax(bound.high - greatest, least - bound.low)
                for bound, least, greatest in zip(bounds, self.least, self.greatest, strict=True)
            ]
        )

    def curvature(self) -> Array:
        """Return each cell's second differences: the least at its corners, summed over the variables."""
        total = np.zeros(self.excess.shape)
        for axis in range(2, self.values.ndim):
            inner = np.abs(np.diff(self.values, 2, axis=axis))
            # A point on the edge of a box takes the second difference of its neighbour.
            nearest = (np.arange(self.values.shape[axis]) - 1).clip(0, inner.shape[axis] - 1)
            total += over_corners(np.fmin, inner.take(nearest, axis=axis))
        return total

    def suspects(self, sizes: Array) -> Array:
        """Return which cells, as (box, cell...), may hide something of functions that have these sizes."""
        excess, to_cells = self.excess, (..., *[None] * len(self.edges))
        suspect = excess > NEGLIGIBLE * np.fmax(sizes[:, None][to_cells], np.abs(self.greatest))
        # An extremum between two samples of a smooth function passes them by at most an eighth of their
        # second difference. Allowing a half leaves room for curvature that varies.
        if suspect.any():
            suspect &= excess > self.curvature() / 2
        if self._parents is not None and suspect.any():
            siblings = np.sort(excess.reshape(*self._parents.shape, -1))
            typical = siblings[..., siblings.shape[-1] // 2]
            kept = _KEPT_EXCESS[len(self.edges)] * self._parents
            suspect &= excess > np.fmin(kept, _STANDS_OUT * typical)[to_cells]
        return np.asarray(suspect.any(axis=0))

    def corners(self, cells: Cells) -> tuple[Array, Array]:
        """Return the lowest corners and the sides of these cells, each as (variable, cell)."""
        box, *places = cells
        low = np.array([side[box, place] for side, place in zip(self.edges, places, strict=True)])
        high = np.array([side[box, place + 1] for side, place in zip(self.edges, places, strict=True)])
        return low, high - low

    def split(self, cells: Cells) -> "Boxes":
        """Return the next round, whose boxes are these cells."""
        low, sides = self.corners(cells)
        shares = np.arange(SPLIT[len(low)] + 1) / SPLIT[len(low)]
        edges = list(low[..., None] + sides[..., None] * shares)
        return Boxes(self._functions, edges, self.excess[:, *cells])


class Samples(NamedTuple):
    positions: Array  # rising
    values: Array  # (function, position)
    complete: bool  # False if there were too many features to follow


def search(functions: Functions, edges: Array) -> Samples:
    """Sample functions of one variable at `edges`, and more finely wherever they may do something between."""
    boxes, complete = Boxes(lambda variables: functions(variables[0]), [edges[None]]), True
    sizes = np.fmax.reduce(np.abs(np.where(np.isfinite(boxes.values), boxes.values, 0.0)), axis=(1, 2))
    all_points, all_values = [edges], [boxes.values[:, 0]]
    for _ in range(_ROUNDS):
        cells = np.nonzero(boxes.suspects(sizes))
        if not 0 < len(cells[0]) <= MOST_CELLS:
            complete = not len(cells[0])
            break
        boxes = boxes.split(cells)
        all_points.append(boxes.edges[0][:, 1:-1].ravel())
        all_values.append(boxes.values[..., 1:-1].reshape(len(sizes), -1))
    positions = np.concatenate(all_points)
    order = np.argsort(positions)
    return Samples(positions[order], np.concatenate(all_values, axis=1)[:, order], complete)


def zeros(functions: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """Return the places between `points` at which a function changes sign, and which function does at each.

    `functions` returns an array (function, point...). Each place is the upper end of a narrow bracket.
    """
    signs = np.sign(functions(points))
    which, cell = np.nonzero((signs[:, 1:] != signs[:, :-1]) & np.isfinite(signs[:, 1:] + signs[:, :-1]))
    left, width, each = points[cell], points[cell + 1] - points[cell], np.arange(len(cell))
    for _ in range(_NARROWINGS if len(cell) else 0):
        width = width / _PARTS_OF_A_BRACKET
        cuts = left[:, None] + width[:, None] * np.arange(1, _PARTS_OF_A_BRACKET)
        has_left_sign = np.sign(functions(cuts)[which, each]) == signs[which, cell, None]
        left = left + width * np.cumprod(has_left_sign, axis=1).sum(axis=1)  # up to the first change
    return left + width, which
