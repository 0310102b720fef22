"""The error of a free boundary that refinement does not show.

Contact falls on a node, a share p of a cell from the true boundary, where u's second derivative jumps by J.
That costs u up to J h^2 p (1 - p) / 2, or at most J h^2 / 8, and its gradient nearby up to J h / 2.
A boundary that moves averages over p, and refinement shows the mean. But levels agree too well

- if it stands still, as a perpetual option's does. Its cost then counts by the chance that X gets there;
- if it passes so near the start that every level has the start on the obstacle; or
- if u rests on only a node or two, as on a narrow peak.

A boundary may stand for a while and be gone by time 0, so a level also looks at it at later times. It stands
still where it has moved by less than a cell between two looks.

A sensitivity errs more. Beside the boundary b, u - obstacle = J (x - b)^2 / 2, whose derivative by a
parameter is -J b' (x - b): it vanishes at b, but its slope jumps there, by S = J b'. On the nodes it vanishes
at the contact instead, because a small change of the parameter leaves that on the same node. So it errs by up
to S h / 2. That is of first order, and levels that share the node all err alike.

Each operator finds J h^2 in its own way, and adds what is peculiar to it, in its own error/free_boundary.py.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.interface.functions import Array

# The errors of u, and of its slope times the cell, for each unit of J h^2.
OF_THE_VALUE = 1 / 8
ACROSS_A_CELL = 1 / 2


class Contact:
    """The contact of u with an obstacle, at one time, on a `box` of a level's nodes.

    `gap` is the distance between the two. The nodes are the last axes of each array, and any components come
    first. `beside_boundary` is by axis.
    """

    def __init__(self, box: Sequence[slice], gap: Array, rests: Array) -> None:
        self.box, self._gap, self.rests, self._axes = box, gap, rests, range(-len(box), 0)
        self.beside_boundary = [beside_boundary(rests, axis) for axis in self._axes]

    def curvature_jumps(self) -> Array:
        """Return J h^2 on the nodes beside the free boundary, and 0 elsewhere, from u alone.

        Across a boundary with the normal n, a cell is h = sum |n_i| h_i wide, and the gap's second difference
        along axis i is J (n_i h_i)^2. So the roots of those differences add up.
        """
        roots = np.zeros(self._gap.shape)
        for axis, beside in zip(self._axes, self.beside_boundary, strict=True):
            found, chosen = roots.swapaxes(0, axis), beside.swapaxes(0, axis)
            found[1:-1] += np.sqrt(np.fmax(chosen[1:-1] * self._second_differences(axis), 0.0))
        return roots**2

    def _second_differences(self, axis: int) -> Array:
        """Return those of the gap, in magnitude, with that axis first."""
        along = self._gap.swapaxes(0, axis)
        return np.asarray(np.abs(along[2:] - 2 * along[1:-1] + along[:-2]))

    @property
    def isolated(self) -> Array:
        """The nodes on which u rests in a row of fewer than three. In several states any rim has some."""
        found, rests = np.zeros(self.rests.shape, bool), self.rests
        if len(self.box) == 1:
            few = ~(rests[..., 2:] & rests[..., 1:-1] & rests[..., :-2])
            found[..., 2:-2] = rests[..., 2:-2] & few[..., 2:] & few[..., 1:-1] & few[..., :-2]
        return found

    def stillness(self, *others: "Contact") -> Array:
        """Return, by node, how nearly the boundary stands still between this time and any other's.

        Beside the boundary it is 1 less the cells by which it has moved, and it is never below 0. Over a
        whole cell, the boundary's error averages to the mean that refinement shows.
        """
        return functools.reduce(np.maximum, map(self._stillness, others))

    def _stillness(self, other: "Contact") -> Array:
        here, there = self._shared_with(other), other._shared_with(self)
        found = np.zeros(self.rests.shape)
        for axis in self._axes:
            if (in_both := self.beside_boundary[axis][here] & other.beside_boundary[axis][there]).any():
                changes = np.abs(self._free_share(axis)[here] - other._free_share(axis)[there])
                changes = changes.swapaxes(0, axis)
                moved = changes.copy()
                moved[1:] += changes[:-1]
                moved[:-1] += changes[1:]
                found[here] = np.maximum(found[here], in_both * (1 - moved.swapaxes(0, axis)))
        return found

    def _shared_with(self, other: "Contact") -> tuple[Any, ...]:
        """Return the index of the nodes that both boxes hold."""
        index = []
        for own, its in zip(self.box, other.box, strict=True):
            low, high = max(own.start, its.start), min(own.stop, its.stop)
            index.append(slice(low - own.start, max(high, low) - own.start))
        return ..., *index

    def _free_share(self, axis: int) -> Array:
        """Return, by node, 0 on the obstacle and 1 off it; but on the first free node, the gap over J h^2.

        That rises from 0 to 1 as the boundary recedes by a cell. So a sum along the axis measures in cells
        where the boundary lies.
        """
        found, is_first = 1.0 * ~self.rests, self.beside_boundary[axis] & ~self.rests
        shares = np.fmin(self._gap.swapaxes(0, axis)[1:-1] / self._second_differences(axis), 1.0)
        np.copyto(found.swapaxes(0, axis)[1:-1], shares, where=is_first.swapaxes(0, axis)[1:-1])
        return found


def beside_boundary(rests: Array, axis: int) -> Array:
    """Mark each node that is the middle of three along the axis, of which only some rest on an obstacle."""
    found, resting = np.zeros(rests.shape, bool), rests.swapaxes(0, axis)
    found.swapaxes(0, axis)[1:-1] = (resting[2:] != resting[1:-1]) | (resting[:-2] != resting[1:-1])
    return found


def sensitivity_error(axes: Sequence[Array], sensitivity: Array, weights: Sequence[Array]) -> Array:
    """Return the greatest S h / 2 over the nodes.

    The nodes are the last axes of `sensitivity`, and the result has the others. By axis, `weights` are 0
    except beside the free boundary, where they bound the chance that X gets there. Across an oblique
    boundary, the parts along the axes add up.
    """
    total, nodes = np.zeros(sensitivity.shape), tuple(range(-len(axes), 0))
    for axis, x, weight in zip(nodes, axes, weights, strict=True):
        cells = np.diff(x)
        jumps = np.abs(np.diff(np.diff(sensitivity.swapaxes(axis, -1)) / cells))
        counted = weight.swapaxes(axis, -1)[..., 1:-1]
        total.swapaxes(axis, -1)[..., 1:-1] += np.where(
            counted > 0, counted * jumps * np.maximum(cells[1:], cells[:-1]), 0.0
        )
    found: Array = total.max(axis=nodes) / 2
    return found
