"""Solve (own - Jacobian) v = right along a periodic axis, whose first nodes are neighbours of its last.

In the order 0, N - 1, 1, N - 2, ... the circle is folded flat, and nodes that are two apart on it are at most
four apart. The matrix is then banded, and Gaussian elimination solves it. Coupled components lie side by side
within each node. As in banded.py there is no pivoting.
"""

from symbsde.grid.assembled.records import BANDS, CENTRE, Equations, band_row, coupling
from symbsde.grid.assembled.space.axis import GHOSTS
from symbsde.grid.assembled.space.ghosts import copy_to_ghosts
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper

# What joins the two halves of the fold decays along it. It is dropped before it becomes subnormal, and slow.
_NEGLIGIBLE = 1e-100


@helper
def _folded(position: int, around: int) -> int:
    """Return the place of a position, which may be a little beyond either end."""
    position += around if position < 0 else -around if position >= around else 0
    return 2 * position if 2 * position < around else 2 * (around - position) - 1


@helper
def _row(matrix: Floats, row: int, reach: int) -> Floats:
    """Return a row, to be indexed by column. It has the columns within `reach` of its diagonal."""
    return at(matrix, 2 * reach * row + reach)


@helper
def _eliminate(matrix: Floats, v: Floats, size: int, reach: int) -> None:
    for p in range(size):
        pivots, end = _row(matrix, p, reach), min(p + reach + 1, size)
        pivots[p] = inverse = 1.0 / pivots[p]
        for r in range(p + 1, end):
            row = _row(matrix, r, reach)
            factor = row[p] * inverse
            if not abs(factor) < _NEGLIGIBLE:
                for column in range(p + 1, end):
                    row[column] -= factor * pivots[column]
                v[r] -= factor * v[p]
    for backwards in range(size):
        p = size - 1 - backwards
        row, total = _row(matrix, p, reach), v[p]
        for column in range(p + 1, min(p + reach + 1, size)):
            total -= row[column] * v[column]
        v[p] = total * row[p]


@helper
def _solve_a_line(equations: Equations, i: int, own: float, start: int, first: int, together: int) -> None:
    """Solve for so many components from the `first`, on the circle that begins at the node `start`."""
    ghosts, nodes, stride = equations.ghosts, equations.points.nodes, equations.lines[i].stride
    around, matrix, v, reach = ghosts.around[i], ghosts.matrix, ghosts.v, BANDS * together - 1
    for entry in range(around * together * (2 * reach + 1)):
        matrix[entry] = 0.0
    for position in range(around):
        node, place = start + position * stride, _folded(position, around) * together
        for k in range(together):
            row = _row(matrix, place + k, reach)
            row[place + k], v[place + k] = own, equations.right[(first + k) * nodes + node]
        for band in range(BANDS):
            column = _folded(position + band - CENTRE, around) * together
            for k in range(together):
                _row(matrix, place + k, reach)[column + k] -= band_row(equations, first + k, i, band)[node]
            for c in range(equations.couplings):
                row = _row(matrix, place + equations.coupled[3 * c], reach)
                row[column + equations.coupled[3 * c + 1]] -= coupling(equations, c, i, node, band)
    _eliminate(matrix, v, around * together, reach)
    for position in range(around):
        node, place = start + position * stride, _folded(position, around) * together
        for k in range(together):
            equations.right[(first + k) * nodes + node] = v[place + k]


@numba_kernel
def solve(equations: Equations, i: int, own: float) -> None:
    """It takes the place of the usual solver, which it calls for an axis that is not periodic."""
    line = equations.lines[i]
    if equations.ghosts.around[i]:
        for number in range(equations.count // line.size):
            start = (number // line.stride) * line.period + number % line.stride + GHOSTS * line.stride
            if equations.couplings:
                _solve_a_line(equations, i, own, start, 0, equations.n)
            else:
                for k in range(equations.n):
                    _solve_a_line(equations, i, own, start, k, 1)
    else:
        call(equations.ghosts.solver, (equations, i, own))
    copy_to_ghosts(equations, equations.right, equations.n)
