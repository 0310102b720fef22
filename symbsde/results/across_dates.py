"""u at any time and place of the region: the interpolant, with whatever is known exactly put in its place.

The terminal value, obstacles and rebates have formulas. So has u just before an event, in terms of u just
after it. Those formulas are exact at their kinks, where interpolation is not.

Throughout, `order` is the highest derivative that is wanted, and `read` gives the interpolant's values.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.structure import BESIDE_A_DATE
from symbsde.results.reader import Reader
from symbsde.results.second_differences import second_differences
from symbsde.solve.features.events import Effect, Events
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE, SAME_TIME, is_among
from symbsde.solve.values import Values

_BUMP = 1e-6  # of a state's size, for a central difference
_SECOND_BUMP = 1e-4  # for a second difference: the fourth root of the precision
# The region's width over this is added to a state's size, so that a state at 0 is bumped too.
_SIZES_IN_A_REGION = 100


class AcrossDates(NamedTuple):
    problem: Problem
    region: Array  # (axis, side)
    has_edges: bool  # whether the region may go on below the interpolant's, to a log-normal state's 0
    allowed_in_y: Callable[[Array], Array]  # the error that a value of u may have
    with_hessian: bool = False  # whether the formulas at T and of events give the Hessian too, at order 2

    def values(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        """Return u. On an event's date that is its value just before the event.

        The Hessian on such a date, or at T, is the interpolant's unless `with_hessian` is set.
        """
        problem, values = self.problem, self._between_dates(t, x, order, read)
        events = problem.feature(Events)
        if not events:
            return values
        obstacle_times = t.copy()
        is_on_a_date = is_among(t, problem.schedule.dates, problem.T) & (t < problem.T)
        for time in np.unique(t[is_on_a_date]).tolist():
            date, chosen = problem.schedule.date_at(time), t == time
            if kinds := problem.schedule.kinds_at(date) - {EXERCISE}:
                before = self._before_events(events.effect(kinds), date, x[:, chosen], order, read)
                _put(values, chosen, before, order)
                if self.with_hessian:
                    effect, points = events.effect(kinds), x[:, chosen]
                    values.hessian[..., chosen] = self._hessian_before_events(effect, date, points, read)
                if problem.has_standing_obstacles:  # one that steps on the date still has its earlier value
                    obstacle_times[chosen] = date * (1 - BESIDE_A_DATE)
        self._overrule(obstacle_times, x, values)
        return values

    def _overrule(self, t: Array, x: Array, values: Values) -> None:
        """Put in obstacles and rebates. One that is too large to have a generated Hessian leaves it NaN."""
        problem, free = self.problem, values.value.copy()
        problem.overrule(t, x, values)
        sources = (source for feature in problem.features for source in feature.prescribed)
        if self.with_hessian and any(source.hessian is None for source in sources):
            is_prescribed = (values.value != free) | problem.stops(x, t)
            values.hessian = np.where(is_prescribed[..., None, None, :], np.nan, values.hessian)

    @property
    def _bounds(self) -> Array:
        """(side, axis): those of the region, which a periodic state cannot leave."""
        bounds = self.region.T.copy()
        bounds[:, list(self.problem.circles)] = [[-np.inf], [np.inf]]
        return bounds

    def _sizes(self, x: Array) -> Array:
        """Return the size of each state at each point, of which a bump is a share."""
        widths = np.ptp(self.region, axis=1)[:, None]
        return np.asarray(np.minimum(widths, np.abs(x) + widths / _SIZES_IN_A_REGION))

    def _hessian_of(self, formula: Callable[[Array], Array], x: Array, read: Reader) -> Array:
        hessian, error = second_differences(formula, x, _SECOND_BUMP * self._sizes(x))
        return hessian + read.side * error

    def _hessian_before_events(self, effect: Effect, date: float, x: Array, read: Reader) -> Array:
        """Return it by the events' formula, or by interpolation where they map a point out of the region."""
        problem, count, (low, high) = self.problem, x.shape[1], self._bounds
        plain, on_the_date = self._replace(with_hessian=False), np.full(count, date)
        mapped = effect.states(on_the_date, x)
        inside = np.clip(mapped.T, low, high).T

        def before(points: Array) -> Array:
            t, copies = np.full(points.shape[1], date), points.shape[1] // count
            moved = effect.states(t, points) + np.tile(inside - mapped, copies)
            later = np.full(len(t), problem.schedule.just_after(date))
            after = plain._between_dates(later, moved, 0, read.about_centres(count, 2)).value
            return np.asarray(effect.value(t, points, after))

        hessian = self._hessian_of(before, x, read)
        is_outside = (np.abs(inside - mapped) > _BUMP * self._sizes(x)).any(axis=0)
        if is_outside.any():
            earlier = on_the_date[is_outside] - SAME_TIME * problem.T
            hessian[..., is_outside] = self._between_dates(earlier, x[:, is_outside], 2, read).hessian
        return hessian

    def _before_events(self, effect: Effect, date: float, x: Array, order: int, read: Reader) -> Values:
        """Return u just before a date, by the events' formula, and its gradient by central differences.

        Where the events map a point out of the region, u is interpolated just before the date instead.
        """
        problem, (d, count), (low, high) = self.problem, x.shape, self._bounds
        bumps = _BUMP * self._sizes(x)
        # The points themselves come first, then their copies bumped up along each axis, and then down.
        directions = np.hstack([np.zeros((d, 1)), np.eye(d), -np.eye(d)]) if order else np.zeros((d, 1))
        points = (x[:, None] + directions[..., None] * bumps[:, None]).reshape(d, -1)
        t = np.full(points.shape[1], date)
        mapped = effect.states(t, points)
        inside = np.clip(mapped.T, low, high).T
        later = np.full(len(t), problem.schedule.just_after(date))
        after = self._between_dates(later, inside, 0, read.about_centres(count, 1)).value
        before = effect.value(t, points, after).reshape(*problem.model.shape, -1, count)
        unbumped, above, below = np.split(before, [1, 1 + d], axis=-2)
        found = Values(unbumped[..., 0, :])
        if order:
            found.gradient = (above - below) / (2 * bumps)
        # A bump alone may carry a point on the region's edge out of it, and that does not count.
        is_outside = (np.abs(inside - mapped).reshape(d, -1, count) > 2 * bumps[:, None]).any(axis=(0, 1))
        if is_outside.any():
            earlier = t[:count][is_outside] - SAME_TIME * problem.T
            _put(found, is_outside, self._between_dates(earlier, x[:, is_outside], order, read), order)
        return found

    def _between_dates(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        """Return u without regard to events, but with the terminal value, obstacles and rebates exact."""
        problem = self.problem
        values = self._interpolated(t, problem.confine(x, t), order, read)
        is_final = t >= problem.horizon
        if is_final.any():
            values.value[..., is_final] = problem.functions.terminal(t[is_final], x[:, is_final])
            if order:
                values.gradient[..., is_final] = problem.functions.terminal_dx(t[is_final], x[:, is_final])
            if self.with_hessian:
                terminal = functools.partial(problem.functions.terminal, np.float64(problem.T))
                values.hessian[..., is_final] = self._hessian_of(terminal, x[:, is_final], read)
        self._overrule(t, x, values)
        return values

    def _interpolated(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        """Read the interpolant, and extend it along its tangent from the last nodes to a state's edge at 0.

        The whole change along the tangent counts as error. If that is more than is allowed, u is not nearly
        flat, so nothing bounds the error, and u is NaN.
        """
        on_nodes = np.maximum(x, read.interpolant.region[:, :1]) if self.has_edges else x
        if on_nodes is x or (on_nodes == x).all():
            return read(t, x, order)
        tangent = read.moved(0)(t, on_nodes, max(order, 1))
        change = (tangent.gradient * (x - on_nodes)).sum(axis=-2)
        # The nodes know nothing of a step in the terminal value that lies nearer to the edge than they do.
        terminal, T = self.problem.functions.terminal, np.float64(self.problem.T)
        error = np.fmax(np.abs(change), np.abs(terminal(T, x) - terminal(T, on_nodes)))
        values = read(t, on_nodes, max(order, 1))
        value = values.value + change + read.side * error
        is_steep = error > self.allowed_in_y(tangent.value)
        value[is_steep] = values.gradient.swapaxes(-1, -2)[is_steep] = np.nan
        return Values(value, values.gradient, values.hessian) if order else Values(value)


def _put(values: Values, chosen: Array, new: Values, order: int) -> None:
    """Overwrite the value, and any gradient, at the chosen points."""
    values.value[..., chosen] = new.value
    if order:
        values.gradient[..., chosen] = new.gradient
