"""What the terminal value pays beyond the domain, in places that the probes' rays pass by.

A spike, a polygon or the tip of a curved kink may lie between two rays. The space outside the domain is cut
into boxes of normal scores, and those on which interval arithmetic allows the greatest payment are halved,
again and again. The intervals only guide that search, since they may be far too wide. The result is a
quadrature, on the last boxes, of how far the value is from that on the nearest face of the domain.
"""

import itertools
import math
import operator
from typing import Any

import numpy as np

from symbsde.grid.fused.plan.law import Law
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import Dynamics

MOST_STATES = 3  # in more, the first boxes would be too many
_WITHIN = np.array([1 / 3, 2 / 3])  # shares of the radius, and
_BEYOND = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 5.0])  # deviations past it, at which an axis is first cut
_ROUNDS = 7  # of halving, after which a box is about a hundredth of a deviation wide
_HALVED = 32  # boxes in each round


class OffTheRays:
    """Boxes are (side, axis, box). `deviations` is the domain's radius, as (side, axis)."""

    def __init__(self, dynamics: Dynamics, law: Law, shear: Array, deviations: Array, drifted: Array) -> None:
        self._dynamics, self._law, self._shear = dynamics, law, shear
        self._ends, self._drifted = deviations * [[-1.0], [1.0]], drifted * [[-1.0], [1.0]]

    def neglected(self, known: float) -> float:
        """Return the payment's worth; or 0, if it cannot be more than what is `known` from the rays."""
        boxes = self._first_boxes()
        bounds = self._bounds(boxes)
        for _ in range(_ROUNDS):
            if bounds.sum() <= known:
                return 0.0
            order = np.argsort(-bounds)
            halves = _halved(boxes[..., order[:_HALVED]])
            boxes = np.concatenate([boxes[..., order[_HALVED:]], halves], axis=-1)
            bounds = np.append(bounds[order[_HALVED:]], self._bounds(halves))
        centres = boxes.mean(axis=0)
        on_a_face = centres.clip(*self._ends[..., None])
        changes = np.abs(self._terminal(centres) - self._terminal(on_a_face)) * self._chances(boxes)
        return float(changes[np.isfinite(changes)].sum())

    def _first_boxes(self) -> Array:
        cuts = [
            np.sort(np.concatenate([[0.0], low * _WITHIN, high * _WITHIN, low - _BEYOND, high + _BEYOND]))
            for low, high in self._ends.T
        ]
        boxes = np.array([np.meshgrid(*[own[part] for own in cuts]) for part in (np.s_[:-1], np.s_[1:])])
        boxes = boxes.reshape(2, len(cuts), -1)
        centres = boxes.mean(axis=0)
        return np.asarray(boxes[..., (centres != centres.clip(*self._ends[..., None])).any(axis=0)])

    def _chances(self, boxes: Array) -> Array:
        """Bound the chance of each box, by the density on its nearest corner and Mills' ratio."""
        low, high = self._drifted[..., None]
        nearest = np.maximum(np.maximum(boxes[0] - high, low - boxes[1]), 0.0)
        masses = np.exp(-0.5 * nearest**2) * np.minimum(boxes[1] - boxes[0], 1 / nearest)
        return np.asarray((masses / math.sqrt(2 * math.pi)).prod(axis=0))

    def _bounds(self, boxes: Array) -> Array:
        """Return the terminal value's range on each box, times the box's chance."""
        problem = self._dynamics.problem
        along = [Interval(*self._law.at_maturity(i, boxes[:, i])) for i in range(problem.d)]
        x = self._states(along)
        low, high = np.array([own.low for own in x]), np.array([own.high for own in x])
        x = list(map(Interval, self._alive(low), self._alive(high)))
        value = Interval.of(problem.functions.terminal.entries(np.float64(problem.T), x).get((), 0.0))
        return np.asarray(np.nan_to_num((value.high - value.low) * self._chances(boxes), posinf=0.0))

    def _terminal(self, scores: Array) -> Any:
        along = [self._law.at_maturity(i, own) for i, own in enumerate(scores)]
        return self._dynamics.problem.at_maturity(self._alive(np.array(self._states(along))))

    def _states(self, along: list[Any]) -> list[Any]:
        """Return the states at these places on the law's axes, which may be Intervals."""
        w = [sum(map(operator.mul, along, row)) for row in self._shear.tolist()]
        coordinates = self._dynamics.coordinates
        return [np.exp(own) + coordinates.low[i] if coordinates.is_log[i] else own for i, own in enumerate(w)]

    def _alive(self, x: Array) -> Array:
        problem = self._dynamics.problem
        return problem.confine(x.clip(problem.low[:, None], problem.high[:, None]))


def _halved(boxes: Array) -> Array:
    """Return the parts of these boxes, each of which is halved along every axis."""
    low, half = boxes[0], (boxes[1] - boxes[0]) / 2
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(low))))[..., None]
    lows = np.hstack(list(low + corners * half))
    return np.array([lows, lows + np.tile(half, len(corners))])
