"""What every stepper does in Python: it drives its compiled loop, and gives it the jumps' means."""

from collections.abc import Callable

import numpy as np

from symbsde.grid.assembled.contract.constraints import enforce
from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import STABLE, Timing
from symbsde.grid.assembled.records import Equations, MeanRecord
from symbsde.grid.assembled.space.means import Extrapolation, Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.time import with_means
from symbsde.grid.assembled.time.run import (
    BEGIN,
    CONTRADICTION,
    DONE,
    INSIDE,
    NEEDS_SOLVE,
    PAUSED,
    TOO_LONG,
    UNDEFINED,
    Run,
)
from symbsde.grid.failure import Failure
from symbsde.interface.functions import Array
from symbsde.jit.kernel import Kernel
from symbsde.solve.budget import Budget

WORK_OF_A_CALL = 1e-6  # of a compiled loop, in seconds of an ordinary core, whatever the number of nodes
_WORK_BETWEEN_PAUSES = 0.01  # after so much, a compiled loop returns, and the budget is asked

_NEWTONS_SHARE = 0.01  # of rtol: what Newton's method may leave, over all steps
_NEWTONS_TOLERANCES = (1e-12, 1e-6)  # but one step's tolerance is kept within these
_FOR_BUMPS = 1e-3  # of that share, if there are sensitivities, which divide what is left by a small bump
_LEAST_SIZE = 1e-2  # of the median |u|: the least that a correction is measured against
_STABILITY_MARGIN = 1.15  # of explicit steps, over what the stiffest node has needed


class Stepper:
    """Call `load` with some steps, and then `advance` through them."""

    kernel: Kernel  # advance(equations, run): see run.py
    extrapolation = Extrapolation(earlier=1, stable=STABLE)  # of the jumps' means

    def __init__(
        self,
        mesh: Mesh,
        plan: AssembledPlan,
        timing: Timing,
        contract: Contract,
        means: Means,
        budget: Budget,
    ) -> None:
        self._mesh, self._plan, self._timing = mesh, plan, timing
        self._contract, self._means, self._budget = contract, means, budget
        self._work = self.work_of_a_pass(plan, timing, mesh.count)
        self._paid = 0  # the linearisations whose work has been reserved or counted
        self.run = Run(constraints=enforce.address if mesh.form.contract else 0)
        self.take_steps: Callable[[Equations, Run], None] = self.kernel  # tangents wrap it
        self._compiled_means: MeanRecord | None = None

    @classmethod
    def suits(cls, plan: AssembledPlan, timing: Timing) -> bool:
        """Return whether it is to take this plan's steps: see steppers.py."""
        raise NotImplementedError

    @classmethod
    def work_of_a_pass(cls, plan: AssembledPlan, timing: Timing, nodes: float) -> float:
        """Return the work of one linearisation and solve on so many nodes."""
        raise NotImplementedError

    @classmethod
    def usual_passes(cls, plan: AssembledPlan, timing: Timing) -> int:
        """Return how many linearisations a step is expected to make."""
        return 1

    def ratios(self, lengths: Array, since_a_kink: int) -> Array:
        """Return each step's length over the last one's, or 0 if the step does not use the last."""
        return np.zeros(len(lengths))

    def set_tolerance(self, steps: int) -> None:
        """The mesh must have its first u."""
        options, mesh = self._plan.options, self._mesh
        share = _NEWTONS_SHARE * options.relative / steps * (_FOR_BUMPS if options.sensitivities else 1.0)
        self.run.tolerance = min(max(share, _NEWTONS_TOLERANCES[0]), _NEWTONS_TOLERANCES[1])
        typical = np.median(np.abs(mesh.u[:, mesh.likely]), axis=1)
        mesh.least_size[...] = np.maximum(_LEAST_SIZE * typical, options.atol / options.relative + 1e-300)

    def load(self, ends: Array, lengths: Array, ratios: Array) -> None:
        """The arguments are by step: see Run."""
        self._ends, self._lengths = ends, lengths
        arrays = {"ends": ends, "lengths": lengths, "ratios": ratios, **self._weights(lengths, ratios)}
        self.run.update(step=0, phase=BEGIN, **arrays)
        self._ahead = arrays.get("ahead")
        if self._means and not self._mesh.problem.stationary:
            self._compiled_means = self._means.record(self.kernel.address, self._ahead, lengths)
        self._paid += len(ends) * self.usual_passes(self._plan, self._timing)

    def _weights(self, lengths: Array, ratios: Array) -> dict[str, Array]:
        """Return any more of Run's arrays by step."""
        return {}

    def advance(self, last: int, done: float) -> None:
        """Take the steps before number `last`, or raise Failure. `done` is for the progress bar."""
        while self._means and not self._compiled_means and self.run.step < last:
            step = self.run.step
            self._give_means(step)
            self._call(step + 1, done)
            self._means.find(self._ends[step] + INSIDE * self._lengths[step], afresh=False)
        self._call(last, done)

    def _give_means(self, step: int) -> None:
        raise NotImplementedError

    def _call(self, last: int, done: float) -> None:
        run, between_pauses = self.run, max(int(_WORK_BETWEEN_PAUSES / self._work), 1)
        run.last = last
        while run.step < last:
            run.allowance = between_pauses
            if self._compiled_means:
                with_means.advance(self._mesh.equations, run, self._compiled_means)
            else:
                self.take_steps(self._mesh.equations, run)
            self._after_a_call(done)

    def _after_a_call(self, done: float) -> None:
        """Count any work beyond the usual, and raise what the loop could not."""
        run, mesh = self.run, self._mesh
        if run.linearisations > self._paid:
            self._budget.spend((run.linearisations - self._paid) * self._work)
            self._paid = run.linearisations
        self._budget.tick(done)
        if run.outcome in (DONE, PAUSED, NEEDS_SOLVE):
            return
        step = min(run.step, len(self._ends) - 1)
        h, end = float(self._lengths[step]), float(self._ends[step])
        if run.outcome == CONTRADICTION:
            raise self._contract.contradiction(end, run.failed_at)
        mesh.u[...] = mesh.last
        failure = Failure(end + h, mesh.x[:, run.failed_at], is_undefined=run.outcome == UNDEFINED)
        if run.outcome == TOO_LONG and run.stiffest:
            failure.excess = _STABILITY_MARGIN * h * run.stiffest
        raise failure

    def speed(self) -> Array:
        """Return -du/dt at the end of the last step."""
        mesh, run = self._mesh, self.run
        return run.own * (mesh.u - mesh.last) - run.by_older * (mesh.older - mesh.last)
