"""Atoms of the law: single values that a state takes with a positive chance.

A flag, a counter and a capped sum have them. Where the model jumps on an atom, a node holds the mean of the
two sides, or the wrong side, alike on every level. So such a model is refused. Where it jumps just beside an
atom, the levels agree on the same wrong value until their cells are as short as that gap.

Atoms are sought on seeded paths, among the values to which jumps take the start, and in the formulas of the
events (flags.py). Each of the model's functions is then read on them, and beside them (steps.py).
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from symbsde.grid.plan.flags import Flags, flags_of
from symbsde.grid.plan.plan import Plan
from symbsde.grid.plan.steps import Part, distances_to_a_jump, refusal, refuse_a_jump
from symbsde.interface.functions import Array, Function
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import SEED
from symbsde.solve.features.events import Effect, Events
from symbsde.solve.features.jumps import JumpKind, Jumps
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
# The first level's cells are at most this many times the gap from an atom to a jump. Those of the fourth,
# which gives the first estimate, are then no longer than the gap.
_GAPS_PER_CELL = 2.5
_FINEST = 200  # a first resolution beyond this is out of reach
_ANY_Y = 0.7  # a value of y that is on no likely threshold


class Atoms:
    """Finds the atoms of one plan's problem, and tests its functions for jumps on them."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._problem, self._quiet = plan, plan.dynamics.problem, plan.quiet_axes

    def check(self) -> float:
        """Refuse a model that jumps on an atom. Return the first resolution that a jump beside one needs."""
        problem, resolution = self._problem, 0.0
        if problem.barriers and problem.feature(Jumps):
            rebate = self._entries_of(problem.barriers.prescribed[0].value)
            self._check_the_rebate(Part(np.float64(problem.T / 2), rebate))
        for part, sampled in zip(self.parts, self._sampled, strict=True) if self._quiet else ():
            flags = self._with_flags(part.t, sampled)
            candidates = np.hstack([sampled, flags, self._with_landings(sampled)])
            for i in self._quiet:
                x = self._felt(part, candidates, i)
                for bump in self._bumps(x, i):
                    refuse_a_jump(problem, part, x, i, bump)
                # Landings may be dense, and each of little weight. The steps' own error terms count those.
                atoms = _on_shared_values(sampled, i)
                atoms = np.hstack([atoms, flags]) if i in self._flags.axes else atoms
                resolution = max(resolution, self._resolution_for(part, self._felt(part, atoms, i), i))
        return resolution

    def _felt(self, part: Part, x: Array, i: int) -> Array:
        """Return those of the points at which a jump of this part along axis i would be misread."""
        problem = self._problem
        chosen = ~problem.stops(x, part.t)
        if part.lasts:
            chosen &= self._drift(part.t, x)[i] == 0
        if self._plan.samples_edges:
            chosen &= (problem.low[i] < x[i]) & (x[i] < problem.high[i])
        return x[:, chosen]

    def _resolution_for(self, part: Part, x: Array, i: int) -> float:
        """Return the first resolution that parts these atoms from the jumps beside them, along axis i."""
        plan, worst = self._plan, 0.0
        for bump in self._bumps(x, i) if x.size else ():
            distances = distances_to_a_jump(part, x, i, bump, self._ends[i])
            if (has_one := np.isfinite(distances)).any():
                atoms, gaps = x[:, has_one], np.copysign(distances, bump)[has_one]
                beside = atoms + np.outer(np.arange(len(x)) == i, gaps)
                scales = np.abs(plan.in_scales(part.t, beside) - plan.in_scales(part.t, atoms))[i]
                needed = np.nan_to_num(1 / (_GAPS_PER_CELL * scales))
                if needed[k := needed.argmax()] > _FINEST:
                    raise refusal(self._problem, i, atoms[i, k], bump[has_one][k], abs(gaps[k]))
                worst = max(worst, float(needed[k]))
        return worst

    @functools.cached_property
    def _ends(self) -> Array:
        """(axis, side): the states within which X is alive."""
        return self._problem.confine(np.array([self._problem.low, self._problem.high]).T)

    def _bumps(self, x: Array, i: int) -> tuple[Array, Array]:
        """Return a small step up axis i from each of these points, and one down."""
        sizes = np.abs(x[i])
        usual = max(np.median(sizes) if sizes.size else 0.0, self._travel[i]) or 1.0
        return _BUMP * (sizes + usual), -_BUMP * (sizes + usual)

    @functools.cached_property
    def _travel(self) -> Array:
        """By axis, the range of the states at the law's centre."""
        law = self._plan.marginals
        sides = [self._plan.states(law.knots, side.T) for side in law.centres]
        return np.asarray(np.ptp(np.hstack(sides), axis=1))

    def _drift(self, t: np.float64, x: Array) -> Array:
        return self._problem.functions.drift(t, x, *self._any_solution)

    @functools.cached_property
    def _any_solution(self) -> tuple[Any, Array]:
        """Values of y and of the driver's other arguments."""
        return np.full(self._problem.model.shape, _ANY_Y)[()], np.ones(self._problem.model.controls)

    def _check_the_rebate(self, rebate: Part) -> None:
        """X stays where a jump has stopped it, and so may have an atom there on any axis."""
        problem = self._problem
        x = self._landings[:, problem.stops(self._landings)]
        for i in range(problem.d):
            for bump in self._bumps(x, i):
                stays = problem.stops(x + np.outer(np.arange(problem.d) == i, bump))
                refuse_a_jump(problem, rebate, x[:, stays], i, bump[stays])

    @functools.cached_property
    def are_made_by_events(self) -> bool:
        mapped = set().union(*self._problem.structure.mapped_states).intersection(self._quiet)
        return any(_on_shared_values(self._sampled[0], i).size for i in mapped)

    @functools.cached_property
    def dated(self) -> list[tuple[np.float64, Effect]]:
        """Each event, on a few of its dates."""
        events = self._problem.feature(Events)
        return list(events.some()) if events else []

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The functions of the model that might jump, with the times at which to test them."""
        problem, T = self._problem, np.float64(self._problem.T)
        # A value that one event gives a state may last only until the next.
        times = dict.fromkeys([T, *(date for date, _ in self.dated)])
        return [
            Part(T, self._entries_of(problem.functions.terminal)),
            *(Part(t, lambda t, x: list(self._at_all_times(t, x)), lasts=True) for t in times),
            *(Part(date, self._entries_of(*effect)) for date, effect in self.dated),
        ]

    def _entries_of(self, *functions: Function) -> Callable[[np.float64, Array], list[Any]]:
        y, z = self._any_solution
        return lambda t, x: [value for one in functions for value in one.entries(t, x, y, z).values()]

    def _at_all_times(self, t: np.float64, x: Array) -> Iterator[Any]:
        """Yield the entries of the equation, of the features, and of the jumps' maps."""
        problem, functions, jumps = self._problem, self._problem.functions, self._problem.feature(Jumps)
        yield from self._entries_of(functions.drift, functions.diffusion, functions.driver)(t, x)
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
        dynamics, moment = self._plan.dynamics, JUST_AFTER * self._problem.T
        times = np.array([part.t for part in self.parts]) - moment  # so that no event has happened yet
        distinct, paths = np.union1d(0.0, times.clip(0.0)), []
        for t, w in zip(distinct, dynamics.sample_paths(dynamics.start, distinct, 1, _SCALES), strict=True):
            x = dynamics.coordinates.declared(w)
            paths.append(x + moment * self._drift(t, x) if t else x)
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
        rests = self._stands_still(x) & ~problem.stops(x)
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
                x = new[:, self._can_jump(kind, new)]
                for mark in kind.marks.drawn(_MARKS) if kind.marks else [0.0]:
                    after.append(np.array(kind.landing(t, x, mark)))
            both, first = np.unique(np.hstack([found, *after]), axis=1, return_index=True)
            found, new = both, both[:, (first >= found.shape[1]) & np.isfinite(both).all(axis=0)]
            if not new.size or found.shape[1] > _MOST_POINTS:
                break
        return found

    def _stands_still(self, x: Array) -> Array:
        """Return by (axis, point) whether the state has neither noise nor drift."""
        is_quiet = np.isin(range(self._problem.d), self._quiet)
        return np.asarray((self._drift(np.float64(self._problem.T / 2), x) == 0) & is_quiet[:, None])

    def _can_jump(self, kind: JumpKind, x: Array) -> Array:
        """Return whether the rate may ever be positive, given the states of each point that stand still."""
        problem, rests = self._problem, self._stands_still(x)
        low, high = (np.where(rests, x, end[:, None]) for end in self._ends.T)
        rate = kind.code.rate.entries(Interval(0.0, problem.T), list(map(Interval, low, high))).get((), 0.0)
        return np.asarray(~(Interval.of(rate).high + np.zeros(x.shape[1]) <= 0))


def _copies(sampled: Array, count: int) -> Array:
    """Return so many copies of a few of these points, as (axis, point, copy)."""
    return np.repeat(sampled[:, :: sampled.shape[1] // _COPIES, None], count, axis=2)


def _on_shared_values(sampled: Array, i: int) -> Array:
    """Return a few of the points for each value along axis i that several of them share."""
    x = sampled[:, np.argsort(sampled[i], kind="stable")]
    _, firsts, counts = np.unique(x[i], return_index=True, return_counts=True)
    firsts, counts = firsts[counts >= _SHARED], counts[counts >= _SHARED]
    return x[:, np.unique(firsts[:, None] + counts[:, None] * np.arange(_COPIES) // _COPIES)]
