"""The values that u can take far from the start, before it is solved for. solve/fronts.py needs their range.

They are the terminal value and the events' values; and what obstacles, a rebate, a flux and the driver make
of those. By the comparison principle, u stays below the solution of dy/ds = sup f(t, x, y, 0) from the
greatest of its data, and likewise above that from the least. These are estimates rather than bounds: each is
taken over part of the space, and a system's components are raised and lowered one at a time.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from symbsde.interface.functions import Array, Entries
from symbsde.interface.intervals import Interval
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.solve.coordinates import MOST_LOGARITHM
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.walls import Walls

# The distances, in standard deviations, at which the terminal value is read.
_RADII_IN_FEW_STATES = np.geomspace(0.25, 1e9, 200)
_RADII_IN_MANY_STATES = np.geomspace(2.0, 1e6, 20)
_STRIDE_IN_FEW_STATES = 4  # all but the terminal value and the events' values is read at every fourth radius
_NOISELESS_UNIT = 1e-3  # of the start, or of 1: it stands for the deviation of a state without noise
# The solution of dy/ds = source(y) is followed up a ladder. Its rungs lie these multiples of y's size, or of
# 1, from where y starts; and then at these shares of the first rung that y does not reach.
_COARSE_RUNGS = 4.0 ** np.arange(-15, 16)
_FINE_RUNGS = np.arange(1, 17) / 16
_SIDES = np.array([-1.0, 1.0])[:, None, None, None]  # downwards and upwards
_STANDS_OUT = 10.0  # a source is much stronger than at the start if it is this many times as strong
_NO_FURTHER = 1e-3  # of the range of the data: values that pass it by less add nothing
_TINY = 1e-300  # keeps a norm of 0 out of a denominator


def _diagonal(noise: Array) -> Array:
    """Return the mean of the standardised states, given that their sum is one standard deviation up."""
    rows = noise / (np.linalg.norm(noise, axis=1, keepdims=True) + _TINY)
    return np.asarray(rows @ rows.sum(axis=0) / (np.linalg.norm(rows.sum(axis=0)) + _TINY))


class Surroundings:
    """Places around X's centre at T, by their distance in standard deviations."""

    def __init__(self, dynamics: Dynamics, deviation: Array | None) -> None:
        """`deviation` is X's at T. If it is None, the noise is taken to stay as it is at the start."""
        self.problem = problem = dynamics.problem
        self._coordinates = coordinates = dynamics.coordinates
        self._centre = dynamics.start if problem.structure.coupled else dynamics.centre_at_maturity
        # The terminal value there, by component.
        self.central_value = np.atleast_1d(
            problem.at_maturity(problem.confine(coordinates.declared(self._centre)))
        ).astype(float)
        self.dw_dx = coordinates.derivatives(problem.x0)[0]
        at_start = np.float64(problem.T / 2), problem.x0, self.declared(self.central_value)
        self.noise = np.nan_to_num(
            problem.functions.diffusion(*at_start) * self.dw_dx[:, None], posinf=0, neginf=0
        )
        if_constant = np.sqrt(problem.T * np.square(self.noise).sum(axis=1))
        self.deviation = if_constant if deviation is None else deviation
        noiseless = _NOISELESS_UNIT * np.where(
            coordinates.is_log, 1.0, np.abs(problem.x0) + (problem.x0 == 0)
        )
        self.unit = np.where(self.deviation > 0, self.deviation, noiseless)
        self.radii = _RADII_IN_MANY_STATES if problem.d > MAX_GRID_DIMENSION else _RADII_IN_FEW_STATES

    def declared(self, y: Any) -> Any:
        """Return values by component as the model's functions take them: a single Y has no such axis."""
        return y if self.problem.model.components else y[0]

    def _along(self, rays: Array, radii: Array) -> Array:
        """Return the states at these radii, backwards and then forwards along each of the `rays`."""
        offsets = (self.unit[:, None] * np.hstack([-rays, rays]))[:, None] * radii[:, None]
        most = np.where(self._coordinates.is_log, MOST_LOGARITHM, np.inf)[:, None, None]
        w = self._centre[:, None, None] + offsets.clip(-most, most)
        return self.problem.confine(self._coordinates.declared(w))

    def points(self, radii: Array) -> Array:
        """Return points both ways along each axis and the diagonal, as (state, radius, ray)."""
        d = self.problem.d
        return self._along(np.column_stack([np.eye(d), _diagonal(self.noise)]) if d > 1 else np.eye(1), radii)

    def boxes(self, radii: Array) -> list[Interval]:
        """Return a box for each radius, which holds the start too: by state, an Interval of (radius, 1)."""
        corners = self._along(np.ones((self.problem.d, 1)), radii)
        return [
            Interval(np.minimum(ends[:, :1], start), np.maximum(ends[:, 1:], start))
            for ends, start in zip(corners, self.problem.x0, strict=True)
        ]


