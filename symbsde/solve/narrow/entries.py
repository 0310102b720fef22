"""Evaluate a suspect's entries in the chart, and convert what they do at a point to an effect on u.

Entries that depend on the same *variables* are searched together. The variables are the share of the horizon,
if the entries depend on time, followed by the chart's coordinates along the axes that they depend on.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.hidden_features import on_a_lattice, stacked
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.interpolation import STENCIL, unhinted_miss
from symbsde.solve.narrow.suspects import Role, Suspect

# The lattice's cells along each axis, by the number of axes. They keep the search a small part of a solve in
# that many states.
_LATTICE_CELLS = {1: 3112, 2: 124, 3: 44, 4: 22}
_LATTICE_CELLS_WITH_TIME = {1: 772, 2: 68, 3: 26, 4: 14}  # the same, if time is a variable too
_LATTICE_CELLS_IN_TIME = 12
_TIME_MARGIN = 1e-9  # of the horizon: a function is read this far from 0 and T, where it may be singular
_LEAST_MEAN = 1e-100  # keeps a coefficient that vanishes out of a denominator

_PLACES_IN_A_CELL = np.arange(1, 6) / 6  # a point may lie anywhere in a level's cell, so these are all tried
_CLEARANCE = 3.5  # cells to an end of the domain, where a function may be singular. The stencil reaches 2.8
# A quadrature rule over the horizon, for entries that do not depend on time. Its nodes crowd towards 0, where
# the density of X is highest. Each weight is the distance to the next later node, or to the horizon.
_TIME_NODES = 4.0 ** -np.arange(1, 11)
_TIME_WEIGHTS = 3 * _TIME_NODES


class Points(NamedTuple):
    """Sample points, each of which stands for a small volume of the variables."""

    places: Array  # (variable, point)
    sides: Array  # (variable, point): those of the cell that each point was sampled in
    volumes: Array
    heights: Array  # about how far the value at each point lies from its surroundings, in the units of u

    def subset(self, which: Array, factors: Any = 1.0) -> "Points":
        """Return some of the points, with their volumes multiplied by `factors`."""
        return Points(
            self.places[:, which], self.sides[:, which], self.volumes[which] * factors, self.heights[which]
        )


class EntryGroup:
    """The entries of a suspect that depend on the same variables, with their values on a fine lattice."""

    def __init__(
        self, suspect: Suspect, entries: list[int], uses_time: bool, axes: list[int], chart: Chart,
        horizon: float, size_of_u: float,
    ) -> None:  # fmt: skip
        self.suspect, self.axes, self.chart, self.size_of_u = suspect, axes, chart, size_of_u
        self._entries, self._uses_time, self._horizon = entries, uses_time, horizon
        self.first_axis = int(uses_time)  # the index of the first variable that is not time
        cells = (_LATTICE_CELLS_WITH_TIME if uses_time else _LATTICE_CELLS)[len(axes)]
        self.lattice = [chart.lattice(axis, cells) for axis in axes]  # the edges along each variable
        if uses_time:
            self.lattice.insert(0, np.linspace(_TIME_MARGIN, 1 - _TIME_MARGIN, _LATTICE_CELLS_IN_TIME + 1))
        places = on_a_lattice([edges[None] for edges in self.lattice])
        self.lattice_values = values = self._values(places)  # (entry, 1, point...)
        chance = self.chance(places)
        likely = (np.abs(np.where(np.isfinite(values), values, 0.0)) * chance).reshape(len(values), -1)
        self.sizes = likely.max(axis=1)  # of each entry, where X is likely to be
        self.scales = np.full(len(values), float(suspect.amount))  # from each entry's units to those of u
        if suspect.role is Role.COEFFICIENT:  # it is its relative change that counts
            self.scales *= size_of_u / np.maximum(likely.mean(axis=1) / chance.mean(), _LEAST_MEAN)

    def evaluate(self, variables: Sequence[Any]) -> list[Any]:
        """Return the entries at arrays or Intervals of the variables. Other axes are at the law's centre."""
        share = variables[0] if self._uses_time else np.float64(0.5)
        q = list(self.chart.path.mean(axis=1))
        for axis, along in zip(self.axes, variables[self.first_axis :], strict=True):
            q[axis] = along
        t = self.suspect.time(share, self._horizon)
        values = self.suspect.values(t, self.chart.states(t, q))
        return [values[k] for k in self._entries]

    def _values(self, variables: Sequence[Array]) -> Array:
        return stacked(self.evaluate(variables), np.broadcast_shapes(*map(np.shape, variables)))

    def in_units_of_u(self, misses: Array) -> Array:
        """Convert misses, as (entry, point...), and return the greatest finite one at each point."""
        scaled = (np.where((misses > 0) & (misses < math.inf), misses, 0.0).T * self.scales).T
        return np.asarray(scaled.max(axis=0))

    def chance(self, places: Any) -> Array:
        """Bound the probability that X ever comes near these places, which are given by variable."""
        return self.chart.chance(self.axes, places[self.first_axis :])

    def probability(self, points: Points) -> Array:
        """Bound the mean, over the suspect's times, of the probability that X is in each point's volume."""
        if self._uses_time:
            shares, weights = points.places[:1], np.ones(1)
        else:
            shares, weights = _TIME_NODES[:, None], _TIME_WEIGHTS
        elapsed = self.suspect.time(shares, self._horizon) / self._horizon + np.zeros(shares.shape)
        density = self.chart.density(self.axes, list(points.places[self.first_axis :]), elapsed)
        return np.asarray(weights @ density * points.volumes)

    def importance(self, points: Points) -> Array:
        """Return the factor by which each point's height counts when only some points can be kept."""
        probability = self.probability(points)
        if self.suspect.role is Role.OBSTACLE:
            # A peak of an obstacle counts however small its volume is, so the volume has less say.
            return np.sqrt(self.chance(points.places) * probability)
        return probability

    def missed_heights(self, points: Points, cells: Array) -> Array:
        """Return the unhinted miss at each point, in the units of u, if the nodes lie `cells` apart.

        Both `cells` and the result are (axis, point).
        """
        at_points, missed = self._values(list(points.places)), np.zeros(cells.shape)
        for k, (low, high) in enumerate(self.chart.ends[self.axes]):
            variable = self.first_axis + k
            places: list[Any] = list(points.places)
            q = places[variable]
            cell = np.minimum(cells[k], np.minimum(q - low, high - q) / _CLEARANCE)
            for place in _PLACES_IN_A_CELL:
                places[variable] = q + np.multiply.outer(STENCIL - place, cell)
                misses = unhinted_miss(at_points, list(self._values(places).swapaxes(0, 1)), place)
                missed[k] = np.maximum(missed[k], self.in_units_of_u(misses) * (cell > 0))
            if self.suspect.has_poles:  # a point beside a pole does not count, since u keeps away from it
                places[variable] = Interval(q - _CLEARANCE * cell, q + _CLEARANCE * cell)
                missed[k] *= np.isfinite(sum(Interval.of(entry).magnitude for entry in self.evaluate(places)))
        if self.suspect.only_polygons:
            return np.asarray(missed * ((missed > 0).sum(axis=0) > 1))
        return missed


def entry_groups(suspect: Suspect, chart: Chart, horizon: float, size_of_u: float) -> Iterator[EntryGroup]:
    """Group the suspect's entries by the variables that they depend on.

    An entry depends on a variable if it comes out as an Interval when that variable alone is given as one.
    """
    centre = [np.float64(0.5), *chart.path.mean(axis=1)]
    depends = []  # (variable, entry)
    for variable in range(len(centre)):
        share, *q = (Interval.of(value) if k == variable else value for k, value in enumerate(centre))
        t = suspect.time(share, horizon)
        depends.append([isinstance(entry, Interval) for entry in suspect.values(t, chart.states(t, q))])
    groups: dict[tuple[bool, ...], list[int]] = {}
    for entry, variables in enumerate(zip(*depends, strict=True)):
        groups.setdefault(variables, []).append(entry)
    for (uses_time, *uses_axis), entries in groups.items():
        if any(uses_axis):  # a feature in time alone is followed by the steps: see solve/time_features.py
            axes = np.flatnonzero(uses_axis).tolist()
            yield EntryGroup(suspect, entries, uses_time, axes, chart, horizon, size_of_u)
