"""The error of a Hessian beside a jump of u'', as at a free boundary or at a jump of a coefficient.

Levels need not show it, since each of them may read the same mean of its two sides. The nodes themselves do.
"""

from collections.abc import Sequence

import numpy as np

from symbsde.interface.functions import Array

WINDOW = 8  # nodes along each axis: no scheme reads the start from more


def _around(axes: Sequence[Array], x: Array) -> tuple[slice, ...]:
    """Return, for each axis, the slice of nodes from which derivatives at x may be read."""
    firsts = (
        max(min(int(nodes.searchsorted(point)) - WINDOW // 2, len(nodes) - WINDOW), 0)
        for nodes, point in zip(axes, x, strict=True)
    )
    return tuple(slice(first, first + WINDOW) for first in firsts)


def jump_of_the_hessian(axes: Sequence[Array], u: Array, x: Array) -> Array:
    """Bound what a jump of u'', or a kink, does to each entry of the Hessian at x.

    Along each axis it is the greater of two neighbouring sixth differences of u, over what they would be if
    u'' jumped by 1 beside x. So it is of fourth order where u is smooth, and at least J where u'' jumps by J.
    Across an oblique line with the normal n the Hessian jumps by J n_i n_j, which is the geometric mean of
    the jumps along the two axes.
    """
    window, along = _around(axes, x), []
    nearest = [int(np.abs(nodes - point).argmin()) for nodes, point in zip(axes, x, strict=True)]
    for i, nodes in enumerate(axes):
        line: tuple[int | slice, ...] = (*nearest[:i], window[i], *nearest[i + 1 :])
        along.append(_jump_along(nodes[window[i]], u[line], x[i]))
    roots = np.sqrt(along)
    return np.outer(roots, roots)


def _jump_along(nodes: Array, u: Array, point: float) -> float:
    """Return the size of a jump of u'' beside the point that would explain u's highest differences."""
    k = np.clip(nodes.searchsorted(point), 2, len(nodes) - 2)  # no difference sees a jump on an end node
    # The rows after u's own have a unit jump of u'' at either end of the point's cell, or at its middle.
    places = np.linspace(nodes[k - 1], nodes[k], 3)[:, None]
    differences = np.vstack([u, np.maximum(nodes - places, 0.0) ** 2 / 2])
    for order in range(1, len(nodes) - 1):
        differences = np.diff(differences) / (nodes[order:] - nodes[:-order])
    of_u, *of_unit_jumps = np.abs(differences).max(axis=1)
    return float(of_u / min(of_unit_jumps))


def block_around(axes: Sequence[Array], u: Array, x: Array) -> tuple[list[Array], Array, Array]:
    """Return the arguments of `jump_of_the_hessian`, cut down to the nodes that it reads."""
    window = _around(axes, x)
    return [nodes[part] for nodes, part in zip(axes, window, strict=True)], u[window].copy(), x
