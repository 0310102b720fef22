"""Tall spikes in so many directions that splitting would lose all its points on the way to them.

Their places are read from the formula. Each group of offsets (see offsets.py) is made to vanish by the method
of Gauss and Newton; and if its polynomial has an extremum elsewhere, that is found by Newton's. If the
function is tall at such a place, its half width is measured along each offset, or principal axis. Points are
then drawn from normal densities of about those widths, with weights that restore the law.

This is done at a few times. A brief spike shows when the function is followed along its centre's path.

Places are given by the independent normal numbers from which the law makes its scores.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp, ndtri

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.dynamics import SEED
from symbsde.solve.unsampled.extremum import extremum
from symbsde.solve.unsampled.law import PATHS, Arguments, RoughLaw
from symbsde.solve.unsampled.offsets import Offsets
from symbsde.solve.unsampled.splitting import ModelFunction, WeightedPoints

# Spreads of Y. A spike that splitting misses is so unlikely that a lower one is worth next to nothing.
_TALL = 100.0
_FEWEST_DIRECTIONS = 4  # splitting finds a spike in fewer, and usually one in ten
_MOST_GROUPS = 64  # a chain of conditions makes a group for each link, and the largest has them all
_NUDGE, _LONGEST_STEP, _CONVERGED = 1e-6, 2.0, 1e-12  # deviations, in the method of Gauss and Newton
_MOST_STEPS = 12
_DISTANCES = np.geomspace(1e-10, 8.0, 64)  # deviations, among which a half width is sought
# The densities' deviations, in half widths. That of a ball in k directions is 1 / sqrt(k), and so the least
# is this over sqrt(k). The greatest is for a spike with heavy tails.
_NARROWEST, _WIDEST, _DENSITIES = 0.3, 3.0, 32
_CARRIES = 0.01  # of the mean: a density with a smaller share is dropped after the pilot
_BACKGROUND = 5.0  # spreads of Y: a lower height may belong to the rest of the function
_POINTS, _POINTS_AT_A_TIME = 2048, 512  # on a single date; and on each of several
# A function that is read at any time is tried between these shares of T. They crowd towards 0, since the
# density of many states at a place near the start is greatest early on.
_TIMES = 16
_TIME_EDGES = np.geomspace(1e-3, 1.0, _TIMES + 1)
# Times in each of those periods at which a centre is followed, besides those between the model's stops.
_FOLLOWED = 512
_BRIEF = 2.0  # a spike is brief if its mean height over a period is so many times that at the period's middle
_A_SCORE = 50e-9  # work, of a point: see solve/budget.py


class _Centre(NamedTuple):
    place: Array
    gradients: Array  # of the offsets there, as rows of unit length


class _Peak(NamedTuple):
    centre: Array
    offsets: Array  # their gradients by (offset, normal number), in half widths

    def holds(self, place: Array) -> bool:
        return bool(np.linalg.norm(self.offsets @ (place - self.centre)) < 1)

    @property
    def scale(self) -> float:
        """Random moves of this size in every direction go about a half width."""
        return float(1 / np.median(np.linalg.norm(self.offsets, axis=1)) / math.sqrt(len(self.offsets)))

    def sample(self, widths: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Points and their weights. They come in turn from the law times a normal kernel of each width."""
        _, sizes, axes = np.linalg.svd(self.offsets, full_matrices=False)
        variances = 1 / (1 + np.square(sizes[:, None] / widths))
        means = (1 - variances) * (axes @ self.centre)[:, None]
        own = np.arange(count) % _DENSITIES
        along = means[:, own] + np.sqrt(variances[:, own]) * random.standard_normal((len(sizes), count))
        log_densities = [
            -(np.square(along - mean[:, None]).T @ (1 / variance) + np.log(variance).sum()) / 2
            for mean, variance in zip(means.T, variances.T, strict=True)
        ]
        log_weights = -np.square(along).sum(axis=0) / 2 - logsumexp(log_densities, axis=0, b=1 / _DENSITIES)
        free = random.standard_normal((len(self.centre), count))
        return free + axes.T @ (along - axes @ free), np.exp(log_weights) / count


