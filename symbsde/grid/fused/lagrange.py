"""Local polynomial interpolation."""

import functools

import numpy as np
from numpy.polynomial import polynomial

from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO


@functools.cache
def coefficients(width: int) -> Array:
    """The cardinal polynomials of equally spaced nodes, as (derivative up to 2, power, node).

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
    """The first node of the stencil nearest to each index, and its weights as (derivative, point, node)."""
    first = np.clip(np.floor(index).astype(np.int64) - (width // 2 - 1), 0, nodes - width)
    return first, np.vander(index - first - (width - 1) / 2, width, increasing=True) @ coefficients(width)


def on_even_nodes(nodes: Array, points: Array, width: int, order: int) -> tuple[Array, Array]:
    """Do as surface.local_polynomials.stencil does, but sooner."""
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    first, weights = stencil((points - nodes[0]) / spacing, width, len(nodes))
    return first[:, None] + np.arange(width), weights[: order + 1] / spacing ** np.arange(order + 1)[
        :, None, None
    ]


@functools.cache
def jet_positions(d: int, per_axis: int, order: int) -> list[int]:
    """Where u and its derivatives up to `order` lie in a tensor with `per_axis` derivatives an axis."""
    unit = [per_axis ** (d - 1 - i) for i in range(d)]
    return [0, *unit * (order > 0), *(a + b for a in unit for b in unit if order > 1)]


def beyond_an_end(nodes: int, has_slope: bool, width: int) -> Array:
    """(ghost, width + 1): the polynomial through the last nodes, by their values from the end inwards.

    It may also have a given rise over a cell at the end, whose weight comes last.
    """
    powers = np.arange(nodes + has_slope)
    conditions = np.vstack([(-np.arange(nodes))[:, None] ** powers, *[powers == 1] * has_slope])
    weights = np.arange(1, HALO + 1)[:, None] ** powers @ np.linalg.inv(conditions)
    found = np.zeros((HALO, width + 1))
    found[:, :nodes], found[:, -1] = weights[:, :nodes], weights[:, -1] * has_slope
    return found
