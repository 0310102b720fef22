"""The coordinates in which narrow features are sought, and a rough bound on the law of X in them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array

# Of a spread, along a state without noise. X passes through single values of it, so that any feature that
# is wider than this counts in full.
WITHOUT_NOISE = 1e-3
_EVEN_WITHIN = 2.0  # spreads beyond the reach: further out, samples thin out as the weights do


class Chart(NamedTuple):
    """An engine chooses the coordinates q so that the law is roughly Gaussian. Arrays are by axis, in q."""

    states: Callable[[Any, Sequence[Any]], list[Any]]  # x from (t, q); it takes Intervals too
    ends: Array  # (axis, side): of the domain
    path: Array  # (axis, side): the range of the law's centre
    reach: Array  # (axis, side): that, widened to any region and to where jumps are likely to land
    spread: Array  # the law's greatest standard deviation
    narrowest: Array  # and the least, over which it lies at the horizon
    memory: float  # the time for which a source acts
    stationary: bool = False  # then the chance of a distance falls only exponentially
    least_chance: float = 0.0  # of any place, where rare jumps may land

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
        """Return the greatest density that X may have so many spreads away, and the width that gives it.

        After a share of the horizon, the law has at least the root of that share of its final width, and at
        most all of it. Of the Gaussians in k axes, that of width r / sqrt(k) is highest at a distance r.
        """
        width = np.clip(distance / len(axes) ** 0.5, np.sqrt(elapsed) + 1e-30, 1.0)
        return self._tail(distance / width) / width ** len(axes) * self._peak(axes), width

    @property
    def spread_of_states(self) -> Array:
        """By axis, the change of the state over a spread about the centre."""
        moves = self.path.mean(axis=1)[:, None] + np.diag(self.spread) / 2
        above, below = (self.states(0.0, list(moves - side * np.diag(self.spread))) for side in (0, 1))
        return np.diag(np.array(above) - np.array(below))

    def _peak(self, axes: Sequence[int]) -> float:
        return float(1 / np.prod(2 * self.narrowest[list(axes)]))  # 2 is a little under sqrt(2 pi)

    def _distance(self, box: Array, axes: Sequence[int], q: Sequence[Array]) -> Array:
        """Return the greatest along any axis, in spreads: correlated axes add nothing to each other's."""
        greatest = np.zeros(())
        for axis, along in zip(axes, q, strict=True):
            beyond = np.maximum(box[axis, 0] - along, along - box[axis, 1]) / self.spread[axis]
            greatest = np.maximum(greatest, beyond)
        return greatest

    def _tail(self, distance: Array) -> Array:
        return np.exp(-distance if self.stationary else -0.5 * distance**2)
