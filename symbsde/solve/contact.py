"""A solution on nodes meets its obstacle on a node, up to half a cell from where it should.

Beside the free boundary b, u - obstacle = J (x - b)^2 / 2. So its derivative by a parameter is -J b' (x - b):
it vanishes at b, but its slope jumps there, by S = J b'. On the nodes it vanishes at the contact instead,
because a small change of the parameter leaves that on the same node. A sensitivity therefore errs by up to
S h / 2 wherever X meets the boundary. That is of first order, where u's own error is of second; and levels
that share the node all err alike.
"""

from collections.abc import Sequence

import numpy as np

from symbsde.interface.functions import Array


def parting(rests: Array, axis: int) -> Array:
    """The nodes that are the middle of three in a row, of which some rest on an obstacle and some do not."""
    found, resting = np.zeros(rests.shape, bool), rests.swapaxes(0, axis)
    found.swapaxes(0, axis)[1:-1] = (resting[2:] != resting[1:-1]) | (resting[:-2] != resting[1:-1])
    return found


def sensitivity_error(axes: Sequence[Array], sensitivity: Array, weights: Sequence[Array]) -> Array:
    """S h / 2 at its greatest. The nodes are the last axes of `sensitivity`, and the result has the others.

    By axis, `weights` are 0 except on the `parting` nodes, where they bound the chance that X gets there.
    Across an oblique boundary, the parts along the axes add up.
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
