"""The steppers as Python sees them: each drives its compiled loop, and gives it the jumps' means."""

from collections.abc import Callable

import numpy as np

from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.records import EARLIER, MeanRecord
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.assembled.time import banded, bdf, bdf4, blocks, cyclic, explicit, with_means
from symbsde.grid.assembled.time.run import (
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

# Work, in seconds of an ordinary core: of one linearisation and solve, for each node, component and axis.
_EXPLICIT_WORK, _MONOTONE_WORK, _LINES_WORK = 1e-8, 2e-8, 2.5e-8
_BLOCK_WORK = 7e-9  # more, for each component, if they are solved together
_CIRCLE_WORK = 2.5e-8  # more along a periodic axis, for each component that is solved at once
_WORK_OF_A_CALL = 1e-6  # whatever the number of nodes
_USUAL_ITERATIONS = 3  # of a step that iterates
_WORK_BETWEEN_PAUSES = 0.01  # after so much, a compiled loop returns, and the budget is asked

_NEWTONS_SHARE = 0.01  # of rtol: what Newton's method may leave, over all steps
_NEWTONS_TOLERANCES = (1e-12, 1e-6)  # but one step's tolerance is kept within these
_FOR_BUMPS = 1e-3  # of that share, if there are sensitivities, which divide what is left by a small bump
_LEAST_SIZE = 1e-2  # of the median |u|: the least that a correction is measured against
_EULER_STEPS = 3  # after a kink, by which time BDF2 no longer overshoots
_STABILITY_MARGIN = 1.15  # of explicit steps, over what the stiffest node has needed


class Stepper:
    """Call `load` with some steps, and then `advance` through them."""

    kernel: Kernel

    def __init__(
        self, mesh: Mesh, plan: Plan, timing: Timing, contract: Contract, means: Means, budget: Budget
    ) -> None:
        self._mesh, self._plan, self._timing = mesh, plan, timing
        self._contract, self._means, self._budget = contract, means, budget
        self._work = self.work_of_a_pass(plan, timing, mesh.count)
        self._paid = 0  # the linearisations whose work has been reserved or counted
        self.run = Run()
        self._compiled_means: MeanRecord | None = None

    @classmethod
    def work_of_a_pass(cls, plan: Plan, timing: Timing, nodes: float) -> float:
        raise NotImplementedError

    @classmethod
    def usual_passes(cls, plan: Plan, timing: Timing) -> int:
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
        self.run = self.run.replace(step=0, phase=bdf.BEGIN, **arrays)
        self.run._targets = tuple(arrays.values())  # and not every earlier record too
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
                self.kernel(self._mesh.equations, run)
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


class Explicit(Stepper):
    """See explicit.py."""

    kernel = explicit.advance

    @classmethod
    def work_of_a_pass(cls, plan: Plan, timing: Timing, nodes: float) -> float:
        return _WORK_OF_A_CALL + _EXPLICIT_WORK * nodes * plan.problem.model.n * plan.problem.d

    def _give_means(self, step: int) -> None:
        self._means.keep()


class BDF(Stepper):
    """See bdf.py. It is factored in several states."""

    kernel = bdf.advance

    def __init__(
        self, mesh: Mesh, plan: Plan, timing: Timing, contract: Contract, means: Means, budget: Budget
    ) -> None:
        super().__init__(mesh, plan, timing, contract, means, budget)
        is_monotone, d = plan.operator.is_monotone, mesh.problem.d
        # An extrapolated u may lie where F is not defined.
        is_wary = is_monotone or (plan.caution > 1 and timing.iterates and d == 1)
        self.run = Run(
            solver=solver.address if (solver := self.line_solver()) else 0,
            is_factored=d > 1 and not is_monotone,
            is_monotone=is_monotone,
            checks_growth=is_monotone and not mesh.problem.stationary,
            iterates=timing.iterates,
            predicts=not is_wary,
        )
        if mesh.ghosts and self.run.solver:
            mesh.ghosts.solver, self.run.solver = self.run.solver, cyclic.solve.address

    def line_solver(self) -> Kernel | None:
        """Return the kernel that solves the linear systems along an axis."""
        if self._timing.together:
            return blocks.solve_together
        return banded.solve_three_bands if self._plan.operator.is_monotone else banded.solve_five_bands

    @classmethod
    def work_of_a_pass(cls, plan: Plan, timing: Timing, nodes: float) -> float:
        n, own = plan.problem.model.n, _MONOTONE_WORK if plan.operator.is_monotone else _LINES_WORK
        own += _CIRCLE_WORK * (n if timing.together else 1) * len(plan.problem.circles) / plan.problem.d
        return _WORK_OF_A_CALL + n * nodes * plan.problem.d * (own + _BLOCK_WORK * n * timing.together)

    @classmethod
    def usual_passes(cls, plan: Plan, timing: Timing) -> int:
        has_active_set = plan.problem.has_standing_obstacles and plan.problem.d == 1
        follows = bool(form_of(plan.problem).follows)
        return _USUAL_ITERATIONS if timing.iterates or has_active_set else 1 + follows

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

    def _give_means(self, step: int) -> None:
        assert self._ahead is not None
        self._means.extrapolate(self._ahead[step], float(self._lengths[step]))


class BDF4(BDF):
    """See bdf4.py."""

    def __init__(
        self, mesh: Mesh, plan: Plan, timing: Timing, contract: Contract, means: Means, budget: Budget
    ) -> None:
        super().__init__(mesh, plan, timing, contract, means, budget)
        self.run.begin = bdf4.begin.address

    def load(self, ends: Array, lengths: Array, ratios: Array) -> None:
        """To read F just inside each step would be an error of first order. Only the last ends on a stop."""
        super().load(np.append(ends[:-1] - INSIDE * lengths[:-1], ends[-1]), lengths, ratios)

    def _weights(self, lengths: Array, ratios: Array) -> dict[str, Array]:
        past = np.zeros((EARLIER - 1, len(self._mesh.u), self._mesh.terms.nodes))
        return {**bdf4.weights_of(lengths)._asdict(), "past": past}


class PseudoTime(BDF):
    """Euler's implicit steps of any length, infinite included, towards a stationary solution.

    The jumps are implicit too. Unless the matrix is banded, `solve` must solve each linear system.
    """

    solve: Callable[[float], None]  # of Run.own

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


def stepper_of(plan: Plan, timing: Timing) -> type[Stepper]:
    if plan.problem.stationary:
        return PseudoTime
    return Explicit if timing.is_explicit else BDF4 if timing.is_bdf4 else BDF
