"""The implicit step: the backward differentiation formula of second order (BDF2), on steps of any lengths.

With r the ratio of this step's length h to the last one's, it solves

    own (u - last) - by_older (older - last) = rate(u),

    own = (1 + 2r) / (1 + r) / h,    by_older = -r^2 / (1 + r) / h.

With r = 0 that is Euler's implicit step, which alone is monotone. With an infinite h it is 0 = rate(u).
Newton's method solves it. For a maximum of linear equations, that is Howard's policy iteration.
BDF4 is brought to the same form: see bdf4.py.

*Unfactored*, each iteration solves the whole linear system, and obstacles are an active set (obstacles.py).
*Factored*, the matrix own - A_1 - ... - A_d is replaced by the product of the own - A_i, so that each axis is
a set of banded systems. If Newton's method starts from u extrapolated from the last two steps, the product
errs by O(h^3): this is the scheme SC2B of Hundsdorfer and in 't Hout (2018). Obstacles are then split off.
"""

import math

from symbsde.grid.assembled.contract.constraints import find_fluxes, follow, move_to, project
from symbsde.grid.assembled.contract.exercise import set_where_exercised
from symbsde.grid.assembled.records import (
    BANDS,
    CENTRE,
    Equations,
    band_row,
    coupling,
    term_row,
    undefined_node,
)
from symbsde.grid.assembled.time.obstacles import choose_active_set
from symbsde.grid.assembled.time.run import (
    CONTRADICTION,
    DONE,
    INSIDE,
    NEEDS_SOLVE,
    PAUSED,
    TOO_LONG,
    UNDEFINED,
    UNSETTLED,
    Run,
)
from symbsde.interface.form import BY_VALUE
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper

BEGIN, LINEARISE, CORRECT, FINISH = range(4)  # the phases of a step

_FRESH_ITERATIONS = 4  # after them the added diffusion may only grow, or it could flip for ever
_UNDAMPED_ITERATIONS = 20  # since the active set last changed; after them, corrections are halved
_MOST_ITERATIONS = 60  # likewise
MOST_FACTORED_ITERATIONS = 3  # any fixed number of them is a scheme of second order
_MOST_HALVINGS = 30  # of corrections that leave F undefined
_STALLS_BELOW = 1e-8  # a relative correction that no longer falls is then rounding
SLOWEST = 10.0  # times its last correction: what an iteration that has not settled may have left


@helper
def _begin_bdf2(equations: Equations, run: Run) -> None:
    h, ratio, u = run.lengths[run.step], run.ratios[run.step], equations.u
    run.own, run.by_older = (1 + 2 * ratio) / (1 + ratio) / h, -ratio * ratio / (1 + ratio) / h
    ahead = ratio if run.predicts else 0.0
    last, older = equations.last, equations.older
    for m in range(equations.n * equations.points.nodes):
        older[m], last[m] = last[m], u[m]
        u[m] += ahead * (u[m] - older[m])


@helper
def _begin(equations: Equations, run: Run) -> None:
    """Set the step's coefficients, its first guess and its time."""
    h = run.lengths[run.step]
    if run.begin:
        call(run.begin, (equations, run))
    else:
        _begin_bdf2(equations, run)
    run.iteration, run.still, run.halvings, run.previous = 0, 0, 0, math.inf
    move_to(equations, run.ends[run.step] + (INSIDE * h if h < math.inf else 0.0), 0)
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
def _less_the_change(equations: Equations, i: int) -> None:
    """Take from `right` what axis i's part of the Jacobian makes of `change`."""
    nodes, stride = equations.points.nodes, equations.lines[i].stride
    for k in range(equations.n):
        right = at(equations.right, k * nodes)
        for band in range(BANDS):
            weights = band_row(equations, k, i, band)
            change = at(equations.change, k * nodes + (band - CENTRE) * stride)
            for node in range(equations.count):
                right[node] -= weights[node] * change[node]
    for c in range(equations.couplings):
        right = at(equations.right, equations.coupled[3 * c] * nodes)
        change = at(equations.change, equations.coupled[3 * c + 1] * nodes)
        reach = CENTRE if equations.coupled[3 * c + 2] else 0
        for node in range(equations.count):
            for band in range(CENTRE - reach, CENTRE + reach + 1):
                right[node] -= coupling(equations, c, i, node, band) * change[node + (band - CENTRE) * stride]


@helper
def _solve_factored(equations: Equations, run: Run) -> None:
    """Turn `right` from the residual into the correction.

    The product is applied to the whole change from `last`, and not to the correction alone. Its error then
    vanishes in a steady state, and is the same however well the iteration began.
    """
    d, size, right = equations.points.d, equations.n * equations.points.nodes, equations.right
    own, change, multiplier = run.own, equations.change, equations.constraints.multiplier
    for m in range(size):
        right[m] += own * change[m] + multiplier[m]
    for i in range(d):
        _less_the_change(equations, i)
    for i in range(d):
        for m in range(size if i else 0):
            right[m] *= own
        call(run.solver, (equations, i, own))
    for m in range(size):
        right[m] -= change[m]


@helper
def _linearise_and_solve(equations: Equations, run: Run) -> None:
    run.allowance, run.linearisations = run.allowance - 1, run.linearisations + 1
    equations.keeps_added = run.iteration >= _FRESH_ITERATIONS
    find_fluxes(equations)
    call(equations.linearise, (equations,))
    equations.keeps_added = 0
    _residual(equations, run)
    if run.outcome == UNDEFINED and run.iteration and run.halvings < _MOST_HALVINGS:
        _halve_the_correction(equations)
        run.outcome, run.halvings = DONE, run.halvings + 1
    elif run.outcome == DONE and run.is_factored:
        _solve_factored(equations, run)
        run.phase = CORRECT
    elif run.outcome == DONE:
        run.moved = choose_active_set(equations, run.own) if equations.constraints.has_obstacles else 0
        # A stop has freed the nodes that exercise sets. To solve without them would throw the holder off.
        is_first = run.step == 0 and run.iteration == 0
        if is_first and equations.constraints.exercise.count and set_where_exercised(equations):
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
    run.lag = follow(equations, 1 if has_active_set else 0)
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
            if run.is_factored and constraints.has_obstacles:
                project(equations, run.own, 1)
            run.step, run.phase = run.step + 1, BEGIN
        if constraints.contradiction >= 0:
            run.outcome, run.failed_at = CONTRADICTION, constraints.contradiction
