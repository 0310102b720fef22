"""A rough law of X, from which the plan takes the domain and the spacing.

Each component's equation has its own drift b and variance v, which are read where u is flat. Along each axis,
a *centre* m and a *spread* s, in offsets, follow the equations for the mean and the standard deviation of a
linear SDE whose drift has the slope k:

    dm/dt = b(m),    d(s^2)/dt = 2 k s^2 + v.

k is a difference over one spread to each side of the centre. Frequent jumps add to b and v, and an event that
moves a state maps the centre and the spread. plan.py makes room for rare jumps.
"""

import itertools
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.offsets import states_at
from symbsde.grid.assembled.terms import Terms
from symbsde.grid.plan.flags import flags_of
from symbsde.interface.functions import Array
from symbsde.solve.budget import keep_to_the_deadline
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem

_STEPS = 8  # even ones over the horizon; a few suffice, since each is exact for a linear drift
_MOST_STOPS = 48  # that are added to those times; a longer schedule is thinned, to bound the work
FREQUENT = 8.0  # jumps over the horizon: so many act as a drift and a diffusion, and few paths have none
TAIL = 1e-4  # the probability in each tail of a jump that is clipped before its moments are taken
_FIRST_SPREAD = 1e-4  # of a state's size: the least step of the difference for k, since s begins at 0
_FLAGS_WITHIN = 7.0  # spreads, beyond which X sets a flag with a chance under 1e-12
# The logarithm of a spread grows by at most this in one step. widening.py finds what that hides.
_MOST_GROWTH = 1.0
_LEAST_GROWTH = 1e-9  # stands for k h = 0, at which (exp(k h) - 1) / (k h) is 0 / 0


class Moments(NamedTuple):
    """How far X goes over the horizon. Lengths are in offsets."""

    narrowest: Array  # by axis: the least of the components' spreads, each at its widest
    spread: Array  # by axis: the greatest of them
    path: Array  # (axis, side): the lowest and the highest place of any centre
    jumps: Array  # by kind: the expected number of jumps
    frequent: Array  # by kind: whether they are counted in `path` and in the spreads
    times: Array  # at which the law was followed
    jumps_by: Array  # the expected number of jumps of all kinds, up to each of those times
    carried: Array  # (axis, component): the integral over time of the drift between jumps
    smoothed: Array  # (axis, component): the integral over time of the variance between jumps


def at_rest(problem: Problem) -> Moments:
    """Return the law of an X that does not move."""
    none, by_component = np.zeros(problem.d), np.zeros((problem.d, problem.model.n))
    times, no_jumps = np.array([0.0, problem.T]), np.zeros(0)
    path = np.zeros((problem.d, 2))
    return Moments(none, none, path, no_jumps, no_jumps > 0, times, 0 * times, by_component, by_component)