class Peaks:
    """Those of one function.

    `in_spreads` gives the most that heights, by (entry, point), could do to Y, in its spreads. Under a
    quadratic driver `weighted` heights count for more.
    """

    def __init__(
        self,
        law: RoughLaw,
        function: ModelFunction,
        in_spreads: Callable[[Array], Array],
        weighted: Callable[[Array], Array],
        budget: Budget,
    ) -> None:
        self._law, self._function, self._budget = law, function, budget
        self._in_spreads, self._weighted, self._random = in_spreads, weighted, np.random.default_rng(SEED)

    def points(self) -> WeightedPoints | None:
        """Weighted points on all of them, if there are any."""
        law, inputs = self._law, self._function.inputs
        if inputs.rows <= _FEWEST_DIRECTIONS:
            return None
        origin = np.zeros((inputs.rows, 1))
        self._at_origin = Offsets(self._function, law.at(inputs, origin), law.problem.parameters)
        self._groups = [group for group in self._at_origin.groups if len(group) >= _FEWEST_DIRECTIONS][
            :_MOST_GROUPS
        ]
        if not self._groups or not self._may_be_tall():
            return None
        self._root = law.root_of(inputs)[1:, 1:]
        sampled = law.at(inputs, law.sampled_scores(inputs, PATHS, self._random))
        self._usual = np.nanmedian(self._values(sampled, PATHS), axis=1)
        times, scales, scores, weights = self._times(), [], [], []
        centres = [self._centres(time) for time, _ in times]
        sought = [(time, share, own) for (time, share), own in zip(times, centres, strict=True)]
        if inputs.dates is None and inputs.states and law.problem.structure.uses_time:
            sought += [(time, share, self._centres(time)) for time, share in self._brief_times(centres)]
        for time, share, candidates in sought:
            for peak in self._peaks_at(time, candidates):
                normals, own = self._sample(time, peak, _POINTS if len(times) == 1 else _POINTS_AT_A_TIME)
                scales.append(peak.scale)
                scores.append(self._scores(time, normals))
                weights.append(share * own)
        if not scales:
            return None
        return WeightedPoints(max(scales), np.hstack(scores), np.hstack(weights), np.empty(0))

    def _sample(self, time: float, peak: _Peak, count: int) -> tuple[Array, Array]:
        """A pilot sample shows which of the kernels carry the peak's mean. The second keeps near to those."""
        widths = np.geomspace(_NARROWEST / math.sqrt(len(peak.offsets)), _WIDEST, _DENSITIES)
        normals, weights = peak.sample(widths, count, self._random)
        sizes = self._in_spreads(self._weighted(self._heights(time, normals)))
        shares = np.nan_to_num(weights * sizes * (sizes > _BACKGROUND)).reshape(-1, _DENSITIES).sum(axis=0)
        if not 0 < shares.sum() < math.inf:
            return normals, weights
        carrying = np.flatnonzero(shares > _CARRIES * shares.sum())
        least, most = widths[max(carrying[0] - 1, 0)], widths[min(carrying[-1] + 1, _DENSITIES - 1)]
        return peak.sample(np.geomspace(least, most, _DENSITIES), count, self._random)

    def _may_be_tall(self) -> bool:
        """By interval arithmetic, on all that is within reach."""
        ranges = self._function.ranges_within_reach(self._law)
        return not self._in_spreads(self._weighted(ranges))[0] < _TALL

    def _times(self) -> list[tuple[float, float]]:
        """The score of each time at which peaks are sought, and the share of the law that it stands for."""
        dates = self._function.inputs.dates
        if dates is None and self._function.inputs.states:
            edges = _TIME_EDGES
        else:
            count = _TIMES if dates is None else min(len(dates), _TIMES)
            edges = np.linspace(0.0, 1.0, count + 1)
        return list(zip(ndtri((edges[1:] + edges[:-1]) / 2), np.diff(edges), strict=True))

    def _scores(self, time: float, normals: Array) -> Array:
        self._budget.reserve("a search for tall spikes", 0.0, 0.0)
        self._budget.spend(_A_SCORE * normals.size)
        return np.vstack([np.full(normals.shape[1], time), self._root @ normals])

    def _values(self, arguments: Arguments, count: int) -> Array:
        """By (entry, point)."""
        entries = self._function.formulas(*arguments, self._law.problem.parameters).values()
        return np.array([np.broadcast_to(entry, count) for entry in entries])

    def _beyond_usual(self, values: Array) -> Array:
        return np.asarray(np.nan_to_num(np.abs(values.T - self._usual).T))

    def _heights(self, time: float, normals: Array) -> Array:
        arguments = self._law.at(self._function.inputs, self._scores(time, normals))
        return self._beyond_usual(self._values(arguments, normals.shape[1]))

    def _brief_times(self, centres: list[list[_Centre]]) -> list[tuple[float, float]]:
        """Like `_times`, for the periods with a spike that their middles miss. `centres` are by period."""
        law, inputs, T = self._law, self._function.inputs, self._law.problem.T
        stops = np.array(law.problem.schedule.stops) / T
        edges = np.union1d(np.linspace(_TIME_EDGES[:-1], _TIME_EDGES[1:], _FOLLOWED + 1), stops[1:])
        middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        known = (_TIME_EDGES[1:] + _TIME_EDGES[:-1]) / 2
        shares, periods = np.append(known, middles), _TIME_EDGES.searchsorted(middles) - 1
        mean, deviation, _ = law.moments(inputs, T * known)
        heights = np.zeros(len(shares))
        for path in zip(*centres, strict=True):
            scores = self._scores(0.0, np.array([centre.place for centre in path]).T)
            # A centre that stands still, or moves evenly, does so in the working coordinates.
            scores[inputs.of_states] = mean + deviation * scores[inputs.of_states]
            between = make_interp_spline(known, scores, k=1, axis=1, check_finite=False)(shares)
            self._budget.spend(_A_SCORE * between.size)
            arguments = law.arguments(inputs, T * shares, between[inputs.of_states], between)
            heights = np.fmax(
                heights, self._in_spreads(self._beyond_usual(self._values(arguments, len(shares))))
            )
        found = []
        for period, at_the_middle in enumerate(heights[:_TIMES]):
            own, height = periods == period, heights[_TIMES:]
            area, tallest = height[own] @ lengths[own], (height * own).argmax()
            if height[tallest] >= _TALL and area > _BRIEF * at_the_middle * lengths[own].sum():
                found.append((float(ndtri(middles[tallest])), float(area / height[tallest])))
        return found

    def _centres(self, time: float) -> list[_Centre]:
        """One for each group: the extremum of its polynomial, or else where its offsets vanish."""
        found = []
        for group in self._groups:
            vanishing = _Centre(*self._where_vanishing(time, group))
            found.append(self._extremum(time, group, vanishing) or vanishing)
        return found

    def _extremum(self, time: float, group: list[int], start: _Centre) -> _Centre | None:
        if self._at_origin.polynomial(group) is None or len(start.gradients) < _FEWEST_DIRECTIONS:
            return None
        found = extremum(lambda normals: np.asarray(self._offsets(time, normals).polynomial(group)), *start)
        if not found or len(found[1]) < _FEWEST_DIRECTIONS:
            return None
        there, before = self._in_spreads(self._heights(time, np.column_stack([found[0], start.place])))
        return _Centre(*found) if there >= before else None

    def _offsets(self, time: float, normals: Array) -> Offsets:
        arguments = self._law.at(self._function.inputs, self._scores(time, normals))
        return Offsets(self._function, arguments, self._law.problem.parameters)

    def _peaks_at(self, time: float, candidates: list[_Centre]) -> list[_Peak]:
        peaks = list[_Peak]()
        for centre, gradients in candidates:
            height = self._heights(time, centre[:, None])
            if self._in_spreads(self._weighted(height))[0] < _TALL or any(
                peak.holds(centre) for peak in peaks
            ):
                continue
            # What is tall only by the driver's weight is the method's own business, unless it is narrow.
            widest = _DISTANCES[-1] if self._in_spreads(height)[0] >= _TALL else 1.0
            widths = self._half_widths(time, centre, gradients, height, widest)
            offsets = (gradients / widths[:, None])[widths < math.inf]
            if len(offsets) >= _FEWEST_DIRECTIONS:
                peaks.append(_Peak(centre, offsets))
        return peaks

    def _where_vanishing(self, time: float, group: list[int]) -> tuple[Array, Array]:
        """The nearest place where the offsets' mean square is least, and their unit gradients there."""
        count = len(self._root)
        place, nudges = np.zeros(count), _NUDGE * np.eye(count, count + 1)
        for _ in range(_MOST_STEPS):
            values = self._offsets(time, place[:, None] + nudges).values[group]
            gradients = (values[:, :-1] - values[:, -1:]) / _NUDGE
            lengths = np.linalg.norm(gradients, axis=1)
            usable = (lengths > 0) & np.isfinite(lengths)
            gradients, distances = (
                gradients[usable] / lengths[usable, None],
                values[usable, -1] / lengths[usable],
            )
            step = np.linalg.lstsq(gradients, distances, rcond=_NUDGE)[0]
            place = place - step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if np.abs(step).max() < _CONVERGED:
                break
        return place, gradients

    def _half_widths(
        self, time: float, centre: Array, gradients: Array, height: Array, widest: float
    ) -> Array:
        """How far each offset may go from the centre, the others being held, before the height is halved.

        It is infinite if the height is greater than that at the `widest` distance.
        """
        directions = np.linalg.pinv(gradients, _NUDGE)
        directions /= np.einsum("kn,nk->k", gradients, directions)

        def is_halved(moves: Array) -> Array:
            """On either side."""
            heights = self._heights(time, centre[:, None] + np.hstack([moves, -moves]))
            is_low = self._in_spreads(heights) < self._in_spreads(height) / 2
            return np.asarray(is_low.reshape(2, -1).any(axis=0))

        widths, distances = np.full(len(gradients), math.inf), np.fmin(_DISTANCES, widest)
        for k in np.flatnonzero(is_halved(widest * directions)):
            widths[k] = distances[is_halved(np.outer(directions[:, k], distances)).argmax()]
        return widths
