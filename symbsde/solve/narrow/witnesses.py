"""Find *witnesses*: points at which a function is far from what samples on either side of them suggest.

A fine lattice finds the features that are wider than its cells, and branch and bound those that are narrower.
The variables are the share of the time, if the function depends on it, and then the axes that it depends on.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.hidden_features import NEGLIGIBLE, SPLIT, Boxes, Cells, on_a_lattice, over_corners, stacked
from symbsde.solve.narrow.chart import Chart
from symbsde.solve.narrow.suspects import Role, Suspect

# Cells of the lattice along each axis, by the number of axes; without time as a variable, and with it.
# They keep the search a small part of a solve in that many states.
_CELLS = {1: 3112, 2: 124, 3: 44, 4: 22}
_CELLS_WITH_TIME, _CELLS_IN_TIME = {1: 772, 2: 68, 3: 26, 4: 14}, 12
_INSIDE = 1e-9  # of the horizon: a function is read this far from 0 and T, where it may be singular
_WIDEST_CELL = 1 / 12  # of the lattice: about a spread, which is more than the cells of any level
_NARROWEST = 1e-7  # of a cell of the lattice: the search ends there
_MOST_CELLS = 1 << 12  # in a round. Along a ridge there are more, and a sample of them stands for all
_MOST_WITNESSES = 1 << 10
_WEIGHTLESS = 1e-10  # of u's size: cells that can hide no more than this together are not split

_NODES = np.arange(-2.0, 4.0)  # in cells: the six around the cell from 0 to 1
_PLACES = np.arange(1, 6) / 6  # in its cell, at which a witness is tried
# A cubic misses a kink by at most 3/8 of the fourth difference, and a jump by less. Beyond this share of it,
# the nodes give no hint: for a Gaussian, that is where its sum over the nodes starts to be a fifth off.
_HINTED = 0.6
_CLEAR_OF_AN_END = 3.5  # cells: the nodes stay within 2.8, since a function may be singular on the end
# A function that is free of time is weighed at these shares of it, since X is densest early on.
_SHARES = 4.0 ** -np.arange(1, 11)
_SHARE_WEIGHTS = 3 * _SHARES


def unhinted(value: Array, at_nodes: Sequence[Array], place: float) -> Array:
    """Return by how much the cubic through four nodes misses a value, if they give no hint of it; or else 0.

    The value lies at `place` among _NODES.
    """
    a, b, c, d, e, f = at_nodes
    before, after = place * (1 - place) / 6 * (2 - place), place * (1 - place) / 6 * (1 + place)
    cubic = c + place * (d - c) - before * (b - 2 * c + d) - after * (c - 2 * d + e)  # Everett's form
    hint = np.fmax(np.abs(a + e - 4 * (b + d) + 6 * c), np.abs(b + f - 4 * (c + e) + 6 * d))
    miss = np.abs(value - cubic)
    return np.where(miss > _HINTED * hint + NEGLIGIBLE * np.abs(cubic), miss, 0.0)


def thinned(weights: Array, most: int) -> tuple[Array, Array]:
    """Choose at most so many items, and return them with the number of items that each stands for.

    The heaviest are all kept, and the rest are sampled in proportion to their weights (Fearnhead and
    Clifford 2003), at even intervals, so that nothing is random.
    """
    if len(weights) <= most:
        return np.arange(len(weights)), np.ones(len(weights))
    falling = np.sort(weights)[::-1]
    thresholds = np.cumsum(falling[::-1])[::-1][:most] / np.arange(most, 0, -1)
    chances = np.minimum(weights / max(thresholds[np.argmax(falling[:most] <= thresholds)], 1e-300), 1.0)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0))
    return chosen, 1 / chances[chosen]


class Points(NamedTuple):
    places: Array  # (variable, point)
    sides: Array  # (variable, point): of the cell that each was sampled in
    volumes: Array  # that each stands for
    heights: Array  # about how far each lies from its surroundings, in the units of u

    def chosen(self, which: Array, factors: Any = 1.0) -> "Points":
        return Points(
            self.places[:, which], self.sides[:, which], self.volumes[which] * factors, self.heights[which]
        )


class Witnesses:
    """Those of some entries of a suspect, which all depend on the same variables."""

    def __init__(
        self, suspect: Suspect, entries: list[int], timed: bool, axes: list[int], chart: Chart,
        horizon: float, size: float,
    ) -> None:  # fmt: skip
        self.suspect, self.timed, self.axes = suspect, timed, axes
        self._entries, self._chart, self._horizon, self._size = entries, chart, horizon, size
        cells = (_CELLS_WITH_TIME if timed else _CELLS)[len(axes)]
        self._edges = [chart.lattice(axis, cells) for axis in axes]
        if timed:
            self._edges.insert(0, np.linspace(_INSIDE, 1 - _INSIDE, _CELLS_IN_TIME + 1))
        self._lattice = on_a_lattice([side[None] for side in self._edges])
        values = self._values(self._lattice)
        likely = np.abs(np.where(np.isfinite(values), values, 0.0)) * self.chance(self._lattice)
        self._sizes = likely.reshape(len(values), -1).max(axis=1)
        self._scales = np.full(len(values), float(suspect.amount))  # from each entry's units to u's
        if suspect.role is Role.COEFFICIENT:
            usual = likely.reshape(len(values), -1).mean(axis=1) / self.chance(self._lattice).mean()
            self._scales *= size / np.maximum(usual, 1e-100)
        found = [self._on_the_lattice(values), *self._within_its_cells()]
        points = Points(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))
        self.points = points.chosen(*thinned(points.heights * self._importance(points), _MOST_WITNESSES))

    def chance(self, places: Any) -> Array:
        return self._chart.chance(self.axes, places[self.timed :])

    def probability(self, points: Points) -> Array:
        """Bound the mean, over the suspect's times, of the probability that X is in each point's volume."""
        shares, weights = (
            (points.places[:1], np.ones(1)) if self.timed else (_SHARES[:, None], _SHARE_WEIGHTS)
        )
        elapsed = self.suspect.time(shares, self._horizon) / self._horizon + np.zeros(shares.shape)
        density = self._chart.density(self.axes, list(points.places[self.timed :]), elapsed)
        return np.asarray(weights @ density * points.volumes)

    def missed(self, points: Points, cells: Array) -> Array:
        """Return, as (axis, point) and in u's units, what cells of these widths may give no hint of."""
        own, found = self._values(list(points.places)), np.zeros(cells.shape)
        for k, (low, high) in enumerate(self._chart.ends[self.axes]):
            places: list[Any] = list(points.places)
            q = places[self.timed + k]
            cell = np.minimum(cells[k], np.minimum(q - low, high - q) / _CLEAR_OF_AN_END)
            for place in _PLACES:
                places[self.timed + k] = q + np.multiply.outer(_NODES - place, cell)
                excess = unhinted(own, list(self._values(places).swapaxes(0, 1)), place)
                found[k] = np.maximum(found[k], self._in_units_of_u(excess) * (cell > 0))
            if self.suspect.has_poles:
                places[self.timed + k] = Interval(q - _CLEAR_OF_AN_END * cell, q + _CLEAR_OF_AN_END * cell)
                found[k] *= np.isfinite(sum(Interval.of(own).magnitude for own in self._functions(places)))
        return found * ((found > 0).sum(axis=0) > 1) if self.suspect.only_polygons else found

    def weight(self, cells: Array) -> float:
        """Measure the effect on Y0 of what cells of these widths, as (axis, point), may give no hint of."""
        missed = self.missed(self.points, cells)
        heights = missed.max(axis=0)
        touched = float((heights * self.chance(self.points.places)).max())
        if self.suspect.role is Role.OBSTACLE or not touched:
            return touched
        # The bound on the density may hold over a long stretch of an axis. A feature that is broad along
        # it still gathers no more than the whole law.
        chart, axes = self._chart, self.axes
        extents = np.ptp(self.points.places[self.timed :, heights > 0], axis=1)
        stretch = np.minimum(extents, np.ptp(chart.reach[axes], axis=1) + 2 * chart.spread[axes])
        gathered = 2 * chart.narrowest[axes] / np.maximum(2 * chart.narrowest[axes], stretch)
        shares = np.where(missed > 0, 1.0, gathered[:, None]).prod(axis=0)
        return min(touched, float((heights * shares) @ self.probability(self.points)))

    def _functions(self, variables: Sequence[Any]) -> list[Any]:
        share, q = variables[0] if self.timed else np.float64(0.5), list(self._chart.path.mean(axis=1))
        for axis, along in zip(self.axes, variables[self.timed :], strict=True):
            q[axis] = along
        t = self.suspect.time(share, self._horizon)
        values = self.suspect.values(t, self._chart.states(t, q))
        return [values[k] for k in self._entries]

    def _values(self, variables: Sequence[Array]) -> Array:
        return stacked(self._functions(variables), np.broadcast_shapes(*map(np.shape, variables)))

    def _in_units_of_u(self, excess: Array) -> Array:
        """Return the greatest over the entries, of what is positive and finite."""
        scaled = (np.where((excess > 0) & (excess < math.inf), excess, 0.0).T * self._scales).T
        return np.asarray(scaled.max(axis=0))

    def _importance(self, points: Points) -> Array:
        """An obstacle's peak counts however small its volume is, so that is given less say."""
        probability = self.probability(points)
        is_touched = self.suspect.role is Role.OBSTACLE
        return np.sqrt(self.chance(points.places) * probability) if is_touched else probability

    def _on_the_lattice(self, values: Array) -> Points:
        """Try every point against the lattice's own, at strides that double."""
        heights = np.zeros(values.shape[1:])
        for axis in range(1 + self.timed, heights.ndim):
            along, greatest = values.swapaxes(1, axis + 1), heights.swapaxes(0, axis)
            count, half = len(greatest), 1  # half a cell, in the lattice's cells
            while half == 1 or 2 * half <= _WIDEST_CELL * count:
                inner = count - 10 * half
                around = [along[:, k * half :][:, :inner] for k in range(0, 11, 2)]
                excess = unhinted(along[:, 5 * half : -5 * half], around, 0.5)
                if (excess > 0).any():
                    own = greatest[5 * half : -5 * half]
                    np.maximum(own, self._in_units_of_u(excess), out=own)
                half *= 2
        _, *numbers = np.nonzero(heights > _WEIGHTLESS * self._size)
        places = np.array([side[k] for side, k in zip(self._edges, numbers, strict=True)])
        sides = np.array([np.gradient(side)[k] for side, k in zip(self._edges, numbers, strict=True)])
        return Points(places, sides, sides.prod(axis=0), heights[0][*numbers])

    def _within_its_cells(self) -> Iterator[Points]:
        """Split the suspect cells, round by round. A cell that is left whole is its lowest corner."""
        split, count = SPLIT[len(self._edges)], len(self._edges)
        boxes = Boxes(self._functions, [side[None, ::split] for side in self._edges])
        # These first cells serve only to tell what interval arithmetic overestimates.
        first = np.nonzero((NEGLIGIBLE * self._sizes < boxes.excess.T).T.any(axis=0))
        if not len(first[0]):
            return
        boxes = boxes.split(first)
        cells: Cells = tuple(np.argwhere(boxes.suspects(self._sizes)).T)
        least, greatest = boxes.least[:, *cells], boxes.greatest[:, *cells]  # as the lattice knows them
        multiples, finest = np.ones(len(cells[0])), boxes.corners(cells)[1]
        for _ in range(math.ceil(math.log(_NARROWEST) / -math.log(split))):
            weights = self._hidden_weights(boxes, cells, multiples)
            if not weights.sum() > _WEIGHTLESS * self._size:
                return
            chosen, factors = thinned(weights, _MOST_CELLS // split**count)
            boxes, multiples = boxes.split(tuple(part[chosen] for part in cells)), multiples[chosen] * factors
            least, greatest, finest = least[:, chosen], greatest[:, chosen], finest[:, chosen]
            suspect = boxes.suspects(self._sizes)
            values = over_corners(lambda upper, lower: lower, boxes.values)
            beyond = np.fmax(values.T - greatest.T, least.T - values.T).T
            whole = np.nonzero(~suspect & (beyond > 0).any(axis=0))
            if len(whole[0]):
                places, sides = boxes.corners(whole)
                points = Points(places, sides, sides.prod(axis=0) * multiples[whole[0]], np.zeros(0))
                heights = self.missed(points, 2 * finest[self.timed :, whole[0]]).max(axis=0)
                yield points._replace(heights=heights).chosen(heights > _WEIGHTLESS * self._size)
            cells = tuple(np.argwhere(suspect).T)
            least, greatest, finest = least[:, cells[0]], greatest[:, cells[0]], finest[:, cells[0]]
            multiples = multiples[cells[0]]

    def _hidden_weights(self, boxes: Boxes, cells: Cells, multiples: Array) -> Array:
        """Bound what each cell may add to u. An infinite bound, as at a pole, must not crowd out the rest."""
        places, sides = boxes.corners(cells)
        heights = np.fmax.reduce(boxes.excess[:, *cells] * self._scales[:, None], initial=0.0)
        one = self._importance(Points(places, sides, sides.prod(axis=0), heights))
        return np.asarray(np.fmin(heights * one, self._size) * multiples)


def witnesses_of(suspect: Suspect, chart: Chart, horizon: float, size: float) -> Iterator[Witnesses]:
    """Group the suspect's entries by their variables, which are those whose Interval they pass on."""
    centre, used = [np.float64(0.5), *chart.path.mean(axis=1)], []
    for variable in range(len(centre)):
        share, *q = (Interval.of(own) if k == variable else own for k, own in enumerate(centre))
        t = suspect.time(share, horizon)
        used.append([isinstance(entry, Interval) for entry in suspect.values(t, chart.states(t, q))])
    groups: dict[tuple[bool, ...], list[int]] = {}
    for entry, variables in enumerate(zip(*used, strict=True)):
        groups.setdefault(variables, []).append(entry)
    for (timed, *of_axes), entries in groups.items():
        if any(of_axes):  # a feature in time alone is followed by the steps: see solve/time_features.py
            found = Witnesses(suspect, entries, timed, np.flatnonzero(of_axes).tolist(), chart, horizon, size)
            if len(found.points.volumes):
                yield found
