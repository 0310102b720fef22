"""The error of a sensitivity that comes of placing a free boundary on a node.

A solution on nodes meets its obstacle on a node, up to half a cell from where it should.

Beside the free boundary b, u - obstacle = J (x - b)^2 / 2. So its derivative by a parameter is -J b' (x - b):
it vanishes at b, but its slope jumps there, by S = J b'. On the nodes it vanishes at the contact instead,
because a small change of the parameter leaves that on the same node. A sensitivity therefore errs by up to
S h / 2 wherever X meets the boundary. That is of first order, where u's own error is of second; and levels
that share the node all err alike.

A boundary may stand still for a while and be gone by time 0. So a level also takes snapshots of it at later
times, and weights each by the chance that X gets to the boundary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array

_EQUAL_PARTS = 5  # the steps are cut into so many parts, with a snapshot between each two
_MOST_STOPS = 16  # further snapshots are taken at no more than so many stops


class ContactSnapshot(NamedTuple):
    """The free boundary after one step of a level."""

    step: int
    error: Array  # of u, by component if there are several
    weights: list[Array]  # see `sensitivity_error`
    u: Array


def later_steps(ends: Sequence[int]) -> set[int]:
    """Return the steps after which to take a snapshot. `ends` has the number of steps taken at each stop.

    A boundary that a stop removes has stood longest just before it. The last step is left out, since the
    boundary at time 0 is examined anyway.
    """
    even = (ends[-1] * k // _EQUAL_PARTS for k in range(1, _EQUAL_PARTS))
    return {*even, *ends[:: 1 + len(ends) // _MOST_STOPS]} - {0, ends[-1]}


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
