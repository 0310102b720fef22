"""What the compiled steps do for `on_exercise`: a component is fixed wherever its holder rests.

So its Dirichlet boundary is the holder's last resting node, which is only within a cell of the true free
boundary. That is an error of first order, and survey/exercise.py measures it.
"""

from symbsde.grid.assembled.records import Equations
from symbsde.grid.assembled.terms import evaluate_points
from symbsde.interface.form import LOWER_OBSTACLE, UPPER_OBSTACLE
from symbsde.jit.intrinsics import at
from symbsde.jit.source import helper

# Setting a node may change the holder's driver enough to end its rest there, and so on for ever. So a
# node stays as it is after so many changes in one step, and its cell counts as error.
MOST_CHANGES = 4


@helper
def find_exercise_values(equations: Equations, is_new_interval: int) -> None:
    """Begin a step by giving the set nodes their values at its time. A stop frees them all."""
    exercise, nodes = equations.constraints.exercise, equations.points.nodes
    for m in range(equations.n * nodes):
        exercise.points.given[m], exercise.changes[m] = equations.u[m], 0
    evaluate_points(exercise.points)
    for k in range(equations.n):
        for node in range(equations.count):
            m = k * nodes + node
            if exercise.set_by[m] >= 0 and is_new_interval:
                exercise.set_by[m], equations.free[m] = -1, 1.0
            elif exercise.set_by[m] >= 0:
                equations.u[m] = exercise.points.found[2 * exercise.set_by[m] * nodes + node]


@helper
def _rule_at(equations: Equations, k: int, node: int) -> int:
    """Return the last of component k's rules whose holder is exercised at the node, or -1."""
    constraints, n, nodes, found = equations.constraints, equations.n, equations.points.nodes, -1
    exercise, levels = constraints.exercise, constraints.everywhere.points.found
    for rule in range(exercise.count):
        m = exercise.rules[3 * rule + 1] * nodes + node
        if exercise.rules[3 * rule + 2] == k and exercise.points.found[(2 * rule + 1) * nodes + node] > 0.0:
            # Where the obstacles meet, the holder rests on both, though neither need push.
            meet = levels[LOWER_OBSTACLE * n * nodes + m] >= levels[UPPER_OBSTACLE * n * nodes + m]
            if meet or constraints.sides[m] == exercise.rules[3 * rule]:
                found = rule
    return found


@helper
def set_where_exercised(equations: Equations) -> int:
    """Fix and free the nodes, by the sides on which the holders now rest. It returns how many changed."""
    exercise, nodes, changed = equations.constraints.exercise, equations.points.nodes, 0
    for k in range(equations.n):
        for node in range(equations.count):
            m = k * nodes + node
            if exercise.may_be_set[m] > 0.0 and exercise.changes[m] < MOST_CHANGES:
                rule = _rule_at(equations, k, node)
                if rule != exercise.set_by[m]:
                    exercise.set_by[m], equations.free[m] = rule, 1.0 if rule < 0 else 0.0
                    exercise.changes[m], changed = exercise.changes[m] + 1, changed + 1
                    if rule >= 0:
                        equations.u[m] = exercise.points.found[2 * rule * nodes + node]
    return changed


@helper
def set_after_projection(equations: Equations) -> None:
    """A projection leaves no active set, but its multiplier shows the sides."""
    constraints = equations.constraints
    for m in range(equations.n * equations.points.nodes):
        push = constraints.multiplier[m]
        constraints.sides[m] = 1 if push > 0.0 else -1 if push < 0.0 else 0
    set_where_exercised(equations)


@helper
def set_on_barriers(equations: Equations) -> None:
    """A holder whose rebate has been held within its obstacles is exercised just short of the barrier."""
    exercise, stopped = equations.constraints.exercise, equations.constraints.stopped
    length = stopped.points.nodes
    for rule in range(exercise.count):
        values = at(exercise.points.found, 2 * rule * equations.points.nodes)
        holder, component = exercise.rules[3 * rule + 1] * length, exercise.rules[3 * rule + 2] * length
        for j in range(stopped.count):
            if (
                exercise.rules[3 * rule] * (stopped.points.given[holder + j] - stopped.unheld[holder + j])
                > 0.0
            ):
                stopped.points.given[component + j] = values[stopped.nodes[j]]
