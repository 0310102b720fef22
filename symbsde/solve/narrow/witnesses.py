"""The witnesses of one suspect, and the effect on Y0 of those that a level's nodes would miss.

Throughout, `cells` holds the width of the level's cell around each witness, as (axis, witness).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.entries import EntryGroup, Points, entry_groups
from symbsde.solve.narrow.search import find_witnesses
from symbsde.solve.narrow.suspects import Role, Suspect


class Witnesses(NamedTuple):
    group: EntryGroup
    points: Points

    @property
    def places(self) -> Array:
        """Their coordinates along the group's axes, as (axis, witness), without any time."""
        return self.points.places[self.group.first_axis :]

    @property
    def sides(self) -> Array:
        """The sides of the cells that they were sampled in, as (axis, witness)."""
        return self.points.sides[self.group.first_axis :]

    def missed_heights(self, cells: Array) -> Array:
        """Return what the nodes give no hint of, as (axis, witness) and in the units of u."""
        return self.group.missed_heights(self.points, cells)

    def weight(self, cells: Array) -> float:
        """Estimate the effect on Y0 of what the nodes give no hint of.

        It is the sum of height times probability, but at most what touching the highest witness would give.
        X need only touch an obstacle, so there the second alone counts.
        """
        missed = self.missed_heights(cells)
        heights = missed.max(axis=0)
        if_touched = float((heights * self.group.chance(self.points.places)).max())
        if self.group.suspect.role is Role.OBSTACLE or not if_touched:
            return if_touched
        # The bound on the density may hold over a long part of an axis, and then integrates to more than 1.
        # Along an axis on which the feature is broad, it is scaled back to a total probability of 1.
        chart, axes = self.group.chart, self.group.axes
        extents = np.ptp(self.places[:, heights > 0], axis=1)
        covered = np.minimum(extents, np.ptp(chart.reach[axes], axis=1) + 2 * chart.spread[axes])
        scaled_back = 2 * chart.narrowest[axes] / np.maximum(2 * chart.narrowest[axes], covered)
        shares = np.where(missed > 0, 1.0, scaled_back[:, None]).prod(axis=0)
        return min(if_touched, float((heights * shares) @ self.group.probability(self.points)))


def witnesses_of(suspect: Suspect, chart: Chart, horizon: float, size_of_u: float) -> Iterator[Witnesses]:
    """Search each group of the suspect's entries, and yield those that have any witnesses."""
    for group in entry_groups(suspect, chart, horizon, size_of_u):
        points = find_witnesses(group)
        del group.lattice_values  # they are large, and a solution keeps the group for as long as it lives
        if len(points.volumes):
            yield Witnesses(group, points)
