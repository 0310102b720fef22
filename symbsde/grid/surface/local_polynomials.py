"""u between the nodes, by local polynomials."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.surface.roughness import nodes_around
from symbsde.interface.functions import Array
from symbsde.solve.values import Values


def stencil(nodes: Array, points: Array, width: int, order: int) -> tuple[Array, Array]:
    """Return the indices of the `width` nodes around each point, and Lagrange's weights on them.

    The weights are (derivative, point, node), for the derivatives up to `order`.
    """
    around = nodes_around(nodes, points, width)
    own = nodes[around.T.copy()]  # the points go last, since numpy is slow on a short last axis
    weights = np.zeros((order + 1, *own.shape))
    weights[0] = 1.0
    for other in range(len(own)):
        gaps = own - own[other]
        gaps[other] = np.inf
        factor = (points - own[other]) / gaps
        factor[other] = 1.0
        weights[1:] = weights[1:] * factor + np.arange(1, order + 1)[:, None, None] * weights[:-1] / gaps
        weights[0] *= factor
    return around, weights.swapaxes(1, 2)


class Polynomials(NamedTuple):
    """How a scheme's slices are read. Both counts of nodes must give a higher order than the scheme's."""

    in_space: int
    in_time: int
    stencil: Callable[[Array, Array, int, int], tuple[Array, Array]] = stencil  # even nodes have a faster one


QUINTICS = Polynomials(6, 4)


def read(
    axes: Sequence[Array], slices: Array, slots: Array, shares: Array, x: Array, order: int,
    polynomials: Polynomials = QUINTICS,
) -> Values:  # fmt: skip
    """Return u and its derivatives up to `order` at the points x, interpolated in time and space.

    `slices` are (slot, node...). Each point takes the slices in its row of `slots`, weighted by its row of
    `shares`.
    """
    d, count = x.shape
    flat, matrices = slots, []
    for nodes, points in zip(axes, x, strict=True):
        around, weights = polynomials.stencil(nodes, points, polynomials.in_space, order)
        flat = (flat[:, :, None] * len(nodes) + around[:, None]).reshape(count, -1)
        matrices.append(weights.transpose(1, 2, 0))
    block = shares[:, None] @ slices.ravel()[flat].reshape(count, slots.shape[1], -1)
    for matrix in matrices:
        block = block.reshape(count, matrix.shape[1], -1).transpose(0, 2, 1) @ matrix
    jets, unit = block.reshape(count, -1).T, (order + 1) ** np.arange(d)[::-1]
    found = Values(jets[0])
    if order:
        found.gradient = jets[unit]
    if order > 1:
        found.hessian = jets[unit + unit[:, None]]
    return found


def at_a_point(axes: Sequence[Array], u: Array, x: Array) -> Values:
    """Return the value, the gradient and the Hessian of one slice at the point x."""
    found = read(axes, u, np.zeros((1, 1), int), np.ones((1, 1)), x[:, None], 2)
    return Values(float(found.value[0]), found.gradient[:, 0], found.hessian[..., 0])


def on_other_nodes(axes: Sequence[Array], u: Array, others: Sequence[Array], width: int = 4) -> Array:
    """Return u interpolated to another lattice, by cubics at least, since a line would have no Hessian."""
    for nodes, points in zip(axes, others, strict=True):
        around, weights = stencil(nodes, points.clip(nodes[0], nodes[-1]), width, 0)
        u = np.einsum("pk...,pk->...p", u[around], weights[0])
    return u
