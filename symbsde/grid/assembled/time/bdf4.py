"""The backward differentiation formula of fourth order (BDF4), on steps of any lengths.

The quartic through the new u and the last four must have the slope rate(u) at the new time. With u_0 the last
value, and u_1, u_2, u_3 the earlier ones, that is

    own (u - u_0) - own sum of behind_j (u_j - u_0) = rate(u).

The sum is kept in `older`, which gives the step the form of implicit.py's. Newton's method starts from the
cubic through the last four values, so that one iteration keeps the order.

The first three steps after a stop have the orders 1, 2 and 3. Steps are even in the root of the time from
the stop, so the first of N is only 1 / N^2 long, and Euler's error on it is of fourth order too.
"""

from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import MORE_FOR_BDF4, STABLE, Timing
from symbsde.grid.assembled.records import EARLIER, Equations
from symbsde.grid.assembled.space.means import Extrapolation
from symbsde.grid.assembled.time.implicit import Implicit
from symbsde.grid.assembled.time.run import INSIDE, Run
from symbsde.interface.functions import Array
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel


class Weights(NamedTuple):
    """By step. The weights multiply each u_j - u_0."""

    ahead: Array  # the predictor's, which extrapolates to the new time
    behind: Array  # the formula's, divided by its leading coefficient
    owns: Array  # the leading coefficient, which multiplies the new u - u_0 instead


def weights_of(lengths: Array) -> Weights:
    """Return them for the steps from one stop to the next."""
    steps, back = np.arange(len(lengths))[:, None], np.arange(1 + EARLIER)
    # The time from each known value to the new one. A value from before the stop is infinitely far.
    gaps = np.cumsum(np.where(steps >= back, lengths[(steps - back).clip(0)], np.inf), axis=1)
    is_known = np.isfinite(gaps[:, 1:])
    ratios = np.where(is_known, gaps[:, 1:], 0.0)[:, :, None] / gaps[:, None, :]
    ratios[:, back[:-1], back[1:]] = 0.0
    ahead = is_known / (1 - ratios).prod(axis=2)  # Lagrange's
    owns = (1 / gaps).sum(axis=1)
    return Weights(ahead, ahead / gaps[:, 1:] / owns[:, None], owns)


@numba_kernel
def begin(equations: Equations, run: Run) -> None:
    size, u, last = equations.n * equations.points.nodes, equations.u, equations.last
    ahead, behind = at(run.ahead, EARLIER * run.step), at(run.behind, EARLIER * run.step)
    older, second, third = equations.older, run.past, at(run.past, size)
    run.own = run.by_older = run.owns[run.step]
    for m in range(size):
        now = u[m]
        one, two, three = last[m] - now, second[m] - now, third[m] - now
        third[m], second[m], last[m] = second[m], last[m], now
        older[m] = now + (behind[0] * one + behind[1] * two + behind[2] * three)
        u[m] = now + (ahead[0] * one + ahead[1] * two + ahead[2] * three)


class BDF4(Implicit):
    begin = begin
    extrapolation = Extrapolation(EARLIER, STABLE / MORE_FOR_BDF4)

    @classmethod
    def suits(cls, plan: AssembledPlan, timing: Timing) -> bool:
        return timing.is_bdf4

    def load(self, ends: Array, lengths: Array, ratios: Array) -> None:
        """Have F read exactly at the end of each step, since any offset would be an error of first order.

        Only the last step keeps its offset: it ends on a stop, where a coefficient may jump.
        """
        super().load(np.append(ends[:-1] - INSIDE * lengths[:-1], ends[-1]), lengths, ratios)

    def _weights(self, lengths: Array, ratios: Array) -> dict[str, Array]:
        past = np.zeros((EARLIER - 1, len(self._mesh.u), self._mesh.terms.nodes))
        return {**weights_of(lengths)._asdict(), "past": past}
