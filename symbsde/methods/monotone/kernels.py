"""The equation on the nodes, and one step of it: explicit, or on a line by Newton's method.

Arrays run over all nodes, ghosts included, and have a row for each axis or term. A node whose floor is its
ceiling is *fixed*: a ghost, or one on a barrier.
"""

import itertools
import math
from typing import Annotated

from symbsde.interface.equation import MOST_STATES
from symbsde.interface.paths import LANES, Block
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Ints, Record
from symbsde.jit.source import helper

RATE, BY_VALUE, BY_GRADIENT = range(3)  # rows of `terms`; those by the Hessian follow
FINE, UNDEFINED, UNSETTLED, TOO_FAST, PAUSED = range(5)  # how a step ended, or that it has not yet
FRESH_ITERATIONS = 4  # after them the added diffusion may only grow, or it could flip for ever
_PLAIN_ITERATIONS, _MOST_ITERATIONS = (
    20,
    60,
)  # since the contact last moved. Between the two, steps are halved
_MOST_HALVINGS = 30  # of a correction that leaves F undefined
STALLS_BELOW = 1e-8  # a relative correction that no longer falls is then rounding
TIE = 1e-13  # relative: a node that changes sides by less has not


def diagonal_rows(d: int) -> list[int]:
    """Of `terms`, by axis: those by its own second derivative. In a jet, each is one row earlier."""
    return list(itertools.accumulate(range(d, 1, -1), initial=BY_GRADIENT + d))


class Equation(Record):
    d: int
    nodes: int  # in a row: whole blocks
    strides: Annotated[Ints, MOST_STATES]
    model: int  # the address of EquationCode.terms
    block: Block
    states: Floats  # by block
    below: Floats  # the distances to the neighbours
    above: Floats
    least_speed: Floats  # see Probe.hidden_speed
    u: Floats
    floor: Floats
    ceiling: Floats
    ghosts: int
    ghost_nodes: Ints  # (ghost, the last node, the one before)
    ghost_ratios: Floats  # of the rise to the ghost over the last rise
    jet: Floats  # room for a block's
    block_terms: Floats
    terms: Floats
    added: Floats  # diffusion, as a part of dF/du_ii
    rate: Floats  # F with it
    bands: Floats  # the rate's derivatives by the node below on the last axis, its own, and the one above
    # A step.
    last: Floats  # u after the last, and the one before
    older: Floats
    room: Floats  # three rows
    resting: Ints  # the side of the obstacle that a node is on, or 0
    follows_time: int  # so that a step may not outlast u's growth
    tolerance: float
    least_size: float  # that a correction is measured against
    outcome: int
    failed_at: int
    iterations: int
    # Of the step in hand, so that it can go on after a pause.
    iteration: int
    still: int  # iterations since the contact last moved
    halvings: int
    previous: float  # the size of the last correction
    unsettled: float  # the sum of what Newton's method has left, relatively
    stiffest: float  # the greatest rate of decay of a node


@helper
def _fill_ghosts(equation: Equation) -> None:
    u, nodes = equation.u, equation.ghost_nodes
    for k in range(equation.ghosts):
        last = u[nodes[3 * k + 1]]
        u[nodes[3 * k]] = last + equation.ghost_ratios[k] * (last - u[nodes[3 * k + 2]])


@helper
def _gather(equation: Equation, first: int) -> None:
    """A mixed derivative takes the diagonal that its last coefficient's sign makes monotone."""
    d, n, u, jet = equation.d, equation.nodes, at(equation.u, first), equation.jet
    for lane in range(LANES):
        jet[lane] = u[lane]
    row = 1 + d
    for i in range(d):
        below, above = at(equation.below, i * n + first), at(equation.above, i * n + first)
        down, up = at(u, -equation.strides[i]), at(u, equation.strides[i])
        slope, bend = at(jet, (1 + i) * LANES), at(jet, row * LANES)
        for lane in range(LANES):
            back, ahead = (u[lane] - down[lane]) * above[lane], (up[lane] - u[lane]) * below[lane]
            inverse = 1.0 / (below[lane] * above[lane] * (below[lane] + above[lane]))
            slope[lane] = (back * above[lane] + ahead * below[lane]) * inverse
            bend[lane] = 2.0 * (ahead - back) * inverse
        row += 1
        for j in range(i + 1, d):
            b = equation.strides[j]
            mixed = at(jet, row * LANES)
            sign = at(equation.terms, (1 + row) * n + first)
            left, right = at(equation.below, j * n + first), at(equation.above, j * n + first)
            u_left, up_left, down_left = at(u, -b), at(up, -b), at(down, -b)
            u_right, up_right, down_right = at(u, b), at(up, b), at(down, b)
            for lane in range(LANES):
                to_right, to_left = u_right[lane] - u[lane], u[lane] - u_left[lane]
                rising = (up_right[lane] - up[lane] - to_right) * below[lane] * left[lane]
                rising += (to_left - down[lane] + down_left[lane]) * above[lane] * right[lane]
                falling = (up[lane] - up_left[lane] - to_left) * below[lane] * right[lane]
                falling += (to_right - down_right[lane] + down[lane]) * above[lane] * left[lane]
                cells = 2.0 * below[lane] * above[lane] * left[lane] * right[lane]
                mixed[lane] = (falling if sign[lane] < 0.0 else rising) / cells
            row += 1


