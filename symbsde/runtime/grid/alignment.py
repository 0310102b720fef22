"""Spacings at which the ends of the grid, and the equation's own kinks, lie on nodes in every run."""

import math

import numpy as np

from symbsde.runtime.grid.extent import OPEN
from symbsde.runtime.grid.frame import Frame
from symbsde.runtime.model import Array


def align(
    frame: Frame, limits: Array, ends: Array, scale: Array, start: Array
) -> tuple[dict[int, float], bool]:
    """Shrink `scale` to fit two places on each axis: closed ends first, then the nearest landmarks.

    Returns the place to put a node on, for each axis that has landmarks, and whether all of them fit.
    """
    anchors, aligned = {}, frame.coordinates.problem.facts["all_landmarks"]
    for i, ((low, high), kinds) in enumerate(zip(limits.tolist(), ends.tolist(), strict=True)):
        fixed = [end for end, kind in zip((low, high), kinds, strict=True) if kind != OPEN]
        scale[i] = min(scale[i], (high - low) / 5)
        marks = [mark for mark in _landmarks(frame, i) if low < mark < high]
        for mark in sorted(marks, key=lambda mark: abs(mark - start[i])):
            if len(fixed) == 2 or (fixed and abs(mark - fixed[0]) < scale[i] / 4):
                aligned = False
            else:
                # Just beside it, so that rounding leaves the node on the same side of a jump in every run.
                fixed.append(mark + 1e-9 * scale[i])
                anchors[i] = fixed[0]
        if len(fixed) == 2:
            gap = abs(fixed[1] - fixed[0])
            scale[i] = gap / math.ceil(gap / scale[i] - 1e-9)
    return anchors, aligned


def _landmarks(frame: Frame, axis: int) -> set[float]:
    problem = frame.coordinates.problem
    places = [np.where(np.arange(problem.d) == i, x, problem.x0) for i, x in problem.landmarks if i == axis]
    return {float(frame.locate(0.0, place)[axis]) for place in places}
