"""The paper's a-posteriori check (Assumption 5.1): u's derivatives must stay bounded as n grows."""

import math

import numpy as np

from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import Runner
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget

# The order of the highest derivative. As many nodes at each end of the window have one-sided differences, and
# are left out of the bounds.
_HIGHEST = 3
_CORE = 3.0  # the bounds are taken within so many standard deviations of the centre of the law
_TIMES = 24  # and at so many times, which are even in the square root of the time left


def derivative_bounds(rule: StepRule, setup: Setup) -> Array:
    """Return the largest |d^k u| for k = 0 to 3, by the declared states. It runs the level again."""
    bounds = np.zeros(_HIGHEST + 1)
    visits = np.ceil(setup.steps * np.linspace(0.0, 1.0, _TIMES + 1) ** 2).clip(1).astype(int).tolist()
    with (
        np.errstate(all="ignore"),
        Budget(rule.options._replace(max_seconds=math.inf)) as budget,
    ):
        Runner(rule, budget).start(setup).run(
            visits, lambda loop: np.fmax(bounds, _largest_derivatives(loop), out=bounds)
        )
    return bounds


def _largest_derivatives(loop: TimeLoop) -> list[float]:
    """Return the largest |d^k u| for each k at the loop's present time, near the centre of the law."""
    mesh, t = loop.setup.mesh, loop.time
    plan, map = mesh.plan, mesh.plan.map
    centre = mesh.index(plan.centre[np.searchsorted(plan.knots, t)])
    half = np.maximum(_CORE * plan.deviation / mesh.spacing * math.sqrt(t / loop.problem.T), 1.0) + _HIGHEST
    window = tuple(
        slice(max(held.start, round(middle - width)), min(held.stop, round(middle + width) + 1))
        for held, middle, width in zip(loop.box, centre, half, strict=True)
    )
    axes = (mesh.at(i, np.arange(part.start, part.stop)) for i, part in enumerate(window))
    s = np.array(np.meshgrid(*axes, indexing="ij"))
    ds_dx = map.stretch_derivatives(s)[0] * map.coordinates.derivatives(np.array(map.states(t, s)))[0]
    margins = [min(_HIGHEST, (size - 1) // 2) for size in s.shape[1:]]
    core = tuple(slice(margin, size - margin) for margin, size in zip(margins, s.shape[1:], strict=True))
    # Each derivative with the last axis that it was taken along, so that a mixed one is taken once.
    layer, largest = [(0, loop.values[0][window])], []
    for order in range(_HIGHEST + 1):
        largest.append(max(float(np.abs(values[core]).max()) for _, values in layer))
        by_s = [
            (last, [np.gradient(u, mesh.spacing[j], axis=j) for j in range(mesh.d)])
            for last, u in layer
            if order < _HIGHEST
        ]
        layer = [
            (i, ds_dx[i] * np.tensordot(map.unshear[:, i], gradient, 1))
            for last, gradient in by_s
            for i in range(last, mesh.d)
        ]
    return largest
