"""A rough law of X along each axis, by which an error at a node is weighted before it counts in Y0.

Each operator finds it in its own way: in closed form, from seeded paths, from the equations of the moments,
or from a pilot level. Positions are in working coordinates, such as the logarithm of a price, in which the
law is not far from a Gaussian.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array

# The logistic law that has the Gaussian's quantiles at one deviation has this scale. It agrees with the
# Gaussian in the bulk, and its exponential tails allow for a law that is known only roughly.
_LOGISTIC_SCALE = 0.6


class Marginals(NamedTuple):
    """A side is 0 for below and 1 for above. Between two knots, everything is linear in time."""

    knots: Array  # times, from 0 to the horizon
    centres: Array  # (side, knot, axis): the ends of the range in which the law's centre may be
    variances: Array  # (side, knot, axis): the squared distance from the centre to the end of the bulk
    is_gaussian: bool
    noise: Array  # by axis: the variance that X would gather over the horizon, were nothing to pull it back
    reach: Array  # (side, axis): the range of all the centres, widened to where jumps are likely to land
    # (side, axis): the deviation of a Gaussian whose far tail is as heavy. It is infinite towards a closed
    # end, which X is taken to reach.
    tails: Array
    barriers: Array  # (side, axis): where X is killed, or an infinity
    periods: Array  # by axis: the length of a circle, or 0
    jumps: float = 0.0  # their expected number over the horizon
    landings: Array | None = None  # (side, axis): the range over which what has jumped is spread

    def chance(self, positions: Sequence[Array]) -> Array:
        """Return, by node, a bound on the chance that X gets there. `positions` are by axis.

        Along each axis it is the Gaussian tail beyond `reach`. A state that reverts to its mean has as many
        tries as its noise adds up to variances. The least over the axes is taken, and not the product, since
        they may be correlated.
        """
        chance = np.ones([len(w) for w in positions])
        tries = np.fmax(self.noise / self.variances.max(axis=(0, 1)), 1.0)
        for i, w in enumerate(np.ix_(*positions)):
            beyond = self._beyond(i, w, *self.reach[:, i])
            scores = beyond / np.where(beyond > 0, self.tails[1, i], self.tails[0, i])
            chance = np.fmin(chance, tries[i] * np.exp(-0.5 * scores**2))
        return chance

    def cell_probabilities(self, axis: int, nodes: Array, starts: Array, ends: Array) -> Array:
        """Return the probability, as (period, node), that X is in the cell of each node along the axis.

        The law is a bell about the nearest place that its centre may have reached in the period.
        """

        def in_each_period(by_knot: Array, share: float = 0.5) -> Array:
            return np.interp(starts + share * (ends - starts), self.knots, by_knot)[:, None]

        centres, cells = self.centres[..., axis], np.gradient(nodes)
        path, start = centres.mean(axis=0), centres[0, 0]
        below, above = (in_each_period(side) for side in self.variances[..., axis])
        # A law without noise is still spread over a cell, and over the distance that it moves in the period.
        moved = in_each_period(path, 1.0) - in_each_period(path, 0.0)
        variance = np.where(nodes > in_each_period(path), above, below) + moved**2
        variance += cells[np.abs(nodes - start).argmin()] ** 2
        beyond = self._beyond(axis, nodes, *map(in_each_period, centres))
        density = _unit_density(np.abs(beyond) / np.sqrt(variance), self.is_gaussian) / np.sqrt(variance)
        for end in filter(math.isfinite, self.barriers[:, axis]):
            # This is the chance that a Brownian bridge from the start to the node avoids the barrier.
            density *= -np.expm1(-2 * np.abs((start - end) * (nodes - end)) / variance)
        if self.landings is not None:
            (low, high), elapsed = self.landings[:, axis], in_each_period(self.knots / self.knots[-1])
            density += np.minimum(self.jumps * elapsed, 1.0) * (low <= nodes) * (nodes <= high) / (high - low)
        return np.asarray(density * cells)

    def _beyond(self, axis: int, positions: Array, low: Array, high: Array) -> Array:
        """Return the signed distances from the range between `low` and `high`, the short way on a circle."""
        if period := self.periods[axis]:
            positions = positions - period * np.rint((positions - (low + high) / 2) / period)
        return np.asarray(positions - np.clip(positions, low, high))


def _unit_density(scores: Array, is_gaussian: bool) -> Array:
    """Return the density of a law with unit deviation, at these distances from its centre."""
    if is_gaussian:
        return np.asarray(np.exp(-0.5 * scores**2) / math.sqrt(2 * math.pi))
    tail = np.exp(-scores / _LOGISTIC_SCALE)
    return np.asarray(tail / (1 + tail) ** 2 / _LOGISTIC_SCALE)
