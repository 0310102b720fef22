"""Where one kind of jump takes X from near the start, and which of its marks matter.

A *mark* is a jump's random size, a *landing* is the state just after the jump, and a *move* is the change of
the offset (see coordinate.py). A mark's *importance* is its probability times the size of the data, and of
the integrands, where it lands. Marks are cut off and binned by importance, since a rare jump may lead to a
large payment.

There are two quadrature rules in the mark. The *fine* one has the panels on which solve/marks.py has resolved
the density. A level's *coarse* one has two Gauss points in each of some bins, which shrink with the cells.
"""

import functools
import math

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.assembled.data import by_component, magnitude
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind
from symbsde.solve.marks import Rule, two_points
from symbsde.solve.narrow.features import features_in_the_mark
from symbsde.solve.problem import Problem

# The jump is tried from these offsets, in units of Coordinate.size, since it may not move the start itself.
_PROBES = (0.0, -0.3, 0.3)
_RESET = 0.4  # a jump that shrinks the distance between the probes to less than this share resets the state
DROPPED = 1e-14  # the share of the importance that is cut from each tail of the marks

# A mean is taken not to exist if very rare marks hold more than a tiny share of it.
_VERY_RARE = 1e-50  # a probability
_MOST_IN_RARE_MARKS = 1e-9  # that share
_NEGLIGIBLE_MEAN = 1e-20  # no tolerance asks for less, so it is added to a mean before that divides

# Two Gauss points err as a bin's importance times its length to the fourth power. For a given number of bins,
# the sum of those errors is least if the bins are even in the fifth root of the importance's density.
_IMPORTANCE_POWER = 0.2
_LENGTH_WEIGHT = 0.02  # plain length counts a little too, so that unimportant marks still get some bins
_MANY_SCALES = 8.0  # a move that is longer than this many scales counts only as its logarithm

# At resolution r, a unit of that measure has _BINS * r^power bins.
_BINS = 0.8
_POWER_IF_SMOOTH = 0.75  # the error of fourth order in the bins then falls as r^-3, faster than the mesh's
_POWER_IF_KINKED = 1.0  # a kink inside a bin costs its length squared, so this keeps the second order
_POWER_FOR_FIVE_POINTS = 1.25  # and this makes it r^-5
_BINS_FOR_FIVE_POINTS = 0.4  # so that their fourth level has as many bins as that of three points

# About a narrow feature in the mark, the edges of the bins are the sinh of even numbers, times its width.
_FEATURE_REACH = 5.0  # the greatest of those numbers; its sinh is 74 widths
_FEATURE_BINS = 4  # times r: the number of those edges, so that their error falls as r^-4
_FEATURE_PANELS = 41  # of the fine rule there: six Gauss points on each integrate a peak to rounding

_BUMP_ROOM = 1e-3  # relative: how far the bump of a parameter, for a sensitivity, may move the marks' support
_DEVIATION_QUANTILES = (0.16, 0.84)  # a normal law has these one standard deviation from its mean
_QUANTILES = 32  # of a move, between which its density is averaged
_GOLDEN = (math.sqrt(5) - 1) / 2  # the fractional parts of its multiples are spread most evenly


