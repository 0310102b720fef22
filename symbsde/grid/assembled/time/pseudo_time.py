"""The steps by which stationary.py seeks a solution of 0 = F."""

from collections.abc import Callable

import numpy as np

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.time.bdf2 import BDF2
from symbsde.grid.assembled.time.run import NEEDS_SOLVE, PAUSED
from symbsde.jit.kernel import Kernel


class PseudoTime(BDF2):
    """Euler's implicit steps of any length, infinite included, towards a stationary solution.

    The jumps are implicit too. Unless the matrix is banded, `solve` must solve each linear system.
    """

    solve: Callable[[float], None]  # of Run.own

    @classmethod
    def suits(cls, plan: AssembledPlan, timing: Timing) -> bool:
        return plan.problem.stationary

    def line_solver(self) -> Kernel | None:
        mesh = self._mesh
        is_banded = mesh.problem.d == 1 and not self._means and not mesh.form.chained
        return super().line_solver() if is_banded else None

    def step(self, h: float) -> None:
        """It may raise Failure, and u is then as it was."""
        self.load(np.zeros(1), np.array([h]), np.zeros(1))
        run, mesh = self.run, self._mesh
        run.last, run.unsettled = 1, 0.0
        if run.solver:
            self._call(1, 0.0)
        while not run.step:
            run.allowance = 0 if run.outcome != PAUSED else 1  # so it pauses before each linearisation
            if self._means and run.allowance:
                mesh.terms.means[...] = self._means.of(0.0, mesh.u)
            self.kernel(mesh.equations, run)
            self._after_a_call(0.0)
            if run.outcome == NEEDS_SOLVE:
                self.solve(run.own)
