"""u on the region at all times: a method's interpolant, with whatever is known exactly put in its place.

The interpolant estimates its errors, and they are judged here alone. A point that misses its accuracy is read
again from finer levels, while a budget of work lasts.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.errors import ToleranceError
from symbsde.interface.functions import Array
from symbsde.interface.structure import BESIDE_A_DATE
from symbsde.results.reader import Reader
from symbsde.solve.features.events import Effect, Events
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.interpolant import Interpolant, Reading, ReadingBudget, Refinement
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE, SAME_TIME, is_among
from symbsde.solve.values import Values

_NUDGE = 1e-6  # of a state, for a central difference
# The stated accuracies, in tolerances. A derivative converges more slowly, by an order at a free boundary.
_Y_TOLERANCES, _Z_TOLERANCES = 10.0, 100.0
# The work that finer levels may take in one call: this share of max_seconds, but no less than the second.
_SHARE_OF_MAX_SECONDS, _LEAST_WORK = 1 / 20, 1.5
_SHORTLY_BEFORE = 1 / 16  # of T, from a date: a refusal then names that date
_LOOSER = 3.0  # over the rtol that an error would just meet, since the levels of a looser solve differ


class Judged(NamedTuple):
    """The best that is known at some points, with its errors. Z is there only if it was asked for."""

    values: Values
    y_error: Array
    y_missed: Array  # whether the error is beyond the stated accuracy
    z: Array  # (noise, point), after any component
    z_error: Array
    z_missed: Array  # without the axis of the noises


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

    def budget(self) -> ReadingBudget:
        """For one call by the user."""
        work = max(_SHARE_OF_MAX_SECONDS * self.options.max_seconds, _LEAST_WORK)
        return ReadingBudget(self.options, work)

    def accurate(self, t: Array, x: Array, order: int) -> Judged:
        """Y, and Z if `order` is 1, within their stated accuracy; or a ToleranceError."""
        budget = self.budget()
        found = self.best(t, x, order, budget)
        if (found.y_missed | found.z_missed).any():
            raise ToleranceError(self._refusal(t, x, found, budget))
        return found

    def best(self, t: Array, x: Array, order: int, budget: ReadingBudget, refines_z: bool = True) -> Judged:
        """From levels as fine as each point needs, as far as the budget goes."""
        with np.errstate(all="ignore"):
            reading, going_on = self.at(t, x, order), np.arange(len(t))
            for depth in itertools.count(1):
                found = self._judged(t, x, reading)
                # No level mends the error that the solve itself was left with, or what lies beyond its nodes.
                can_improve = np.isfinite(found.values.value) & (
                    self.error < self.allowed_in_y(found.values.value)
                )
                wanted = (found.y_missed | found.z_missed & refines_z) & can_improve
                going_on = (
                    going_on[wanted.reshape(-1, len(t))[:, going_on].any(axis=0)] if len(t) else going_on
                )
                if not len(going_on):
                    break
                finer = self.at(t[going_on], x[:, going_on], order, Refinement(depth, budget))
                going_on = _improve(reading, going_on, finer)
        return found

    def exercised(self, t: Array, x: Array, budget: ReadingBudget | None = None) -> Array:
        """Whether Y rests on an obstacle. Without a `budget` of the caller's, Y must be accurate."""
        obstacles = self.problem.feature(Obstacles)
        assert obstacles

        def y_at(times: Array) -> Array:
            found = self.best(times, x, 0, budget) if budget else self.accurate(times, x, 0)
            return np.asarray(found.values.value)

        with np.errstate(all="ignore"):
            return obstacles.exercised(t, x, y_at, self.error) & ~self.problem.stops(x, t)

    def allowed_in_y(self, y: Array) -> Array:
        return np.asarray(_Y_TOLERANCES * self.options.tolerance(np.fmax(np.abs(y), self.size)))

    def _allowed_in_z(self, y: Array, z: Array) -> Array:
        """Z has the units of Y over the root of a time, so that Y gives it a size even where it vanishes."""
        root = math.sqrt(self.problem.T)
        size = np.fmax(root * np.linalg.norm(z, axis=-2), np.fmax(np.abs(y), self.size))
        return np.asarray(_Z_TOLERANCES * self.options.tolerance(size) / root)

    def _judged(self, t: Array, x: Array, reading: Reading) -> Judged:
        """An error that is NaN is not known, as on given steps, and there is no accuracy to miss."""
        y, y_error = reading.values.value, reading.errors.value
        y_missed = (y_error > self.allowed_in_y(y)) | ~np.isfinite(y)
        if not reading.values.gradient.size:
            none = np.empty((*y.shape[:-1], self.problem.m, 0))
            return Judged(reading.values, y_error, y_missed, none, none, np.zeros(y.shape, bool))
        z, z_error = self._control(t, x, reading)
        # A jump that the nodes leave unresolved may be steeper than any level shows.
        z_error = np.where(y_missed[..., None, :], np.inf, z_error)
        z_missed = ((z_error > self._allowed_in_z(y, z)[..., None, :]) | ~np.isfinite(z)).any(axis=-2)
        return Judged(reading.values, y_error, y_missed, z, z_error, np.asarray(z_missed))

    def _control(self, t: Array, x: Array, reading: Reading) -> tuple[Array, Array]:
        """Z = Du sigma, and its error. In a coupled model, sigma depends on y."""
        problem, (values, errors) = self.problem, reading
        z = problem.control(t, x, values.gradient, values.value)
        noise = np.abs(problem.functions.diffusion(t, x, values.value))
        z_error = np.einsum("...ip,ijp->...jp", errors.gradient, noise)
        if problem.structure.coupled:
            z_error += np.abs(problem.control(t, x, values.gradient, values.value + errors.value) - z)
        return z, np.where(np.isfinite(z), z_error, np.inf)

    def _refusal(self, t: Array, x: Array, found: Judged, budget: ReadingBudget) -> str:
        problem, y = self.problem, found.values.value
        name, missed, errors, allowed = "y", found.y_missed, found.y_error, self.allowed_in_y(y)
        if not missed.any():
            name, missed = "z", found.z_missed
            errors, allowed = found.z_error.max(axis=-2), self._allowed_in_z(y, found.z)
        excess = np.where(missed, np.nan_to_num(errors / allowed, nan=math.inf, posinf=math.inf), 0.0)
        worst = np.unravel_index(excess.argmax(), excess.shape)
        time, place = float(t[worst[-1]]), x[:, worst[-1]]
        count = missed.reshape(-1, len(t)).any(axis=0).sum()
        where = f"{name} at {problem.model.describe(place, time)}"
        if count > 1:
            where += f" (the worst of {count:,} points)"
        if (place < self.interpolant.region[:, 0])[list(self.options.edges)].any():
            nearest = problem.model.describe(np.maximum(place, self.interpolant.region[:, 0]))
            return (
                f"{where} is not known: u is still changing between the last nodes and the edge of the "
                f"domain; read it from {nearest} on, or start the region just above the edge"
            )
        if not math.isfinite(errors[worst]):
            return f"{where} is not a finite number; check that the model is defined and smooth there"
        stop = min(date for date in (*problem.schedule.dates, problem.T, math.inf) if date >= time)
        cause = budget.shortfall
        if not cause:
            cause = "the solve itself stopped short of its tolerance; raise max_seconds"
        elif not problem.stationary and stop - time < _SHORTLY_BEFORE * problem.T:
            date = "T" if stop == problem.T else f"the date {stop:g}"
            cause = f"{stop - time:.2g} before {date}, u is still too sharp there for the nodes, and {cause}"
        else:
            cause = f"the levels have not converged there, and {cause}"
        fixes = [cause]
        # A looser solve can refine as far as this call did, but need not reach the levels of this solve.
        looser = _LOOSER * excess[worst] * self.options.rtol
        if budget.work and 0 < looser < 1 / _Y_TOLERANCES:
            fixes.append(f"solve with rtol={10.0 ** math.ceil(math.log10(looser)):.0e}")
        if len(t) > 1 and budget.shortfall:
            fixes.append("read fewer points at a time")
        return (
            f"the error of {where} is {errors[worst]:.2g}, above the {allowed[worst]:.2g} that is allowed: "
            + ", or ".join(fixes)
        )

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """The errors pass through obstacles, rebates and events as the values do.

        So they are found by reading twice more, with the interpolant moved up and down by its own errors.
        """
        reader = Reader(self.interpolant, refinement)
        values = self._on_any_date(t, x, order, reader)
        above, below = (self._on_any_date(t, x, order, reader.moved(side)) - values for side in (1, -1))
        value_error = np.maximum(np.abs(above.value), np.abs(below.value))
        # What is not exact has at least Y0's error, which counts what no level shows, such as the far field.
        value_error = np.where(value_error > 0, np.maximum(value_error, self.error), value_error)
        gradient_error = np.maximum(np.abs(above.gradient), np.abs(below.gradient))
        return Reading(
            values, Values(np.where(np.isfinite(values.value), value_error, np.inf), gradient_error)
        )

    def _on_any_date(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        """On a date it is the value just before any events. `order` is 0 or 1 there."""
        problem, values = self.problem, self._between_dates(t, x, order, read)
        if events := problem.feature(Events):
            seen = t.copy()  # the times at which the obstacles are read
            for time in np.unique(
                t[is_among(t, problem.schedule.dates, problem.T) & (t < problem.T)]
            ).tolist():
                date = problem.schedule.date_at(time)
                if kinds := problem.schedule.kinds_at(date) - {EXERCISE}:
                    found = self._before(events.effect(kinds), date, x[:, t == time], order, read)
                    values.value[..., t == time] = found.value
                    if order:
                        values.gradient[..., t == time] = found.gradient
                    if problem.has_standing_obstacles:
                        seen[t == time] = date * (1 - BESIDE_A_DATE)
            problem.overrule(seen, x, values)
        return values

    def _before(self, effect: Effect, date: float, x: Array, order: int, read: Reader) -> Values:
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
        later = np.full(len(t), problem.schedule.just_after(date))
        y = self._between_dates(later, kept, 0, read.along_tangents(count)).value
        before = effect.value(t, points, y).reshape(*problem.model.shape, -1, count)
        own, above, below = np.split(before, [1, 1 + d], axis=-2)
        found = Values(own[..., 0, :], (above - below) / (2 * steps)) if order else Values(own[..., 0, :])
        outside = (np.abs(kept - after).reshape(d, -1, count) > 2 * steps[:, None]).any(axis=(0, 1))
        if outside.any():
            on_nodes = self._between_dates(
                t[:count][outside] - SAME_TIME * problem.T, x[:, outside], order, read
            )
            found.value[..., outside] = on_nodes.value
            if order:
                found.gradient[..., outside] = on_nodes.gradient
        return found

    def _between_dates(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        problem = self.problem
        values, final = self._interpolated(t, problem.confine(x, t), order, read), t >= problem.horizon
        if final.any():
            values.value[..., final] = problem.functions.terminal(t[final], x[:, final])
            if order:
                values.gradient[..., final] = problem.functions.terminal_dx(t[final], x[:, final])
        problem.overrule(t, x, values)
        return values

    def _interpolated(self, t: Array, x: Array, order: int, read: Reader) -> Values:
        """Between the last nodes and a log-normal state's 0, u follows its tangent if it is nearly flat.

        If it is not, nothing bounds the error, and u is NaN.
        """
        kept = np.maximum(x, self.interpolant.region[:, :1]) if self.options.edges else x
        if kept is x or (kept == x).all():
            return read(t, x, order)
        tangent = read.moved(0)(t, kept, max(order, 1))
        change = (tangent.gradient * (x - kept)).sum(axis=-2)
        terminal, T = self.problem.functions.terminal, np.float64(self.problem.T)
        hidden = np.abs(terminal(T, x) - terminal(T, kept))  # the nodes know nothing of a step further in
        doubt, values = np.fmax(np.abs(change), hidden), read(t, kept, max(order, 1))
        value, steep = values.value + change + read.side * doubt, doubt > self.allowed_in_y(tangent.value)
        value[steep] = values.gradient.swapaxes(-1, -2)[steep] = np.nan
        return Values(value, values.gradient, values.hessian) if order else Values(value)


def _improve(reading: Reading, chosen: Array, finer: Reading) -> Array:
    """Put a finer reading of the chosen points in place. It returns those that there was one for."""
    was_run = np.isfinite(finer.values.value + finer.errors.value).reshape(-1, len(chosen)).all(axis=0)
    for whole, part in zip(reading, finer, strict=True):
        for name in ("value", "gradient", "hessian"):
            if getattr(whole, name).size:
                getattr(whole, name)[..., chosen[was_run]] = getattr(part, name)[..., was_run]
    return np.asarray(chosen[was_run])
