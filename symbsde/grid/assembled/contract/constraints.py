"""What the compiled steps do for obstacles, barriers and walls, by calling the model's `contract` kernel."""

from symbsde.grid.assembled.contract.exercise import (
    find_exercise_values,
    set_after_projection,
    set_on_barriers,
    set_where_exercised,
)
from symbsde.grid.assembled.records import NOISELESS_BARRIER, Equations, Sites, term_row
from symbsde.grid.assembled.terms import evaluate_points
from symbsde.interface.form import BY_GRADIENT, LOWER_OBSTACLE, REBATE, UPPER_OBSTACLE
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper

# The tasks of `enforce`. Each calls the function of that name, with `number` and `flag` as its arguments.
MOVE_TO, FIND_FLUXES, PROJECT, FOLLOW, SET_WHERE_EXERCISED = range(5)
_SETTLED = 1e-13  # relative: a smaller change of a held value, or crossing of two obstacles, is rounding
_MOST_ROUNDS = 3000  # for each component: a round of switches that keeps 99% of the value settles in them


@helper
def _gather(equations: Equations, sites: Sites) -> None:
    for k in range(equations.n):
        u, given = at(equations.u, k * equations.points.nodes), at(sites.points.given, k * sites.points.nodes)
        for j in range(sites.count):
            given[j] = u[sites.nodes[j]]


@helper
def _clip(equations: Equations, sites: Sites) -> int:
    """Put `unheld`, held within the obstacles as they were last found, into `given`.

    It returns a site at which that changed `given`, or -1. Obstacles that cross are a contradiction.
    """
    n, points, changed = equations.n, sites.points, -1
    for k in range(n):
        lower = at(points.found, (LOWER_OBSTACLE * n + k) * points.nodes)
        upper = at(points.found, (UPPER_OBSTACLE * n + k) * points.nodes)
        first = k * points.nodes
        for j in range(sites.count):
            held = sites.unheld[first + j]
            if sites.counted[first + j] > 0.0:
                held = lower[j] if held < lower[j] else held
                held = upper[j] if held > upper[j] else held
                slack = _SETTLED * (abs(held) + equations.least_size[k])
                changed = j if abs(held - points.given[first + j]) > slack else changed
                if not lower[j] <= upper[j] + slack and held == held:
                    equations.constraints.contradiction = sites.nodes[j]
            points.given[first + j] = held
    return changed


@helper
def hold(equations: Equations, sites: Sites) -> None:
    """Put into `given` the values nearest to `unheld` that the obstacles allow.

    An obstacle that depends on other components is passed one link along their chain in each round.
    """
    constraints, points = equations.constraints, sites.points
    if not constraints.chained:
        _clip(equations, sites)
        return
    for m in range(equations.n * points.nodes):
        points.given[m] = sites.unheld[m]
    changed, earlier = -1, constraints.contradiction
    for _ in range(_MOST_ROUNDS * equations.n):
        constraints.contradiction = earlier  # the obstacles may cross until they have settled
        evaluate_points(points)
        changed = _clip(equations, sites)
        if changed < 0:
            return
    constraints.contradiction = sites.nodes[changed]


@helper
def _free_unreached_barriers(equations: Equations) -> None:
    """Along an axis without noise, a barrier that the drift leaves is reached by jumps alone. It is freed."""
    stopped, nodes, is_first = equations.constraints.stopped, equations.points.nodes, True
    for number in range(equations.face_count):
        face = equations.faces[number]
        if face.kind != NOISELESS_BARRIER:
            continue
        for k in range(equations.n):
            free, drift = at(equations.free, k * nodes), term_row(equations, k, BY_GRADIENT + face.axis)
            for j in range(stopped.count if is_first else 0):
                free[stopped.nodes[j]] = equations.constraints.may_be_free[j]
            for j in range(face.count):
                if not face.inward * drift[face.nodes[j]] >= 0.0:
                    free[face.nodes[j]], face.is_reached = 0.0, 1
        is_first = False


