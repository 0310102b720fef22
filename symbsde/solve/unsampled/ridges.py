"""Show without a search that a formula hides nothing, if it bends only along single ridges.

A *ridge* is here a number that sums up many arguments and has no feature of its own. Either it is monotone in
each of them and nowhere steep, like a basket, a spread, a geometric mean, a worst-of or a sum of
exponentials; or it is a sum of squares of such. A function of one ridge can be examined on a line, by
interval arithmetic. If its smooth operations are nearly linear on every short cell of that line, it has no
spike. Its kinks and jumps cut the line into *pieces*, and a sample that has many points in each piece misses
nothing. Sums of such functions, and their products with polynomials, have no further features. A function of
a radius may be steep near the centre, if that is too unlikely to matter, as it is in many directions.

`stand_ins` finds the ridges of a generated function, and this module keeps their lines.
"""

import math
from collections.abc import Callable

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.unsampled.indicators import Indicators, TracedInterval
from symbsde.solve.unsampled.law import PATHS

# In standard deviations. A bump on which no such cell has an indicator is over a deviation wide.
_CELL_WIDTH = 0.25
_MOST_CELLS = 1024  # on a longer line they are wider, which can only add indicators
_POINTS_TO_A_CELL = 4  # of the equally likely cells
_PARALLEL = 1e-10  # deviations, by which a multiple of a ridge may miss it through rounding
_MOST_CORRELATION = 0.95  # the kinks of two ridges that are more alike might enclose a thin wedge


class NotShown(Exception):
    """The formula has an operation that may make a feature."""


def short_cells(low: float, high: float, deviation: float) -> Array:
    """Their edges, for a quantity that changes by so much when the arguments move by one deviation."""
    if not (deviation > 0 and math.isfinite(high - low)):
        raise NotShown
    return np.linspace(low, high, 1 + math.ceil(min((high - low) / (_CELL_WIDTH * deviation), _MOST_CELLS)))


class Ridge:
    """Its line is covered twice: by equally likely cells, which locate the kinks, and then by short cells."""

    def __init__(
        self, values: Array, edges: Array, arguments: int, chance_between: Callable[[float, float], float]
    ) -> None:
        """The first `PATHS` of the `values` are a sample of its law, and `edges` are those of short cells.

        `arguments` has a bit for each one that it depends on. `chance_between` two values is a bound.
        """
        self._edges, self._chance_between = edges, chance_between
        mean, deviation = values[:PATHS].mean(), values[:PATHS].std()
        self._arguments, self._scores, edges = (
            arguments,
            (values - mean) / deviation,
            (edges - mean) / deviation,
        )
        quantiles = np.sort(self._scores[:PATHS])[_POINTS_TO_A_CELL::_POINTS_TO_A_CELL]
        likely = np.concatenate([edges[:1], quantiles, edges[-1:]])
        cells = Interval(np.append(likely[:-1], edges[:-1]), np.append(likely[1:], edges[1:]))
        self._likely_cells, self._indicators = len(likely) - 1, Indicators(len(cells.low))
        self._cells = self._indicators.trace(cells)

    def on_cells(self, values: Array, arguments: int) -> TracedInterval | None:
        """The quantity with these values, if it is a constant plus a multiple of the ridge."""
        if arguments != self._arguments:
            return None
        mean = float(values[:PATHS].mean())
        slope = float((values[:PATHS] - mean) @ self._scores[:PATHS]) / PATHS
        is_parallel = np.abs(values - mean - slope * self._scores).max() <= _PARALLEL * abs(slope)
        return slope * self._cells + mean if is_parallel else None

    def is_like(self, other: "Ridge") -> bool:
        """Whether the kinks of the two could lie side by side."""
        correlation = abs(self._scores[:PATHS] @ other._scores[:PATHS]) / PATHS
        return bool(self._arguments & other._arguments or correlation > _MOST_CORRELATION)

    def chance_of_steep_cells(self) -> float:
        """A bound, after all the operations on its cells."""
        indicators = self._indicators
        steep = np.flatnonzero(
            indicators.of_operations[~indicators.are_switches, self._likely_cells :].any(axis=0)
        )
        return self._chance_between(self._edges[steep[0]], self._edges[steep[-1] + 1]) if len(steep) else 0.0

    def chance_of_rarest_piece(self, most_kinks: float) -> float:
        """After all the operations on its cells. It is 0 if there are too many kinks."""
        likely = self._likely_cells
        switches = self._indicators.switches[:likely]
        if switches.max() > 1 or switches.sum() > most_kinks:
            return 0.0
        whole_cells = np.diff(np.flatnonzero(switches), prepend=-1, append=likely) - 1
        return float(whole_cells.min() / likely)