@helper
def _evaluate(equation: Equation) -> None:
    """Set the terms. They are 0 on a fixed node, and so is a derivative that is not a number."""
    d, n = equation.d, equation.nodes
    for first in range(0, n, LANES):
        _gather(equation, first)
        call(
            equation.model,
            (equation.block_terms, at(equation.states, d * first), equation.jet, equation.block),
        )
        floor, ceiling = at(equation.floor, first), at(equation.ceiling, first)
        for row in range(2 + d + ((d * (d + 1)) >> 1)):
            found, kept = at(equation.block_terms, row * LANES), at(equation.terms, row * n + first)
            for lane in range(LANES):
                usable = (floor[lane] < ceiling[lane]) & ((row == RATE) | (abs(found[lane]) < math.inf))
                value = found[lane]
                kept[lane] = value if usable else 0.0


@helper
def _along(equation: Equation, i: int, row: int, fresh: int) -> None:
    """Add an axis's part to the rate and the bands. `row` is that of its own second derivative.

    The speed is the greatest of three nodes', so that a corner of u between two of them is not held fast.
    """
    n, a, u, rate = equation.nodes, equation.strides[i], equation.u, equation.rate
    below, above, added = at(equation.below, i * n), at(equation.above, i * n), at(equation.added, i * n)
    drift, diffusion = at(equation.terms, (BY_GRADIENT + i) * n), at(equation.terms, row * n)
    behind, ahead, down, up, kept = at(drift, -a), at(drift, a), at(u, -a), at(u, a), 0.0 if fresh else 1.0
    least = at(equation.least_speed, i * n)
    lower, own, upper = equation.bands, at(equation.bands, n), at(equation.bands, 2 * n)
    for node in range(n):
        speed = max(max(abs(drift[node]), least[node]), max(abs(behind[node]), abs(ahead[node])))
        added[node] = max(speed * max(below[node], above[node]) / 2 - diffusion[node], kept * added[node])
    for node in range(n):
        inverse = 1.0 / (below[node] * above[node] * (below[node] + above[node]))
        bend = (up[node] - u[node]) * below[node] - (u[node] - down[node]) * above[node]
        rate[node] += 2.0 * added[node] * bend * inverse
        upper[node] = inverse
    for node in range(n):
        both, inverse = 2.0 * (diffusion[node] + added[node]), upper[node]
        lower[node] = (both - drift[node] * above[node]) * above[node] * inverse
        upper[node] = (both + drift[node] * below[node]) * below[node] * inverse
    for node in range(n):
        own[node] -= lower[node] + upper[node]


@helper
def _linearise(equation: Equation, fresh: int) -> None:
    """Set the terms, the added diffusion, the rate and the bands; and the outcome, if F is undefined."""
    d = equation.d
    n = equation.nodes
    terms = equation.terms
    rate = equation.rate
    own = at(equation.bands, equation.nodes)
    floor, ceiling, by_value = equation.floor, equation.ceiling, at(terms, BY_VALUE * n)
    _fill_ghosts(equation)
    _evaluate(equation)
    for node in range(n):
        rate[node], own[node] = terms[node], by_value[node]
    row, stiffest, undefined = BY_GRADIENT + d, 0.0, -1
    for i in range(d):
        _along(equation, i, row, fresh)
        row += d - i
    for node in range(n):
        if floor[node] < ceiling[node]:
            stiffest = max(stiffest, -own[node])
            undefined = undefined if abs(rate[node]) < math.inf else node
    equation.stiffest, equation.outcome = stiffest, FINE
    if undefined >= 0:
        equation.outcome, equation.failed_at = UNDEFINED, undefined


@numba_kernel
def linearise(equation: Equation, fresh: int) -> None:
    _linearise(equation, fresh)


