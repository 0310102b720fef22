"""The error of a Hessian that is read from nodes, in any coordinates and by any scheme.

    error = max(what its own levels imply, the gradient's error over a length) + roughness + far field

Levels need not show a jump of u'' beside the start, at a free boundary or a coefficient's jump: each of them
may read the same mean of its two sides. The nodes themselves show it, as *roughness*.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY

WINDOW = 8  # nodes along each axis: no scheme reads the start from more
_SECOND_DIFFERENCE = 6.0  # it amplifies noise by the sum of its weights' sizes, on six or eight nodes
# An error that varies as a Gaussian's k-th derivative gains about sqrt(k + 1) over a deviation when it is
# differentiated. The leading error of the gradient is a fifth derivative or so.
_STEEPER = 2.5

# It takes a quantity's value on each level, the reported value and its rounding, and returns the error.
Judge = Callable[[Array, float, float], float]


def around(axes: Sequence[Array], x: Array) -> tuple[slice, ...]:
    """Return, for each axis, the slice of nodes from which derivatives at x may be read."""
    firsts = (
        max(min(int(nodes.searchsorted(point)) - WINDOW // 2, len(nodes) - WINDOW), 0)
        for nodes, point in zip(axes, x, strict=True)
    )
    return tuple(slice(first, first + WINDOW) for first in firsts)


def roughness(axes: Sequence[Array], u: Array, x: Array) -> Array:
    """Bound what a jump of u'', or a kink, does to each entry of the Hessian at x.

    Along each axis it is the greater of two neighbouring sixth differences of u, over what they would be if
    u'' jumped by 1 beside x. So it is of fourth order where u is smooth, and at least J where u'' jumps by J.
    Across an oblique line with the normal n the Hessian jumps by J n_i n_j, which is the geometric mean of
    the jumps along the two axes.
    """
    window, along = around(axes, x), []
    nearest = [int(np.abs(nodes - point).argmin()) for nodes, point in zip(axes, x, strict=True)]
    for i, nodes in enumerate(axes):
        line: tuple[int | slice, ...] = (*nearest[:i], window[i], *nearest[i + 1 :])
        along.append(_jump_of_curvature(nodes[window[i]], u[line], x[i]))
    roots = np.sqrt(along)
    return np.outer(roots, roots)


def _jump_of_curvature(nodes: Array, u: Array, point: float) -> float:
    """Return the size of a jump of u'' beside the point that would explain u's highest differences."""
    k = np.clip(nodes.searchsorted(point), 2, len(nodes) - 2)  # no difference sees a jump on an end node
    # The rows after u's own have a unit jump of u'' at either end of the point's cell, or at its middle.
    places = np.linspace(nodes[k - 1], nodes[k], 3)[:, None]
    differences = np.vstack([u, np.maximum(nodes - places, 0.0) ** 2 / 2])
    for order in range(1, len(nodes) - 1):
        differences = np.diff(differences) / (nodes[order:] - nodes[:-order])
    of_u, *of_unit_jumps = np.abs(differences).max(axis=1)
    return float(of_u / min(of_unit_jumps))


def with_sharp_kinks(gradient_error: Array, error: float, cells: Array, is_noiseless: Array) -> Array:
    """Widen the gradient's error along each axis whose noise does not spread a kink over a cell.

    A kink may then lie at the start. Every level reads the mean of its two slopes, and Y0's `error` has
    arisen within about a cell.
    """
    return np.where(is_noiseless, np.maximum(gradient_error, error / cells), gradient_error)


def by_levels(judge: Judge, values: Array, reported: float, rounding: float) -> float:
    """Return the error that the levels imply, or their scatter if they do not converge.

    Second derivatives may fail to converge near a free boundary.
    """
    error = judge(values, reported, rounding)
    if error < math.inf:
        return error
    return float(STALLED_SAFETY * np.ptp([*values[-MIN_LEVELS:], reported]) + rounding)


def hessian_error(
    judge: Judge, levels: Array, reported: Array, noise: float, widths: Array, over_a_length: Array
) -> Array:
    """Return the error of each entry of the Hessian, to which the caller adds roughness and the far field.

    `levels` is (level, axis, axis), and `noise` is the error of u that varies over `widths`, by axis.
    `over_a_length[i, j]` is the error of the slope along axis i, divided by the length on which that error
    varies along axis j.
    """
    errors, rounding = np.zeros(reported.shape), _SECOND_DIFFERENCE * noise / np.outer(widths, widths)
    for i, j in zip(*np.triu_indices(len(widths)), strict=True):
        errors[i, j] = errors[j, i] = by_levels(judge, levels[:, i, j], reported[i, j], rounding[i, j])
    found: Array = np.maximum(errors, _STEEPER * np.maximum(over_a_length, over_a_length.T))
    return found
