"""Bounds on the model along rays from the centre of the law at T, shell by shell and over all times."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.fused.plan.law import Law
from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.interface.kernels import PointValue
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.events import Events

_MOST_DATES = 8  # each event is evaluated for at most so many groups of its dates
_THICK_BEYOND = 12.0  # standard deviations, beyond which the shells grow geometrically
# Distances from the centre, in standard deviations. A strong driver may bring data from thousands away.
RADII = np.concatenate([np.arange(0.0, _THICK_BEYOND, 0.5), _THICK_BEYOND * 1.15 ** np.arange(54)])
CORE = int(np.searchsorted(RADII, 5.0, "right"))  # the number of radii at which X is likely to be


@functools.cache
def _rays(d: int) -> Array:
    """Return unit vectors along the axes and the diagonals, as (ray, axis)."""
    diagonals = np.array(list(itertools.product((-1.0, 1.0), repeat=d))) / math.sqrt(d)
    return diagonals if d == 1 else np.concatenate([-np.eye(d), np.eye(d), diagonals])


class Probes:
    """The points on the rays, and bounds on the data between them. Arrays are (ray, radius).

    Shell k lies between radii k and k + 1, and the last is a point. `terminal` bounds u at T on each shell,
    and `source` what the driver adds to it over the horizon.
    """

    def __init__(self, dynamics: Dynamics, law: Law, shear: Array) -> None:
        self.problem = problem = dynamics.problem
        self.rays, self.times = _rays(problem.d), Interval(0.0, problem.T)
        along = np.array([law.at_maturity(i, self.rays[:, i, None] * RADII) for i in range(problem.d)])
        w = (shear @ along.reshape(problem.d, -1)).reshape(along.shape)
        self.x = x = problem.confine(dynamics.coordinates.declared(w))
        self.y = y = problem.at_maturity(x) + np.zeros(x.shape[1:])
        if not math.isfinite(y[0, 0]) and not np.isfinite(y[:, 1]).any():  # the centre alone may be a 0 / 0
            place = problem.model.describe(x[:, 0, 0])
            raise ModelError(f"terminal is {y[0, 0]} at {place}; check the parameters and domain")
        T, functions = np.float64(problem.T), problem.functions
        self.terminal = Interval(np.fmin(y, next_y := _next(y)), np.fmax(y, next_y))
        if not problem.structure.plain_terminal or _may_have_bands(problem.model.code.terminal_value):
            self.terminal = _widened(self.terminal, functions.terminal.entries(T, self._shells).get((), 0.0))
        self.source = Interval(0.0, 0.0)
        if problem.structure.driver_uses_x:
            at_rest = np.float64(0.0), np.zeros(problem.m)
            at_ends = Interval.of(functions.driver.entries(self.times, x, *at_rest)[()])
            self.source = T * _widened(
                at_ends, functions.driver.entries(self.times, self._shells, *at_rest)[()]
            )

    @functools.cached_property
    def _shells(self) -> list[Interval]:
        """The range of each state on each shell."""
        return [Interval.between(row, _next(row)) for row in self.x]

    @functools.cached_property
    def on_any_date(self) -> Interval:
        """Bound u at each probe by its terminal value, and by what events and obstacles make of that.

        It takes X to stay at the probe. A nonlinear driver may carry any of these values to the start.
        """
        problem, low, high = self.problem, self.y, self.y
        if problem.structure.linear:
            return Interval(low, high)
        events, value = problem.feature(Events), self.y
        for dates, effect in events.each() if events else ():
            # Each of a few dates stands for those around it.
            for group in np.array_split(dates, min(len(dates), _MOST_DATES))[::-1]:
                once = effect.value(group[-1], self.x, value)
                value = once + (len(group) - 1) * (effect.value(group[0], self.x, once) - once)
                value = np.where(np.isfinite(value), value, self.y)
                low, high = np.fmin(low, value), np.fmax(high, value)
        for k, obstacle in enumerate(problem.obstacles):
            bound = _widened(Interval(np.inf, -np.inf), obstacle.entries(self.times, self.x).get((), 0.0))
            if k == 0 and problem.model.code.obstacle:  # the lower one comes first
                high = np.fmax(high, bound.high)
            else:
                low = np.fmin(low, bound.low)
        return Interval(low, high)

    @property
    def size(self) -> Array:
        """A bound on the magnitude of all the data on each shell."""
        at_ends, within = np.abs(self.y), self.terminal.magnitude
        # A far shell is so thick that steady growth across it would pass for an explosion.
        steady = (RADII > _THICK_BEYOND) & (within <= _next(at_ends) * (1 + 1e-9))
        size: Array = np.where(steady, at_ends, within) + self.source.magnitude
        for feature in self.problem.features:
            size = np.fmax(size, feature.least_size(self.times, self.x))
            # A band may lie between two probes. The thick shells are left out, for the same reason as above.
            on_shells = feature.least_size(self.times, self._shells) + np.zeros(size.shape)
            size = np.fmax(size, np.where((RADII < _THICK_BEYOND) & np.isfinite(on_shells), on_shells, 0.0))
        return size

    def passed(self) -> tuple[list[Interval], Interval]:
        """Return the ranges of the states, and of u, between the centre and each shell."""
        x = [Interval.between(row[:, :1], _next(row)) for row in self.x]
        u = self.terminal
        if self.problem.features:
            u = Interval(np.fmin(u.low, self.on_any_date.low), np.fmax(u.high, self.on_any_date.high))
        # Any but a plain source is bounded too loosely to plan steps by.
        if self.problem.structure.driver_uses_x and self.problem.structure.plain_equation:
            u += Interval(np.fmin(self.source.low, 0.0), np.fmax(self.source.high, 0.0))
        low, high = np.fmin.accumulate(u.low, axis=1), np.fmax.accumulate(u.high, axis=1)
        return x, Interval(np.fmin(low, low[:, CORE - 1].min()), np.fmax(high, high[:, CORE - 1].max()))


def _may_have_bands(value: PointValue | None) -> bool:
    """Return whether a value has the two kinks that could hide something between two probes."""
    return value is not None and len(value.switch_axes) > 1


def _next(values: Array) -> Array:
    """Return the values at the next radius out. The last radius keeps its own."""
    return np.concatenate([values[:, 1:], values[:, -1:]], axis=1)


def _widened(sampled: Interval, bound: Any) -> Interval:
    """Return the sampled range, widened to an interval bound wherever that is finite.

    An infinite bound comes of a pole or of an overestimate, and says nothing either way.
    """
    bound = Interval.of(bound)
    finite = np.isfinite(bound.high - bound.low)
    low, high = np.where(finite, bound.low, np.inf), np.where(finite, bound.high, -np.inf)
    return Interval(np.fmin(sampled.low, low), np.fmax(sampled.high, high))
