"""Atoms of the law: single values that a state takes with a positive chance.

A flag and a counter have them, and so has a price that an event may send to 0. Where the model jumps on an
atom, smoothing gives the mean of the two sides, alike on every level.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from symbsde.grid.flags import Flags, flags_of
from symbsde.grid.fused.plan.plan import Plan
from symbsde.interface.functions import Array, Function
from symbsde.interface.structure import Shape
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.events import Events
from symbsde.solve.schedule import JUST_AFTER

_SCALES = np.repeat([1.0, 2.0, 4.0], 256)  # factors on the paths' noise: the wider paths find rare atoms
_SHARED = 3  # so many paths on one value make an atom. An antithetic pair may share one by symmetry
_BUMP = 1e-9  # of a state's size: no path comes so near a jump by chance
_JUMP = 10.0  # a change over one bump is a jump if it passes this many times the change over the next,
_ROUNDING = 1e-7  # plus this share of the value
_PLACES = 41  # points along an axis, at which an event's map is tested for reaching 0
_COPIES = 8  # sampled points that are tried with each value of a flag
_ANY_Y = np.float64(0.7)  # a value of y that is on no likely threshold

_Part = Callable[[np.float64, Array], Array]


class Atoms:
    """Finds the atoms of one problem, and tests its functions for jumps on them."""

    def __init__(self, dynamics: Dynamics, plan: Plan) -> None:
        self._dynamics, self._problem, self._plan = dynamics, dynamics.problem, plan
        problem, events = self._problem, self._problem.feature(Events)
        self._mapped = set().union(*problem.structure.mapped_states)
        self._dated = list(events.some()) if events and (self._mapped or not plan.noisy) else []
        self._quiet: list[int] = []  # the axes that may have atoms, apart from a logarithm's 0
        if not plan.noisy:  # some state has no noise of its own
            noisy = dynamics.noisy_axes
            self._quiet = [
                i for i in range(problem.d) if i not in noisy and (i in self._mapped or plan.faint[i])
            ]

    def check(self) -> None:
        """Refuse a model that jumps on an atom."""
        for i in self._quiet:
            for (t, part), sampled in zip(self._parts, self._sampled, strict=True):
                x = self._with_flags(t, sampled)
                for side in (1, -1):
                    self._check(t, part, x, i, side * _BUMP * (self._plan.deviation[i] + np.abs(x[i])))
        if any(part.shape is Shape.JUMP for part in self._problem.structure.singularities):
            for i in self.falling_to_zero:
                for t, part in self._parts:
                    self._check(t, part, *self._zero_and_lowest(i, t))

    @functools.cached_property
    def falling_to_zero(self) -> list[int]:
        """The logarithmic axes on which an event reads u at 0. The lowest node stands in for it."""
        return list(
            filter(self._reaches_zero, self._mapped.intersection(self._dynamics.coordinates.logarithmic))
        )

    def change_below_the_nodes(self) -> float:
        """Return the terminal value's change from the lowest node to 0, summed over `falling_to_zero`."""
        terminal, T, total = self._problem.functions.terminal, np.float64(self._problem.T), 0.0
        for x, i, gap in (self._zero_and_lowest(axis, T) for axis in self.falling_to_zero):
            total += np.nansum(
                np.abs(terminal(T, x + np.outer(np.arange(len(x)) == i, gap)) - terminal(T, x))
            )
        return total

    def _zero_and_lowest(self, i: int, t: np.float64) -> tuple[Array, int, Array]:
        """Return a point at 0 on axis i, that axis, and the distance from there to its lowest node."""
        x = self._plan.along(i, t, self._plan.ends[i, :1])
        gap, x[i] = x[i] - self._problem.low[i], self._problem.low[i]
        return x, i, gap

    @functools.cached_property
    def are_made_by_events(self) -> bool:
        return any(
            np.unique(self._sampled[0][i], return_counts=True)[1].max() >= _SHARED
            for i in self._mapped.intersection(self._quiet)
        )

    @functools.cached_property
    def _parts(self) -> list[tuple[np.float64, _Part]]:
        return list(self._each_part())

    def _each_part(self) -> Iterator[tuple[np.float64, _Part]]:
        """Yield each function of the model that might jump, as one of (t, x), with a time to test it."""
        problem, functions = self._problem, self._problem.functions

        def of_x(function: Function) -> _Part:
            return lambda t, x: function(t, x, _ANY_Y, np.ones(problem.m))

        yield np.float64(problem.T), of_x(functions.terminal)
        # A value that one event gives a state may last only until the next.
        for t in {np.float64(problem.T), *(date for date, _ in self._dated)}:
            for function in (functions.drift, functions.diffusion, functions.driver, *problem.obstacles):
                yield t, of_x(function)
        yield from ((date, of_x(function)) for date, effect in self._dated for function in effect)

    @functools.cached_property
    def _sampled(self) -> list[Array]:
        """For each part, the states just before its time."""
        dynamics, times = self._dynamics, np.array([t for t, _ in self._parts]) - JUST_AFTER * self._problem.T
        distinct = np.union1d(0.0, times.clip(0.0))
        paths = [
            dynamics.coordinates.declared(w)
            for w in dynamics.sample_paths(dynamics.start, distinct, 1, _SCALES)
        ]
        return [paths[k] for k in np.searchsorted(distinct, times)]

    def _with_flags(self, t: np.float64, x: Array) -> Array:
        """Add copies of some sampled points, with each value that the flags may have just before t."""
        values = self._flags.before(t)
        copies = np.repeat(x[:, :: len(_SCALES) // _COPIES, None], values.shape[1], axis=2)
        copies[self._flags.axes] = values[:, None]
        return np.hstack([x, copies.reshape(len(x), -1)])

    @functools.cached_property
    def _flags(self) -> Flags:
        box = self._plan.map.states(self._problem.T / 2, self._plan.ends)
        return flags_of(self._problem, np.array(box))

    def _check(self, t: np.float64, part: _Part, x: Array, i: int, bump: Array) -> None:
        """Refuse the model if this part of it jumps within a bump of any point x, along axis i."""
        step = np.outer(np.arange(len(x)) == i, bump)
        on, near, far = (np.reshape(part(t, x + k * step), (-1, x.shape[1])) for k in range(3))
        size = np.abs(on) + np.abs(near)
        jumps = np.abs(near - on) > _JUMP * np.abs(far - near) + _ROUNDING * size
        if (jumps := jumps.any(axis=0) & ~self._problem.stops(x, t)).any():
            name, place = self._problem.model.states[i], x[i, jumps.argmax()]
            raise GiveUp(
                f"the model jumps at {name} = {place:g}, where {name} may rest exactly; put the "
                "threshold well between the values that it takes, as in flag > 0.5"
            )

    def _reaches_zero(self, i: int) -> bool:
        """Return whether an event sends state i to its lower edge, from somewhere in the domain."""
        places, low = np.linspace(self._plan.ends[i, 0], self._plan.ends[i, 1], _PLACES), self._problem.low[i]
        return any(
            (effect.states(t, self._plan.along(i, t, places))[i] <= low).any() for t, effect in self._dated
        )
