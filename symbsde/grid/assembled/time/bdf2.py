"""The backward differentiation formula of second order (BDF2), on steps of any lengths.

With r the ratio of this step's length h to the last one's, it is implicit.py's equation with

    own = (1 + 2r) / (1 + r) / h,    by_older = -r^2 / (1 + r) / h.

With r = 0 that is Euler's implicit step, which alone is monotone. With an infinite h it is 0 = rate(u).
"""

import numpy as np

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.records import Equations
from symbsde.grid.assembled.time.implicit import Implicit
from symbsde.grid.assembled.time.run import Run
from symbsde.interface.functions import Array
from symbsde.jit.kernel import numba_kernel

_EULER_STEPS = 3  # after a kink, by which time BDF2 no longer overshoots


@numba_kernel
def begin(equations: Equations, run: Run) -> None:
    h, ratio, u = run.lengths[run.step], run.ratios[run.step], equations.u
    run.own, run.by_older = (1 + 2 * ratio) / (1 + ratio) / h, -ratio * ratio / (1 + ratio) / h
    ahead = ratio if run.predicts else 0.0
    last, older = equations.last, equations.older
    for m in range(equations.n * equations.points.nodes):
        older[m], last[m] = last[m], u[m]
        u[m] += ahead * (u[m] - older[m])


class BDF2(Implicit):
    begin = begin

    @classmethod
    def suits(cls, plan: AssembledPlan, timing: Timing) -> bool:
        return True

    def ratios(self, lengths: Array, since_a_kink: int) -> Array:
        """The first step after a stop is Euler's, since du/dt may jump there. Only Euler's is monotone."""
        problem, ratios = self._mesh.problem, np.append(0.0, lengths[1:] / lengths[:-1])
        if self._plan.keeps_overshoots:
            ratios[:] = 0.0
        elif self._plan.operator.is_monotone and (problem.structure.singularities or problem.features):
            ratios[: max(_EULER_STEPS - since_a_kink, 0)] = 0.0
        return ratios

    def _weights(self, lengths: Array, ratios: Array) -> dict[str, Array]:
        return {"ahead": -ratios[:, None]}
