"""The states' offsets from the start, and how fast the data grow in them."""

import math
from dataclasses import dataclass

from symbsde.finite_differences.offsets import Offsets
from symbsde.solve.coordinates import MOST_LOGARITHM
from symbsde.solve.problem import Problem


@dataclass(frozen=True)
class Coordinate(Offsets):
    growth: float = 0.0  # of the data's logarithm by the offset; a state's own is 1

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
