"""A time loop that carries tangents beside u.

After u has taken a step, each tangent takes the same step of its own equation, which is linear: one solve,
with no iteration for Newton's method or for the active set.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import step_counts, timing_of
from symbsde.grid.assembled.sensitivity import lockstep
from symbsde.grid.assembled.sensitivity.data import TangentData
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.sensitivity.means import are_differenced
from symbsde.grid.assembled.sensitivity.tangent import Tangent
from symbsde.grid.assembled.space import jump_terms
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh, bytes_of_a_node
from symbsde.grid.assembled.survey.survey import Survey
from symbsde.grid.assembled.time.loop import TimeLoop
from symbsde.grid.assembled.time.run import DONE
from symbsde.grid.assembled.time.stepper import Stepper
from symbsde.grid.failure import Failure
from symbsde.grid.surface.slices import Slices
from symbsde.interface.functions import Array
from symbsde.jit.records import array_of
from symbsde.solve.budget import Budget

# Relative. At a stop, data that equal an obstacle are pushed by rounding alone, and keep their own tangent.
_ROUNDING = 1e-10


class TangentLoop(TimeLoop):
    def __init__(
        self, directions: Sequence[Direction], tangents: list[Tangent], budget: Budget, mesh: Mesh,
        plan: AssembledPlan, stepper: Stepper, contract: Contract, means: Means, survey: Survey,
    ) -> None:  # fmt: skip
        """A tangent for each of the `directions` is added to `tangents`. The mesh's u must be that at T."""
        super().__init__(mesh, plan, stepper, contract, means, survey)
        self._budget, self._tangents = budget, tangents
        self._work = self._reserve(directions)
        self._data = TangentData(mesh, contract)
        tangents += (Tangent(plan, mesh, means, one, bool(stepper.run.is_factored)) for one in directions)
        self._loops = [self._loop_of(tangent) for tangent in tangents]

    def _reserve(self, directions: Sequence[Direction]) -> float:
        """Ask the budget for the work and memory of u and the tangents, and return the tangents' work."""
        mesh, plan, timing = self._mesh, self._plan, timing_of(self._plan)
        steps = sum(step_counts(plan, timing, mesh.resolution))
        of_a_pass = steps * self._stepper.work_of_a_pass(plan, timing, mesh.count)
        costs = [jump_terms.cost(plan, landing, mesh.resolution, steps) for landing in plan.landings]
        of_means, size_of_means = np.sum([(0.0, 0.0), *costs], axis=0)
        differenced = sum(map(are_differenced, directions))
        work = len(directions) * of_a_pass + (len(directions) + differenced) * of_means
        size = (1 + len(directions)) * mesh.count * bytes_of_a_node(mesh.problem)
        self._budget.reserve(
            f"{steps:,} steps on {mesh.count:,} nodes",
            work + of_a_pass * self._stepper.usual_passes(plan, timing) + of_means,
            size + (1 + 2 * differenced) * size_of_means,
        )
        return float(work)

    def _loop_of(self, tangent: Tangent) -> TimeLoop:
        """Return a loop on the tangent's mesh, of which this one calls the parts."""
        plan, mesh = self._plan, tangent.mesh
        stepper = type(self._stepper)(
            mesh, plan, timing_of(plan), self._contract, tangent.means, self._budget
        )
        # One solve is exact, or of the step's order, unless the matrix leaves out a stiff part.
        is_chained = mesh.form.chained and mesh.problem.has_standing_obstacles and not stepper.run.is_factored
        stepper.run.iterates = is_chained or (self._stepper.run.iterates and mesh.form.uses_other_hessians)
        stepper.run.predicts, stepper.run.checks_growth = True, False
        mesh.u[...] = self._data.at_maturity(tangent.direction)
        return TimeLoop(mesh, plan, stepper, self._contract, tangent.means, self._survey)

    def run(self, intervals: list[Array], slices: list[Slices], contact_steps: set[int]) -> None:
        try:
            super().run(intervals, slices, contact_steps)
        finally:
            self._budget.spend(self._work)
            self._stepper.take_steps = self._stepper.kernel
        for tangent, loop in zip(self._tangents, self._loops, strict=True):
            tangent.unsettled = loop._stepper.run.unsettled
            tangent.has_failed |= loop._stepper.run.outcome != DONE
            self._budget.node_updates += tangent.mesh.u.size * loop._stepper.run.linearisations

    def _begin(self, t: float, is_first: bool) -> None:
        super()._begin(t, is_first)
        mesh = self._mesh
        size = mesh.least_size + np.abs(mesh.u[:, mesh.likely]).mean(axis=1)
        for tangent, loop in zip(self._tangents, self._loops, strict=True):
            loop._stepper.run.tolerance = self._stepper.run.tolerance
            tangent.mesh.least_size[...] = size / tangent.direction.variation.size
            lockstep.linearise_about(mesh.equations, tangent.mesh.equations, _ROUNDING)
            loop._begin(t, is_first=False)

    def _load(self, *steps: Any) -> None:
        """Unless Python must take the jumps' means, the tangents follow u within compiled code."""
        super()._load(*steps)
        for loop in self._loops:
            loop._load(*steps)
        if not self._means:
            each = [lockstep.Follower(equations=o._mesh.equations, run=o._stepper.run) for o in self._loops]
            followers = lockstep.Followers(
                stepper=self._stepper.kernel.address,
                linearise_about=lockstep.linearise_about.address,
                count=len(each),
                each=array_of(each),
            )
            self._stepper.take_steps = functools.partial(lockstep.advance, followers)

    def _advance(self, last: int, done: float) -> None:
        while self._means and (step := self._stepper.run.step) < last:
            super()._advance(step + 1, done)
            for tangent, loop in zip(self._tangents, self._loops, strict=True):
                if not tangent.has_failed:
                    lockstep.linearise_about(self._mesh.equations, tangent.mesh.equations, 0.0)
                    try:
                        loop._advance(step + 1, done)
                    except (Failure, ModelError):  # the second, if an obstacle's derivative is not a number
                        tangent.has_failed = True
        super()._advance(last, done)

    def _look_at_contact(self, t: float, step: int) -> None:
        super()._look_at_contact(t, step)
        for tangent in self._tangents if self.contact.worst and self.contact.worst.step == step else ():
            tangent.later = tangent.on_live_nodes()

    def _before(self, date: float) -> Array:
        for tangent in self._tangents:
            tangent.mesh.u[...] = self._data.before(tangent.direction, date, tangent.mesh.u)
        return super()._before(date)
