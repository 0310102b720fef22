"""The few time slices of a level that are kept, on the region alone, and interpolation among them."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from symbsde.grid.fused import lagrange
from symbsde.grid.fused.level.level import Level
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.grid.surface import local_polynomials
from symbsde.grid.surface.roughness import Roughness, Stretch, roughness_of
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_IN_SPACE, _IN_TIME = 8, 6  # nodes of a stencil: both are of a higher order than the scheme
# Slices over the horizon: so many for each unit of resolution and a few more, up to a limit on memory.
_SLICES_PER_RESOLUTION, _FEWEST_SLICES, _MOST_SLICES = 4, 8, 240
_PROBE_TIMES = (0.0, 0.37, 0.63, 0.86)  # as fractions of T, away from round dates
_PROBES, _PROBES_BEYOND_A_PLANE = {1: 23, 2: 7}, 4  # along each axis
_GATHERED = 1 << 20  # numbers at a time


class Slices:
    """Between two stops u is smooth in the square root of the time left, so slices are even in that."""

    def __init__(self, problem: Problem, level: Level, region: Array) -> None:
        self._mesh, self._times, plan = level.mesh, level.times, level.mesh.plan
        self._region = problem.confine(region)
        corners = np.array(list(itertools.product(*self._region))).T
        ends = [self._mesh.index(plan.map.locate(t, corners).T) for t in (level.times[-1], level.times[0])]
        sizes, half = np.array(self._mesh.shape), _IN_SPACE // 2
        low = np.clip(np.floor(np.min(ends, axis=(0, 1))) - half, HALO, sizes - HALO - _IN_SPACE).astype(int)
        high = np.clip(np.ceil(np.max(ends, axis=(0, 1))) + half + 1, low + _IN_SPACE, sizes - HALO).astype(
            int
        )
        self._low, self._window = low, tuple(map(slice, low.tolist(), high.tolist()))
        self._shape = (high - low).tolist()

        resolution = float((plan.scale / self._mesh.spacing).max())
        total = min(_SLICES_PER_RESOLUTION * resolution + _FEWEST_SLICES, _MOST_SLICES)
        self._intervals: list[Array] = []  # the steps kept between each pair of stops, the latest first
        for first, last in itertools.pairwise(sorted(set(map(level.step_at, problem.schedule.stops)))):
            elapsed = level.times[first] - level.times[first : last + 1]
            wanted = max(math.ceil(total * math.sqrt((last - first) / level.steps)), _IN_TIME)
            even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
            steps = np.rint(np.interp(even, elapsed, np.arange(first, last + 1.0)))
            self._intervals.append(np.unique(steps.astype(int)))
        self._order = np.concatenate(self._intervals)
        self._offsets = np.cumsum([0, *map(len, self._intervals)])
        self.steps = set(self._order.tolist())
        self.size = 8.0 * len(self._order) * math.prod(self._shape)
        self._values = np.empty(0)
        self._seen = -1

    def keep(self, loop: TimeLoop) -> None:
        """A stop ends one interval and starts the next; on a date, the second visit is after its events."""
        if not self._values.size:
            self._values = np.empty((len(self._order), *self._shape))
        slots = np.flatnonzero(self._order == loop.step)
        # Nodes that move carry the window's far side out of the active region.
        nearest = [
            np.arange(window.start, window.stop).clip(held.start, held.stop - 1)
            for window, held in zip(self._window, loop.box, strict=True)
        ]
        self._values[slots[-1:] if loop.step == self._seen else slots] = loop.values[0][np.ix_(*nearest)]
        self._seen = loop.step

    def probes(self) -> Array:
        """u at a spread of times and places, by which the study judges the surface."""
        map = self._mesh.plan.map
        low, high = map.coordinates.working(self._region).T
        fractions = np.linspace(0.0, 1.0, _PROBES.get(self._mesh.d, _PROBES_BEYOND_A_PLANE))
        w = np.array(list(itertools.product(*(low[:, None] + (high - low)[:, None] * fractions)))).T
        t = np.repeat(_PROBE_TIMES, w.shape[1]) * self._times[0]
        values: Array = self.at(
            t, map.locate(t, np.tile(map.coordinates.declared(w), len(_PROBE_TIMES))), 0
        ).value
        return values

    def at(self, t: Array, s: Array, order: int) -> Values:
        """u and its derivatives by s, up to `order`."""
        d = self._mesh.d
        found = np.empty((len(lagrange.jet_positions(d, order + 1, order)), len(t)))
        for chosen, wanted, roots, slices in self._around(t):
            slots, shares = local_polynomials.stencil(roots, wanted, _IN_TIME, 0)
            found[:, chosen] = self._in_space(slices, slots, shares[0], s[:, chosen], order)
        value, gradient, hessian = np.split(found, [1, 1 + d])
        return Values(value[0], gradient, hessian.reshape(d, d, -1) if order == 2 else hessian)

    def roughness(self, t: Array, s: Array) -> Roughness:
        axes = [self._mesh.at(i, np.arange(held.start, held.stop)) for i, held in enumerate(self._window)]
        return roughness_of(axes, self._around(t), _IN_TIME, s)

    def _around(self, t: Array) -> Iterator[Stretch]:
        """The interval of each time, for a batch of points at once."""
        starts = self._times[[steps[0] for steps in self._intervals]]
        interval = np.maximum(np.searchsorted(-starts, -t - 1e-12 * starts[0]) - 1, 0)
        batch = max(_GATHERED // (_IN_TIME * _IN_SPACE**self._mesh.d), 1)
        for number in np.unique(interval).tolist():
            chosen, times = np.flatnonzero(interval == number), self._times[self._intervals[number]]
            slices = self._values[self._offsets[number] : self._offsets[number + 1]]
            for start in range(0, len(chosen), batch):
                part = chosen[start : start + batch]
                wanted = np.sqrt(np.maximum(times[0] - t[part], 0.0))
                yield Stretch(part, wanted, np.sqrt(times[0] - times), slices)

    def _in_space(self, slices: Array, slots: Array, shares: Array, s: Array, order: int) -> Array:
        d, count = s.shape
        index, matrices, flat = self._mesh.index(s.T) - self._low, [], slots
        for i, size in enumerate(self._shape):
            first, weights = lagrange.stencil(index[:, i], _IN_SPACE, size)
            matrices.append(
                weights[: order + 1].transpose(1, 2, 0) / self._mesh.spacing[i] ** np.arange(order + 1)
            )
            flat = (flat[:, :, None] * size + (first[:, None] + np.arange(_IN_SPACE))[:, None]).reshape(
                count, -1
            )
        block = shares[:, None] @ slices.ravel()[flat].reshape(count, slots.shape[1], -1)
        for matrix in matrices:
            block = block.reshape(count, _IN_SPACE, -1).transpose(0, 2, 1) @ matrix
        return block.reshape(count, -1).T[lagrange.jet_positions(d, order + 1, order)]
