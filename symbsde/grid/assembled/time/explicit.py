"""Euler's explicit step, u += h rate(u), followed by the projection on the obstacles.

It is monotone while h times the fastest decay of a node is at most 1. So h goes as the square of the spacing,
and the step's error of first order in h is of second order in the spacing, like the operator's.
"""

from symbsde.grid.assembled.contract.constraints import (
    FIND_FLUXES,
    MOVE_TO,
    PROJECT,
)
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.records import (
    CENTRE,
    Equations,
    band_row,
    undefined_node,
)
from symbsde.grid.assembled.time.run import (
    CONTRADICTION,
    DONE,
    INSIDE,
    PAUSED,
    TOO_LONG,
    UNDEFINED,
    Run,
    constrain,
)
from symbsde.grid.assembled.time.stepper import WORK_OF_A_CALL, Stepper
from symbsde.jit.intrinsics import call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper

_WORK = 1e-8  # of a step, in seconds of an ordinary core, for each node, component and axis


@helper
def _judge(equations: Equations, run: Run, h: float) -> None:
    """Set the outcome, if F is undefined or the step is too long."""
    too_stiff = 0
    for k in range(equations.n):
        decay = band_row(equations, k, 0, CENTRE)
        for i in range(1, equations.points.d):
            along = band_row(equations, k, i, CENTRE)
            for node in range(equations.count):
                decay[node] += along[node]
        for node in range(equations.count):
            too_stiff += h * decay[node] < -1.0
    undefined = undefined_node(equations)
    if undefined >= 0:
        run.outcome, run.failed_at = UNDEFINED, undefined
    elif too_stiff:
        run.outcome = TOO_LONG
        for k in range(equations.n):
            decay = band_row(equations, k, 0, CENTRE)
            for node in range(equations.count):
                if -decay[node] > run.stiffest:
                    run.stiffest, run.failed_at = -decay[node], node


@numba_kernel
def advance(equations: Equations, run: Run) -> None:
    u, last, size = equations.u, equations.last, equations.n * equations.points.nodes
    right, free = equations.right, equations.free
    run.outcome = DONE
    while run.step < run.last:
        if run.allowance <= 0:
            run.outcome = PAUSED
            return
        run.allowance, run.linearisations = run.allowance - 1, run.linearisations + 1
        h, end = run.lengths[run.step], run.ends[run.step]
        for m in range(size):
            last[m] = u[m]
        equations.points.block.time = end + h / 2
        constrain(equations, run, FIND_FLUXES, 0.0, 0)
        call(equations.linearise, (equations,))
        _judge(equations, run, h)
        if run.outcome != DONE:
            return
        for m in range(size):
            moved = last[m] + h * right[m]
            u[m] = moved if free[m] > 0.0 else last[m]
        equations.points.block.time = end + INSIDE * h
        constrain(equations, run, MOVE_TO, end + INSIDE * h, 0)
        constrain(equations, run, PROJECT, 1 / h, 0)
        if equations.constraints.contradiction >= 0:
            run.outcome, run.failed_at = CONTRADICTION, equations.constraints.contradiction
            return
        run.own, run.step = 1 / h, run.step + 1


class Explicit(Stepper):
    kernel = advance

    @classmethod
    def suits(cls, plan: AssembledPlan, timing: Timing) -> bool:
        return timing.is_explicit

    @classmethod
    def work_of_a_pass(cls, plan: AssembledPlan, timing: Timing, nodes: float) -> float:
        return WORK_OF_A_CALL + _WORK * nodes * plan.problem.model.n * plan.problem.d

    def _give_means(self, step: int) -> None:
        self._means.keep()
