"""How likely X is to be where a level is not to be trusted, under the equations as they are linearised.

A small source is added there, in proportion to the data, and the level is run again. By the Feynman-Kac
formula, the change of Y0 is the expected integral of that source along the paths of X.
"""

from collections.abc import Callable

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel, run
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget

_SMALL = 1e-2  # of u's size: small enough for a linear response, and far above the levels' noise
_MOST_INTERVALS = 8  # between stops, in which chains of jumps are looked for; this bounds the work
_LOOKS = (0.1, 0.5, 0.9)  # the quantiles of an interval's times at which they are

# A Place returns the source's rate by node, which is 0 where the level is trusted. It is given the times of
# the level's steps, by interval.
Place = Callable[[AssembledPlan, Mesh, Means, list[Array]], Array]


def chance(plan: AssembledPlan, level: AssembledLevel, place: Place, budget: Budget) -> Array:
    """Return by component the chance that X stays in the place, weighted by the size of the data there."""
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


def far_out(plan: AssembledPlan, mesh: Mesh, means: Means, times: list[Array]) -> Array:
    """The Place that is the outer part of the domain, towards each open end.

    Its rate is 1 / T + diffusion / distance^2. So a stay counts in full if it lasts for the horizon, or for
    as long as the noise needs to cover the distance from the start.
    """
    mesh.terms.evaluate(mesh.problem.T / 2)
    total = np.zeros(mesh.u.shape)
    share = plan.reach.widening**-0.5  # it begins at the geometric mean of this end and the narrower domain's
    for i, axis in enumerate(mesh.axes):
        c, x = axis.layout.coordinate, mesh.x[i]
        for anchor in axis.layout.open_ends:
            is_far = (c.offset(x) / c.offset(anchor.x) > share) & np.isfinite(c.offset(x))
            leaving = np.nan_to_num(mesh.terms.diffusion[:, i], posinf=0.0) / (x - c.start) ** 2
            total += np.where(is_far, 1 / mesh.problem.T + leaving, 0.0)
    return total


def in_chains(plan: AssembledPlan, mesh: Mesh, means: Means, times: list[Array]) -> Array:
    """The Place where X would make several jumps within an interval's longest step: see Means.chains."""
    looked_at = times[:: 1 + len(times) // _MOST_INTERVALS]
    found = [
        means.chains(t, float(-np.diff(own).min())) for own in looked_at for t in np.quantile(own, _LOOKS)
    ]
    return np.asarray(np.any(found, axis=0) / mesh.problem.T)
