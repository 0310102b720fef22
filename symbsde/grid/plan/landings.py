"""Where one kind of jump takes X from near the start, and which of its marks matter.

A mark's *importance* is its weight times the size of the data, and of the integrands, where it lands.
"""

import math

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.data import by_component, magnitude
from symbsde.grid.plan.coordinate import Coordinate
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind
from symbsde.solve.marks import Rule, two_points
from symbsde.solve.narrow.features import features_in_the_mark
from symbsde.solve.problem import Problem

_PROBES = (0.0, -0.3, 0.3)  # from the start, in its size: a map may do nothing at the start itself
_RESET = 0.4  # a map that shrinks distances to this share of themselves, or less
DROPPED = 1e-14  # of the importance, in each tail
_IMPOSSIBLE, _NO_MEAN = 1e-50, 1e-9  # marks that weigh less than the first may not hold this share of it
_NOTHING = 1e-20  # a mean that no tolerance asks for
# Two Gauss points err as a bin's importance times its length to the fourth, so bins are best even in the
# fifth root of the importance's density. Every length gets a little, and one of many scales counts as its
# logarithm.
_ROOT, _ANYWHERE, _MANY_SCALES = 0.2, 0.02, 8.0
# Bins for a unit of that measure, times a power of the resolution r. At r^0.75 their error falls as r^-3. A
# kink in a bin costs its length squared, so then there must be r of them.
_BINS, _BINS_POWERS = 0.8, (0.75, 1.0)
# About a narrow feature in the mark, bins grow as sinh, to 75 of its widths. This many times r make their
# error fall as r^-4.
_FEATURE_REACH, _FEATURE_BINS = 5.0, 4
_FEATURE_PANELS = 41  # of the fine rule there: six Gauss points on each integrate a peak to rounding
_NUDGED = 1e-3  # of the marks: how far a sensitivity's nudge may move their support
_GOLDEN = (math.sqrt(5) - 1) / 2


