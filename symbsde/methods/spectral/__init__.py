"""Methods for many dimensions: u is a Hermite series in coordinates that follow the law of X.

Both methods share, in reading order:

    standard_coordinates    the coordinates, in which the linear part of the equation is diagonal
    hermite                 the polynomials, and what a set of nodes must provide
    remainder               the rest of the equation, at the nodes
    integrator, partition   the time step, and the times
    greeks                  the errors of the gradient and the Hessian
    sobol                   quasi-random normal points

The sparse grid interpolates on `smolyak`'s nodes, and `sparse` raises its degree. `driver_means` checks
that nothing hides between them.

The projection fits a `basis` by `regression` on a `sample`. `pilot`, `bias` and `tail` estimate its errors,
`enrichment` chooses new terms, and `projection` decides what to refine.
"""

import math
from collections.abc import Iterator

from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_MOST_SPARSE_STATES = 20  # beyond it, the degrees that an error estimate needs have too many nodes


# Each is imported on first use, since SciPy takes longer to load than a grid takes to solve.
def _sparse(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.spectral.sparse import sparse_estimates

    return sparse_estimates(problem, options, budget)


def _projection(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.spectral.projection import projection_estimates

    return projection_estimates(problem, options, budget)


SPARSE = Method("sparse", _MOST_SPARSE_STATES, takes=frozenset([Need.STEPS]), estimates=_sparse)
PROJECTION = Method("projection", math.inf, takes=frozenset([Need.STEPS]), estimates=_projection)
