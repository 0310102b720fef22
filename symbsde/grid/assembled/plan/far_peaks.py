"""Peaks of the data to which an unbounded control would steer X, though no level's nodes lead up to them.

If F is convex in the gradient p, Hopf and Lax's formula (Evans, Partial Differential Equations, 3.3) gives

    u(0, x0) = max over x of data(x) - cost(x),   cost(x) = max over p of p (x - x0) - T (F(p) - F(0))

without noise. So a peak counts in full if it is worth the journey, however far or narrow it is, and however
flat u is on the way. Where F is concave, the same holds of troughs. The noise is allowed for by making the
first few deviations free. F is read where it gains most, and the maximum is found by branch and bound.

If T is infinite, the time 1 / discount stands for it. For a quadratic F that finds exactly the peaks that
are felt at the start, since sqrt(u) then falls linearly with the distance.

The domain then takes the peak in. But coarse levels wear its top off, and may all agree on a value without
it. So what it may be worth counts as an error until the cells are fine enough, and then the levels decide.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from symbsde.grid.assembled.plan.layout import limits
from symbsde.grid.assembled.plan.offsets import Offsets, offsets_of, states_at
from symbsde.grid.assembled.plan.payments import with_others_paid
from symbsde.grid.assembled.plan.probe import Probe
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.problem import Problem

# Lengths are in spreads. Under a quadratic F, a peak at the distance r that the free deviations leave short
# of the best has at most exp(4.5 - 3 r) of the weight: 3e-5 where the likely nodes end, and 1e-11 at 10.
_FREE_DEVIATIONS = 3.0
_DETOUR = 2.0  # deviations: a peak must beat the nodes by the cost of so long a journey
_LEAST_DEVIATION = 1 / 16  # stands for a deviation in a detour, where there is little or no noise
_FIRST_ESTIMATE = 3  # the level that gives the first estimate has cells about so many times finer
_FARTHEST = 1e4  # the radius of the search
_FARTHEST_LOGARITHM = 40.0  # and its radius in the offset of a log-normal state, short of any overflow

# The cost is a Legendre transform, which is tabulated along some directions of the gradient p.
_DISTANCES = np.sinh(np.linspace(0.0, np.arcsinh(2 * _FARTHEST), 200))
_SLOPES = np.geomspace(1e-9, 1e12, 192)  # rises over a spread; between two, the cost is at most 2% too low
# By the number of states: p points at the whole numbers on the faces of a cube of this radius.
_DIRECTIONS = {1: 1, 2: 4, 3: 2}

# A control counts as unbounded if its speed, in spreads over the horizon, is above 1 at the greatest slope,
_UNBOUNDED = 2.0  # and has risen by this factor over the upper half of the slopes;
_AS_GOOD_AS_UNBOUNDED = 10.0  # or if it is above this, which takes X beyond the first domain

# The e-folds by which the drift parts nearby paths are kept between these two.
_LEAST_GROWTH = 1e-9  # stands for 0. Reversion is left out, since it may not last far away
_MOST_GROWTH = 5.0  # the rate is read at the start alone, and is not trusted further

# Branch and bound.
_FIRST_BOXES = 16  # along each axis
_KEPT_BOXES = 64  # in each round, those with the highest bounds are bisected; this limits the work
_MOST_BISECTIONS = 40  # they shrink a box by a factor of 1e12
_PRECISION = 0.05  # of the cost of a detour, to which the maximum is found
_ON_THE_WAY = np.linspace(0.0, 1.0, 65)  # the shares of a straight path at which a dip is looked for


class Peak(NamedTuple):
    offsets: Array
    score: float  # see _Search
    worth: float  # by how much its score beats the best of the first level's nodes
    search: "_Search"

    def unseen(self, nodes: Sequence[Array]) -> float:
        """Return the error that the levels need not show. By axis, `nodes` are the last level's offsets."""
        return 0.0 if self.search.is_resolved(self, _cells(self, nodes)) else self.worth


