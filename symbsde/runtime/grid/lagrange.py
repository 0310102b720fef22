"""Local polynomial interpolation on equally spaced nodes."""

import functools

import numpy as np
from numpy.polynomial import polynomial

from symbsde.runtime.model import Array


@functools.cache
def _coefficients(width: int) -> Array:
    """(derivative, power, node), for powers of the distance from the stencil's middle."""
    nodes = np.arange(width) - (width - 1) / 2
    table = np.zeros((3, width, width))
    for k, node in enumerate(nodes):
        others = np.delete(nodes, k)
        for order in range(3):
            table[order, : width - order, k] = polynomial.polyder(polynomial.polyfromroots(others), order)
        table[..., k] /= np.prod(node - others)
    return table


def weights(offset: float | Array, width: int) -> Array:
    """(derivative, [point,] node) for derivatives 0 to 2, at `offset` nodes past a stencil's first."""
    result: Array = np.power.outer(offset - (width - 1) / 2, np.arange(float(width))) @ _coefficients(width)
    return result


def stencil(index: Array, width: int, low: int, high: int) -> tuple[Array, Array]:
    """The first node of the stencil nearest to each index within [low, high), and its weights."""
    first = np.clip(np.floor(index).astype(np.int64) - (width // 2 - 1), low, high - width)
    return first, weights(index - first, width)


@functools.cache
def jet_positions(d: int, order: int) -> Array:
    """Where u, its gradient and its Hessian lie among all mixed derivatives up to `order` on each axis."""
    unit = [(order + 1) ** (d - 1 - i) for i in range(d)]
    return np.array([0, *unit * (order > 0), *(a + b for a in unit for b in unit if order > 1)])