@numba_kernel
def step_explicitly(equation: Equation, h: float) -> None:
    """Euler's step, which is monotone while h times the stiffest rate is at most 1."""
    _linearise(equation, 1)
    if equation.outcome == FINE and h * equation.stiffest > 1.0:
        equation.outcome = TOO_FAST
    u, rate, floor, ceiling = equation.u, equation.rate, equation.floor, equation.ceiling
    for node in range(equation.nodes if equation.outcome == FINE else 0):
        moved = u[node] + h * rate[node]
        u[node] = floor[node] if not moved > floor[node] else min(moved, ceiling[node])


@helper
def _correction(equation: Equation, own: float, by_last: float, by_older: float) -> int:
    """Into the first row of `room`, by Thomas's algorithm. It returns how many nodes changed sides."""
    n, u, bands, end = equation.nodes, equation.u, equation.bands, equation.ghost_nodes[3]
    right, factors, moved = equation.room, at(equation.room, n), 0
    right[0] = factors[0] = right[end] = 0.0
    for node in range(1, end):
        lower, diagonal, upper = -bands[node], own - bands[n + node], -bands[2 * n + node]
        residual = (
            equation.rate[node]
            - own * u[node]
            + by_last * equation.last[node]
            + by_older * equation.older[node]
        )
        trial, side, level = u[node] + residual / (abs(diagonal) + 1e-300), 0, 0.0
        if trial < equation.floor[node] or not equation.floor[node] < equation.ceiling[node]:
            side, level = 1, equation.floor[node]
        elif trial > equation.ceiling[node]:
            side, level = -1, equation.ceiling[node]
        if side != equation.resting[node]:
            nearest = equation.floor[node] if side + equation.resting[node] > 0 else equation.ceiling[node]
            moved += abs(trial - nearest) > TIE * (abs(trial) + equation.least_size)
            equation.resting[node] = side
        if side:
            lower, diagonal, upper, residual = 0.0, 1.0, 0.0, level - u[node]
        elif equation.follows_time and equation.terms[BY_VALUE * n + node] > own:
            equation.outcome, equation.failed_at = TOO_FAST, node
        if node == 1:
            ratio = equation.ghost_ratios[0]
            lower, diagonal, upper = 0.0, diagonal + lower * (1 + ratio), upper - lower * ratio
        if node == end - 1:
            ratio = equation.ghost_ratios[1]
            lower, diagonal, upper = lower - upper * ratio, diagonal + upper * (1 + ratio), 0.0
        inverse = 1.0 / (diagonal - lower * factors[node - 1])
        factors[node], right[node] = upper * inverse, (residual - lower * right[node - 1]) * inverse
    for backwards in range(1, end):
        node = end - backwards
        right[node] -= factors[node] * right[node + 1]
    return moved


@numba_kernel
def step_on_a_line(equation: Equation, own: float, by_last: float, by_older: float, batch: int) -> None:
    """Solve own u - by_last last - by_older older = rate(u), within the obstacles.

    For a maximum of linear equations, Newton's method is Howard's policy iteration. A contact may move by
    only a node in each iteration. So after a `batch` the outcome is PAUSED, and the next call goes on.
    """
    u, correction, end = equation.u, equation.room, equation.ghost_nodes[3]
    if equation.outcome != PAUSED:
        for node in range(1, end):
            equation.older[node], equation.last[node] = equation.last[node], u[node]
        equation.iteration, equation.previous, equation.still, equation.halvings = 0, math.inf, 0, 0
    first, previous, still, halvings = (
        equation.iteration,
        equation.previous,
        equation.still,
        equation.halvings,
    )
    for iteration in range(first, _MOST_ITERATIONS + 2 * end):
        if iteration == first + batch:
            equation.iteration, equation.previous = iteration, previous
            equation.still, equation.halvings, equation.outcome = still, halvings, PAUSED
            return
        equation.iterations += 1
        _linearise(equation, iteration < FRESH_ITERATIONS)
        if equation.outcome == UNDEFINED and iteration and halvings < _MOST_HALVINGS:
            for node in range(1, end):
                correction[node] /= 2
                u[node] -= correction[node]
            halvings += 1
            continue
        if equation.outcome != FINE:
            return
        moved, size = _correction(equation, own, by_last, by_older), 0.0
        still = 0 if moved else still + 1
        for node in range(1, end):
            correction[node] *= 0.5 if still > _PLAIN_ITERATIONS else 1.0
            u[node] += correction[node]
            change = abs(correction[node]) / (abs(u[node]) + equation.least_size)
            if not change <= size and size == size:
                size, equation.failed_at = change, node
        if equation.outcome != FINE:
            return
        if not moved and (size < equation.tolerance or previous / 2 < size < STALLS_BELOW):
            equation.unsettled += size * (min(size / previous, 1.0) if iteration else 1.0)
            return
        if still > _MOST_ITERATIONS or size != size:
            break
        previous = size + 1e-300
    equation.outcome = UNSETTLED
