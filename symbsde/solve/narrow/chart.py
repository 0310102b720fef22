"""The coordinates in which narrow features are sought, and a rough bound on the law of X in them.

A *spread* is the greatest standard deviation of X along an axis. Distances are measured in spreads.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array

# The width, in spreads, that the law is given along a state without noise. X passes through single values of
# such a state, so any feature that is wider than this counts in full.
WITHOUT_NOISE = 1e-3
_EVEN_WITHIN = 2.0  # spreads beyond the reach: further out, samples thin out as the weights do
_LEAST_WIDTH = 1e-30  # of the law at t = 0, to keep it out of a denominator


class Chart(NamedTuple):
    """Coordinates q, which a method chooses so that the law of X is roughly Gaussian in them.

    The arrays are by axis, and in q.
    """

    states: Callable[[Any, Sequence[Any]], list[Any]]  # x from (t, q); it takes Intervals too
    ends: Array  # (axis, side): those of the computational domain
    path: Array  # (axis, side): the range over which the law's centre moves
    reach: Array  # (axis, side): the path, widened to any region and to where jumps are likely to land
    spread: Array  # the law's greatest standard deviation
    narrowest: Array  # the least standard deviation that it may have at the horizon
    memory: float  # the time for which a source acts
    stationary: bool = False  # if so, the law's tails are taken to be exponential and not Gaussian
    least_chance: float = 0.0  # the chance that every place has, since a rare jump may land there

    def lattice(self, axis: int, cells: int) -> Array:
        """Return the edges of so many cells along the axis, which are finest where X is likely to be."""
        middle = self.reach[axis].mean()
        width = np.ptp(self.reach[axis]) / 2 + _EVEN_WITHIN * self.spread[axis]
        low, high = np.arcsinh((self.ends[axis] - middle) / width)
        return np.asarray(middle + width * np.sinh(np.linspace(low, high, cells + 1)))

    def chance(self, axes: Sequence[int], q: Sequence[Array]) -> Array:
        """Bound the chance that X comes near these places, which are given along those axes alone."""
        return np.maximum(self._tail(self._distance(self.reach, axes, q)), self.least_chance)

    def density(self, axes: Sequence[int], q: Sequence[Array], elapsed: Any) -> Array:
        """Bound the density of X in those axes, after the share `elapsed` of the horizon."""
        near_the_path, _ = self.highest_gaussian(axes, self._distance(self.path, axes, q), elapsed)
        return np.maximum(near_the_path, self.chance(axes, q) * self._peak(axes))

    def highest_gaussian(self, axes: Sequence[int], distance: Array, elapsed: Any) -> tuple[Array, Array]:
        """Return the greatest density that X may have `distance` spreads away, and the width that gives it.

        After a share of the horizon, the law has at least the root of that share of its final width, and at
        most all of it. Of the Gaussians in k axes, that of width r / sqrt(k) is highest at a distance r.
        """
        width = np.clip(distance / len(axes) ** 0.5, np.sqrt(elapsed) + _LEAST_WIDTH, 1.0)
        return self._tail(distance / width) / width ** len(axes) * self._peak(axes), width

    @property
    def spread_of_states(self) -> Array:
        """The change of each state over one spread of its axis, about the law's centre."""
        moves = self.path.mean(axis=1)[:, None] + np.diag(self.spread) / 2
        above, below = (self.states(0.0, list(moves - side * np.diag(self.spread))) for side in (0, 1))
        return np.diag(np.array(above) - np.array(below))

    def _peak(self, axes: Sequence[int]) -> float:
        """Bound the density at the centre of the law, at the horizon."""
        return float(1 / np.prod(2 * self.narrowest[list(axes)]))  # 2 is a little under sqrt(2 pi)

    def _distance(self, box: Array, axes: Sequence[int], q: Sequence[Array]) -> Array:
        """Return the distance from the box, in spreads, along the axis on which it is greatest.

        The Euclidean distance would be too large if the axes are correlated.
        """
        greatest = np.zeros(())
        for axis, along in zip(axes, q, strict=True):
            beyond = np.maximum(box[axis, 0] - along, along - box[axis, 1]) / self.spread[axis]
            greatest = np.maximum(greatest, beyond)
        return greatest

    def _tail(self, distance: Array) -> Array:
        return np.exp(-distance if self.stationary else -0.5 * distance**2)
