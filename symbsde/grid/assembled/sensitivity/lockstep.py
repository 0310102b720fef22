"""The compiled part of a tangent's steps: after each step of u, each tangent takes the same one.

A tangent has Equations of its own, and u's operator and stepper work on those as on any linear problem. So
nothing here knows a stencil, or a step's coefficients.

Where u rests on an obstacle, the tangent is the obstacle's derivative. That node is fixed, so that the
tangent needs no active set. But a factored step splits its obstacles off, and with fixed nodes the tangent
would converge only as the root of the step. So there it is projected as u is, on two obstacles that meet
wherever u rests.
"""

from symbsde.grid.assembled.records import Equations, Sites
from symbsde.grid.assembled.time.run import DONE, Run
from symbsde.interface.form import jet_size
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Pointer, Record
from symbsde.jit.source import helper

_NEVER_PAUSES = 1 << 60  # an allowance of linearisations


class Follower(Record):
    equations: Equations
    run: Run


@helper
def _give_u(equations: Equations, sites: Sites) -> None:
    """Put u among the inputs of the tangent's `contract` kernel, of which it is the last."""
    n = equations.n
    for k in range(n if sites.count else 0):
        u = at(equations.u, k * equations.points.nodes)
        given = at(sites.points.given, (2 * n + 1 + k) * sites.points.nodes)
        for j in range(sites.count):
            given[j] = u[sites.nodes[j]]


@helper
def _give_sides(
    equations: Equations, held: Sites, tangent: Equations, sites: Sites, least_push: float
) -> None:
    """Give the tangent's `sites`, which are all nodes, the sides of those `held` that were just pushed."""
    nodes = equations.points.nodes
    sides = at(sites.points.given, equations.n * nodes)
    for k in range(equations.n if held.count else 0):
        first = k * held.points.nodes
        for j in range(held.count):
            level, m = held.points.given[first + j], k * nodes + held.nodes[j]
            push = level - held.unheld[first + j]
            if abs(push) > least_push * (abs(level) + equations.least_size[k]):
                sides[m] = 1.0 if push > 0.0 else -1.0
                if not tangent.constraints.has_obstacles:
                    tangent.free[m] = 0.0


@helper
def _forget_sides(n: int, sites: Sites) -> None:
    for m in range(n * sites.points.nodes if sites.count else 0):
        sites.points.given[n * sites.points.nodes + m] = 0.0


@numba_kernel
def linearise_about(equations: Equations, tangent: Equations, least_push: float) -> None:
    """Give the tangent's equations u's jets and means, and its fixed and resting nodes.

    A node rests if an obstacle has moved it by more than `least_push`, relatively.
    """
    points, size, constraints = equations.points, equations.n * equations.points.nodes, equations.constraints
    given = points.given
    inputs = at(tangent.points.given, (equations.n * jet_size(points.d) + 1) * points.nodes)
    for m in range(points.inputs * points.nodes):
        inputs[m] = given[m]
    free, own_free = equations.free, tangent.free
    for m in range(size):
        own_free[m] = free[m]
    own = tangent.constraints
    _give_u(equations, own.everywhere)
    _give_u(equations, own.stopped)
    _give_u(equations, own.walls)
    if constraints.has_obstacles:
        _forget_sides(equations.n, own.everywhere)
        _forget_sides(equations.n, own.stopped)
        if own.has_obstacles:
            _give_sides(equations, constraints.everywhere, tangent, own.everywhere, least_push)
        else:
            _give_sides(equations, constraints.everywhere, tangent, own.stopped, least_push)
        _give_sides(equations, constraints.stopped, tangent, own.stopped, least_push)


class Followers(Record):
    stepper: int  # the address of its kernel
    linearise_about: int  # likewise
    count: int
    each: Pointer[Follower]


@numba_kernel
def advance(followers: Followers, equations: Equations, run: Run) -> None:
    """It takes the place of the stepper's own kernel. A tangent whose step has failed takes no more."""
    last = run.last
    run.outcome = DONE
    while run.step < last and run.outcome == DONE:
        run.last = run.step + 1
        call(followers.stepper, (equations, run))
        for number in range(followers.count if run.outcome == DONE else 0):
            tangent = followers.each[number]
            if tangent.run.outcome == DONE:
                call(followers.linearise_about, (equations, tangent.equations, 0.0))
                tangent.run.last, tangent.run.allowance = run.step, _NEVER_PAUSES
                call(followers.stepper, (tangent.equations, tangent.run))
    run.last = last