def follow(problem: Problem, coordinates: list[Coordinate], landings: list[Landings]) -> Moments:
    """Return the law, by following the centres and the spreads from time 0 to T."""
    n, d, stops = problem.model.n, problem.d, problem.schedule.stops
    events = problem.feature(Events)
    maps = {
        e.time: events.effect(e.kinds).states
        for e in problem.schedule.events.values()
        if events and events.moves(e.kinds)
    }
    times = np.union1d(
        np.linspace(0.0, problem.T, _STEPS + 1), [*stops[:: 1 + len(stops) // _MOST_STOPS], *maps]
    )
    cloud = _Cloud(problem, coordinates)
    moments = [landing.moments(TAIL) for landing in landings]
    rates = np.array(
        [landing.kind.rate(times, np.repeat(problem.x0[:, None], len(times), 1)) for landing in landings]
    )
    frequent = rates.reshape(len(landings), len(times)).mean(axis=1) * problem.T >= FREQUENT
    frequent &= np.array([not landing.resets for landing in landings], bool)  # resets do not add up
    widest, path, jumps = np.zeros((d, n)), np.zeros((d, 2)), np.zeros(len(landings))
    jumps_by, carried, smoothed = [0.0], np.zeros((d, n)), np.zeros((d, n))
    for earlier, later in itertools.pairwise(times.tolist()):
        keep_to_the_deadline()
        t, x = np.float64((earlier + later) / 2), cloud.points()
        drift, variance = cloud.coefficients(t, x)
        carried += (later - earlier) * drift[..., 0]
        smoothed += (later - earlier) * variance[..., 0]
        for k, landing in enumerate(landings):
            rate = np.nan_to_num(landing.kind.rate(t, x), posinf=0.0)
            jumps[k] += (later - earlier) * rate.max()
            if frequent[k]:
                drift, variance = (
                    own + np.multiply.outer(part, rate)
                    for own, part in zip((drift, variance), moments[k], strict=True)
                )
        jumps_by.append(jumps.sum())
        cloud.advance(later - earlier, drift, variance)
        if later in maps:
            cloud.map_to(maps[later](np.float64(later), cloud.points()))
        widest = np.maximum(widest, cloud.spread)
        path = np.array(
            [
                np.minimum(path[:, 0], cloud.centre.min(axis=1)),
                np.maximum(path[:, 1], cloud.centre.max(axis=1)),
            ]
        ).T
    if maps:
        path = _with_flags(problem, coordinates, path, widest.max(axis=1))
    return Moments(
        widest.min(axis=1),
        widest.max(axis=1),
        path,
        jumps,
        frequent,
        times,
        np.array(jumps_by),
        carried,
        smoothed,
    )


def _with_flags(problem: Problem, coordinates: list[Coordinate], path: Array, spread: Array) -> Array:
    """Widen the centres' path to every value that an event may give a flag (see grid/plan/flags.py).

    The centre alone would miss a flag that is set only on paths far from it.
    """
    box = np.array(states_at(coordinates, 0.0, list(path + np.outer(_FLAGS_WITHIN * spread, [-1, 1]))))
    flags, path = flags_of(problem, problem.confine(box)), path.copy()
    if (values := flags.range()) is not None:
        for i, ends in zip(flags.axes, values, strict=True):
            offsets = np.nan_to_num(coordinates[i].offset(ends), neginf=0.0)
            path[i] = min(path[i, 0], offsets[0]), max(path[i, 1], offsets[1])
    return path


class _Cloud:
    """Each component's centre and spread, as (axis, component), and the points at which F is read.

    The points are the centre, then one spread down each axis, and then one spread up each axis. Arrays on
    them are (axis, component, point).
    """

    def __init__(self, problem: Problem, coordinates: list[Coordinate]) -> None:
        self._problem, self._coordinates, n, d = problem, coordinates, problem.model.n, problem.d
        self.centre, self.spread = np.zeros((d, n)), np.zeros((d, n))
        self._moves = np.hstack([np.zeros((d, 1)), -np.eye(d), np.eye(d)])[:, None]
        self._least = _FIRST_SPREAD * np.array([c.size for c in coordinates])[:, None]
        self._terms = Terms(problem, n * (1 + 2 * d))
        start = problem.x0[:, None]
        self._terms.jets[:, 0] = np.nan_to_num(by_component(problem, problem.at_maturity(start), start))

    def _states(self, offsets: Array) -> Array:
        x = np.array(
            [
                c.state(w.clip(-c.farthest, c.farthest))
                for c, w in zip(self._coordinates, offsets, strict=True)
            ]
        )
        return self._problem.confine(np.clip(x.T, self._problem.low, self._problem.high).T)

    def _offsets(self, x: Array) -> Array:
        return np.array([c.offset(own) for c, own in zip(self._coordinates, x, strict=True)])

    def points(self) -> Array:
        return self._states(
            self.centre[..., None] + self._moves * np.maximum(self.spread, self._least)[..., None]
        )

    def coefficients(self, t: float, x: Array) -> tuple[Array, Array]:
        """Return the drift and the variance of the offsets at the points, where u is flat.

        By Ito's formula, the drift of a logarithm lacks half of its variance.
        """
        terms, (d, n, count) = self._terms, x.shape
        terms.states[...] = x.reshape(d, -1)
        terms.evaluate(t)
        # Each component's coefficients are taken at its own points. `half` is half the variance.
        drift, half = (
            np.einsum("kikp->ikp", part.reshape(n, d, n, count)).copy()
            for part in (terms.drift, terms.diffusion)
        )
        for i, c in enumerate(self._coordinates):
            half[i] /= c.dx_dw(x[i]) ** 2
            drift[i] = drift[i] / c.dx_dw(x[i]) - half[i] * (c.low is not None)
        return np.where(np.isfinite(drift), drift, 0.0), np.where(half < np.inf, 2 * half.clip(0.0), 0.0)

    def _slopes(self, values: Array) -> tuple[Array, Array]:
        """Return two arrays by (axis, component), from a vector field's values at the points.

        The first is the slope of the field's entry i along axis i. The second is the sum of that entry's
        absolute changes over one spread of each other axis.
        """
        d, w = len(values), self._offsets(self.points())
        rises = values[..., 1 + d :] - values[..., 1 : 1 + d]
        own = np.einsum("iki->ik", rises)
        others = np.abs(rises * (self.spread > 0).T).sum(axis=-1) - np.abs(own) * (self.spread > 0)
        return np.nan_to_num(
            own / np.einsum("iki->ik", w[..., 1 + d :] - w[..., 1 : 1 + d]), posinf=0, neginf=0
        ), others / 2

    def advance(self, h: float, drift: Array, variance: Array) -> None:
        """Take a step of length h, which is exact if the drift is linear.

        With the slope k, the drift acts for a time (exp(k h) - 1) / k, and the variance for (exp(2 k h) - 1)
        / (2 k). What the other axes feed in is taken to be fully correlated, which errs on the wide side.
        """
        slope, fed = self._slopes(drift)
        growth = np.minimum(slope * h, _MOST_GROWTH)
        growth[np.abs(growth) < _LEAST_GROWTH] = _LEAST_GROWTH
        span = h * np.expm1(growth) / growth
        noise = np.maximum(variance[..., 0], (variance[..., 0] + variance.max(axis=-1)) / 2)
        self.spread = np.sqrt(
            (self.spread * np.exp(growth) + fed * span) ** 2 + noise * span * (1 + np.exp(growth)) / 2
        )
        self.centre = self._offsets(self._states(self.centre + span * drift[..., 0]))

    def map_to(self, after: Array) -> None:
        """Apply an event, which takes the points to the states `after`."""
        w, before = self._offsets(after), self._offsets(self.points())
        w = np.where(np.isfinite(w), w, before)
        slope, fed = self._slopes(w)
        self.centre, self.spread = w[..., 0], np.abs(slope) * self.spread + fed
