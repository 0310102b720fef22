"""Where the circle of a periodic state is cut open, to make an axis of it.

The cut need not be the model's seam. It lies far from the start and from every kink, so that whatever reads u
around those finds ordinary nodes on both sides. The nodes beyond the cut are copies: see space/ghosts.py.
"""

import dataclasses

import numpy as np

from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.plan.layout import kinks_between
from symbsde.solve.circles import Circle
from symbsde.solve.problem import Problem

_CANDIDATES = np.linspace(0.25, 0.75, 33)  # of the way round from the start


def with_cuts(problem: Problem, coordinates: list[Coordinate]) -> list[Coordinate]:
    """Return the coordinates, with its interval for each that is periodic."""
    coordinates = coordinates.copy()
    for i, circle in problem.circles.items():
        c, length = coordinates[i], circle.length
        kinks = [kink.x for kink in kinks_between(problem, i, c, c.start, c.start + length, length)]
        candidates = c.start + length * _CANDIDATES
        clearances = np.abs(np.subtract.outer(candidates, [c.start, *kinks, c.start + length])).min(axis=1)
        cut = float(candidates[clearances.argmax()])
        coordinates[i] = dataclasses.replace(c, circle=Circle(cut - length, cut))
    return coordinates
