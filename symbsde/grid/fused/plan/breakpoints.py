"""Spacings at which true boundaries and the equation's singularities keep their place among the nodes."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.grid.fused.plan.boundaries import Boundary
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.problem import Problem

_FEWEST_CELLS = 10  # across the domain on the coarsest level, as a mesh needs
# Two places that are closer than this share of a scale are not both fitted, since that would multiply the
# nodes too much.
_CLOSEST = 1 / 4
_CLOSEST_ON_A_LINE = 1 / 100
# A node goes this share of a scale beside a breakpoint, so that rounding leaves it on the same side of a jump
# at every level.
_BESIDE = 1e-9
_JUST_BESIDE = 1e-6  # a bound on that share, once fitting has shrunk the scale


class Alignment(NamedTuple):
    """How the nodes of every level lie relative to the breakpoints."""

    scale: Array  # by axis: the spacing at resolution 1
    through: dict[int, float]  # by axis, where it has breakpoints: the s to put a node on
    places: list[list[float]]  # by axis: the s of the breakpoints within the domain
    complete: bool  # whether every breakpoint within the domain then lies on a node, or midway
    # The axes on which they lie midway between nodes instead. A node on a coefficient's jump gives its whole
    # cell one side's value, which is an error of first order.
    straddled: set[int]


def align(
    problem: Problem, map: CoordinateMap, ends: Array, boundaries: list[tuple[Boundary, Boundary]],
    scale: Array, start: Array, coarsest: int = 2,
) -> Alignment:  # fmt: skip
    """Return scales, at most those given, at which the closed ends and the breakpoints lie on nodes.

    A uniform axis can fit two places: its closed ends first, then the breakpoints nearest to the start.
    """
    fitted, through, inside, complete = scale.tolist(), {}, [], True
    closest = _CLOSEST_ON_A_LINE if problem.d == 1 else _CLOSEST
    for i, ((low, high), sides) in enumerate(zip(ends.tolist(), boundaries, strict=True)):
        fixed = [end for end, boundary in zip((low, high), sides, strict=True) if boundary.closed]
        fitted[i] = min(fitted[i], (high - low) * coarsest / _FEWEST_CELLS)
        places = [place for place in _breakpoints(problem, map, i) if low < place < high]
        inside.append(places)
        unfitted = []
        for place in sorted(places, key=lambda place: abs(place - start[i])):
            if len(fixed) == 2 or (fixed and abs(place - fixed[0]) < closest * fitted[i]):
                unfitted.append(place)
            else:
                fixed.append(place + _BESIDE * fitted[i])
                through[i] = fixed[0]
        if len(fixed) == 2:
            gap = abs(fixed[1] - fixed[0])
            fitted[i] = gap / math.ceil(gap / fitted[i] - 1e-9)
        # Others fall on nodes too if they are evenly spaced, as the three corners of a tent may be.
        complete &= all(
            i in through and 0 < (through[i] - place) / fitted[i] % 1 < _JUST_BESIDE for place in unfitted
        )
    rough = {(part.source, part.shape) for part in problem.structure.singularities if part.at_breakpoint}
    jumps = (Source.COEFFICIENT, Shape.JUMP) in rough and all(part is Source.COEFFICIENT for part, _ in rough)
    straddled = {i for i in through if jumps and not any(boundary.closed for boundary in boundaries[i])}
    return Alignment(np.array(fitted), through, inside, complete, straddled)


def _breakpoints(problem: Problem, map: CoordinateMap, axis: int) -> set[float]:
    """Return the s of the problem's breakpoints along one axis."""
    places = [np.where(np.arange(problem.d) == i, x, problem.x0) for i, x in problem.breakpoints if i == axis]
    return {float(map.locate(0.0, place)[axis]) for place in places}
