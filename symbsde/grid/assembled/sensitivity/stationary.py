"""The tangent of a stationary solution: one more solve with the system that the level has factorised.

The solve is repeated on its own residual, which confirms it. That also takes in what the matrix leaves out,
such as a knock-in's rebate, and what an iterative solver has left.
"""

import numpy as np

from symbsde.grid.assembled.contract.contract import begin_interval
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity import lockstep
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.sensitivity.tangent import Tangent
from symbsde.grid.assembled.time.stationary import Stationary

_MOST_SOLVES = 30  # after which the tangent has failed
_SHARE = 1e-3  # of rtol: a relative correction that is smaller ends the solves
_ROUNDING = 1e-9  # but none need be smaller than this


def stationary_tangent(plan: AssembledPlan, solution: Stationary, direction: Direction) -> Tangent:
    about, system = solution.mesh, solution.linearised
    tangent = Tangent(plan, about, solution.means, direction)
    mesh, unconstrained = tangent.mesh, about.is_unconstrained()
    lockstep.linearise_about(about.equations, mesh.equations, 0.0)
    if about.obstacles is not None:  # the system also leaves out a node that touches one without a push
        touches = (about.free > 0) & (mesh.free > 0) & ~unconstrained
        tangent.sides[touches] = np.where(about.u <= about.obstacles[0], 1.0, -1.0)[touches]
        mesh.free[touches] = 0.0
    tolerance = max(_SHARE * plan.options.relative, _ROUNDING)
    least_size = (np.abs(about.u) + about.least_size[:, None]) / direction.variation.size
    for _ in range(_MOST_SOLVES):
        begin_interval(mesh, 0.0)
        if tangent.means:
            mesh.terms.means[...] = tangent.means.of(0.0, mesh.u)
        for _ in range(1 + (mesh.problem.d > 1)):  # the first finds the signs of the mixed terms
            mesh.linearise(0.0)
        correction = system.solve(np.where(unconstrained & (mesh.free > 0), mesh.right, 0.0))
        mesh.u += correction
        tangent.unsettled = float((np.abs(correction) / (np.abs(mesh.u) + least_size))[:, about.likely].max())
        if not tangent.unsettled >= tolerance:
            break
    begin_interval(mesh, 0.0)
    tangent.has_failed = not tangent.unsettled < tolerance
    return tangent
