"""What interpolation among one level's slices may miss, measured by the highest differences of u.

The weights of a divided difference alternate in sign. Scaled so that their magnitudes add up to 1, they give
0 for a polynomial of lower degree, and the amplitude of a sawtooth. Beside a kink or a jump that lies within
a cell, that amplitude is of the size of the interpolation error; where u is smooth it is negligible. A single
difference can vanish by symmetry, so two neighbouring ones are added.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array

_NODES_IN_SPACE = 8  # enough for two sixth differences
_SEVERAL = 5  # nodes or slices: fewer have no difference of a high order, and overstate what is missed


class SlicesBetweenStops(NamedTuple):
    """The slices between two stops, and the points that are read from them."""

    chosen: Array  # the indices of those points
    wanted: Array  # for each, the square root of the time to the later stop
    roots: Array  # and the same for each slice
    slices: Array  # (slice, node...)


class Roughness(NamedTuple):
    """What interpolation may miss at each point, and the spacing of the nodes and slices there."""

    in_space: Array  # (axis, point)
    in_time: Array  # (point,)
    cells: Array  # (axis, point): the width of the cell that holds each
    gaps: Array  # (point,): between the slices either side, in the root of the time; 0 if they are few


def roughness_of(
    axes: Sequence[Array], intervals: Iterable[SlicesBetweenStops], in_time: int, x: Array
) -> Roughness:
    """Return the roughness at the points x. `in_time` is the number of slices that a value is read from.

    In time it is measured at the nearest node. In space it is measured along each axis through that node, on
    the slices either side of the point.
    """
    found = Roughness(np.empty(x.shape), np.empty(x.shape[1]), np.empty(x.shape), np.zeros(x.shape[1]))
    nearest = np.empty(x.shape, int)
    for i, nodes in enumerate(axes):
        above = np.searchsorted(nodes, x[i]).clip(1, len(nodes) - 1)
        found.cells[i] = nodes[above] - nodes[above - 1]
        nearest[i] = above - (nodes[above] - x[i] > found.cells[i] / 2)
    for chosen, wanted, roots, slices in intervals:
        node = list(nearest[:, chosen, None])
        in_window = nodes_around(roots, wanted, in_time + 2)  # enough for two differences of that order
        found.in_time[chosen] = _amplitude(roots, in_window, slices[in_window, *node])
        either_side = nodes_around(roots, wanted, 2).T[..., None]
        if len(roots) >= _SEVERAL:
            found.gaps[chosen] = np.ptp(roots[either_side[..., 0]], axis=0)
        for i, nodes in enumerate(axes):
            line = nodes_around(nodes, x[i, chosen], _NODES_IN_SPACE)
            values = slices[either_side, *node[:i], line, *node[i + 1 :]]
            found.in_space[i, chosen] = _amplitude(nodes, line, values).max(axis=0)
    return found


def nodes_around(nodes: Array, points: Array, width: int) -> Array:
    """Return the indices of `width` nodes about each point, or of all if they are fewer, as (point, node)."""
    width = min(width, len(nodes))
    first = (np.searchsorted(nodes, points) - width // 2).clip(0, len(nodes) - width)
    return np.asarray(first[:, None] + np.arange(width))


def _amplitude(nodes: Array, around: Array, values: Array) -> Array:
    """Add up the magnitudes of two neighbouring divided differences, each scaled as described above.

    `values` are (..., point, node), at the nodes whose indices are `around`.
    """
    width = around.shape[1]
    if width == 1:
        return np.zeros(values.shape[:-1])
    # A short line has only one difference that is of a useful order, which then counts twice.
    parts = (slice(None, -1), slice(1, None)) if width > _SEVERAL else (slice(None), slice(None))
    # Many points share a stencil, whose weights are found once.
    firsts, stencil = np.unique(around[:, 0], return_inverse=True)
    total = np.zeros(values.shape[:-1])
    for part in parts:
        places = nodes[firsts[:, None] + np.arange(width)[part]]
        places = (places - places[:, :1]) / (places[:, -1:] - places[:, :1])
        # The weight of node i is 1 over the product of its distances to the other nodes.
        weights = 1 / (places[:, :, None] - places[:, None] + np.eye(places.shape[1])).prod(axis=2)
        weights /= np.abs(weights).sum(axis=1, keepdims=True)
        total += np.abs((weights[stencil] * values[..., part]).sum(axis=-1))
    return total