class Landings:
    """`rule` has the marks that matter, and `moves` their offsets as (axis, probe, mark).

    `usual` is where the median mark takes the start, and `resets` are the axes on which that forgets it.
    """

    def __init__(self, problem: Problem, kind: JumpKind, coordinates: list[Coordinate]) -> None:
        self.kind, self._coordinates, marks, t = kind, coordinates, kind.marks, np.float64(problem.T / 2)
        x = np.array([c.state(c.size * np.array(_PROBES)) for c in coordinates])
        x = problem.confine(np.clip(x.T, problem.low, problem.high).T)[..., None]
        fine = marks.rule_on(marks.left, marks.right) if marks else Rule(np.zeros((1, 1)), np.ones((1, 1)))
        after = np.array(np.broadcast_arrays(*kind.landing(t, x, fine.marks.ravel())))
        after = np.clip(after.T, problem.low, problem.high).T
        importance = _importance(problem, kind, x, after, fine).reshape(fine.marks.shape)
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
        order = np.argsort(self.moves, axis=-1, kind="stable")
        self._sorted_moves = np.take_along_axis(self.moves, order, -1)
        self._cumulated = {
            (by_importance, side): np.cumsum(weights[order[..., ::side]], axis=-1)
            for by_importance, weights in ((True, self._importance), (False, self.rule.weights))
            for side in (1, -1)
        }
        self._features = features_in_the_mark(problem, kind) if marks else []
        self.neglected = 2 * DROPPED + abs(marks.mass - 1) if marks else 0.0  # a share of rate * |u|

    def _moves(self, i: int, before: Array, after: Array) -> Array:
        """A log-normal state's 0 is a node by itself, so a jump to it needs no room."""
        c = self._coordinates[i]
        moves = c.offset(after) - c.offset(before)
        return np.where(np.isfinite(moves), moves, 0.0).clip(-c.farthest, c.farthest)

    def reach(self, share: float, by_importance: bool = True) -> Array:
        """(axis, side): the moves beyond which lies so much of the importance, or of the weight."""
        found = []
        for side in (1, -1):
            moves = self._sorted_moves[..., ::side]
            within = (self._cumulated[by_importance, side] < share).sum(axis=-1).clip(0, moves.shape[-1] - 1)
            ends = np.take_along_axis(moves, within[..., None], -1)
            found.append(side * (side * ends).min(axis=(1, 2)).clip(None, 0.0))
        return np.array(found).T

    def moments(self, share: float) -> tuple[Array, Array]:
        """By axis, the mean move and the mean square from the start, without the tails of that weight."""
        moves = np.clip(self.moves[:, 0].T, *self.reach(share, False).T).T
        return moves @ self.rule.weights, moves**2 @ self.rule.weights

    def pieces(self, edges: Array, kind: JumpKind) -> tuple[Rule, Array]:
        """A fine rule whose panels have these edges too; and the bin of each of its marks.

        `kind` is this one, or that of a problem whose parameters differ a little.
        """
        assert self._panels and kind.marks
        low, high = self._panels[0][0], self._panels[1][-1]
        spare = _NUDGED * (high - low + abs(low) + abs(high)) * (kind is not self.kind)
        cuts = np.union1d(
            [*kind.marks.left, *kind.marks.right, *self._around_features(_FEATURE_PANELS)], edges
        )
        cuts = np.union1d(cuts[(low - spare < cuts) & (cuts < high + spare)], [low, high])
        fine = kind.marks.rule_on(cuts[:-1], cuts[1:])
        bins = np.repeat(np.searchsorted(edges, cuts[:-1], "right"), fine.marks.shape[1])
        return Rule(fine.marks.ravel(), fine.weights.ravel()), bins

    def _measure(self, scales: Array) -> Array:
        """Cumulated over the marks."""
        marks, weights = self.rule
        deviations = np.interp([0.16, 0.84], np.cumsum(weights), marks)
        places = np.vstack(
            [
                (self.moves / scales[:, None, None]).reshape(-1, len(marks)),
                (marks - deviations.mean()) * 2 / np.ptp(deviations),
            ]
        )
        lengths = _MANY_SCALES * np.abs(np.gradient(np.arcsinh(places / _MANY_SCALES), axis=1)).max(axis=0)
        return np.cumsum(lengths ** (1 - _ROOT) * self._importance**_ROOT + _ANYWHERE * lengths)

    def count(self, scales: Array, resolution: int) -> int:
        """Of the marks of a level's rule, about."""
        power = _BINS_POWERS[self.kind.code.bends]
        return 2 * math.ceil(_BINS * self._measure(scales)[-1] * resolution**power) if self._panels else 1

    def edges(self, scales: Array, bins: int) -> Array:
        """They are staggered: levels that shared one beside a kink or a step would err alike there."""
        measure, shift = self._measure(scales), bins * _GOLDEN % 1 - 0.5
        return np.asarray(
            np.interp((np.arange(1, bins) + shift) / bins * measure[-1], measure, self.rule.marks)
        )

    def coarse_rule(self, scales: Array, resolution: int, kind: JumpKind) -> Rule:
        """No bin holds a kink or a jump in the mark."""
        if not kind.marks:
            return self.rule
        edges = self.edges(scales, self.count(scales, resolution) // 2)
        around = self._around_features(_FEATURE_BINS * resolution)
        return two_points(*self.pieces(np.unique([*edges, *kind.marks.breaks, *around]), kind))

    def _around_features(self, count: int) -> Array:
        """Return so many edges about each narrow feature in the mark."""
        graded = np.sinh(np.linspace(-_FEATURE_REACH, _FEATURE_REACH, count))
        return np.ravel([feature.place + feature.width * graded for feature in self._features])


def _importance(problem: Problem, kind: JumpKind, x: Array, after: Array, fine: Rule) -> Array:
    """It sums to 1."""
    weights, T = fine.weights.ravel(), np.float64(problem.T)
    values = [by_component(problem, problem.at_maturity(points), points) for points in (x, after)]
    sizes = {"the payoff": magnitude(problem, after)}
    for k, integrand in enumerate(kind.integrands(T, x, fine.marks.ravel(), values[1] - values[0])):
        sizes[f"integral {k}"] = np.abs(np.broadcast_to(integrand, after.shape[1:]))
    total, can_happen = weights.copy(), kind.code.rate(T / 2, x[..., 0]).any() or problem.structure.uses_time
    for what, size in sizes.items() if can_happen else ():
        own = np.where(weights > 0, weights * np.nan_to_num(size, posinf=np.inf).max(axis=0), 0.0)
        if not own[weights < _IMPOSSIBLE].sum() <= _NO_MEAN * (own.sum() + _NOTHING) < math.inf:
            raise ModelError(
                f"{what} has no mean under {kind.name}, or one that rests on marks rarer than "
                f"{_IMPOSSIBLE:g}: it grows about as fast as the density falls, or is infinite where X "
                "lands; cap it with Min or Max, or thin the tail"
            )
        total += own / (own.sum() + _NOTHING)
    found: Array = total / total.sum()
    return found
