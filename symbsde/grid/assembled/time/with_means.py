"""Steps with jumps whose means are fixed matrices times u. The loop then needs no Python between its steps.

It does what space/means.py does for any other jump: it gives each step its extrapolated means, lets the
stepper take that step, and finds the means of the new u.
"""

from symbsde.grid.assembled.records import Equations, MeanMatrix, MeanRecord
from symbsde.grid.assembled.time.run import DONE, Run
from symbsde.jit.intrinsics import VECTOR, at, call, subtract_rows
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


@helper
def _extrapolate(equations: Equations, run: Run, means: MeanRecord) -> None:
    """See Means.extrapolate."""
    count, nodes, size = equations.count, equations.points.nodes, means.rows * equations.count
    ahead, h = at(means.ahead, run.step * means.earlier), run.lengths[run.step]
    for row in range(means.rows):
        given, last = at(means.given, row * nodes), at(means.history, row * count)
        for node in range(count):
            change = 0.0
            for j in range(means.earlier):
                change += ahead[j] * (last[(1 + j) * size + node] - last[node])
            outruns = h * means.rate[node] > means.stable
            given[node] = last[node] if outruns else last[node] + change
            if row < equations.n:
                equations.damping[row * nodes + node] = means.rate[node] if outruns else 0.0


@helper
def _multiply(matrix: MeanMatrix, u: Floats, found: Floats) -> None:
    """Set the means on one line of nodes. A dense matrix is taken VECTOR columns and rows at a time."""
    v, product, side, entries = matrix.v, matrix.product, matrix.side, matrix.entries
    for row in range(matrix.size):
        v[row], product[row] = u[matrix.row_nodes[row]], 0.0
    for first in range(0, side, VECTOR):
        factors, q = (-v[first], -v[first + 1], -v[first + 2], -v[first + 3]), 0
        while q < side:
            subtract_rows(at(product, q), at(entries, first * side + q), side, factors)
            q += VECTOR
    for row in range(matrix.size):
        total, entry = product[row], matrix.starts[row]
        while entry < matrix.starts[row + 1]:
            total, entry = total + entries[entry] * v[matrix.columns[entry]], entry + 1
        found[matrix.row_nodes[row]] = total


@numba_kernel
def advance(equations: Equations, run: Run, means: MeanRecord) -> None:
    last, count, history = run.last, equations.count, means.history
    size, run.outcome = means.rows * count, DONE
    while run.step < last and run.outcome == DONE:
        _extrapolate(equations, run, means)
        run.last = run.step + 1
        call(means.stepper, (equations, run))
        if run.step == run.last:
            for backwards in range(means.earlier * size):
                m = means.earlier * size - 1 - backwards
                history[size + m] = history[m]
            for kind in range(means.count):
                matrix = means.matrices[kind]
                for k in range(equations.n):
                    u = at(equations.u, k * equations.points.nodes)
                    found = at(history, (kind * equations.n + k) * count)
                    for line in range(matrix.lines):
                        _multiply(matrix, at(u, matrix.line_nodes[line]), at(found, matrix.line_nodes[line]))
    run.last = last