def far_peaks(
    problem: Problem, probe: Probe, axes: Sequence[Offsets], spread: Array, nodes: list[Array]
) -> tuple[Peak, ...]:
    """Return the best peak and the best trough of the probe's component, if the levels might miss them.

    By axis, `nodes` are the offsets of the first level's likely nodes.
    """
    found = []
    radius = _DIRECTIONS[problem.d]
    cube = _lattice([np.arange(-radius, radius + 1)] * problem.d).T
    faces = cube[np.abs(cube).max(axis=1) == radius]
    directions = faces / np.linalg.norm(faces, axis=1, keepdims=True)
    # A drift that pulls paths apart at a steady rate multiplies an early move. These are the mean of that
    # factor over the horizon, and its root mean square.
    growth = probe.expansion().clip(_LEAST_GROWTH, _MOST_GROWTH)
    mean, leverage = np.expm1(growth) / growth, np.sqrt(np.expm1(2 * growth) / (2 * growth))
    travel, gradients = mean * probe.travel() / spread, directions * leverage / spread
    for side in (1, -1):
        # (direction, slope): what the control gains over the horizon, if it works for this side.
        gains = probe.greatest_gain(side * gradients.T[..., None] * _SLOPES, side, spread)
        speeds = np.nan_to_num(gains / _SLOPES, posinf=0.0).clip(0.0)
        least_unbounded = (_UNBOUNDED * speeds[:, len(_SLOPES) // 2]).clip(1.0, _AS_GOOD_AS_UNBOUNDED)
        if (speeds[:, -1] > least_unbounded).any():
            deviations = np.linalg.norm(gradients * probe.usual_deviation(), axis=1)
            cost = _Cost(directions, gains.clip(0.0), directions @ travel, deviations)
            peak = _Search(problem, probe, axes, spread, side, cost).peak(nodes)
            found += [peak] if peak else []
    return tuple(found)


def _lattice(by_axis: Sequence[Array]) -> Array:
    """Return all combinations of these coordinates, as (axis, point)."""
    return np.reshape(np.meshgrid(*by_axis, indexing="ij"), (len(by_axis), -1))


def _cells(peak: Peak, nodes: Sequence[Array]) -> Array:
    """Return by axis the width of the cell in which the peak lies."""
    return np.array(
        [np.interp(place, w[1:], np.diff(w)) for place, w in zip(peak.offsets, nodes, strict=True)]
    )


def _worn(data: Array) -> Array:
    """Return the least of the data around each inner point of a lattice. A level keeps about that much."""
    for axis in range(data.ndim):
        data = np.fmin.reduce(sliding_window_view(data, 3, axis), axis=-1)
    return data


class _Cost:
    """The cost of steering X to a place: the greatest of the Legendre transforms along the directions."""

    def __init__(self, directions: Array, gains: Array, travels: Array, deviations: Array) -> None:
        """`gains` are T (F(p) - F(0)) without its linear part, by (direction, slope).

        `travels` and `deviations` say how far X goes in each direction without any control. That much is
        free.
        """
        self._directions, self._free = directions, travels + _FREE_DEVIATIONS * deviations
        self._tables = [
            np.fmax.reduce(np.outer(_DISTANCES, _SLOPES) - own, axis=1, initial=0.0) for own in gains
        ]
        self.of_a_detour = min(
            float(np.interp(_DETOUR * max(deviation, _LEAST_DEVIATION), _DISTANCES, table))
            for deviation, table in zip(deviations, self._tables, strict=True)
        )

    def least(self, centres: Array, halves: Array) -> Array:
        """Return a lower bound on the cost in each box. The centres and half widths are (axis, box)."""
        distances = self._directions @ centres - np.abs(self._directions) @ halves - self._free[:, None]
        found: Array = np.max(
            [np.interp(own, _DISTANCES, table) for own, table in zip(distances, self._tables, strict=True)],
            axis=0,
        )
        return found


class _Search:
    """Seeks the greatest *score*, which is side * data - cost. `side` is 1 for peaks and -1 for troughs.

    Places are offsets in units of the spread.
    """

    def __init__(
        self, problem: Problem, probe: Probe, axes: Sequence[Offsets], spread: Array, side: int, cost: _Cost
    ) -> None:
        self._problem, self._axes, self._spread, self._side, self._cost = problem, axes, spread, side, cost
        self._horizon, self._component = probe.horizon, probe.component
        self._y = np.asarray(problem.at_maturity(problem.x0), float)[()]
        logarithmic = np.array([axis.low is not None for axis in axes])
        self._farthest = np.minimum(np.where(logarithmic, _FARTHEST_LOGARITHM / spread, np.inf), _FARTHEST)

    def peak(self, nodes: list[Array]) -> Peak | None:
        """Return the place with the best score, unless levels on these nodes will find it themselves."""
        lattice = _lattice(nodes) / self._spread[:, None]
        data = (self._data(list(lattice)) + np.zeros(lattice.shape[1])).reshape([len(w) for w in nodes])
        scores = self._scores(lattice, _worn(np.pad(data, 1, mode="edge")).ravel())
        best = scores.max()
        found = self._higher_than(best + self._cost.of_a_detour) if np.isfinite(best) else None
        if found is None or (np.abs(found) > self._farthest / 2).any():
            return None  # data that outgrow the cost have no peak, and the domain's check is their judge
        score = float(self._scores(found[:, None])[0])
        peak = Peak(found * self._spread, score, score - best, self)
        edge = found.clip(lattice[:, 0], lattice[:, -1])
        if (edge != found).any():  # beyond the nodes, the pilot follows a steady climb by itself
            return peak if self._dips(edge, found, best) else None
        # Levels show what they wear off a hill that they already stand on, if that falls with their cells.
        cells = _cells(peak, nodes) / _FIRST_ESTIMATE
        is_shown = self._worn_off(peak, cells) < self._worn_off(peak, _FIRST_ESTIMATE * cells) / 2
        is_shown = is_shown and not self._dips(np.zeros(len(found)), found, -np.inf)
        is_shown = is_shown and not self._dips(lattice[:, scores.argmax()], found, best)
        return None if is_shown or self.is_resolved(peak, cells) else peak

    def _dips(self, start: Array, end: Array, score: float) -> bool:
        """Return whether the score on the straight way falls well below `score`, or below an earlier one."""
        scores = self._scores(start[:, None] + np.outer(end - start, _ON_THE_WAY))
        return bool((scores < np.maximum.accumulate(scores).clip(score) - self._cost.of_a_detour).any())

    def is_resolved(self, peak: Peak, cells: Array) -> bool:
        """Return whether such cells wear off less than half the cost of a detour.

        Under a quadratic F, a level then has the peak's weight to a factor of about e.
        """
        return self._worn_off(peak, cells) <= self._cost.of_a_detour / 2

    def _worn_off(self, peak: Peak, cells: Array) -> float:
        """Return by how much the peak's score falls when the data are worn on such cells."""
        around, places = (
            (peak.offsets[:, None] + _lattice(list(np.outer(cells, np.arange(-k, k + 1)))))
            / self._spread[:, None]
            for k in (2, 1)
        )
        worn = _worn((self._data(list(around)) + np.zeros(around.shape[1])).reshape([5] * len(cells))).ravel()
        return float(peak.score - self._scores(places, worn).max())

    def _higher_than(self, score: float) -> Array | None:
        """Return the place of the greatest score, if that is above `score`.

        Interval arithmetic bounds the score in each box, and the boxes that may hold a better one are
        bisected.
        """
        problem, found = self._problem, None
        sides = [limits(problem, i) for i in range(problem.d)]
        ends = (
            np.array(offsets_of(self._axes, [[end.x for end in own] for own in sides]))
            / self._spread[:, None]
        )
        # The search goes a spread beyond a barrier, where the data are its rebate.
        ends += np.array([[end.kind.fixes_u for end in own] for own in sides]) * [-1, 1]
        ends = ends.clip(-self._farthest[:, None], self._farthest[:, None])
        edges = [np.sinh(np.linspace(low, high, _FIRST_BOXES + 1)) for low, high in np.arcsinh(ends)]
        centres = _lattice([(own[1:] + own[:-1]) / 2 for own in edges])
        halves = _lattice([np.diff(own) / 2 for own in edges])
        corners = _lattice([np.array([-1, 1])] * problem.d)[..., None]
        for _ in range(_MOST_BISECTIONS):
            scores = self._scores(centres)
            if scores.max() > score:
                score, found = scores.max(), centres[:, scores.argmax()]
            boxes = [
                Interval(low, high) for low, high in zip(centres - halves, centres + halves, strict=True)
            ]
            bounds = Interval.of(self._data(boxes)).high - self._cost.least(centres, halves)
            kept = np.argsort(-bounds)[:_KEPT_BOXES]
            kept = kept[bounds[kept] > score + _PRECISION * self._cost.of_a_detour]
            if not len(kept):
                break
            quarters = halves[:, None, kept] / 2
            centres = (centres[:, None, kept] + corners * quarters).reshape(problem.d, -1)
            halves = np.tile(quarters[:, 0], corners.shape[1])
        return found

    def _scores(self, places: Array, data: Array | None = None) -> Array:
        scores = (self._data(list(places)) if data is None else data) - self._cost.least(places, 0 * places)
        return np.where(np.isnan(scores), -np.inf, scores)

    def _data(self, places: list[Any]) -> Any:
        """Return the most that X would be paid if it stayed there, at points or on intervals."""
        offsets = [own * spread for own, spread in zip(places, self._spread, strict=True)]
        x = states_at(self._axes, self._problem.T, offsets)
        return with_others_paid(self._problem, x, self._y, self._component, self._side, self._horizon)
