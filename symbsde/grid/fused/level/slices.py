"""Which times and nodes of a level are kept for a surface."""

import itertools
import math

import numpy as np

from symbsde.grid.fused import lagrange
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.grid.surface.local_polynomials import Polynomials
from symbsde.grid.surface.slices import Slices
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.problem import Problem

_POLYNOMIALS = Polynomials(in_space=8, in_time=6, stencil=lagrange.on_even_nodes)
# Slices over the horizon: so many for each unit of resolution and a few more, up to a limit on memory.
_SLICES_PER_RESOLUTION = 4
_FEWEST_SLICES = 8
_MOST_SLICES = 240


class SliceKeeper:
    """Keeps one level's u on a region.

    Let the loop call `keep` after each of the `steps`. The `slices` will then take `size` bytes.
    """

    def __init__(self, problem: Problem, setup: Setup, region: Array) -> None:
        mesh, plan = setup.mesh, setup.mesh.plan
        self._window = _window_around(setup, problem.confine(region))
        self.slices = Slices([mesh.at(i, nodes) for i, nodes in enumerate(self._window)], _POLYNOMIALS)

        # Between two stops u is smooth in the square root of the time left, so the slices are even in that.
        resolution = float((plan.scale / mesh.spacing).max())
        total = min(_SLICES_PER_RESOLUTION * resolution + _FEWEST_SLICES, _MOST_SLICES)
        stops, self.steps = sorted(set(map(setup.step_at, problem.schedule.stops))), set[int]()
        for first, last in itertools.pairwise(stops):
            elapsed = setup.times[first] - setup.times[first : last + 1]
            wanted = max(math.ceil(total * math.sqrt((last - first) / setup.steps)), _POLYNOMIALS.in_time)
            even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
            self.steps.update(
                np.rint(np.interp(even, elapsed, np.arange(first, last + 1.0))).astype(int).tolist()
            )
        self._stops_ahead = set(stops[:-1])
        self.size = 8.0 * (len(self.steps) + len(stops)) * math.prod(map(len, self._window))

    def keep(self, loop: TimeLoop) -> None:
        """Keep the loop's present u. On a date it is called twice, before and after the events.

        The slice at a stop both ends one interval and begins the next.
        """
        # Nodes that move carry the window's far side out of the active region.
        nearest = [
            nodes.clip(held.start, held.stop - 1) for nodes, held in zip(self._window, loop.box, strict=True)
        ]
        u = loop.values[0][np.ix_(*nearest)]
        if loop.step in self._stops_ahead:
            self._stops_ahead.remove(loop.step)
            if loop.step:
                self.slices.keep(loop.time, u)
            self.slices.begin()
        self.slices.keep(loop.time, u)


def _window_around(setup: Setup, region: Array) -> list[Array]:
    """Return by axis the indices of the nodes from which the region is read at any time."""
    mesh, width = setup.mesh, _POLYNOMIALS.in_space
    corners = np.array(list(itertools.product(*region))).T
    ends = [mesh.index(mesh.plan.map.locate(t, corners).T) for t in (setup.times[-1], setup.times[0])]
    beyond = np.array(mesh.shape) - HALO
    low = np.clip(np.floor(np.min(ends, axis=(0, 1))) - width // 2, HALO, beyond - width).astype(int)
    high = np.clip(np.ceil(np.max(ends, axis=(0, 1))) + width // 2 + 1, low + width, beyond).astype(int)
    return list(map(np.arange, low, high))
