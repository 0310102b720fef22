"""A knock-in on the nodes. Its barriers are anchors within the mesh, since X goes on through them.

A knocked component is fixed on and beyond them, and has a kink on them. So it is read from one side alone.
"""

from collections.abc import Sequence

import numpy as np

from symbsde.grid.surface.roughness import Roughness
from symbsde.grid.surface.slices import Slices
from symbsde.interface.functions import Array
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

Box = tuple[slice, ...]  # of nodes, by axis


def own_side(problem: Problem, k: int, axes: Sequence[Array], point: Array | None = None) -> Box:
    """Return the nodes that no kink of component k parts from the point, or else those between barriers."""
    knock_in = problem.feature(KnockIn)
    if not (knock_in and knock_in.knocked[k]):
        return (slice(None),) * len(axes)
    box = []
    for i, (x, low, high) in enumerate(zip(axes, knock_in.barriers.low, knock_in.barriers.high, strict=True)):
        if point is not None and point[i] <= low:
            low, high = -np.inf, low
        elif point is not None and point[i] >= high:
            low, high = high, np.inf
        first, stop = int(np.searchsorted(x, low)), int(np.searchsorted(x, high, "right"))
        # With no cell on that side, nothing that is read there will be used.
        box.append(slice(first, stop) if stop - first > 1 else slice(None))
    return tuple(box)


def nodes_in(box: Box, axes: Sequence[Array]) -> list[Array]:
    return [x[part] for x, part in zip(axes, box, strict=True)]


def slices_of(problem: Problem, k: int, axes: Sequence[Array]) -> Slices:
    """Return room for component k's slices. A greater k is one of the jumps' means."""
    if not (problem.feature(KnockIn) and k < problem.model.n):
        return Slices(axes)
    return _BetweenBarriers(axes, own_side(problem, k, axes))


class _BetweenBarriers(Slices):
    """A point beyond a barrier is read on it. KnockIn.overrule then puts the rebate there."""

    def __init__(self, axes: Sequence[Array], box: Box) -> None:
        super().__init__(nodes_in(box, axes))
        self._box = box
        self._low, self._high = np.array([x[[0, -1]] for x in self._axes]).T[..., None]

    def keep(self, t: float, u: Array) -> None:
        super().keep(t, u[self._box])

    def at(self, t: Array, x: Array, order: int) -> Values:
        return super().at(t, x.clip(self._low, self._high), order)

    def roughness(self, t: Array, x: Array) -> Roughness:
        return super().roughness(t, x.clip(self._low, self._high))
