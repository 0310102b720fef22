"""Atoms of the law: single values that a state takes with a positive chance.

A flag, a counter and a capped sum have them. Where the model jumps on an atom, a node holds the mean of the
two sides, or the wrong side, alike on every level. So such a model is refused.

Atoms are sought on seeded paths, among the values to which jumps take the start, and in the formulas of the
events (flags.py). Each of the model's functions is then read on them, and just beside them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from symbsde.grid.plan.flags import Flags, flags_of
from symbsde.grid.plan.plan import Plan
from symbsde.interface.functions import Array, Function
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import SEED
from symbsde.solve.features.events import Effect, Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import JUST_AFTER

_SCALES = np.repeat([1.0, 2.0, 4.0], 256)  # factors on the paths' noise: the wider paths find rare atoms
_SHARED = 3  # so many paths on one value make an atom. An antithetic pair may share one by symmetry
_COPIES = 8  # sampled points that are tried with each value of a flag or a counter

_ROUNDS = 64  # of jumps and events, through which the start is followed
_ROUNDS_FOR_A_JUMP = 4  # more, for each jump that is expected, since a path may have more than the mean
_MOST_POINTS = 4000  # that search ends once it has so many, which bounds its work
# The quantiles of the marks that are tried. They are not round numbers, so a value that one of them hits
# exactly is one that a whole range of marks hits, as under a cap.
_MARKS = np.array([0.0013, 0.4817, 0.9987])

_BUMP = 1e-9  # of a state's size: no path comes so near a jump by chance
_JUMP = 10.0  # a change over one bump is a jump if it passes this many times the change over the next,
_ROUNDING = 1e-7  # plus this share of the value
_ANY_Y = 0.7  # a value of y that is on no likely threshold

# Some of the model's functions, as one of (t, x). It returns their entries, which broadcast with the points.
Part = Callable[[np.float64, Array], list[Any]]


class Atoms:
    """Finds the atoms of one plan's problem, and tests its functions for jumps on them."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._problem, self._quiet = plan, plan.dynamics.problem, plan.quiet_axes

    def check(self) -> None:
        """Refuse a model that jumps on an atom."""
        problem = self._problem
        for (t, part), sampled in zip(self.parts, self._sampled, strict=True) if self._quiet else ():
            x = np.hstack([sampled, self._with_flags(t, sampled), self._with_landings(sampled)])
            x = x[:, ~problem.stops(x, t)]
            for i in self._quiet:
                is_inside = (problem.low[i] < x[i]) & (x[i] < problem.high[i])
                tried = x[:, is_inside] if self._plan.samples_edges else x
                for bump in _bumps(tried[i]):
                    refuse_a_jump(problem, t, part, tried, i, bump)
        if problem.barriers and problem.feature(Jumps):
            self._check_the_rebate(self._as_part(problem.barriers.prescribed[0].value))

    def _check_the_rebate(self, rebate: Part) -> None:
        """X stays where a jump has stopped it, and so may have an atom there on any axis."""
        problem, t = self._problem, np.float64(self._problem.T / 2)
        x = self._landings[:, problem.stops(self._landings)]
        for i in range(problem.d):
            for bump in _bumps(x[i]):
                stays = problem.stops(x + np.outer(np.arange(problem.d) == i, bump))
                refuse_a_jump(problem, t, rebate, x[:, stays], i, bump[stays])

    @functools.cached_property
    def are_made_by_events(self) -> bool:
        return any(
            np.unique(self._sampled[0][i], return_counts=True)[1].max() >= _SHARED
            for i in set().union(*self._problem.structure.mapped_states).intersection(self._quiet)
        )

    @functools.cached_property
    def dated(self) -> list[tuple[np.float64, Effect]]:
        """Each event, on a few of its dates."""
        events = self._problem.feature(Events)
        return list(events.some()) if events else []

    @functools.cached_property
    def parts(self) -> list[tuple[np.float64, Part]]:
        """The functions of the model that might jump, with the times at which to test them."""
        problem, T = self._problem, np.float64(self._problem.T)
        # A value that one event gives a state may last only until the next.
        times = dict.fromkeys([T, *(date for date, _ in self.dated)])
        return [
            (T, self._as_part(problem.functions.terminal)),
            *((t, lambda t, x: list(self._at_all_times(t, x))) for t in times),
            *((date, self._as_part(*effect)) for date, effect in self.dated),
        ]

    def _as_part(self, *functions: Function) -> Part:
        model = self._problem.model
        y, z = np.full(model.shape, _ANY_Y)[()], np.ones(model.controls)
        return lambda t, x: [value for one in functions for value in one.entries(t, x, y, z).values()]

    def _at_all_times(self, t: np.float64, x: Array) -> Iterator[Any]:
        """Yield the entries of the equation, of the features, and of the jumps' maps."""
        problem, functions, jumps = self._problem, self._problem.functions, self._problem.feature(Jumps)
        yield from self._as_part(functions.drift, functions.diffusion, functions.driver)(t, x)
        for feature in problem.features:
            yield from feature.in_time(t, x)
        for kind in jumps.kinds if jumps else ():
            yield from kind.landing(t, x, kind.marks.drawn(_MARKS[1]) if kind.marks else 0.0)

    # Where X may be.

    @property
    def _has_paths(self) -> bool:
        """Whether X can be sampled before u is known."""
        model = self._problem.model
        return not (self._problem.structure.coupled or model.has_gradient or model.has_hessian)

    @functools.cached_property
    def _sampled(self) -> list[Array]:
        """For each part, states that X may have just before its time, if it has made no jump."""
        if not self._has_paths:
            return [self._scattered] * len(self.parts)
        dynamics = self._plan.dynamics
        times = np.array([t for t, _ in self.parts]) - JUST_AFTER * self._problem.T
        distinct = np.union1d(0.0, times.clip(0.0))
        paths = [
            dynamics.coordinates.declared(w)
            for w in dynamics.sample_paths(dynamics.start, distinct, 1, _SCALES)
        ]
        return [paths[k] for k in np.searchsorted(distinct, times)]

    @functools.cached_property
    def _scattered(self) -> Array:
        """A few points in the bulk of the law, none of which is on a threshold unless by chance."""
        law, box = self._plan.marginals, self._plan.box
        normals = np.random.default_rng(SEED).standard_normal((_COPIES, self._problem.d))
        positions = law.centres[:, -1].mean(axis=0) + normals * np.sqrt(law.variances.max(axis=(0, 1)))
        x = self._plan.states(law.knots[-1], positions.T)
        # A point beyond the domain is mirrored in its end, since the end itself may be on a threshold.
        return np.asarray((2 * x.clip(box[:, :1], box[:, 1:]) - x).clip(box[:, :1], box[:, 1:]))

    def _with_flags(self, t: np.float64, sampled: Array) -> Array:
        """Return copies of some sampled points, with each value that the flags may have just before t."""
        values = self._flags.before(t)
        copies = _copies(sampled, values.shape[1])
        copies[self._flags.axes] = values[:, None]
        return copies.reshape(len(sampled), -1)

    @functools.cached_property
    def _flags(self) -> Flags:
        return flags_of(self._problem, self._plan.box)

    def _with_landings(self, sampled: Array) -> Array:
        """Return copies of some sampled points, with the states of each landing that then stand still."""
        problem, x = self._problem, self._landings
        if not x.size:
            return x
        y, z = np.full(problem.model.shape, _ANY_Y)[()], np.ones(problem.model.controls)
        rests = problem.functions.drift(np.float64(problem.T / 2), x, y, z) == 0
        rests &= np.isin(range(problem.d), self._quiet)[:, None] & ~problem.stops(x)
        return np.where(rests[:, None], x[:, None], _copies(sampled, x.shape[1])).reshape(problem.d, -1)

    @functools.cached_property
    def _landings(self) -> Array:
        """The points, as (axis, point), to which jumps and events can take the start, unless paths show them.

        Along an axis with noise, the search sets out from an ordinary place instead.
        """
        problem, t, jumps = self._problem, np.float64(self._problem.T / 2), self._problem.feature(Jumps)
        if self._has_paths and not jumps:
            return np.empty((problem.d, 0))
        is_quiet, alive = np.isin(range(problem.d), self._quiet), ~problem.stops(self._scattered)
        found = new = np.where(is_quiet, problem.x0, self._scattered[:, alive.argmax()])[:, None]
        for _ in range(_ROUNDS + int(min(_ROUNDS_FOR_A_JUMP * self._plan.marginals.jumps, _MOST_POINTS))):
            new = new[:, ~problem.stops(new)]
            after = [effect.states(date, new) for date, effect in self.dated]
            for kind in jumps.kinds if jumps else ():
                for mark in kind.marks.drawn(_MARKS) if kind.marks else [0.0]:
                    after.append(np.array(kind.landing(t, new, mark)))
            both, first = np.unique(np.hstack([found, *after]), axis=1, return_index=True)
            found, new = both, both[:, (first >= found.shape[1]) & np.isfinite(both).all(axis=0)]
            if not new.size or found.shape[1] > _MOST_POINTS:
                break
        return found


def _copies(sampled: Array, count: int) -> Array:
    """Return so many copies of a few of these points, as (axis, point, copy)."""
    return np.repeat(sampled[:, :: sampled.shape[1] // _COPIES, None], count, axis=2)


def _bumps(values: Array) -> tuple[Array, Array]:
    """Return a small step up from each of these values of one state, and one down."""
    sizes = np.abs(values)
    bump = _BUMP * (sizes + (np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0))
    return bump, -bump


def refuse_a_jump(problem: Problem, t: np.float64, part: Part, x: Array, i: int, bump: Array) -> None:
    """Refuse the model if this part of it jumps within a bump of any point x, along axis i."""
    step = np.outer(np.arange(len(x)) == i, bump)
    for on, near, far in zip(*(part(t, x + k * step) for k in range(3)), strict=True):
        jumps = np.abs(near - on) > _JUMP * np.abs(far - near) + _ROUNDING * (np.abs(on) + np.abs(near))
        if jumps.any():
            name, place = problem.model.states[i], x[i, jumps.argmax()]
            raise GiveUp(
                f"the model jumps at {name} = {place:g}, where {name} may rest exactly; put the "
                "threshold well between the values that it takes, as in flag > 0.5"
            )