class FarValues:
    """The values of u, by their distance from X's centre.

    Arrays of values are (component, radius, place). Those at a radius count for all greater radii too.
    """

    def __init__(self, around: Surroundings) -> None:
        self._around, self._problem = around, around.problem
        self._in_few_states = around.problem.d <= MAX_GRID_DIMENSION
        self._stride = _STRIDE_IN_FEW_STATES if self._in_few_states else 1
        self._times = Interval(np.float64(0.0), np.float64(around.problem.T))

    @functools.cached_property
    def given(self) -> Array:
        """The terminal value, and each event's value on its first and last dates, on the rays."""
        problem, around = self._problem, self._around
        x, events = around.points(around.radii), problem.feature(Events)
        terminal = problem.at_maturity(x)
        given = [
            terminal,
            *(effect.value(t, x, terminal) for t, effect in (events.some(2) if events else ())),
        ]
        values = np.concatenate([np.broadcast_to(one, (problem.model.n, *x.shape[1:])) for one in given], -1)
        return np.where(np.isfinite(values), values, around.central_value[:, None, None])

    def wider(self) -> Iterator[Array]:
        """Yield `given` with what the features and the driver add to it, unless they add nothing.

        The addition is first bounded on boxes, and then read on the rays. A box misses nothing that is narrow
        or off the rays, but interval arithmetic may overestimate without limit. In many states the corners of
        a box also lie far beyond its radius, so only the rays are used.
        """
        around, given = self._around, self.given
        used = slice(self._stride - 1, None, self._stride)
        radii = around.radii[used]
        low = np.minimum.accumulate(given.min(axis=2), axis=1)[:, used, None]
        high = np.maximum.accumulate(given.max(axis=2), axis=1)[:, used, None]
        slack = _NO_FURTHER * (high - low)
        for places in (around.boxes, around.points) if self._in_few_states else (around.points,):
            least, greatest = self._range_at(places(radii), low, high)
            if (least >= low - slack).all() and (greatest <= high + slack).all():
                return
            yield np.concatenate([given, self._one_at_a_time(least, greatest)], axis=2)

    def _one_at_a_time(self, least: Array, greatest: Array) -> Array:
        """Put each component at its extremes in turn, with the others as at the centre, on all the radii."""
        is_moved = np.eye(len(least), dtype=bool)[:, None]
        central = self._around.central_value[:, None, None]
        ends = [
            np.where(is_moved, extreme[..., None], central)
            for extreme in (least.min(axis=2), greatest.max(axis=2))
        ]
        return np.repeat(np.concatenate(ends, axis=2), self._stride, axis=1)

    def _range_at(self, x: Any, low: Array, high: Array) -> tuple[Array, Array]:
        """Return u's least and greatest values at the points or on the boxes x.

        `low` and `high` are the range of the data within each radius.
        """
        shape = np.shape(Interval.of(x[0]).low)
        ends = np.array([low, high]) + np.zeros(shape)  # (side, component, radius, place)
        for entries in self._prescribed(x, self._around.declared(list(map(Interval, low, high)))):
            for index, value in entries.items():
                bound, k = Interval.of(value), sum(index)  # the index is (k,), or () for a single Y
                ends[0, k] = np.fmin(ends[0, k], np.where(np.isfinite(bound.low), bound.low, np.nan))
                ends[1, k] = np.fmax(ends[1, k], np.where(np.isfinite(bound.high), bound.high, np.nan))
        self._add_sources([_with_a_last_axis(state) for state in x], ends)  # that axis is for the rungs
        return ends[0], ends[1]

    def _add_sources(self, x: list[Any], ends: Array) -> None:
        """Move the `ends` outwards, in place, as far as the walls' fluxes and the driver can take them."""
        problem, sources = self._problem, list(self._fluxes(x))
        # A driver that is the same everywhere moves far values as it does those at the start.
        if problem.structure.driver_uses_x or problem.features:
            z = np.zeros(problem.model.controls)
            sources.append(lambda y: problem.functions.driver.entries(self._times, x, y, z))
        # In a system a later component may feed an earlier one, so one that has not moved gets a second turn.
        unmoved = list(range(problem.model.n))
        for _ in range(min(problem.model.n, 2)):
            for k in list(unmoved):
                before = ends[:, k].copy()
                for source in sources:
                    ends[:, k] = self._climbed(source, ends, k)
                if (ends[:, k] != before).any():
                    unmoved.remove(k)

    def _prescribed(self, x: Any, y: Any) -> Iterator[Entries]:
        """Yield the terminal value, and bounds over all times on obstacles, a rebate and events' values."""
        problem = self._problem
        yield problem.functions.terminal.entries(np.float64(problem.T), x)
        for feature in problem.features:
            for source in feature.prescribed:
                entries = source.value.entries(self._times, x, y)
                if isinstance(feature, Barriers):  # a rebate counts at the places that touch a barrier
                    box = [Interval.of(state) for state in x]
                    touches = feature.stops([b.low for b in box]) | feature.stops([b.high for b in box])
                    entries = {index: np.where(touches, value, np.nan) for index, value in entries.items()}
                yield entries
        if events := problem.feature(Events):
            yield from (effect.value.entries(self._times, x, y) for _, effect in events.some(1))

    def _fluxes(self, x: list[Any]) -> Iterator[Callable[[Any], Entries]]:
        """Yield each wall's flux as a source per unit of time, at the places that touch the wall.

        There, X's local time up to T is about its standard deviation.
        """
        problem, around = self._problem, self._around
        if not (walls := problem.feature(Walls)):
            return
        for levels in (walls.low, walls.high):
            for i in np.flatnonzero(np.isfinite(levels)).tolist():
                state = Interval.of(x[i])
                touches = (state.low <= levels[i]) & (levels[i] <= state.high)
                pace = touches * around.deviation[i] / around.dw_dx[i] / problem.T

                def flux(y: Any, i: int = i, level: float = levels[i], pace: Array = pace) -> Entries:
                    entries = walls.flux.entries(self._times, [*x[:i], level, *x[i + 1 :]], y)
                    return {index[:-1]: value * pace for index, value in entries.items() if index[-1] == i}

                yield flux

    def _climbed(self, source: Callable[[Any], Entries], ends: Array, k: int) -> Array:
        """Return how far dy/ds = source(y) takes component k within T, as (side, radius, place).

        The time to reach a value is the integral of dy / source, so no stiff equation is stepped.
        """
        T, start = self._problem.T, ends[:, k, ..., None]
        y: list[Any] = list(map(Interval, *ends[..., None]))
        index = (k,) if self._problem.model.components else ()

        def first_missed(rungs: Array) -> tuple[Array, Array]:
            """Return the first rung that y does not reach within T, or the last; and y's speed on each."""
            y[k] = start + _SIDES * rungs
            rate = Interval.of(source(self._around.declared(y)).get(index, 0.0))
            speeds = np.where(_SIDES > 0, rate.high, -rate.low) + np.zeros(rungs.shape)
            times = np.where(speeds > 0, np.diff(rungs, prepend=0.0) / speeds, np.inf).cumsum(axis=-1)
            count = (times[..., :-1] <= T).sum(axis=-1, keepdims=True)
            return np.take_along_axis(rungs, count, -1), speeds

        # A small value has rungs of its own size too, so that it steps over no zero of the source near 0.
        sizes = np.where(start == 0, 1.0, np.abs(start)), np.maximum(np.abs(start), 1.0)
        rungs = np.sort(np.concatenate([size * _COARSE_RUNGS for size in sizes], axis=-1), axis=-1)
        gain, speeds = first_missed(rungs)
        first_speed = np.nan_to_num(speeds[..., :1], posinf=0.0, neginf=0.0)
        # y comes to rest if it starts to move, and the source turns against it on the way.
        rests = ((speeds <= 0) & (rungs <= gain)).any(axis=-1, keepdims=True) & (first_speed > 0)
        if rests.any():
            gain = first_missed(gain * _FINE_RUNGS)[0]
        # A value that finds no rest would in truth be held back by diffusion. It gains only what its first
        # speed gives it, and only where the source is much stronger than at the start. One that acts
        # there too leaves u uneven on every level, so that nothing is hidden.
        stands_out = first_speed > _STANDS_OUT * np.abs(first_speed[:, 0]).max()
        gain = np.where(rests, gain, np.where(stands_out, np.minimum(gain, T * first_speed), 0.0))
        return np.asarray(start + _SIDES * gain)[..., 0]


def _with_a_last_axis(state: Any) -> Any:
    return (
        Interval(state.low[..., None], state.high[..., None])
        if isinstance(state, Interval)
        else state[..., None]
    )
