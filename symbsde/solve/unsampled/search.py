"""Draw points from the law so that they crowd on the features of one function, by multilevel splitting.

A point's scores are built up as a sum of ever smaller normal increments. While a part of deviation `scale` is
still to be added, the point will end within a small box. Points whose boxes lie on a trail (see bends.py) are
split, and others are thinned, with weights that keep every mean unbiased. So a band that one sample in a
billion would meet is met by hundreds of these, and their weights add up to its probability.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Entries, Parameters
from symbsde.interface.intervals import Interval
from symbsde.solve.budget import Budget
from symbsde.solve.unsampled.bends import Trails, bounds_of
from symbsde.solve.unsampled.law import PATHS, Arguments, Law, Scope

_FIRST_SCALE = 0.6  # the paths' own scores supply the rest of the variance
_LAST_SCALE, _MOST_LEVELS = 1e-10, 120  # below that scale, rounding blurs the states
# The half widths of a point's two boxes, in scales. The wider holds its end for certain, and at first reaches
# 5.5 deviations from the centre. The narrower favours the points that are likely to end on a small spike.
_WIDE, _NARROW = 5.0, 1.5
_MANY_STATES = 12  # a sum of d states spans a box's width times sqrt(d), so some boxes are that much narrower
_OFF_THE_TRAILS = 0.25  # beside each trail's share of the points, that of the law itself

# The scale shrinks by a factor at each level. A spike in k directions keeps only that factor to the power -k
# of its points. So a level is tried again with the root of the factor if a rare trail loses too many points,
# and the factor is squared after one on which none loses many.
_FASTEST, _SLOWEST = 4.0, 1.1
_RARE = 0.05  # a trail's probability. On a likelier one, the law's own share of the points is enough
_STANDS_OUT = 4.0  # times the usual range over a box. Within it, a trail is an overestimate or a low feature
_PLENTY = 60.0  # points, on a trail whose losses are judged: fewer would lose them by chance
_TOO_FEW_KEPT, _MANY_KEPT = 0.06, 0.25  # shares of a trail's points

# A path to a place r deviations out covers the same share of the way as of its variance. A thorough search
# first adds the variance in steps so short that it then moves about one deviation of a step, for r up to 5.
# Meanwhile the narrower boxes take these widths in turn, each with a trail of its own, so that the points
# that are nearest to the place are split.
_VARIANCE_STEP, _APPROACH_ENDS = 0.06, 0.35  # and the scale at which those steps end
_RUNGS = np.linspace(0.75, 4.5, 16)
_DISTANT, _DISTANT_SCALE = (
    0.01,
    0.12,
)  # a switch is distant if its trail is so rare while the scale is so large
_MOST_POINTS, _MOST_SCORES = 8 * PATHS, 100 * PATHS  # of a thorough search

_AN_OPERATION, _A_SCORE = 30e-9, 200e-9  # work, of a point on a level: see solve/budget.py


class Subject(NamedTuple):
    """A function of the model."""

    formulas: Callable[[Any, Any, Any, Any, Parameters], Entries]
    scope: Scope

    def watched(
        self, low: Arguments, high: Arguments, parameters: Parameters
    ) -> tuple[Trails, list[Interval]]:
        """Its trails on these boxes, and the bounds of its entries."""
        trails = Trails(max(part.shape[-1] for part in low if part is not None))

        def boxes(one: Array | None, other: Array) -> Any:
            if one is None or one.ndim == 1:
                return None if one is None else trails.watch(Interval(one, other))
            return list(map(boxes, one, other))

        t = trails.watch(Interval(low.t, high.t), varies=False)
        x, y, z = map(boxes, low[1:], high[1:])
        entries = self.formulas(t, x, y, z, trails.with_tables(parameters))
        return trails, [bounds_of(entry) for entry in entries.values()]


class Level(NamedTuple):
    """Points, whose `weights` add up to about 1. `unresolved` is by (entry, point).

    It is the function's range over the wider box where that lies on a trail, and 0 elsewhere. So it bounds
    the height of any feature that is too narrow for this level's points to meet.
    """

    scale: float
    scores: Array
    weights: Array
    unresolved: Array


class _Population(NamedTuple):
    level: Level
    shares: Array  # (trail, point): the point's part of that trail's mean
    # By operation's trail:
    effective: Array  # the number of points that carry it
    matters: Array  # whether it is rare, and the function varies on it far more than it usually does


class Search:
    """A quick one says whether it met what only a `thorough` one can weigh."""

    def __init__(
        self, law: Law, subject: Subject, random: np.random.Generator, budget: Budget, thorough: bool = False
    ) -> None:
        self._law, self._subject, self._random, self._budget = law, subject, random, budget
        self._is_thorough = thorough
        self._population: _Population | None = None
        affordable = PATHS * max(_MOST_SCORES // (subject.scope.rows * PATHS), 1)
        self._count = min(affordable, _MOST_POINTS) if thorough else PATHS
        states = subject.scope.states
        self._narrow_radii = np.array(
            [_NARROW, _NARROW / states**0.5] if states > _MANY_STATES else [_NARROW]
        )
        self._factor, self._levels = math.sqrt(_FASTEST), 0
        self.has_slowed = False  # whether a trail has lost its points as a spike in several directions does
        # A lone switch that is far out makes no corner, and each method's own look at the tails finds it.
        self.has_distant_switch = self._has_one_switch = False

    @property
    def is_over(self) -> bool:
        if self._population is None:
            return False
        level = self._population.level
        is_resolved = not level.unresolved.any() and not self.approaches(level.scale)
        return is_resolved or level.scale < _LAST_SCALE or self._levels >= _MOST_LEVELS

    def approaches(self, scale: float) -> bool:
        """Whether its points are still on their way to distant places."""
        return self._is_thorough and scale > _APPROACH_ENDS

    def next_level(self) -> Level:
        """With each point's remaining increment added, so that the weighted points have the law itself."""
        if self._population is None:
            scale = math.sqrt(1 - _VARIANCE_STEP) if self._is_thorough else _FIRST_SCALE
            scores = math.sqrt(1 - scale**2) * self._law.sampled_scores(self._subject.scope, self._count)
            self._population = self._surveyed(scale, scores, np.full(self._count, 1 / self._count))
        else:
            self._population = self._split(self._population)
        level = self._population.level
        return level._replace(scores=level.scores + level.scale * self._increments())

    def _increments(self) -> Array:
        return self._law.normal_scores(self._subject.scope, self._count)

    def _split(self, parents: _Population) -> _Population:
        """By systematic resampling. Every trail is given as many points as any other."""
        level, count = parents.level, self._count
        chances = _OFF_THE_TRAILS * level.weights / level.weights.sum() + parents.shares.max(axis=0)
        chances /= chances.sum()
        places = (self._random.random() + np.arange(count)) / count
        chosen = self._random.permutation(np.cumsum(chances).searchsorted(places).clip(0, count - 1))
        scores, weights = level.scores[:, chosen], level.weights[chosen] / (count * chances[chosen])

        def children_at(scale: float) -> _Population:
            moved = scores + math.sqrt(level.scale**2 - scale**2) * self._increments()
            return self._surveyed(scale, moved, weights)

        if self.approaches(level.scale):
            return children_at(math.sqrt(level.scale**2 - _VARIANCE_STEP))
        # After the resampling, a trail has at least this many points, however few carried it before.
        given = count * np.fmin(chances, parents.shares[: len(parents.effective)]).sum(axis=1)
        judged = (given > _PLENTY) & parents.matters
        while True:
            children = children_at(level.scale / self._factor)
            kept = (children.effective / given)[judged].min(initial=1.0)
            if kept >= _TOO_FEW_KEPT or self._factor < _SLOWEST or self._levels >= _MOST_LEVELS:
                # A trail that no factor can keep was only an overestimate of interval arithmetic.
                if not _TOO_FEW_KEPT <= kept < _MANY_KEPT:
                    self._factor = min(self._factor**2, _FASTEST)
                return children
            self._factor = math.sqrt(self._factor)
            self.has_slowed |= level.scale < _DISTANT_SCALE or not self._has_one_switch

    def _surveyed(self, scale: float, scores: Array, weights: Array) -> _Population:
        law, subject, count = self._law, self._subject, self._count
        self._budget.reserve("a search for narrow features", 0.0, 0.0)
        rungs = _RUNGS if self.approaches(scale) else self._narrow_radii
        rung = np.arange(count) % len(rungs)
        radii = scale * np.append(np.full(count, _WIDE), rungs[rung])
        corners = law.corners(subject.scope, np.tile(scores, 2), radii)
        trails, bounds = subject.watched(*corners, law.problem.parameters)
        self._levels += 1
        self._budget.spend(count * (_AN_OPERATION * trails.operations + _A_SCORE * len(scores)))

        own, meetings = trails.of_operations, trails.of_meetings
        every = np.vstack([own, meetings])
        by_rung = [every[:, count:] * (rung == k) for k in range(len(rungs))]
        # The operations' own trails come first: on the wide boxes, and then on the narrow ones.
        shares = np.vstack([own[:, :count], *by_rung, meetings[:, :count]]) * weights
        shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        squares = np.square(shares[: 2 * len(own)])
        effective, chances = (np.where(s, 1 / s, 0.0) for s in (squares.sum(axis=1), squares @ (1 / weights)))
        self._has_one_switch = trails.has_one_switch
        of_switches = chances[: len(own)][trails.are_switches]
        if scale > _DISTANT_SCALE and ((of_switches > 0) & (of_switches < _DISTANT)).any():
            self.has_distant_switch = not trails.has_one_switch

        ranges = np.array([np.broadcast_to(each.high - each.low, radii.shape)[:count] for each in bounds])
        unresolved = np.where(own[:, :count].any(axis=0) & ~np.isnan(ranges), ranges, 0.0)
        variation = np.nan_to_num(ranges.max(axis=0))
        order = np.argsort(variation)
        usual = variation[order[np.cumsum(weights[order]).searchsorted(weights.sum() / 2)]]  # the median
        matters = (chances < _RARE) & (shares[: 2 * len(own)] @ variation > _STANDS_OUT * usual)
        return _Population(Level(scale, scores, weights, unresolved), shares, effective, matters)
