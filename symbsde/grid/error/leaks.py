"""How likely X is to be where a level is not to be trusted, under the equations as they are linearised.

A small source is added there, in proportion to the data, and its effect on Y0 is read.
"""

from collections.abc import Callable

import numpy as np

from symbsde.grid.level import Level, run
from symbsde.grid.plan.plan import Plan
from symbsde.grid.space.means import Means
from symbsde.grid.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget

_SMALL = 1e-2
Place = Callable[[Plan, Mesh, Means, list[Array]], Array]  # by node, the rate at which a stay there counts


def chance(plan: Plan, level: Level, place: Place, budget: Budget) -> Array:
    """By component, and weighted by the size of the data there."""
    options = plan.options
    size = level.size + options.atol / options.relative + 1e-100
    uneven = 1 + np.arange(len(size))[:, None] / len(size)  # so that no coupling cancels it

    def source(mesh: Mesh, means: Means, times: list[Array]) -> Array:
        return np.asarray(
            _SMALL * uneven * (np.abs(mesh.u) + size[:, None]) * place(plan, mesh, means, times)
        )

    other = run(plan, level.resolution, budget, source=source)
    return np.asarray(
        (np.abs(other.start.value - level.start.value) - other.noise - level.noise) / (_SMALL * size)
    )


def far_out(plan: Plan, mesh: Mesh, means: Means, times: list[Array]) -> Array:
    """The outer part of each open end. A stay counts over T, or the time that the noise needs to leave."""
    mesh.terms.evaluate(mesh.problem.T / 2)
    total, share = np.zeros(mesh.u.shape), plan.reach.widening**-0.5
    for i, axis in enumerate(mesh.axes):
        c, x = axis.layout.coordinate, mesh.x[i]
        for anchor in axis.layout.open_ends:
            is_far = (c.offset(x) / c.offset(anchor.x) > share) & np.isfinite(c.offset(x))
            total += np.where(
                is_far,
                1 / mesh.problem.T
                + np.nan_to_num(mesh.terms.diffusion[:, i], posinf=0.0) / (x - c.start) ** 2,
                0.0,
            )
    return total


def in_chains(plan: Plan, mesh: Mesh, means: Means, times: list[Array]) -> Array:
    """See Means.chains."""
    looked_at = times[:: 1 + len(times) // 8]
    found = [
        means.chains(t, float(-np.diff(own).min()))
        for own in looked_at
        for t in np.quantile(own, [0.1, 0.5, 0.9])
    ]
    return np.asarray(np.any(found, axis=0) / mesh.problem.T)
