"""Local polynomial interpolation."""

import functools

import numpy as np
from numpy.polynomial import polynomial

from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO


@functools.cache
def coefficients(width: int) -> Array:
    """Return the cardinal polynomials of equally spaced nodes, as (derivative up to 2, power, node).

    Powers are of the distance from the stencil's middle, which keeps them well conditioned.
    """
    nodes = np.arange(width) - (width - 1) / 2
    table = np.zeros((3, width, width))
    for k, node in enumerate(nodes):
        others = np.delete(nodes, k)
        for order in range(3):
            table[order, : width - order, k] = polynomial.polyder(polynomial.polyfromroots(others), order)
        table[..., k] /= np.prod(node - others)
    return table


def stencil(index: Array, width: int, nodes: int) -> tuple[Array, Array]:
    """Return the first node of the stencil about each fractional index, and Lagrange's weights.

    The weights are (derivative, point, node), for a spacing of 1.
    """
    first = np.clip(np.floor(index).astype(np.int64) - (width // 2 - 1), 0, nodes - width)
    return first, np.vander(index - first - (width - 1) / 2, width, increasing=True) @ coefficients(width)


def on_even_nodes(nodes: Array, points: Array, width: int, order: int) -> tuple[Array, Array]:
    """Return what surface.local_polynomials.stencil does, but faster, since the nodes are even."""
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    first, weights = stencil((points - nodes[0]) / spacing, width, len(nodes))
    units = spacing ** np.arange(order + 1)[:, None, None]
    return first[:, None] + np.arange(width), weights[: order + 1] / units


@functools.cache
def jet_positions(d: int, per_axis: int, order: int) -> list[int]:
    """Return the flat indices of u and its derivatives up to `order`, in a tensor of mixed derivatives.

    The tensor has `per_axis` entries along each of its d axes, of which entry k is the k-th derivative.
    """
    unit = [per_axis ** (d - 1 - i) for i in range(d)]
    first = unit if order > 0 else []
    second = [a + b for a in unit for b in unit] if order > 1 else []
    return [0, *first, *second]


def beyond_an_end(nodes: int, has_slope: bool, width: int) -> Array:
    """Return the weights that extrapolate the last `nodes` nodes to the ghosts, as (ghost, width + 1).

    The columns count the nodes from the end inwards. If `has_slope`, the polynomial also has a given slope at
    the end, and the last column is the weight of that slope times the spacing.
    """
    powers = np.arange(nodes + 1 if has_slope else nodes)
    conditions = (-np.arange(nodes))[:, None] ** powers
    if has_slope:
        conditions = np.vstack([conditions, powers == 1])
    weights = np.arange(1, HALO + 1)[:, None] ** powers @ np.linalg.inv(conditions)
    found = np.zeros((HALO, width + 1))
    found[:, :nodes] = weights[:, :nodes]
    found[:, -1] = weights[:, -1] if has_slope else 0.0
    return found
