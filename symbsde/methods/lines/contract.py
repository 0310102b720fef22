"""What the features do to a level's u: at T, on a date, on barriers and walls, and against obstacles."""

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.methods.lines.data import as_declared, by_component
from symbsde.methods.lines.layout import Kind
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.smoothing import Smoothing, read_along
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.features.walls import Walls
from symbsde.solve.schedule import EXERCISE

_NUDGE = 1e-7  # of u, for the flux's derivative


class Contract:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._problem, problem = mesh, mesh.problem, mesh.problem
        self._obstacles, self._barriers = problem.feature(Obstacles), problem.feature(Barriers)
        self._smoothing = Smoothing(mesh)
        ends = [
            (i, node, kind, inward)
            for i, axis in enumerate(mesh.axes)
            for (node, kind), inward in zip(axis.ends, (1, -1), strict=True)
        ]
        self._on_barriers = [
            (i, mesh.face(i, node), inward) for i, node, kind, inward in ends if kind is Kind.BARRIER
        ]
        self._on_walls = [
            (i, mesh.face(i, node), mesh.stencils[i].by_flux[:, node])
            for i, node, kind, _ in ends
            if kind is Kind.WALL
        ]
        self._stopped = np.unique(
            np.concatenate([np.flatnonzero(mesh.is_beyond), *(face for _, face, _ in self._on_barriers)])
        )
        self._rebate, self._alive = np.empty((problem.model.n, 0)), np.flatnonzero(~mesh.is_beyond)
        self.is_reflected = problem.has_standing_obstacles
        self.hit: set[int] = set()  # the axes along which X can reach a barrier without a jump
        mesh.free[...] = 1.0
        if self._obstacles:
            self._obstacles.check(mesh.x[:, self._alive])

    def _held(self, t: float, x: Array, u: Array, holds: bool = True) -> Array:
        if not (self._obstacles and holds):
            return u
        return by_component(
            self._problem, self._obstacles.held(np.float64(t), x, as_declared(self._problem, u)), x
        )

    def held(self, t: float, u: Array) -> Array:
        """Within the obstacles, on the nodes that are not fixed."""
        mesh = self._mesh
        if not len(self._stopped):
            return self._held(t, mesh.x, u)
        found = u.copy()
        found[:, self._alive] = self._held(t, mesh.x[:, self._alive], u[:, self._alive])
        return np.where(mesh.free > 0, found, u)

    def _within_barriers(self, x: Array) -> Array:
        """The data need not be defined beyond them."""
        return self._problem.confine(x) if self._barriers else x

    def at_maturity(self) -> Array:
        problem, T = self._problem, np.float64(self._problem.T)

        def data(x: Array, _: object) -> Array:
            x = self._within_barriers(x)
            return self._held(
                T, x, by_component(problem, problem.functions.terminal(T, x), x), self._holds_at(T)
            )

        found = self._smoothing.of(data)
        if not (finite := np.isfinite(found).all(axis=0) | self._is_on_a_barrier()).all():
            raise ModelError(
                f"terminal is not a finite number near "
                f"{problem.model.describe(self._mesh.x[:, finite.argmin()])}, which X "
                "may reach; check the parameters, and declare where each state lives with domain"
            )
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def _is_on_a_barrier(self) -> Array:
        return np.isin(np.arange(self._mesh.x.shape[1]), self._stopped)

    def _holds_at(self, t: float) -> bool:
        return bool(self._obstacles and self._obstacles.hold_at(t))

    def before(self, date: float) -> Array:
        """From u just after it."""
        mesh, problem, t = self._mesh, self._problem, np.float64(date)
        kinds, events = problem.schedule.kinds_at(date) - {EXERCISE}, problem.feature(Events)
        effect = events.effect(kinds) if events and kinds else None
        mapped = sorted({i for kind in kinds for i in problem.structure.mapped_states[kind]})

        def data(x: Array, u: Array) -> Array:
            x = self._within_barriers(x)
            if effect:
                after = effect.states(t, x) if mapped else x
                u = read_along(mesh, u, {i: after[i] for i in mapped})
                u = by_component(problem, effect.value(t, x, as_declared(problem, u)), x)
            # The events' own formula holds u within any obstacles that stand at all times.
            return self._held(date, x, u, not self.is_reflected and self._holds_at(date))

        return np.where(mesh.free > 0, self._smoothing.of(data, mapped), mesh.u)

    def fix(self, t: float, afresh: bool) -> None:
        """Give the stopped nodes their rebate. Whoever may stop at any time does so just short of a barrier.

        Along an axis without noise, a barrier that the drift leaves is reached by jumps alone, so its node is
        free.
        """
        mesh, problem, nodes = self._mesh, self._problem, self._stopped
        if not (self._barriers and len(nodes)):
            return
        if afresh or problem.structure.uses_time:
            x, on = mesh.x[:, nodes], ~mesh.is_beyond[nodes]
            self._rebate = by_component(
                problem, self._barriers.prescribed[0].value(np.float64(t), x), x
            ).copy()
            self._rebate[:, on] = self._held(t, x[:, on], self._rebate[:, on], self.is_reflected)
        mesh.free[:, nodes] = on = ~mesh.is_beyond[nodes]
        for i, face, inward in self._on_barriers:
            leaves = (i not in mesh.code.noisy) & (inward * mesh.terms.drift[:, i, face] >= 0)
            mesh.free[:, face] *= leaves
            self.hit |= set() if leaves.all() else {i}
        mesh.u[:, nodes] = np.where(mesh.free[:, nodes] > 0, mesh.u[:, nodes], self._rebate)

    def set_flux(self, t: float) -> None:
        """And the damping that its derivative by a component's own y amounts to."""
        mesh, problem, walls = self._mesh, self._problem, self._problem.feature(Walls)
        for i, face, (by_slope, by_bend) in self._on_walls:
            assert walls
            x, u = mesh.x[:, face], mesh.u[:, face]

            def flux(y: Array, i: int = i, x: Array = x) -> Array:
                return by_component(
                    problem, walls.flux(np.float64(t), x, as_declared(problem, y))[..., i, :], x
                )

            mesh.flux[:, i, face] = own = flux(u)
            nudges = _NUDGE * (np.abs(u) + mesh.least_size[:, None])
            slopes = [
                (flux(u + nudges * unit[:, None])[k] - own[k]) / nudges[k]
                for k, unit in enumerate(np.eye(len(u)))
            ]
            weight = by_slope * mesh.terms.drift[:, i, face] + by_bend * mesh.terms.diffusion[:, i, face]
            mesh.damping[:, face] -= weight * slopes