class Landings:
    """One kind of jump, tried from the start and from a probe on each side of it.

    rule           the fine rule, on the marks that matter
    moves          the change of the offsets under each of those marks, as (axis, probe, mark)
    usual          the state to which the median mark takes the start
    resets         the axes on which the landing hardly depends on where X was
    reaches_edge   by axis, whether a jump can take a log-normal state to its 0
    neglected      the share of rate * |u| that the rule leaves out
    """

    def __init__(self, problem: Problem, kind: JumpKind, coordinates: list[Coordinate]) -> None:
        self.kind, self._coordinates, marks, t = kind, coordinates, kind.marks, np.float64(problem.T / 2)
        x = np.array([c.state(c.size * np.array(_PROBES)) for c in coordinates])
        x = problem.confine(np.clip(x.T, problem.low, problem.high).T)[..., None]
        fine = marks.rule_on(marks.left, marks.right) if marks else Rule(np.zeros((1, 1)), np.ones((1, 1)))
        after = np.array(np.broadcast_arrays(*kind.landing(t, x, fine.marks.ravel())))  # (axis, probe, mark)
        after = np.clip(after.T, problem.low, problem.high).T
        importance = _importance(problem, kind, x, after, fine).reshape(fine.marks.shape)

        # Drop the panels in each tail that hold almost none of the importance.
        panels = importance.sum(axis=1)
        kept = (np.cumsum(panels) > DROPPED) & (np.cumsum(panels[::-1])[::-1] > DROPPED)
        self._panels = (marks.left[kept], marks.right[kept]) if marks else None
        self.rule = Rule(fine.marks[kept].ravel(), fine.weights[kept].ravel())
        self._importance = importance[kept].ravel()
        after = after[..., np.repeat(kept, fine.marks.shape[1])]

        self.reaches_edge = [
            c.low is not None and bool((after[i] <= c.low).any()) for i, c in enumerate(coordinates)
        ]
        median = np.searchsorted(np.cumsum(self.rule.weights), 0.5)
        self.usual = problem.confine(after[:, 0, median])
        places = [c.offset(own[:, median]) for c, own in zip(coordinates, after, strict=True)]
        self.resets = [
            i for i, w in enumerate(places) if np.ptp(w) < _RESET * np.ptp(coordinates[i].offset(x[i]))
        ]
        self.moves = np.array([self._moves(i, x[i], after[i]) for i in range(problem.d)])

        # For `reach`: the moves in order, with their weights cumulated from below (1) and from above (-1).
        order = np.argsort(self.moves, axis=-1, kind="stable")
        self._sorted_moves = np.take_along_axis(self.moves, order, -1)
        self._cumulated = {
            (by_importance, side): np.cumsum(weights[order[..., ::side]], axis=-1)
            for by_importance, weights in ((True, self._importance), (False, self.rule.weights))
            for side in (1, -1)
        }
        self._features = features_in_the_mark(problem, kind) if marks else []
        self.neglected = 2 * DROPPED + abs(marks.mass - 1) if marks else 0.0

    def _moves(self, i: int, before: Array, after: Array) -> Array:
        """Return the changes of the offset. A log-normal state's 0 has its own node, and needs no room."""
        c = self._coordinates[i]
        moves = c.offset(after) - c.offset(before)
        return np.where(np.isfinite(moves), moves, 0.0).clip(-c.farthest, c.farthest)

    @functools.cached_property
    def peak_width(self) -> float:
        """Of a shift: the deviation of the normal law whose density is as high as the move's gets."""
        (i,), shares = self.kind.code.moved, np.linspace(0.0, 1.0, _QUANTILES + 1)
        quantiles = np.interp(shares, self._cumulated[False, 1][i, 0], self._sorted_moves[i, 0])
        return float(np.diff(quantiles).min()) * _QUANTILES / math.sqrt(math.tau)

    def reach(self, share: float, by_importance: bool = True) -> Array:
        """Return by (axis, side) the moves beyond which lies this share of the importance.

        Unless `by_importance` is set, it is a share of the probability. The farthest of the probes counts.
        """
        found = []
        for side in (1, -1):
            moves = self._sorted_moves[..., ::side]
            within = (self._cumulated[by_importance, side] < share).sum(axis=-1).clip(0, moves.shape[-1] - 1)
            ends = np.take_along_axis(moves, within[..., None], -1)
            found.append(side * (side * ends).min(axis=(1, 2)).clip(None, 0.0))
        return np.array(found).T

    def moments(self, share: float) -> tuple[Array, Array]:
        """Return by axis the mean and the mean square of a move from the start.

        Moves are clipped where this share of the probability is left in each tail, so that both are finite.
        """
        moves = np.clip(self.moves[:, 0].T, *self.reach(share, False).T).T
        return moves @ self.rule.weights, moves**2 @ self.rule.weights

    def pieces(self, edges: Array, kind: JumpKind) -> tuple[Rule, Array]:
        """Return a fine rule whose panels also end at these edges, and the bin of each of its marks.

        `kind` is this one, or that of a problem whose parameters differ a little.
        """
        assert self._panels and kind.marks
        low, high = self._panels[0][0], self._panels[1][-1]
        spare = 0.0 if kind is self.kind else _BUMP_ROOM * (high - low + abs(low) + abs(high))
        cuts = np.union1d(
            [*kind.marks.left, *kind.marks.right, *self._around_features(_FEATURE_PANELS)], edges
        )
        cuts = np.union1d(cuts[(low - spare < cuts) & (cuts < high + spare)], [low, high])
        fine = kind.marks.rule_on(cuts[:-1], cuts[1:])
        bins = np.repeat(np.searchsorted(edges, cuts[:-1], "right"), fine.marks.shape[1])
        return Rule(fine.marks.ravel(), fine.weights.ravel()), bins

    def _measure(self, scales: Array) -> Array:
        """Return the measure in which bins are even, cumulated over the marks of the fine rule.

        The length from one mark to the next is the greatest change of a move, in scales, or of the mark
        itself, in its standard deviations.
        """
        marks, weights = self.rule
        deviations = np.interp(_DEVIATION_QUANTILES, np.cumsum(weights), marks)
        places = np.vstack(
            [
                (self.moves / scales[:, None, None]).reshape(-1, len(marks)),
                (marks - deviations.mean()) * 2 / np.ptp(deviations),
            ]
        )
        lengths = _MANY_SCALES * np.abs(np.gradient(np.arcsinh(places / _MANY_SCALES), axis=1)).max(axis=0)
        return np.cumsum(
            lengths ** (1 - _IMPORTANCE_POWER) * self._importance**_IMPORTANCE_POWER
            + _LENGTH_WEIGHT * lengths
        )

    def count(self, scales: Array, resolution: int, order: int) -> int:
        """Return the approximate number of marks in the coarse rule of a level whose plan has this order."""
        bins = _BINS * resolution ** (_POWER_IF_KINKED if self.kind.code.bends else _POWER_IF_SMOOTH)
        if order == 4:
            bins = _BINS_FOR_FIVE_POINTS * resolution**_POWER_FOR_FIVE_POINTS
        return 2 * math.ceil(bins * self._measure(scales)[-1]) if self._panels else 1

    def edges(self, scales: Array, bins: int) -> Array:
        """Return the inner edges of so many bins, which are even in `_measure`.

        Each number of bins has its own shift, because levels that shared an edge beside a kink or a step
        would err alike there, and their differences would not show it.
        """
        measure, shift = self._measure(scales), bins * _GOLDEN % 1 - 0.5
        return np.asarray(
            np.interp((np.arange(1, bins) + shift) / bins * measure[-1], measure, self.rule.marks)
        )

    def coarse_rule(self, scales: Array, resolution: int, order: int, kind: JumpKind) -> Rule:
        """Return a level's rule: two Gauss points in each bin. Bins also end at each fixed kink or step."""
        if not kind.marks:
            return self.rule
        edges = self.edges(scales, self.count(scales, resolution, order) // 2)
        around = self._around_features(_FEATURE_BINS * resolution)
        return two_points(*self.pieces(np.unique([*edges, *kind.marks.breaks, *around]), kind))

    def _around_features(self, count: int) -> Array:
        """Return so many edges about each narrow feature in the mark."""
        graded = np.sinh(np.linspace(-_FEATURE_REACH, _FEATURE_REACH, count))
        return np.ravel([feature.place + feature.width * graded for feature in self._features])


def _importance(problem: Problem, kind: JumpKind, x: Array, after: Array, fine: Rule) -> Array:
    """Return the importance of each mark, which sums to 1; or refuse a jump under which a mean is lacking.

    The probability, the data and each integrand have an equal share of it.
    """
    weights, T = fine.weights.ravel(), np.float64(problem.T)
    values = [by_component(problem, problem.at_maturity(points), points) for points in (x, after)]
    sizes = {"the payoff": magnitude(problem, after)}
    for k, integrand in enumerate(kind.integrands(T, x, fine.marks.ravel(), values[1] - values[0])):
        sizes[f"integral {k}"] = np.abs(np.broadcast_to(integrand, after.shape[1:]))
    total, can_happen = weights.copy(), kind.code.rate(T / 2, x[..., 0]).any() or problem.structure.uses_time
    for what, size in sizes.items() if can_happen else ():
        own = np.where(weights > 0, weights * np.nan_to_num(size, posinf=np.inf).max(axis=0), 0.0)
        if (
            not own[weights < _VERY_RARE].sum()
            <= _MOST_IN_RARE_MARKS * (own.sum() + _NEGLIGIBLE_MEAN)
            < math.inf
        ):
            raise ModelError(
                f"{what} has no mean under {kind.name}, or one that rests on marks rarer than "
                f"{_VERY_RARE:g}: it grows about as fast as the density falls, or is infinite where X "
                "lands; cap it with Min or Max, or thin the tail"
            )
        total += own / (own.sum() + _NEGLIGIBLE_MEAN)
    found: Array = total / total.sum()
    return found
