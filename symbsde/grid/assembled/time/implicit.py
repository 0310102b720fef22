"""What the implicit multistep methods share. Each step solves

    own (u - last) - by_older (older - last) = rate(u)

for the new u. Here `rate` is the right-hand side F, `last` is the previous solution, `older` is a combination
of earlier ones, and `own` and `by_older` are the formula's coefficients. A stepper's kernel `begin` sets the
last four, as in bdf2.py and bdf4.py. Newton's method then solves the equation. For a maximum of linear
equations, that is Howard's policy iteration.

*Unfactored*, each iteration solves the whole linear system, and obstacles are an active set (obstacles.py).
*Factored*, it solves along one axis at a time (factored.py), and obstacles are split off the step.
"""

import math

from symbsde.grid.assembled.contract.constraints import (
    FIND_FLUXES,
    FOLLOW,
    MOVE_TO,
    PROJECT,
    SET_WHERE_EXERCISED,
)
from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.records import (
    BANDS,
    CENTRE,
    Equations,
    band_row,
    term_row,
    undefined_node,
)
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.assembled.time import banded, blocks, cyclic, factored, obstacles
from symbsde.grid.assembled.time.run import (
    BEGIN,
    CONTRADICTION,
    CORRECT,
    DONE,
    FINISH,
    INSIDE,
    LINEARISE,
    NEEDS_SOLVE,
    PAUSED,
    TOO_LONG,
    UNDEFINED,
    UNSETTLED,
    Run,
    constrain,
)
from symbsde.grid.assembled.time.stepper import WORK_OF_A_CALL, Stepper
from symbsde.interface.form import BY_VALUE
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import Kernel, numba_kernel
from symbsde.jit.source import helper
from symbsde.solve.budget import Budget

# Work, in seconds of an ordinary core: of one linearisation and solve, for each node, component and axis.
_MONOTONE_WORK = 2e-8
_LINES_WORK = 2.5e-8
_BLOCK_WORK = 7e-9  # more, for each component, if they are solved together
_CIRCLE_WORK = 2.5e-8  # more along a periodic axis, for each component that is solved at once
_USUAL_ITERATIONS = 3  # of a step that iterates


_FRESH_ITERATIONS = 4  # after them the added diffusion may only grow, or it could flip for ever
_UNDAMPED_ITERATIONS = 20  # since the active set last changed; after them, corrections are halved
_MOST_ITERATIONS = 60  # likewise
MOST_FACTORED_ITERATIONS = 3  # any fixed number of them is a scheme of second order
_MOST_HALVINGS = 30  # of corrections that leave F undefined
_STALLS_BELOW = 1e-8  # a relative correction that no longer falls is then rounding
SLOWEST = 10.0  # times its last correction: what an iteration that has not settled may have left


@helper
def _begin(equations: Equations, run: Run) -> None:
    """Set the step's coefficients, its first guess and its time."""
    h = run.lengths[run.step]
    call(run.begin, (equations, run))
    run.iteration, run.still, run.halvings, run.previous = 0, 0, 0, math.inf
    equations.points.block.time = run.ends[run.step] + (INSIDE * h if h < math.inf else 0.0)
    constrain(equations, run, MOVE_TO, equations.points.block.time, 0)
    run.phase = LINEARISE


@helper
def _residual(equations: Equations, run: Run) -> None:
    """Turn `right` from the rate into the step's residual, which is 0 on a fixed node."""
    nodes, u, last, right = equations.points.nodes, equations.u, equations.last, equations.right
    change, older, free, solved = equations.change, equations.older, equations.free, equations.solved
    own, by_older = run.own, run.by_older
    for m in range(equations.n * nodes):
        change[m] = u[m] - last[m]
    for m in range(equations.n * nodes):
        residual = right[m] - own * change[m] + by_older * (older[m] - last[m])
        right[m] = residual if free[m] > 0.0 else 0.0
    for m in range(equations.n * nodes):
        solved[m] = free[m]
    undefined = undefined_node(equations)
    if undefined >= 0:
        run.outcome, run.failed_at = UNDEFINED, undefined


