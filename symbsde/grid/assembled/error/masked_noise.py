"""The error of a stationary level whose added diffusion tops up a real one.

Where |b| h / 2 outweighs the diffusion a, the monotone operator adds the rest. That error vanishes abruptly,
at the spacing h = 2 a / |b|. Until then it may cancel the error of second order in the levels' differences,
and the levels lead to the solution without a. So they hide either what the added diffusion does, or what the
real one does, whichever is less. Each is a source in the linearised equation.
"""

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.form import GRADIENT
from symbsde.interface.functions import Array


def masked_noise(plan: AssembledPlan, level: AssembledLevel) -> Array:
    mesh, solver, d = level.mesh, level.stationary, plan.problem.d
    if not (solver and level.findings.masked):
        return np.zeros(len(level.u))
    solver.linearise()
    is_topped_up = (mesh.added > 0) & mesh.is_unconstrained()[:, None]
    bends = mesh.terms.jets[:, GRADIENT + d : GRADIENT + 2 * d]
    sources = [
        np.nan_to_num(np.where(is_topped_up, diffusion * bends, 0.0), posinf=0.0, neginf=0.0).sum(axis=1)
        for diffusion in (mesh.added, mesh.terms.diffusion)
    ]
    return np.asarray(np.minimum(*map(solver.response, sources)))
