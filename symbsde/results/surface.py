"""u on the region at all times: a method's interpolant, with whatever is known exactly put in its place."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.structure import BESIDE_A_DATE
from symbsde.solve.features.events import Effect, Events
from symbsde.solve.method import Interpolant
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE, SAME_TIME, is_among
from symbsde.solve.values import Values

_NUDGE = 1e-6  # of a state, for a central difference
_AT_THE_EDGE = 10.0  # tolerances that u may still change by, on the way to an edge


class Surface(NamedTuple):
    problem: Problem
    interpolant: Interpolant
    options: Options
    size: Array  # |Y0|, with an axis for points
    error: Array  # about, near the start; likewise
    jump_means: Callable[[Array, Array], Array] | None = None

    @property
    def region(self) -> Array:
        region, edges = self.interpolant.region.copy(), list(self.options.edges)
        region[edges, 0] = self.problem.low[edges]
        return region

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        """On a date it is the value just before any events. `order` is 0 or 1 there."""
        problem, values = self.problem, self._between_dates(t, x, order, warn)
        if events := problem.feature(Events):
            seen = t.copy()  # the times at which the obstacles are read
            for time in np.unique(
                t[is_among(t, problem.schedule.dates, problem.T) & (t < problem.T)]
            ).tolist():
                date = problem.schedule.date_at(time)
                if kinds := problem.schedule.kinds_at(date) - {EXERCISE}:
                    found = self._before(events.effect(kinds), date, x[:, t == time], order, warn)
                    values.value[..., t == time] = found.value
                    if order:
                        values.gradient[..., t == time] = found.gradient
                    if problem.has_standing_obstacles:
                        seen[t == time] = date * (1 - BESIDE_A_DATE)
            problem.overrule(seen, x, values)
        return values

    def _before(self, effect: Effect, date: float, x: Array, order: int, warn: bool) -> Values:
        """By the events' own formula, which is exact at their kinks; or, if that needs u beyond the region,
        from the nodes.
        """
        problem, (d, count), (low, high) = self.problem, x.shape, self.region.T
        steps = _NUDGE * np.minimum(high - low, np.abs(x.T) + (high - low) / 100).T
        moves = np.hstack([np.zeros((d, 1)), *[np.eye(d), -np.eye(d)] * bool(order)])
        points = (x[:, None] + moves[..., None] * steps[:, None]).reshape(d, -1)
        t = np.full(points.shape[1], date)
        after = effect.states(t, points)
        kept = np.clip(after.T, low, high).T
        y = self._between_dates(np.full(len(t), problem.schedule.just_after(date)), kept, 0, warn).value
        before = effect.value(t, points, y).reshape(*problem.model.shape, -1, count)
        own, above, below = np.split(before, [1, 1 + d], axis=-2)
        found = Values(own[..., 0, :], (above - below) / (2 * steps)) if order else Values(own[..., 0, :])
        outside = (np.abs(kept - after).reshape(d, -1, count) > 2 * steps[:, None]).any(axis=(0, 1))
        if outside.any():
            on_nodes = self._between_dates(
                t[:count][outside] - SAME_TIME * problem.T, x[:, outside], order, warn
            )
            found.value[..., outside] = on_nodes.value
            if order:
                found.gradient[..., outside] = on_nodes.gradient
        return found

    def _between_dates(self, t: Array, x: Array, order: int, warn: bool) -> Values:
        problem = self.problem
        values, final = self._interpolated(t, problem.confine(x, t), order, warn), t >= problem.horizon
        if final.any():
            values.value[..., final] = problem.functions.terminal(t[final], x[:, final])
            if order:
                values.gradient[..., final] = problem.functions.terminal_dx(t[final], x[:, final])
        problem.overrule(t, x, values)
        return values

    def _interpolated(self, t: Array, x: Array, order: int, warn: bool) -> Values:
        """Between the last nodes and a log-normal state's 0, u follows its tangent, if it is nearly flat."""
        kept = np.maximum(x, self.interpolant.region[:, :1]) if self.options.edges else x
        if kept is x or (kept == x).all():
            return self.interpolant.at(t, x, order, warn)
        values = self.interpolant.at(t, kept, max(order, 1), warn)
        change = (values.gradient * (x - kept)).sum(axis=-2)
        value, scale = values.value + change, np.maximum(np.abs(values.value), self.size)
        terminal, T = self.problem.functions.terminal, np.float64(self.problem.T)
        hidden = np.abs(terminal(T, x) - terminal(T, kept))  # the nodes know nothing of a step further in
        steep = np.fmax(np.abs(change), hidden) > _AT_THE_EDGE * (
            self.options.atol + self.options.rtol * scale
        )
        if steep.any() and warn:
            warnings.warn(
                "u is still changing beside the edge of the domain, so it is NaN there; "
                "start the region further in",
                stacklevel=6,
            )
        value[steep] = values.gradient.swapaxes(-1, -2)[steep] = np.nan
        return Values(value, values.gradient, values.hessian) if order else Values(value)
