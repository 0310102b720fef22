"""The error that comes of a free boundary's place in its cell, which every level may share."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from symbsde.interface.functions import Array
from symbsde.methods.monotone import kernels
from symbsde.methods.monotone.layout import Kind
from symbsde.methods.monotone.mesh import Mesh
from symbsde.solve import contact


def look_at(mesh: Mesh, chance: Array, step: int = 0) -> contact.Look:
    """Contact falls on a node, where u'' jumps by J nearby: that costs at most J h^2 / 8, on every level.

    J is the second derivative of the gap to the obstacle where it opens. Cells change their size at an
    anchor, so h is the widest of those nearby. Across an oblique boundary, the roots along the axes add up.
    `chance` bounds, by node, that X gets there.
    """
    worst, weights = 0.0, [np.zeros(mesh.shape) for _ in mesh.axes]
    for gap, by_axis in _contacts(mesh, chance > 0):
        roots = np.zeros(gap.shape)
        for i, (parting, x) in enumerate(zip(by_axis, mesh.axes, strict=True)):
            cells = np.diff(x)
            jumps = 2 * np.abs(np.diff(np.diff(gap.swapaxes(i, -1)) / cells)) / (cells[1:] + cells[:-1])
            widest = sliding_window_view(np.pad(cells, 1), 4).max(axis=1)
            bends = parting.swapaxes(i, -1)[..., 1:-1] * jumps * widest**2
            roots.swapaxes(i, -1)[..., 1:-1] += np.sqrt(np.nan_to_num(bends, posinf=0.0))
            weights[i] = np.maximum(weights[i], parting * chance)
        worst = max(worst, float((roots**2 * chance).max()) / 8)
    return contact.Look(step, np.asarray(worst), weights, mesh.u.copy())


def _contacts(mesh: Mesh, likely: Array) -> Iterator[tuple[Array, list[Array]]]:
    """For each obstacle, the gap to it; and by axis, the likely nodes at which that opens.

    A barrier is no free boundary, and a corner on an anchor is exact.
    """
    for bound in (mesh.floor, mesh.ceiling) if mesh.problem.has_standing_obstacles else ():
        if not np.isfinite(bound[~mesh.is_stopped]).any():
            continue
        gap = np.abs(mesh.u - bound)
        rests = (gap <= kernels.TIE * np.abs(bound)) & np.isfinite(bound)
        by_axis = [contact.parting(rests, i) & likely for i in range(mesh.problem.d)]
        for i, (layout, numbers) in enumerate(zip(mesh.layouts, mesh.anchors, strict=True)):
            parting, resting, stopped = (part.swapaxes(0, i) for part in (by_axis[i], rests, mesh.is_stopped))
            parting[1:-1] &= ~(stopped[2:] | stopped[:-2])
            for k, anchor in zip(numbers, layout.anchors, strict=True):
                if anchor.kind is Kind.KINK:
                    parting[k - 1 : k + 2] &= ~resting[k] | resting[k - 1] | resting[k + 1]
        yield gap, by_axis
