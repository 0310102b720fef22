"""What the model pays beyond the domain, in places that the probes' rays pass by.

A spike, a polygon or the tip of a curved kink may lie between two rays. The space outside the domain is cut
into boxes of normal scores, and those on which interval arithmetic allows the greatest payment are halved,
again and again. The intervals only guide that search, since they may be far too wide. The result is a
quadrature, on the last boxes, of how far the payment is from that on the nearest face of the domain.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.fused.plan.law import Law
from symbsde.interface.functions import Array, Function
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem

_WITHIN = np.array([1 / 3, 2 / 3])  # shares of the radius, and
_BEYOND = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 5.0])  # deviations past it, at which an axis is first cut
_ROUNDS = 7  # of halving, after which a box is about a hundredth of a deviation wide
_HALVED = 32  # boxes in each round


class Payment(NamedTuple):
    """One of the model's functions of the states, which may be arrays or Intervals."""

    value: Callable[[Any], Any]
    on_touching: bool = False  # whether X need only touch a place to be paid, as by an obstacle


def payments_to_seek(problem: Problem, y: float) -> Iterator[Payment]:
    """Yield those that may lie between the rays. A plain function has nothing there, unless in a polygon.

    Those that use u are read at this usual value of it.
    """
    if problem.d == 1:
        return
    structure, T, times = problem.structure, np.float64(problem.T), Interval(0.0, problem.T)

    def of_x(function: Function, t: Any, factor: float = 1.0) -> Callable[[Any], Any]:
        return lambda x: function.entries(t, x, np.float64(y), np.zeros(problem.m)).get((), 0.0) * factor

    if structure.has_polygons or not structure.spikeless_terminal:
        yield Payment(of_x(problem.functions.terminal, T))
    if structure.has_polygons or not structure.plain_obstacles:
        yield from (Payment(of_x(obstacle, times), on_touching=True) for obstacle in problem.obstacles)
    if structure.driver_uses_x:
        yield Payment(of_x(problem.functions.driver, times, problem.T))
    events = problem.feature(Events)
    for dates, effect in events.each() if events else ():  # the last date stands for all
        yield Payment(of_x(effect.value, dates[-1], float(len(dates))))


class OffTheRays:
    """Boxes are (side, axis, box). `deviations` is the domain's radius, as (side, axis)."""

    def __init__(self, dynamics: Dynamics, law: Law, shear: Array, deviations: Array, drifted: Array) -> None:
        self._dynamics, self._law, self._shear = dynamics, law, shear
        self._ends, self._drifted = deviations * [[-1.0], [1.0]], drifted * [[-1.0], [1.0]]

    def neglected(self, payment: Payment, known: float) -> float:
        """Return the payment's worth; or 0, if it cannot be more than what is `known` from the rays."""
        boxes, total = self._first_boxes(), np.max if payment.on_touching else np.sum
        bounds = self._bounds(payment, boxes)
        for _ in range(_ROUNDS):
            if total(bounds) <= known:
                return 0.0
            order = np.argsort(-bounds)
            halves = _halved(boxes[..., order[:_HALVED]])
            boxes = np.concatenate([boxes[..., order[_HALVED:]], halves], axis=-1)
            bounds = np.append(bounds[order[_HALVED:]], self._bounds(payment, halves))
        return float(total(self._worth(payment, boxes, self._points(boxes.mean(axis=0)))))

    def _first_boxes(self) -> Array:
        cuts = [
            np.sort(np.concatenate([[0.0], low * _WITHIN, high * _WITHIN, low - _BEYOND, high + _BEYOND]))
            for low, high in self._ends.T
        ]
        boxes = np.array([np.meshgrid(*[own[part] for own in cuts]) for part in (np.s_[:-1], np.s_[1:])])
        boxes = boxes.reshape(2, len(cuts), -1)
        centres = boxes.mean(axis=0)
        return np.asarray(boxes[..., (centres != centres.clip(*self._ends[..., None])).any(axis=0)])

    def _chances(self, payment: Payment, boxes: Array) -> Array:
        """Bound the chance of being paid in each box, from its nearest corner and by Mills' ratio."""
        low, high = self._drifted[..., None]
        nearest = np.maximum(np.maximum(boxes[0] - high, low - boxes[1]), 0.0)
        if payment.on_touching:
            return np.asarray(np.exp(-0.5 * np.square(nearest).sum(axis=0)))
        masses = np.exp(-0.5 * nearest**2) * np.minimum(boxes[1] - boxes[0], 1 / nearest)
        return np.asarray((masses / math.sqrt(2 * math.pi)).prod(axis=0))

    def _bounds(self, payment: Payment, boxes: Array) -> Array:
        """Return a bound on what each box is worth."""
        along = [Interval(*self._law.at_maturity(i, boxes[:, i])) for i in range(boxes.shape[1])]
        x = self._states(along)
        low, high = np.array([own.low for own in x]), np.array([own.high for own in x])
        return self._worth(payment, boxes, list(map(Interval, self._alive(low), self._alive(high))))

    def _worth(self, payment: Payment, boxes: Array, x: Any) -> Array:
        """Return each box's chance, times how far the payment at its x is from that on the nearest face."""
        on_a_face = self._points(boxes.mean(axis=0).clip(*self._ends[..., None]))
        there, here = Interval.of(payment.value(x)), Interval.of(payment.value(on_a_face))
        changes = np.maximum(abs(there.high - here.high), abs(there.low - here.low))
        return np.asarray(np.nan_to_num(changes * self._chances(payment, boxes), posinf=0.0))

    def _points(self, scores: Array) -> Array:
        along = [self._law.at_maturity(i, own) for i, own in enumerate(scores)]
        return self._alive(np.array(self._states(along)))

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
