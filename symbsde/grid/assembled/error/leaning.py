"""The error of first order that the lines make where a drift outweighs a small noise.

They then lean upwind, and read the diffusion a one cell h away too. Over the horizon that costs T a h u''',
which an extrapolation of second order does not remove. On a line u''' is read from the level. On a circle
the level may have lost the waves that have most of it, so waves.py applies the same factor to the data.
"""

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.functions import Array

_COARSER = 2.0  # the cells of the third last level, over those of the last
_NODES = 3  # on each side of the start, from which the third derivative is read


def leaning_factor(plan: AssembledPlan, drift: Array, diffusion: Array, cells: Array | float) -> Array:
    """Return T a h wherever one of the last levels leans upwind, and else 0. `cells` are the last level's."""
    if plan.operator.is_monotone or plan.order == 4:  # five points lean without this error
        return np.zeros(drift.shape)
    leans = (np.abs(drift) * _COARSER * cells > 2 * diffusion) & (diffusion > 0)
    return np.where(leans, plan.problem.T * diffusion * cells, 0.0)


def leaning_error(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return it by component, with the coefficients at the start, if any of the last levels leans there."""
    mesh, total = level.mesh, np.zeros(len(level.u))
    for i, near in enumerate(mesh.around_the_start(_NODES)):
        # Beside a kink the levels are taken to be of first order anyway.
        if i in plan.problem.circles or plan.layouts[i].places_of(Kind.KINK):
            continue
        x = mesh.axes[i].x[near]
        drift, diffusion = (part[:, i, mesh.start_node] for part in (mesh.terms.drift, mesh.terms.diffusion))
        # The coarser levels' errors are extrapolated too.
        factor = _COARSER * leaning_factor(plan, drift, diffusion, np.diff(x).max())
        if factor.any() and len(x) > 3:
            line = mesh.shaped(mesh.u)[:, *mesh.nearest[:i], near, *mesh.nearest[i + 1 :]]
            for order in (1, 2, 3):  # divided differences, times the factorial of their order
                line = order * np.diff(line) / (x[order:] - x[:-order])
            total += factor * np.abs(line).max(axis=1)
    return total
