"""What the contract gives to a level's u at T and on each date. constraints.py has what holds in between."""

import copy

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.assembled.contract.constraints import FIND_FLUXES, MOVE_TO, PROJECT, enforce
from symbsde.grid.assembled.contract.smoothing import Smoothing
from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.space.interpolation import read_along
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.features.on_exercise import WithExerciseRules
from symbsde.solve.schedule import EXERCISE

# Of u's size, over the resolution squared. A worthless option is not computed further below 0 than this, and
# to ignore so much moves a true boundary only at second order.
_UNDERSHOOT = 1e-2


def begin_interval(mesh: Mesh, t: float) -> None:
    """After T or a stop: put u within its obstacles and on its rebates, and find the fluxes."""
    mesh.terms.block.time = t
    if mesh.form.contract:
        enforce(mesh.equations, MOVE_TO, t, 1)
        enforce(mesh.equations, PROJECT, 0.0, 0)
        enforce(mesh.equations, FIND_FLUXES, 0.0, 0)


class Contract:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._problem = mesh, mesh.problem
        self._obstacles, self._barriers = mesh.problem.feature(Obstacles), mesh.problem.feature(Barriers)
        self._smoothing = Smoothing(mesh)
        if self._obstacles:
            self._obstacles.check(mesh.x[:, ~mesh.is_beyond])

    def smoothing_on(self, mesh: Mesh) -> Smoothing:
        """Return the same rule for the u of another mesh, which has these nodes."""
        other = copy.copy(self._smoothing)
        other._mesh = mesh
        return other

    def _held(self, t: float, x: Array, u: Array) -> Array:
        """Return u within any obstacles that hold at that time."""
        if not (self._obstacles and self._obstacles.hold_at(t)):
            return u
        if isinstance(self._obstacles, WithExerciseRules) and t < self._problem.T:
            mesh = self._mesh
            doubt = _UNDERSHOOT * np.abs(mesh.u[:, mesh.likely]).max(axis=1) / mesh.resolution**2
            return self._obstacles.held(np.float64(t), x, u, doubt.reshape(-1, *[1] * (u.ndim - 1)))
        held = self._obstacles.held(np.float64(t), x, as_declared(self._problem, u))
        return by_component(self._problem, held, x)

    def _within_barriers(self, x: Array) -> Array:
        """The data need not be defined beyond them."""
        return self._problem.confine(x) if self._barriers else x

    def at_maturity(self) -> Array:
        problem, mesh, T = self._problem, self._mesh, np.float64(self._problem.T)

        def data(x: Array, _: object) -> Array:
            x = self._within_barriers(x)
            return self._held(T, x, by_component(problem, problem.functions.terminal(T, x), x))

        found = self._smoothing.of(data)
        if knock_in := problem.feature(KnockIn):
            found = knock_in.at_maturity(T, mesh.x, found)
        is_fine = np.asarray(np.isfinite(found).all(axis=0))
        is_fine[mesh.stopped] = True
        if not is_fine.all():
            place = problem.model.describe(mesh.x[:, is_fine.argmin()])
            raise ModelError(
                f"terminal is not a finite number near {place}, which X may reach; check the parameters, "
                "and declare where each state lives with domain"
            )
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def before(self, date: float) -> Array:
        """Return u just before a date, from the mesh's u just after it."""
        mesh, problem, t = self._mesh, self._problem, np.float64(date)
        kinds, events = problem.schedule.kinds_at(date) - {EXERCISE}, problem.feature(Events)
        effect = events.effect(kinds) if events and kinds else None
        mapped = sorted({i for kind in kinds for i in problem.structure.mapped_states[kind]})

        def data(x: Array, u: Array) -> Array:
            x = self._within_barriers(x)
            if effect:
                after = effect.states(t, x) if mapped else x
                u = read_along(mesh, u, {i: after[i] for i in mapped})
                if isinstance(self._obstacles, WithExerciseRules) and problem.has_standing_obstacles:
                    # What interpolation has put beyond an obstacle must not pass for exercise.
                    u = self._obstacles.within(np.float64(problem.schedule.just_after(date)), after, u)
                u = by_component(problem, effect.value(t, x, as_declared(problem, u)), x)
            # The events' own formula holds u within any obstacles that stand at all times.
            return u if problem.has_standing_obstacles else self._held(date, x, u)

        return np.where(mesh.is_at_a_barrier(), mesh.u, self._smoothing.of(data, mapped))

    def contradiction(self, t: float, node: int) -> ModelError:
        """Return the error for a node at which a compiled step could not meet the obstacles."""
        place = self._problem.model.describe(self._mesh.x[:, node], None if self._problem.stationary else t)
        return ModelError(
            f"the obstacles contradict each other, or are not numbers, at {place}. Keep each obstacle below "
            "its upper_obstacle, and let a round of switches cost something"
        )
