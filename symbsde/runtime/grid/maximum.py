"""The maximum principle, which exposes a run that has gone unstable although its values are finite."""

import numpy as np

from symbsde.runtime.grid.mesh import HALO, Mesh


def breaks_maximum_principle(mesh: Mesh, at_maturity: float, now: float) -> bool:
    """Z vanishes where |u| is greatest, so only f(t, x, y, 0) can raise it, and Gronwall says how fast."""
    if now <= 1.5 * at_maturity:
        return False
    problem = mesh.plan.problem
    along = {1: 513, 2: 33}.get(mesh.d, 9)
    lines = [np.linspace(mesh.axis(i)[HALO], mesh.axis(i)[-HALO - 1], along) for i in range(mesh.d)]
    t, *s = (grid.ravel() for grid in np.meshgrid(np.linspace(0.0, problem.T, 17), *lines, indexing="ij"))
    x, z = np.array(mesh.plan.frame.states(t, s)), np.zeros(problem.m)

    def largest(name: str, *solution: object) -> float:
        return float(np.fmax.reduce(np.abs(problem.evaluate(name, (), t, x, *solution)), initial=0.0))

    imposed = max(
        [at_maturity, *map(largest, problem.model.obstacles + ["rebate"] * problem.model.has_barriers)]
    )
    levels = np.array([-now, -imposed, 0.0, imposed, now])
    growth = np.max(
        [np.max(problem.entries("driver_dy", t, x, y, z).get((), 0.0), initial=0.0) for y in levels]
    )
    ceiling = (imposed + problem.T * largest("driver", np.float64(0.0), z)) * np.exp(problem.T * growth)
    # The samples may miss the peak of a source that varies.
    sampled = problem.facts["driver_uses_x"] or not problem.facts["autonomous"]
    return bool(now > (100 if sampled else 1.5) * ceiling)
