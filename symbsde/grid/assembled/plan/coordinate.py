"""Each state's offset from the start, and what the spacing of its nodes must allow for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.grid.assembled.plan.offsets import Offsets
from symbsde.grid.assembled.terms import Terms, form_of
from symbsde.interface.form import GRADIENT, VALUE
from symbsde.interface.functions import Array
from symbsde.solve.circles import Circle
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

_MOST_LOGARITHM = 80.0  # from the start's: an eighth power of the state is still a number
# Slopes of u, by (steepness, sign). A drift that has fallen to this share between them is taken to vanish.
_STEEP, _FADED = np.outer([1e6, 1e18], [1, -1]), 0.5


@dataclass(frozen=True)
class Coordinate(Offsets):
    growth: float = 0.0  # of the data's logarithm by the offset; that of a log-normal state itself is 1
    even_scale: float | None = None  # if given, the nodes are nearly even on this scale: see layout.py
    circle: Circle | None = None  # of a periodic state: the one turn that has nodes. See circles.py

    @property
    def size(self) -> float:
        """An ordinary offset, where nothing better is known."""
        if self.circle:
            return self.circle.length / math.tau
        return (abs(self.start) or 1.0) if self.low is None else 1.0

    @property
    def farthest(self) -> float:
        return math.inf if self.low is None else _MOST_LOGARITHM

    def on_the_axis(self, x: Any) -> Any:
        """Return these states; but on a circle, their images in the turn that has nodes."""
        return self.circle.wrap(x) if self.circle else x

    def nearest_to(self, offsets: Any, interval: Array) -> Any:
        """Return these offsets; but on a circle, their images that are nearest to an interval of offsets."""
        if not self.circle:
            return offsets
        return offsets - self.circle.length * np.rint((offsets - interval.mean()) / self.circle.length)


def coordinates_of(problem: Problem) -> list[Coordinate]:
    return [
        Coordinate(x, float(problem.low[i]), 1.0) if _is_logarithmic(problem, i) else Coordinate(x, None)
        for i, x in enumerate(problem.x0.tolist())
    ]


def dynamics_of(problem: Problem, coordinates: list[Coordinate]) -> Dynamics:
    return Dynamics(problem, [i for i, c in enumerate(coordinates) if c.low is not None])


def _is_logarithmic(problem: Problem, i: int) -> bool:
    """Return whether state i's offset is a logarithm.

    It is for a log-normal state, and for one on whose lower edge the terminal value is infinite, as a
    utility's is; or the solution's slope must be.
    """
    if i in problem.structure.logarithmic:
        return True
    if not (-math.inf < problem.low[i] < problem.x0[i] and problem.high[i] == math.inf):
        return False
    on_the_edge = np.where(np.arange(problem.d) == i, problem.low, problem.x0)
    is_finite = np.isfinite(problem.functions.terminal(np.float64(problem.T), on_the_edge)).all()
    return not is_finite or _needs_an_infinite_slope(problem, i, on_the_edge)


def _needs_an_infinite_slope(problem: Problem, i: int, on_the_edge: Array) -> bool:
    """Return whether X has no noise on this lower edge, but only an infinite slope of u stops its drift out.

    So it is with consumption at zero capital, under Inada's condition. Nodes that included the edge would
    have a finite slope there, and so would let X leave.
    """
    if i not in form_of(problem).steered:
        return False
    terms = Terms(problem, _STEEP.size)
    terms.states[...], terms.jets[:, VALUE] = on_the_edge[:, None], 1.0
    terms.jets[:, GRADIENT : GRADIENT + problem.d] = 1.0
    terms.jets[:, GRADIENT + i], terms.jets[:, GRADIENT + problem.d + i] = _STEEP.ravel(), -_STEEP.ravel()
    terms.evaluate(problem.T / 2)
    (steep, steeper), noise = terms.drift[:, i].T.reshape(*_STEEP.shape, -1), terms.diffusion[:, i]
    fades = (steeper < 0) & (steeper > _FADED * steep)
    return bool((fades & (noise.T.reshape(*_STEEP.shape, -1) == 0).all(axis=0)).any())
