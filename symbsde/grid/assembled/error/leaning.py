"""The error of first order that the lines make where a drift outweighs a small noise.

They then lean upwind, and read the diffusion a one cell h away too. Over the horizon that costs T a h u''',
which an extrapolation of second order does not remove. On a circle, waves.py has this error.
"""

import numpy as np

from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.plan.layout import Kind
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.interface.functions import Array

COARSER = 2.0  # the cells of the third last level, over those of the last
_NODES = 3  # on each side of the start, from which the third derivative is read


def leaning_error(plan: Plan, level: Level) -> Array:
    """Return it by component, with the coefficients at the start, if any of the last levels leans there."""
    mesh, total = level.mesh, np.zeros(len(level.u))
    if plan.operator.is_monotone or plan.order == 4:
        return total
    for i, near in enumerate(mesh.around_the_start(_NODES)):
        # Beside a kink the levels are taken to be of first order anyway.
        if i in plan.problem.circles or plan.layouts[i].places_of(Kind.KINK):
            continue
        x = mesh.axes[i].x[near]
        drift, diffusion = (part[:, i, mesh.start_node] for part in (mesh.terms.drift, mesh.terms.diffusion))
        cell = COARSER * np.diff(x).max()  # the coarser levels' errors are extrapolated too
        leans = (np.abs(drift) * cell > 2 * diffusion) & (diffusion > 0)
        if leans.any() and len(x) > 3:
            line = mesh.shaped(mesh.u)[:, *mesh.nearest[:i], near, *mesh.nearest[i + 1 :]]
            for order in (1, 2, 3):  # divided differences, times the factorial of their order
                line = order * np.diff(line) / (x[order:] - x[:-order])
            total += np.where(leans, plan.problem.T * diffusion * cell * np.abs(line).max(axis=1), 0.0)
    return total
