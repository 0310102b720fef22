"""The paper's a-posteriori check: the largest derivatives of u, which must stay bounded as n grows."""

import dataclasses
import math

import numpy as np

from symbsde.runtime.budget import Budget
from symbsde.runtime.grid.march import March
from symbsde.runtime.grid.runner import Runner
from symbsde.runtime.grid.schemes import Run, Scheme
from symbsde.runtime.model import Array

_CORE = 3.0  # deviations at T either side of the centre
_TIMES = 24


def derivative_bounds(scheme: Scheme, run: Run) -> Array:
    """The largest |d^k u| for k = 0 to 3, in declared coordinates. The run is repeated to find them."""
    bounds = np.zeros(4)
    visits = np.ceil(run.steps * np.linspace(0.0, 1.0, _TIMES + 1) ** 2).clip(1).astype(int).tolist()
    with (
        np.errstate(all="ignore"),
        Budget(dataclasses.replace(scheme.options, max_seconds=math.inf)) as budget,
    ):
        Runner(scheme, budget).march(run).finish(
            visits, lambda march: np.fmax(bounds, _now(march), out=bounds)
        )
    return bounds


def _now(march: March) -> list[float]:
    mesh, t = march.run.mesh, march.time
    plan, frame = mesh.plan, mesh.plan.frame
    centre = mesh.index(plan.centre[np.searchsorted(plan.knots, t)])
    half = np.maximum(_CORE * plan.deviation / mesh.spacing * math.sqrt(t / plan.problem.T), 1.0) + 3
    window = tuple(
        slice(max(box.start, round(middle - width)), min(box.stop, round(middle + width) + 1))
        for box, middle, width in zip(march.box, centre, half, strict=True)
    )
    s = np.array(np.meshgrid(*(mesh.axis(i)[part] for i, part in enumerate(window)), indexing="ij"))
    slopes = frame.stretch_slopes(s)[0] * frame.coordinates.slopes(np.array(frame.states(t, s)))[0]
    # The outer nodes have one-sided differences, and serve only to feed the inner ones.
    core = tuple(slice(min(3, (size - 1) // 2), size - min(3, (size - 1) // 2)) for size in s.shape[1:])
    layer, largest = [(0, march.fields[0][window])], []
    for order in range(4):
        largest.append(max(float(np.abs(values[core]).max()) for _, values in layer))
        by_s = [
            (last, [np.gradient(u, mesh.spacing[j], axis=j) for j in range(mesh.d)])
            for last, u in layer
            if order < 3
        ]
        layer = [
            (i, slopes[i] * np.tensordot(frame.unshear[:, i], gradient, 1))
            for last, gradient in by_s
            for i in range(last, mesh.d)
        ]
    return largest
