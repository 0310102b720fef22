"""One state's working coordinate, counted from the start."""

import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

MOST_LOGARITHM = 60.0  # from the start's: a tenth power of the state is still a number


class Coordinate(NamedTuple):
    start: float
    low: float | None  # if it is logarithmic
    growth: float = 0.0  # of the data's logarithm by the offset; a state's own is 1

    def offset(self, x: Any) -> Array:
        if self.low is None:
            return np.asarray(np.subtract(x, self.start))
        return np.asarray(np.log(np.maximum(np.subtract(x, self.low), 0.0) / (self.start - self.low)))

    def state(self, offset: Any) -> Array:
        return np.asarray(
            self.start + offset if self.low is None else self.low + (self.start - self.low) * np.exp(offset)
        )

    def dx_dw(self, x: Any) -> Any:
        return 1.0 if self.low is None else x - self.low

    @property
    def size(self) -> float:
        """Of an offset, where nothing better is known."""
        return (abs(self.start) or 1.0) if self.low is None else 1.0

    @property
    def farthest(self) -> float:
        return math.inf if self.low is None else MOST_LOGARITHM


def coordinates_of(problem: Problem) -> list[Coordinate]:
    logarithmic = problem.structure.logarithmic
    return [
        Coordinate(x, float(problem.low[i]), 1.0) if i in logarithmic else Coordinate(x, None)
        for i, x in enumerate(problem.x0.tolist())
    ]
