"""Read u between the nodes, one axis at a time."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from symbsde.grid.space.axis import WIDTH, Axis
from symbsde.grid.space.mesh import Mesh
from symbsde.interface.functions import Array


def sparse_rows(nodes: Array, weights: Array, count: int) -> sparse.csr_array:
    """Each is (point, node)."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(nodes), count))


def matrix_of(axis: Axis, points: Array) -> sparse.csr_array:
    """It takes values from the nodes to the points."""
    nodes, weights = axis.weights(points)
    return sparse_rows(nodes.T, weights.T, len(axis.x))


def along(matrix: sparse.csr_array | Array, values: Array, axis: int) -> Array:
    moved = values.swapaxes(0, axis)
    found: Array = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return found


def read_along(mesh: Mesh, values: Array, places: dict[int, Array]) -> Array:
    """`values` are on the nodes along the axes of `places`, and already at the points along the others."""
    if not places:
        return values
    index: list[Any] = list(np.ix_(*map(range, next(iter(places.values())).shape)))
    stencils, total = {i: mesh.axes[i].weights(own, alive=True) for i, own in places.items()}, np.zeros(())
    for corner in itertools.product(range(WIDTH), repeat=len(places)):
        for k, (i, (nodes, _)) in zip(corner, stencils.items(), strict=True):
            index[i] = nodes[k]
        total = (
            total
            + math.prod(weights[k] for k, (_, weights) in zip(corner, stencils.values(), strict=True))
            * values[(slice(None), *index)]
        )
    return total
