"""(own - Jacobian) v = right along an axis, with the couplings: a matrix of five bands of n by n blocks.

Node by node, Gauss and Jordan's elimination leaves v + P v_next + Q v_after = g. It passes over the zeros at
the ends of each row, so three bands cost n^3 products a node, which are taken a vector at a time. Like
the scalar solve it does not pivot: the steps follow any growth or rotation, so the diagonal blocks dominate.
"""

from symbsde.grid.records import BANDS, Blocks, Equations, coupling
from symbsde.jit.intrinsics import VECTOR, at, subtract_rows
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


@helper
def _subtract(row: Floats, other: Floats, factor: float, first: int, end: int) -> None:
    """In whole vectors, so columns just outside these are touched too."""
    q = first & -VECTOR
    while q < end:
        subtract_rows(at(row, q), at(other, q), 0, (factor,))
        q += VECTOR


@helper
def _enter(blocks: Blocks, k: int, column: int, value: float) -> None:
    if value != 0.0:
        blocks.window[k * BANDS * blocks.side + column] += value
        blocks.firsts[k], blocks.ends[k] = min(blocks.firsts[k], column), max(blocks.ends[k], column + 1)


@helper
def _fill_window(equations: Equations, i: int, own: float, node: int, position: int) -> None:
    n, d, nodes, blocks = equations.n, equations.points.d, equations.points.nodes, equations.blocks
    side, window = blocks.side, blocks.window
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
    """The two blocks below the diagonal, by the last two nodes' rows."""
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
def _among_themselves(blocks: Blocks, v: Floats, first: int, beyond: int) -> int:
    """Clear these rows' columns in these rows. It returns where all their zeros begin."""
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
    """Make its block the identity, four pivots at a time, as a vector has; and keep the two above it."""
    side, window, ends, v = blocks.side, blocks.window, blocks.ends, at(blocks.v, position * blocks.side)
    for first in range(0, n, VECTOR):
        end, column = _among_themselves(blocks, v, first, min(first + VECTOR, n)), 2 * side + first
        pivots, solved = at(window, first * BANDS * side), at(v, first)
        for k in range(n):
            if (k & -VECTOR) != first:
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
    """In place."""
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
