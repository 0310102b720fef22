"""The active set of an implicit step, which is the set of nodes that rest on an obstacle.

With obstacles, a step is a complementarity problem: on each node either the equation holds, or u lies on an
obstacle that pushes it. Each Newton iteration chooses one of the two for every node, by where a Jacobi sweep
would take it, and the iteration ends when that choice no longer changes. This is Howard's policy iteration
(Bokanowski, Maroso and Zidani, 2009).
"""

from symbsde.grid.assembled.contract.constraints import hold
from symbsde.grid.assembled.records import CENTRE, Equations, band_row
from symbsde.grid.assembled.time.run import Run
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel

_TIE = 1e-13  # relative: a node that changes sides by less has not changed sides


@numba_kernel
def choose_active_set(equations: Equations, run: Run) -> None:
    """`right` is the step's residual. On a resting node it becomes the distance to the obstacle.

    `run.moved` becomes the number of nodes that have changed sides.
    """
    constraints, nodes, moved = equations.constraints, equations.points.nodes, 0
    sites, u, right = constraints.everywhere, equations.u, equations.right
    for k in range(equations.n):
        trial, free = at(sites.unheld, k * nodes), at(equations.free, k * nodes)
        for node in range(equations.count):
            trial[node] = run.own
        for i in range(equations.points.d):
            diagonal = band_row(equations, k, i, CENTRE)
            for node in range(equations.count):
                trial[node] -= diagonal[node]
        for node in range(equations.count):
            move = right[k * nodes + node] / (abs(trial[node]) + 1e-300)
            trial[node] = u[k * nodes + node] + (move if free[node] > 0.0 else 0.0)
    hold(equations, sites)
    for k in range(equations.n):
        for m in range(k * nodes, k * nodes + equations.count):
            held, unheld = sites.points.given[m], sites.unheld[m]
            side = 1 if held > unheld else -1 if held < unheld else 0
            if side != constraints.sides[m]:
                margin = abs(unheld - (held if side else u[m]))
                moved += margin > _TIE * (abs(unheld) + equations.least_size[k])
                constraints.sides[m] = side
            constraints.multiplier[m] = -right[m] if side else 0.0
            if side:
                equations.solved[m], right[m] = 0.0, held - u[m]
    run.moved = moved
