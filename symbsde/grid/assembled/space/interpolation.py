"""Read u between the nodes, one axis at a time."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from symbsde.grid.assembled.space.axis import Axis
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array


def sparse_rows(nodes: Array, weights: Array, count: int) -> sparse.csr_array:
    """Return a matrix of `count` columns, whose row p has `weights[p]` in the columns `nodes[p]`."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(nodes), count))


def matrix_of(axis: Axis, points: Array) -> sparse.csr_array:
    """Return the matrix that interpolates from an axis's nodes to these points."""
    nodes, weights = axis.weights(points)
    return sparse_rows(nodes.T, weights.T, len(axis.x))


def along(matrix: sparse.csr_array | Array, values: Array, axis: int) -> Array:
    """Return the product of the matrix with every line of `values` along this axis."""
    moved = values.swapaxes(0, axis)
    lines = moved.reshape(len(moved), math.prod(moved.shape[1:]))  # each line may be empty
    return np.asarray((matrix @ lines).reshape(matrix.shape[0], *moved.shape[1:]).swapaxes(0, axis))


def read_along(mesh: Mesh, values: Array, places: dict[int, Array]) -> Array:
    """Interpolate `values` to the states that an event maps some points to.

    `places` has those states for each axis that the event moves, as arrays over the lattice of points.
    `values` have the component first. They are on the nodes along those axes, and already at the points along
    the others. The interpolation is the tensor product of each axis's own.
    """
    if not places:
        return values
    index: list[Any] = list(np.ix_(*map(range, next(iter(places.values())).shape)))
    stencils, total = {i: mesh.axes[i].weights(own, alive=True) for i, own in places.items()}, np.zeros(())
    for corner in itertools.product(range(mesh.axes[0].width), repeat=len(places)):
        for k, (i, (nodes, _)) in zip(corner, stencils.items(), strict=True):
            index[i] = nodes[k]
        weight = math.prod(weights[k] for k, (_, weights) in zip(corner, stencils.values(), strict=True))
        total = total + weight * values[(slice(None), *index)]
    return total
