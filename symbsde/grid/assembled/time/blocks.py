"""Solve (own - Jacobian) v = right along one axis, for all components together.

With the couplings, the matrix has five bands of n by n blocks. Block Gauss-Jordan elimination goes along a
line, node by node, and leaves each node's equations as

    v + P v_next + Q v_after = g.

Substitution backwards then gives v. The n rows of the node in hand are the *window*. Each row has five blocks
of `side` columns, of which block 2 is on the diagonal. records.Blocks describes the arrays.

The zeros at both ends of each row are passed over, so three bands cost n^3 products a node. Those are taken
VECTOR columns at a time. Like the scalar solvers it does not pivot: the steps follow any growth or rotation,
so the diagonal blocks dominate.
"""

from symbsde.grid.assembled.records import BANDS, Blocks, Equations, coupling
from symbsde.jit.intrinsics import VECTOR, at, subtract_rows
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


@helper
def _subtract(row: Floats, other: Floats, factor: float, first: int, end: int) -> None:
    """Take factor * other from the row, in the columns from `first` up to `end`.

    It works in whole vectors, so a few columns on either side are changed too.
    """
    q = first & -VECTOR  # rounded down to a multiple of VECTOR, which is a power of 2
    while q < end:
        subtract_rows(at(row, q), at(other, q), 0, (factor,))
        q += VECTOR


@helper
def _enter(blocks: Blocks, k: int, column: int, value: float) -> None:
    """Add a value to row k of the window, and widen that row's range of columns that are not 0."""
    if value != 0.0:
        blocks.window[k * BANDS * blocks.side + column] += value
        blocks.firsts[k], blocks.ends[k] = min(blocks.firsts[k], column), max(blocks.ends[k], column + 1)


@helper
def _fill_window(equations: Equations, i: int, own: float, node: int, position: int) -> None:
    """Set the window to the rows of this node, which has this position on its line, and set its g."""
    n, d, nodes, blocks = equations.n, equations.points.d, equations.points.nodes, equations.blocks
    side, window = blocks.side, blocks.window
    # Near an end of the line, only these bands have a node.
    lowest, beyond = max(2 - position, 0), min(2 + equations.lines[i].size - position, BANDS)
    for entry in range(n * BANDS * side):
        window[entry] = 0.0
    for k in range(n):
        blocks.v[position * side + k] = equations.right[k * nodes + node]
        blocks.firsts[k], blocks.ends[k] = 2 * side, 3 * side
        _enter(blocks, k, 2 * side + k, own)
        for band in range(lowest, beyond):
            _enter(blocks, k, band * side + k, -equations.bands[((k * d + i) * BANDS + band) * nodes + node])
    for c in range(equations.couplings):
        k, other = equations.coupled[3 * c], equations.coupled[3 * c + 1]
        first, end = (lowest, beyond) if equations.coupled[3 * c + 2] else (2, 3)
        for band in range(first, end):
            _enter(blocks, k, band * side + other, -coupling(equations, c, i, node, band))


@helper
def _clear_below(blocks: Blocks, n: int, position: int) -> None:
    """Eliminate the two blocks below the diagonal, by the finished rows of the two nodes before."""
    side, v = blocks.side, at(blocks.v, position * blocks.side)
    for k in range(n):
        row = at(blocks.window, k * BANDS * side)
        for band in range(2):
            for other in range(max(blocks.firsts[k] - band * side, 0), n):
                factor, solved = row[band * side + other], (position + band - 2) * n + other
                if factor != 0.0:
                    shift, length = (band + 1) * side, blocks.lengths[solved]
                    _subtract(at(row, shift), at(blocks.solved, solved * 2 * side), factor, 0, length)
                    blocks.ends[k] = max(blocks.ends[k], shift + length)
                    v[k] -= factor * v[(band - 2) * side + other]


@helper
def _reduce_pivot_rows(blocks: Blocks, v: Floats, first: int, beyond: int) -> int:
    """Reduce the rows from `first` up to `beyond`, so that their own square of the diagonal block is I.

    It returns the column from which all of them are 0.
    """
    side, window, end = blocks.side, blocks.window, 0
    for p in range(first, beyond):
        end = max(end, blocks.ends[p])
    for p in range(first, beyond):
        pivot, column = at(window, p * BANDS * side), 2 * side + p
        inverse = 1.0 / pivot[column]
        pivot[column] = 0.0  # so it passes over its own row. Columns up to this one are never read again
        for q in range(column + 1, end):
            pivot[q] *= inverse
        v[p] *= inverse
        blocks.ends[p] = end
        for k in range(first, beyond):
            row = at(window, k * BANDS * side)
            factor = row[column]
            if factor != 0.0:
                _subtract(row, pivot, factor, column + 1, end)
                v[k] -= factor * v[p]
    return end


@helper
def _clear_the_diagonal(blocks: Blocks, n: int, position: int) -> None:
    """Reduce the diagonal block to the identity, and keep the two blocks above it as P and Q.

    The pivots are taken four at a time, which is VECTOR, so that each other row is passed over once for all
    four.
    """
    side, window, ends, v = blocks.side, blocks.window, blocks.ends, at(blocks.v, position * blocks.side)
    for first in range(0, n, VECTOR):
        end, column = _reduce_pivot_rows(blocks, v, first, min(first + VECTOR, n)), 2 * side + first
        pivots, solved = at(window, first * BANDS * side), at(v, first)
        for k in range(n):
            if (k & -VECTOR) != first:  # row k is none of these pivots
                row = at(window, k * BANDS * side)
                f, q = (row[column], row[column + 1], row[column + 2], row[column + 3]), column + VECTOR
                while q < end:
                    subtract_rows(at(row, q), at(pivots, q), BANDS * side, f)
                    q += VECTOR
                v[k] -= (f[0] * solved[0] + f[1] * solved[1]) + (f[2] * solved[2] + f[3] * solved[3])
                ends[k] = max(ends[k], end)
    for k in range(n):
        above, kept = at(window, (k * BANDS + 3) * side), at(blocks.solved, (position * n + k) * 2 * side)
        blocks.lengths[position * n + k] = length = ends[k] - 3 * side
        for q in range((length + VECTOR - 1) & -VECTOR):
            kept[q] = above[q]


@numba_kernel
def solve_together(equations: Equations, i: int, own: float) -> None:
    """Replace `right` by the solution v, on every line along axis i."""
    n, nodes, line, blocks = equations.n, equations.points.nodes, equations.lines[i], equations.blocks
    for number in range(equations.count // line.size):
        start = (number // line.stride) * line.period + number % line.stride
        for position in range(line.size):
            _fill_window(equations, i, own, start + position * line.stride, position)
            _clear_below(blocks, n, position)
            _clear_the_diagonal(blocks, n, position)
        for backwards in range(line.size):
            position = line.size - 1 - backwards
            v = at(blocks.v, position * blocks.side)
            for k in range(n):
                above, total = at(blocks.solved, (position * n + k) * 2 * blocks.side), v[k]
                for q in range(blocks.lengths[position * n + k]):
                    total -= above[q] * v[blocks.side + q]
                v[k] = equations.right[k * nodes + start + position * line.stride] = total
