"""The few time slices of a run that are kept, on the region alone, and interpolation among them."""

import itertools
import math

import numpy as np

from symbsde.runtime.grid import lagrange
from symbsde.runtime.grid.march import March
from symbsde.runtime.grid.mesh import HALO
from symbsde.runtime.grid.schemes import Run
from symbsde.runtime.model import Array

_IN_SPACE, _IN_TIME = 8, 6  # nodes of a stencil
_MOST_SLICES = 240
_PROBE_TIMES = (0.0, 0.37, 0.63, 0.86)  # as fractions of T
_GATHERED = 1 << 20  # numbers at a time


class Slices:
    """Between two stops u is smooth in the square root of the time left, so slices are even in that."""

    def __init__(self, run: Run) -> None:
        self._mesh, self._times, plan = run.mesh, run.times, run.mesh.plan
        problem = plan.problem
        assert plan.region is not None
        self._region = problem.alive(plan.region)
        corners = np.array(list(itertools.product(*self._region))).T
        ends = [self._mesh.index(plan.frame.locate(t, corners).T) for t in (0.0, problem.T)]
        sizes = np.array(self._mesh.shape)
        low = np.clip(np.floor(np.min(ends, axis=(0, 1))) - 4, HALO, sizes - HALO - _IN_SPACE).astype(int)
        high = np.clip(np.ceil(np.max(ends, axis=(0, 1))) + 5, low + _IN_SPACE, sizes - HALO).astype(int)
        self._low, self._window = low, tuple(map(slice, low.tolist(), high.tolist()))
        self._shape = (high - low).tolist()

        stops = np.searchsorted(-run.times, -np.array(problem.stops[::-1]) - 1e-12 * problem.T)
        resolution = float((plan.scale / self._mesh.spacing).max())
        self._periods: list[Array] = []  # the steps kept between each pair of stops, the latest first
        for first, last in itertools.pairwise(stops.tolist()):
            wanted = min(4 * resolution + 8, _MOST_SLICES) * math.sqrt((last - first) / run.steps)
            fractions = np.linspace(0.0, 1.0, max(math.ceil(wanted), _IN_TIME) + 1)
            self._periods.append(first + np.unique(np.rint((last - first) * fractions**2).astype(int)))
        self._order = np.concatenate(self._periods)
        self._offsets = np.cumsum([0, *map(len, self._periods)])
        self.steps = set(self._order.tolist())
        self.size = 8.0 * len(self._order) * math.prod(self._shape)
        self._values = np.empty(0)
        self._seen = -1

    def keep(self, march: March) -> None:
        """A stop ends one period and starts the next; on a date, the second visit is after exercise."""
        if not self._values.size:
            self._values = np.empty((len(self._order), *self._shape))
        slots = np.flatnonzero(self._order == march.step)
        u = march.fields[0]
        # A frame that moves carries the window's far side out of the active box.
        nearest = [
            np.arange(w.start, w.stop).clip(b.start, b.stop - 1)
            for w, b in zip(self._window, march.box, strict=True)
        ]
        self._values[slots[-1:] if march.step == self._seen else slots] = u[np.ix_(*nearest)]
        self._seen = march.step

    def probes(self) -> Array:
        """u at a spread of times and places, by which refinement judges the surface."""
        plan = self._mesh.plan
        coordinates = plan.frame.coordinates
        low, high = coordinates.working(self._region).T
        fractions = np.linspace(0.0, 1.0, {1: 23, 2: 7}.get(self._mesh.d, 4))
        w = np.array(list(itertools.product(*(low[:, None] + (high - low)[:, None] * fractions)))).T
        t = np.repeat(_PROBE_TIMES, w.shape[1]) * plan.problem.T
        return self.jets(t, plan.frame.locate(t, np.tile(coordinates.declared(w), len(_PROBE_TIMES))), 0)[0]

    def jets(self, t: Array, s: Array, order: int) -> Array:
        """(derivative, point): u, then up to `order` its gradient and flattened Hessian by s."""
        d = self._mesh.d
        result = np.empty(((1, 1 + d, 1 + d + d * d)[order], len(t)))
        starts = self._times[[steps[0] for steps in self._periods]]
        period = np.maximum(np.searchsorted(-starts, -t - 1e-12 * starts[0]) - 1, 0)
        batch = max(_GATHERED // (_IN_TIME * _IN_SPACE**d), 1)
        for number in np.unique(period).tolist():
            chosen = np.flatnonzero(period == number)
            for start in range(0, len(chosen), batch):
                part = chosen[start : start + batch]
                result[:, part] = self._in_space(*self._in_time(number, t[part]), s[:, part], order)
        return result

    def _in_time(self, period: int, t: Array) -> tuple[Array, Array]:
        """The slices around each time, and their weights, as (point, slice)."""
        times = self._times[self._periods[period]]
        nodes, wanted = np.sqrt(times[0] - times), np.sqrt(np.maximum(times[0] - t, 0.0))
        width = min(_IN_TIME, len(nodes))
        around = np.clip(np.searchsorted(nodes, wanted) - width // 2, 0, len(nodes) - width)[
            :, None
        ] + np.arange(width)
        near, weights = nodes[around], np.ones(around.shape)
        for k, other in itertools.permutations(range(width), 2):
            weights[:, k] *= (wanted - near[:, other]) / (near[:, k] - near[:, other])
        return around + self._offsets[period], weights

    def _in_space(self, slots: Array, shares: Array, s: Array, order: int) -> Array:
        d, count = s.shape
        index, matrices = self._mesh.index(s.T) - self._low, []
        flat = slots
        for i, size in enumerate(self._shape):
            first, weights = lagrange.stencil(index[:, i], _IN_SPACE, 0, size)
            matrices.append(
                weights[: order + 1].transpose(1, 2, 0) / self._mesh.spacing[i] ** np.arange(order + 1)
            )
            flat = (flat[:, :, None] * size + (first[:, None] + np.arange(_IN_SPACE))[:, None]).reshape(
                count, -1
            )
        block = shares[:, None] @ self._values.ravel()[flat].reshape(count, slots.shape[1], -1)
        for matrix in matrices:
            block = block.reshape(count, _IN_SPACE, -1).transpose(0, 2, 1) @ matrix
        return block.reshape(count, -1).T[lagrange.jet_positions(d, order)]
