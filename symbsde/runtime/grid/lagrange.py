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


@functools.cache
def _with_roughness(width: int) -> Array:
    table = np.zeros((width, width, 4))
    table[..., :3] = _coefficients(width).transpose(1, 2, 0)
    table[0, :, 3] = polynomial.polypow([0.5, -0.5], width - 1)
    return table.reshape(width, -1)


def weights_at(offset: float, width: int) -> Array:
    """(node, 4): derivatives 0 to 2 at `offset` nodes past the first, and the amplitude of a sawtooth."""
    distance = offset - (width - 1) / 2
    result: Array = np.dot([distance**power for power in range(width)], _with_roughness(width)).reshape(
        width, 4
    )
    return result


def stencil(index: Array, width: int, low: int, high: int) -> tuple[Array, Array]:
    """The first node of the stencil nearest to each index within [low, high), and its weights.

    These are (derivative, point, node), for derivatives 0 to 2.
    """
    first = np.clip(np.floor(index).astype(np.int64) - (width // 2 - 1), low, high - width)
    return first, np.vander(index - first - (width - 1) / 2, width, increasing=True) @ _coefficients(width)


@functools.cache
def jet_positions(d: int, order: int) -> list[int]:
    """Where u, its gradient and its Hessian lie among all mixed derivatives up to `order` on each axis."""
    unit = [(order + 1) ** (d - 1 - i) for i in range(d)]
    return [0, *unit * (order > 0), *(a + b for a in unit for b in unit if order > 1)]
