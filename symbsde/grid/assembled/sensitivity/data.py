"""A tangent's value at T and on each date, which is the derivative of what contract/contract.py gives u."""

import copy

import numpy as np

from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.space.interpolation import read_along
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.schedule import EXERCISE

_WITHIN_A_CELL = 1e-5  # the share of a cell over which the slope of u's interpolant is taken


def held_change(direction: Direction, t: float, x: Array, u: Array, v: Array) -> Array:
    """Return the tangent of u once that is held within any obstacles of that time."""
    problem = direction.problem
    obstacles = problem.feature(Obstacles)
    if not (obstacles and obstacles.hold_at(t)):
        return v
    held = by_component(problem, obstacles.held(np.float64(t), x, as_declared(problem, u)), x)
    sides = np.sign(held - u)
    for _ in range(len(u) if form_of(problem).chained else 1):  # each round follows one link of a chain
        v = np.where(sides != 0, direction.change(direction.code.prescribed, t, x, held, v, sides), v)
    return v


class TangentData:
    """The mesh is u's. Smoothing is linear, so a tangent's data are smoothed by the same rule as u's."""

    def __init__(self, mesh: Mesh, contract: Contract) -> None:
        self._mesh, self._problem = mesh, mesh.problem
        self._stand_in = copy.copy(mesh)  # whose u is what the data add to
        self._smoothing = contract.smoothing_on(self._stand_in)

    def _within_barriers(self, x: Array) -> Array:
        return self._problem.confine(x) if self._problem.feature(Barriers) else x

    def at_maturity(self, direction: Direction) -> Array:
        """It need not be right on the fixed nodes, which are given their values before the first step."""
        problem, mesh, T = self._problem, self._mesh, np.float64(self._problem.T)

        def data(x: Array, _: Array) -> Array:
            x = self._within_barriers(x)
            u = by_component(problem, problem.functions.terminal(T, x), x)
            return held_change(direction, T, x, u, direction.change(direction.code.terminal, T, x, u, u))

        self._stand_in.u = zero = np.zeros(mesh.u.shape)
        if direction.variation.position not in direction.code.in_terminal:
            return zero
        found = self._smoothing.of(data)
        return np.where((mesh.free == 0) & ~np.isfinite(found), 0.0, found)

    def before(self, direction: Direction, date: float, v: Array) -> Array:
        """Return v just before a date, from v and the mesh's u just after it."""
        mesh, problem, n = self._mesh, self._problem, len(v)
        kinds = problem.schedule.kinds_at(date) - {EXERCISE}
        mapped = sorted({i for kind in kinds for i in problem.structure.mapped_states[kind]})

        def data(x: Array, both: Array) -> Array:
            x, u, v = self._within_barriers(x), both[:n], both[n:]
            if kinds:
                u, v = self._before_events(direction, date, kinds, mapped, x, both)
            if not problem.has_standing_obstacles:  # those are part of the events' own formula
                v = held_change(direction, date, x, u, v)
            return np.concatenate([u, v])

        self._stand_in.u = np.concatenate([mesh.u, v])  # the data need u too between the nodes
        return np.where(mesh.is_at_a_barrier(), v, self._smoothing.of(data, mapped)[n:])

    def _before_events(
        self, direction: Direction, date: float, kinds: frozenset[int], mapped: list[int], x: Array,
        both: Array,
    ) -> tuple[Array, Array]:  # fmt: skip
        """Return u and v. If the parameter moves the place that X is sent to, u's slope there adds to v."""
        mesh, problem, code, t = self._mesh, self._problem, direction.code, np.float64(date)
        events, on_the_date = problem.feature(Events), direction.problem.on_a_date(kinds)[0]
        assert events
        effect, n = events.effect(kinds), len(mesh.u)
        after = effect.states(t, x)
        places = {i: after[i] for i in mapped}
        u, v = np.split(read_along(mesh, both, places), 2)
        moves = direction.change(code.states_after, date, x, u, v, parameters=on_the_date)
        for i in filter(lambda i: moves[i].any(), mapped):
            nodes = mesh.axes[i].x[mesh.live[i]]
            step = _WITHIN_A_CELL * np.interp(places[i], nodes, np.gradient(nodes))
            below, above = (read_along(mesh, both[:n], places | {i: places[i] + s}) for s in (-step, step))
            v = v + moves[i] * (above - below) / (2 * step)
        before = by_component(problem, effect.value(t, x, as_declared(problem, u)), x)
        return before, direction.change(code.value_before, date, x, u, v, parameters=on_the_date)
