"""About how long X stays near each node: the weight with which a source there enters Y0.

That is the Green's function of the linearised equation. Here the axes are taken as independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.plan.marginals import Marginals
from symbsde.interface.functions import Array
from symbsde.solve.schedule import Schedule


class Occupation(NamedTuple):
    """Its methods take the starts and the ends of some periods."""

    schedule: Schedule
    marginals: Marginals
    positions: Sequence[Array]  # of the nodes, by axis
    rate: float  # of growth; a discount is negative

    @property
    def sizes(self) -> list[int]:
        """The number of nodes, by axis."""
        return [len(nodes) for nodes in self.positions]

    def probabilities(self, axis: int, starts: Array, ends: Array) -> Array:
        """Return those of the cells along one axis, as (period, node)."""
        return self.marginals.cell_probabilities(axis, self.positions[axis], starts, ends)

    def durations(self, starts: Array, ends: Array) -> Array:
        """Return the periods' lengths, discounted."""
        return np.asarray((ends - starts) * np.exp(self.rate * (starts + ends) / 2))


def mildest_rate(least: float, greatest: float) -> float:
    """Return the least discount or growth that a driver gives, if its slope in y lies between these.

    The greatest growth acts only where u or X is extreme, and would overstate the weight of the usual paths.
    """
    return min(max(0.0, least), greatest)
