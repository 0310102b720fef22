"""Draw points from the law so that they crowd on the features of one function, by multilevel splitting.

A point's scores are built up as a sum of ever smaller normal increments, one on each level. A level's *scale*
is the standard deviation of what is still to be added, so a point will end within a box a few scales wide.
Points whose boxes have a positive indicator (see indicators.py) are split, and others are thinned, with
weights that keep every mean unbiased. So a band that one sample in a billion would meet is met by hundreds of
these points, and their weights add up to its probability.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Entries, Parameters
from symbsde.interface.intervals import Interval
from symbsde.solve.budget import Budget
from symbsde.solve.unsampled.indicators import Indicators, bounds_of
from symbsde.solve.unsampled.law import PATHS, Arguments, Inputs, RoughLaw

_FIRST_SCALE = 0.6  # the paths' own scores supply the rest of the variance
_LAST_SCALE, _MOST_LEVELS = 1e-10, 120  # below that scale, rounding blurs the states
# The half widths of a point's two boxes, in scales. The wider holds its end for certain, and at first reaches
# 5.5 deviations from the centre. The narrower favours the points that are likely to end on a small spike.
_WIDE_RADIUS, _NARROW_RADIUS = 5.0, 1.5
_MANY_STATES = 12  # a sum of d states spans a box's width times sqrt(d), so some boxes are that much narrower
_PLAIN_SHARE = 0.25  # the points drawn from the law itself, as a share of those that each indicator is given

# The scale shrinks by a factor at each level. A spike in k directions keeps only that factor to the power -k
# of its points. So a level is tried again with the root of the factor if a rare indicator loses too many
# points, and the factor is squared after a level on which none loses many.
_LARGEST_FACTOR, _SMALLEST_FACTOR = 4.0, 1.1
_TOO_FEW_KEPT, _MANY_KEPT = 0.06, 0.25  # shares of an indicator's points
# An indicator's losses count only if all of these hold.
_RARE = 0.05  # its probability is below this; otherwise the plain share of the points is enough
_STANDS_OUT = 4.0  # the function's range on its boxes is this many times the median; otherwise it is low
_PLENTY = 60.0  # it has so many points; fewer would be lost by chance

# A Brownian bridge to a place r deviations out covers the same share of the way as of its variance. So a
# thorough search first approaches such places: it adds the variance in steps so short that the bridge moves
# about one deviation of a step, for r up to 5. Meanwhile the narrower boxes take several radii in turn, each
# with indicators of its own, so that the points that are nearest to the place are split.
_VARIANCE_STEP = 0.06
_APPROACH_ENDS = 0.35  # at this scale
_APPROACH_RADII = np.linspace(0.75, 4.5, 16)  # in scales
# A switch is distant if its boxes have a probability below the first of these at a scale above the second.
_DISTANT, _DISTANT_SCALE = 0.01, 0.12
_MOST_POINTS, _MOST_SCORES = 8 * PATHS, 100 * PATHS  # of a thorough search: its points, and their entries

_AN_OPERATION, _A_SCORE = 30e-9, 200e-9  # work, of a point on a level: see solve/budget.py


class ModelFunction(NamedTuple):
    """A generated function of the model, and the arguments that it depends on."""

    formulas: Callable[[Any, Any, Any, Any, Parameters], Entries]
    inputs: Inputs

    def ranges_within_reach(self, law: RoughLaw) -> Array:
        """By (entry, 1), a bound from interval arithmetic."""
        bounds = self.on_boxes(*law.within_reach(self.inputs), law.problem.parameters)[1]
        return np.nan_to_num([np.broadcast_to(each.high - each.low, 1) for each in bounds], nan=math.inf)

    def on_boxes(
        self, low: Arguments, high: Arguments, parameters: Parameters
    ) -> tuple[Indicators, list[Interval]]:
        """Its indicators on the boxes with these corners, and the bounds of its entries there."""
        indicators = Indicators(max(part.shape[-1] for part in low if part is not None))

        def boxes(one: Array | None, other: Array) -> Any:
            if one is None or one.ndim == 1:
                return None if one is None else indicators.trace(Interval(one, other))
            return list(map(boxes, one, other))

        t = indicators.trace(Interval(low.t, high.t), varies=False)
        x, y, z = map(boxes, low[1:], high[1:])
        entries = self.formulas(t, x, y, z, indicators.with_tables(parameters))
        return indicators, [bounds_of(entry) for entry in entries.values()]


class WeightedPoints(NamedTuple):
    """The points of one level, whose `weights` add up to about 1.

    `unresolved` is by (entry, point): the function's range over the wider box if any indicator is positive
    there, and otherwise 0. So it bounds the height of any feature that is too narrow for this level to meet.
    """

    scale: float
    scores: Array
    weights: Array
    unresolved: Array


class _Population(NamedTuple):
    """A level, with what decides how its points are split."""

    level: WeightedPoints
    shares: Array  # (indicator, point): the point's part of that indicator's mean
    # For each operation's indicator, on the wide boxes and then on the narrow ones:
    effective: Array  # the effective number of points that carry it, 1 / sum(shares^2)
    matters: Array  # whether it is rare, and the function varies on its boxes far more than it usually does


class Splitting:
    """The levels of one search.

    A quick search has few points and shrinks the scale at once. It reports, by `has_distant_switch` and
    `has_met_a_spike`, whether it met something that only a `thorough` one can weigh.
    """

    def __init__(
        self,
        law: RoughLaw,
        function: ModelFunction,
        random: np.random.Generator,
        budget: Budget,
        thorough: bool = False,
    ) -> None:
        self._law, self._function, self._random, self._budget = law, function, random, budget
        self._is_thorough = thorough
        self._population: _Population | None = None
        affordable = PATHS * max(_MOST_SCORES // (function.inputs.rows * PATHS), 1)
        self._count = min(affordable, _MOST_POINTS) if thorough else PATHS
        states = function.inputs.states
        self._narrow_radii = np.array(
            [_NARROW_RADIUS, _NARROW_RADIUS / states**0.5] if states > _MANY_STATES else [_NARROW_RADIUS]
        )
        self._factor, self._levels = math.sqrt(_LARGEST_FACTOR), 0
        # Whether an indicator has lost its points as fast as a spike in several directions makes it.
        self.has_met_a_spike = False
        # A lone switch that is far out makes no corner, and each method's own look at the tails finds it.
        self.has_distant_switch = self._has_one_switch = False

    @property
    def is_over(self) -> bool:
        """Whether no box is left unresolved, or the levels can go no finer."""
        if self._population is None:
            return False
        level = self._population.level
        is_resolved = not level.unresolved.any() and not self.is_approaching(level.scale)
        return is_resolved or level.scale < _LAST_SCALE or self._levels >= _MOST_LEVELS

    def is_approaching(self, scale: float) -> bool:
        """Whether its points are still on their way to distant places."""
        return self._is_thorough and scale > _APPROACH_ENDS

    def next_level(self) -> WeightedPoints:
        """With each point's remaining increment added, so that the weighted points have the law itself."""
        if self._population is None:
            scale = math.sqrt(1 - _VARIANCE_STEP) if self._is_thorough else _FIRST_SCALE
            scores = math.sqrt(1 - scale**2) * self._law.sampled_scores(
                self._function.inputs, self._count, self._random
            )
            self._population = self._with_indicators(scale, scores, np.full(self._count, 1 / self._count))
        else:
            self._population = self._split(self._population)
        level = self._population.level
        return level._replace(scores=level.scores + level.scale * self._increments())

    def _increments(self) -> Array:
        return self._law.normal_scores(self._function.inputs, self._count)

    def _split(self, parents: _Population) -> _Population:
        """The next level, by systematic resampling. Every indicator is given as many points as any other."""
        level, count = parents.level, self._count
        chances = _PLAIN_SHARE * level.weights / level.weights.sum() + parents.shares.max(axis=0)
        chances /= chances.sum()
        places = (self._random.random() + np.arange(count)) / count
        chosen = self._random.permutation(np.cumsum(chances).searchsorted(places).clip(0, count - 1))
        scores, weights = level.scores[:, chosen], level.weights[chosen] / (count * chances[chosen])

        def children_at(scale: float) -> _Population:
            moved = scores + math.sqrt(level.scale**2 - scale**2) * self._increments()
            return self._with_indicators(scale, moved, weights)

        if self.is_approaching(level.scale):
            return children_at(math.sqrt(level.scale**2 - _VARIANCE_STEP))
        # After the resampling, an indicator has at least this many points, however few carried it before.
        given = count * np.fmin(chances, parents.shares[: len(parents.effective)]).sum(axis=1)
        judged = (given > _PLENTY) & parents.matters
        while True:
            children = children_at(level.scale / self._factor)
            kept = (children.effective / given)[judged].min(initial=1.0)
            if kept >= _TOO_FEW_KEPT or self._factor < _SMALLEST_FACTOR or self._levels >= _MOST_LEVELS:
                # An indicator that no factor can keep was only an overestimate of interval arithmetic.
                if not _TOO_FEW_KEPT <= kept < _MANY_KEPT:
                    self._factor = min(self._factor**2, _LARGEST_FACTOR)
                return children
            self._factor = math.sqrt(self._factor)
            self.has_met_a_spike |= level.scale < _DISTANT_SCALE or not self._has_one_switch

    def _with_indicators(self, scale: float, scores: Array, weights: Array) -> _Population:
        """Run the function on a wide and a narrow box round each of these points."""
        law, function, count = self._law, self._function, self._count
        self._budget.reserve("a search for narrow features", 0.0, 0.0)
        narrow_radii = _APPROACH_RADII if self.is_approaching(scale) else self._narrow_radii
        radius_number = np.arange(count) % len(narrow_radii)
        radii = scale * np.append(np.full(count, _WIDE_RADIUS), narrow_radii[radius_number])
        corners = law.corners(function.inputs, np.tile(scores, 2), radii)
        indicators, bounds = function.on_boxes(*corners, law.problem.parameters)
        self._levels += 1
        self._budget.spend(count * (_AN_OPERATION * indicators.operations + _A_SCORE * len(scores)))

        of_operations, coincidences = indicators.of_operations, indicators.of_coincidences
        every_row = np.vstack([of_operations, coincidences])
        by_radius = [every_row[:, count:] * (radius_number == k) for k in range(len(narrow_radii))]
        # The operations' own indicators come first: on the wide boxes, and then on the narrow ones.
        shares = np.vstack([of_operations[:, :count], *by_radius, coincidences[:, :count]]) * weights
        shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        squares = np.square(shares[: 2 * len(of_operations)])
        effective, chances = (np.where(s, 1 / s, 0.0) for s in (squares.sum(axis=1), squares @ (1 / weights)))
        self._has_one_switch = indicators.switch_count == 1
        of_switches = chances[: len(of_operations)][indicators.are_switches]
        if scale > _DISTANT_SCALE and ((of_switches > 0) & (of_switches < _DISTANT)).any():
            self.has_distant_switch = not self._has_one_switch

        ranges = np.array([np.broadcast_to(each.high - each.low, radii.shape)[:count] for each in bounds])
        unresolved = np.where(of_operations[:, :count].any(axis=0) & ~np.isnan(ranges), ranges, 0.0)
        variation = np.nan_to_num(ranges.max(axis=0))
        order = np.argsort(variation)
        usual = variation[order[np.cumsum(weights[order]).searchsorted(weights.sum() / 2)]]  # the median
        matters = (chances < _RARE) & (shares[: 2 * len(of_operations)] @ variation > _STANDS_OUT * usual)
        return _Population(WeightedPoints(scale, scores, weights, unresolved), shares, effective, matters)