@helper
def fix_stopped_nodes(equations: Equations) -> float:
    """Give them their rebate. Whoever may stop at any time does so just short of a barrier.

    If they follow the solution, it returns the greatest relative distance that one has moved.
    """
    constraints, n, moved = equations.constraints, equations.n, 0.0
    stopped = constraints.stopped
    points = stopped.points
    _free_unreached_barriers(equations)
    if constraints.follows:
        _gather(equations, stopped)
        evaluate_points(points)
    for m in range(n * points.nodes):
        stopped.unheld[m] = points.given[m] = points.found[REBATE * n * points.nodes + m]
    if constraints.has_obstacles:
        hold(equations, stopped)
        set_on_barriers(equations)
    for k in range(n):
        u, free = at(equations.u, k * equations.points.nodes), at(equations.free, k * equations.points.nodes)
        for j in range(stopped.count):
            node, rebate = stopped.nodes[j], points.given[k * points.nodes + j]
            if not (free[node] > 0.0 or _is_set(equations, k, node)):
                if constraints.follows:
                    moved = max(moved, abs(rebate - u[node]) / (abs(rebate) + equations.least_size[k]))
                u[node] = rebate
    return moved


@helper
def _is_set(equations: Equations, k: int, node: int) -> int:
    """A component that goes on through a knock-in's barrier may be fixed there by exercise instead."""
    exercise = equations.constraints.exercise
    return 1 if exercise.count and exercise.set_by[k * equations.points.nodes + node] >= 0 else 0


@helper
def follow(equations: Equations, has_active_set: int) -> float:
    """After u has changed, renew the fixed nodes that depend on it: by exercise, or by a knock-in's rebate.

    It returns the greatest relative distance that one has moved, which is 1 if any was set or freed.
    """
    constraints, moved = equations.constraints, 0.0
    if constraints.exercise.count and has_active_set and set_where_exercised(equations):
        moved = 1.0
    if constraints.follows and constraints.stopped.count:
        moved = max(moved, fix_stopped_nodes(equations))
    return moved


@helper
def move_to(equations: Equations, t: float, is_new_interval: int) -> None:
    """Set the time, and with it the obstacles and the fixed nodes."""
    constraints = equations.constraints
    equations.points.block.time = t
    if constraints.exercise.count:
        find_exercise_values(equations, is_new_interval)
    if is_new_interval or constraints.vary_in_time:
        if constraints.has_obstacles and not constraints.chained:
            evaluate_points(constraints.everywhere.points)
        if constraints.stopped.count:
            evaluate_points(constraints.stopped.points)
    if constraints.stopped.count:
        fix_stopped_nodes(equations)


@helper
def find_fluxes(equations: Equations) -> None:
    walls = equations.constraints.walls
    if walls.count:
        _gather(equations, walls)
        evaluate_points(walls.points)


@helper
def project(equations: Equations, own: float, unpushes: int) -> None:
    """Hold u within the obstacles, and find the multiplier from how far that moves it in a step of 1 / own.

    If the step had the last multiplier as a source, that is first taken out again. This is the splitting of
    Ikonen and Toivanen (2004).
    """
    constraints = equations.constraints
    sites, multiplier, size = (
        constraints.everywhere,
        constraints.multiplier,
        equations.n * equations.points.nodes,
    )
    length = 1.0 / own if unpushes else 0.0
    for m in range(size):
        sites.unheld[m] = equations.u[m] - length * multiplier[m]
    hold(equations, sites)
    for m in range(size):
        equations.u[m] = sites.points.given[m]
        multiplier[m] = own * (equations.u[m] - sites.unheld[m])
    if constraints.exercise.count and own > 0.0:
        set_after_projection(equations)
    follow(equations, 0)


@numba_kernel
def enforce(equations: Equations, task: int, number: float, flag: int) -> None:
    """Do one of the tasks. All are in one kernel, which a model without constraints need not compile."""
    constraints = equations.constraints
    if task == MOVE_TO:
        move_to(equations, number, flag)
    elif task == FIND_FLUXES:
        find_fluxes(equations)
    elif task == PROJECT:
        if constraints.has_obstacles:
            project(equations, number, flag)
    elif task == FOLLOW:
        constraints.result = follow(equations, flag)
    else:
        constraints.result = set_where_exercised(equations)