@helper
def _halve_the_correction(equations: Equations) -> None:
    for m in range(equations.n * equations.points.nodes):
        equations.correction[m] /= 2
        equations.u[m] -= equations.correction[m]


@helper
def _fix_rows(equations: Equations, run: Run) -> float:
    """Make the matrix's rows those of the identity on fixed and resting nodes.

    It returns the greatest relative distance that such a node has yet to move.
    """
    d, nodes, distance = equations.points.d, equations.points.nodes, 0.0
    for k in range(equations.n):
        solved, by_value = at(equations.solved, k * nodes), term_row(equations, k, BY_VALUE)
        bands, diagonal = band_row(equations, k, 0, 0), band_row(equations, k, d - 1, CENTRE)
        for node in range(equations.count):
            if not solved[node] > 0.0:
                for band in range(d * BANDS):
                    bands[band * nodes + node] = 0.0
                diagonal[node] = run.own - 1.0
                size = abs(equations.u[k * nodes + node]) + equations.least_size[k]
                distance = max(distance, abs(equations.right[k * nodes + node]) / size)
            elif run.checks_growth and run.own < by_value[node] < math.inf:
                run.outcome, run.failed_at = TOO_LONG, node
    return distance


@helper
def _linearise_and_solve(equations: Equations, run: Run) -> None:
    run.allowance, run.linearisations = run.allowance - 1, run.linearisations + 1
    equations.keeps_added = run.iteration >= _FRESH_ITERATIONS
    constrain(equations, run, FIND_FLUXES, 0.0, 0)
    call(equations.linearise, (equations,))
    equations.keeps_added = 0
    _residual(equations, run)
    if run.outcome == UNDEFINED and run.iteration and run.halvings < _MOST_HALVINGS:
        _halve_the_correction(equations)
        run.outcome, run.halvings = DONE, run.halvings + 1
    elif run.outcome == DONE and run.is_factored:
        call(run.solve_factored, (equations, run))
        run.phase = CORRECT
    elif run.outcome == DONE:
        run.moved = 0
        if equations.constraints.has_obstacles:
            call(run.choose_active_set, (equations, run))
        # A stop has freed the nodes that exercise sets. To solve without them would throw the holder off.
        is_first = run.step == 0 and run.iteration == 0
        if (
            is_first
            and equations.constraints.exercise.count
            and constrain(equations, run, SET_WHERE_EXERCISED, 0.0, 0)
        ):
            return
        distance = max(_fix_rows(equations, run), run.lag)
        if run.iteration and not run.iterates and not run.moved and distance < run.tolerance:
            run.unsettled, run.phase = run.unsettled + distance, FINISH
        elif run.outcome == DONE:
            run.phase = CORRECT
            if run.solver:
                call(run.solver, (equations, 0, run.own))
            else:
                run.outcome = NEEDS_SOLVE


@helper
def _apply_correction(equations: Equations, run: Run, share: float) -> float:
    """Add this share of `right` to u. It returns the greatest relative size of that, or NaN."""
    nodes, worst, u, right = equations.points.nodes, 0.0, equations.u, equations.right
    if run.is_factored and not run.iterates:  # only whether it is finite matters
        for m in range(equations.n * nodes):
            u[m] += right[m]
        run.failed_at = undefined_node(equations)
        return 0.0 if run.failed_at < 0 else math.nan
    for k in range(equations.n):
        for node in range(equations.count):
            m = k * nodes + node
            equations.correction[m] = correction = share * right[m]
            u[m] += correction
            size = abs(u[m]) + equations.least_size[k]
            if not abs(correction) <= worst * size and worst == worst:
                worst, run.failed_at = abs(correction) / size, node
    return worst


@helper
def _longest(equations: Equations) -> int:
    longest = 0
    for i in range(equations.points.d):
        longest = max(longest, equations.lines[i].size)
    return longest


