"""Working coordinates: x = low + exp(w) on a logarithmic axis, and x = w on any other.

Arrays of points have their components first.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symbsde.interface.functions import Array, Entries

MOST_LOGARITHM = 60.0  # from the start's: a tenth power of the state is still a number


class Coordinates:
    def __init__(self, low: Array, high: Array, logarithmic: Sequence[int]) -> None:
        """`low` and `high` are the ends of the states' domain."""
        self.low, self.high, self.logarithmic = low.tolist(), high.tolist(), logarithmic
        self.is_log = [i in logarithmic for i in range(len(low))]
        self._bounded = [i for i in range(len(low)) if self.low[i] > -np.inf or self.high[i] < np.inf]

    def working(self, x: Array) -> Array:
        w = np.array(x, dtype=float)
        for i in self.logarithmic:
            w[i] = np.log(np.maximum(w[i] - self.low[i], 0.0))
        return w

    def state(self, i: int, w: Any) -> Any:
        if self.is_log[i]:
            return self.low[i] + np.exp(w)
        return np.minimum(np.maximum(w, self.low[i]), self.high[i]) if i in self._bounded else w

    def declared(self, w: Array) -> Array:
        x = w.copy() if self._bounded else w
        for i in self._bounded:
            x[i] = self.state(i, w[i])
        return x

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The first and second derivatives of each w by its x."""
        first, second = np.ones(x.shape), np.zeros(x.shape)
        for i in self.logarithmic:
            first[i] = 1 / (x[i] - self.low[i])
            second[i] = -(first[i] ** 2)
        return first, second


def apply_ito(drift: Array, diffusion: Entries, changes: Mapping[int, tuple[Any, Any]]) -> None:
    """In place, for a change g of some coordinates: d g = g' dx + g'' d<x> / 2.

    `changes` has (g', g'' / g'^2) by axis; in that form nothing overflows far out in a tail.
    """
    for i, (first, _) in changes.items():
        drift[i] *= first
    for (i, j), entry in diffusion.items():
        if i in changes:
            first, curvature = changes[i]
            diffusion[i, j] = entry = entry * first
            drift[i] += 0.5 * curvature * entry * entry