@helper
def _correct(equations: Equations, run: Run) -> None:
    """Correct u, and decide whether the iteration goes on.

    An active set may change by only one node in each iteration, so that is given as many more as it needs.
    """
    run.still = 0 if run.moved else run.still + 1
    size = _apply_correction(equations, run, 0.5 if run.still > _UNDAMPED_ITERATIONS else 1.0)
    run.iteration, run.phase = run.iteration + 1, FINISH
    is_small = size < run.tolerance or run.previous / 2 < size < _STALLS_BELOW
    has_active_set = equations.constraints.has_obstacles and not run.is_factored
    run.lag = constrain(equations, run, FOLLOW, 0.0, 1 if has_active_set else 0)
    if not size < math.inf:
        run.outcome = UNSETTLED
    elif run.iterates and is_small and not run.moved:
        run.unsettled += size * min(size / run.previous, 1.0) if run.iteration > 1 else size
    elif not (run.iterates or has_active_set):
        if equations.constraints.follows and run.iteration == 1:  # the rebates are known only now
            run.phase = LINEARISE
        return
    elif run.is_factored:
        run.phase = LINEARISE if run.iteration < MOST_FACTORED_ITERATIONS else FINISH
    elif not run.is_monotone and run.iteration > _MOST_ITERATIONS and (run.moved or not run.iterates):
        run.unsettled += SLOWEST * size  # an active set can cycle if some weights are negative
    elif run.still > _MOST_ITERATIONS or run.iteration > _MOST_ITERATIONS + 2 * equations.n * _longest(
        equations
    ):
        run.outcome = UNSETTLED
    else:
        run.phase = LINEARISE
    run.previous = size + 1e-300


@numba_kernel
def advance(equations: Equations, run: Run) -> None:
    constraints = equations.constraints
    run.outcome = DONE
    while run.step < run.last and run.outcome == DONE:
        if run.phase == BEGIN:
            _begin(equations, run)
        elif run.phase == LINEARISE and run.allowance <= 0:
            run.outcome = PAUSED
        elif run.phase == LINEARISE:
            _linearise_and_solve(equations, run)
        elif run.phase == CORRECT:
            _correct(equations, run)
        else:
            if run.is_factored:
                constrain(equations, run, PROJECT, run.own, 1)
            run.step, run.phase = run.step + 1, BEGIN
        if constraints.contradiction >= 0:
            run.outcome, run.failed_at = CONTRADICTION, constraints.contradiction


class Implicit(Stepper):
    """An implicit multistep method. In several states, `lines` solves it by approximate factorisation."""

    kernel = advance
    begin: Kernel

    def __init__(
        self,
        mesh: Mesh,
        plan: AssembledPlan,
        timing: Timing,
        contract: Contract,
        means: Means,
        budget: Budget,
    ) -> None:
        super().__init__(mesh, plan, timing, contract, means, budget)
        is_monotone, d = plan.operator.is_monotone, mesh.problem.d
        # An extrapolated u may lie where F is not defined.
        is_wary = is_monotone or (plan.caution > 1 and timing.iterates and d == 1)
        is_factored = d > 1 and not is_monotone
        has_active_set = mesh.problem.has_standing_obstacles and not is_factored
        self.run.update(
            begin=self.begin.address,
            choose_active_set=obstacles.choose_active_set.address if has_active_set else 0,
            solve_factored=factored.solve.address if is_factored else 0,
            solver=solver.address if (solver := self.line_solver()) else 0,
            is_factored=is_factored,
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
    def work_of_a_pass(cls, plan: AssembledPlan, timing: Timing, nodes: float) -> float:
        n, own = plan.problem.model.n, _MONOTONE_WORK if plan.operator.is_monotone else _LINES_WORK
        own += _CIRCLE_WORK * (n if timing.together else 1) * len(plan.problem.circles) / plan.problem.d
        return WORK_OF_A_CALL + n * nodes * plan.problem.d * (own + _BLOCK_WORK * n * timing.together)

    @classmethod
    def usual_passes(cls, plan: AssembledPlan, timing: Timing) -> int:
        has_active_set = plan.problem.has_standing_obstacles and plan.problem.d == 1
        follows = bool(form_of(plan.problem).follows)
        return _USUAL_ITERATIONS if timing.iterates or has_active_set else 1 + follows

    def _give_means(self, step: int) -> None:
        assert self._ahead is not None
        self._means.extrapolate(self._ahead[step], float(self._lengths[step]))
