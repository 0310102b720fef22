"""Solve (own - bands) v = right along one axis, in place, for each component by itself.

Neither solver pivots. The steps follow any growth of u, so the diagonal dominates.
"""

from symbsde.grid.assembled.records import CENTRE, Equations, band_row
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel


@numba_kernel
def solve_three_bands(equations: Equations, i: int, own: float) -> None:
    """Thomas's algorithm, for the monotone operator in one state."""
    nodes, count = equations.points.nodes, equations.count
    for k in range(equations.n):
        v, lower = at(equations.right, k * nodes), band_row(equations, k, i, CENTRE - 1)
        diagonal, upper = at(lower, nodes), at(lower, 2 * nodes)
        factor, value = 0.0, 0.0
        for node in range(count):
            inverse = 1.0 / (own - diagonal[node] - lower[node] * factor)
            factor, value = upper[node] * inverse, (v[node] + lower[node] * value) * inverse
            upper[node], v[node] = factor, value
        for backwards in range(1, count):
            node = count - 1 - backwards
            value = v[node] + upper[node] * value
            v[node] = value


@numba_kernel
def solve_five_bands(equations: Equations, i: int, own: float) -> None:
    """Gaussian elimination. Parallel lines advance together, so that none waits for its own divisions."""
    nodes, line = equations.points.nodes, equations.lines[i]
    a = line.stride
    outer, across, step = (line.repeats, a, 1) if a > 1 else (1, line.repeats, line.period)
    for k in range(equations.n):
        for block in range(outer):
            v = at(equations.right, k * nodes + block * line.period)
            b0 = at(band_row(equations, k, i, 0), block * line.period)
            b1, b2, b3, b4 = at(b0, nodes), at(b0, 2 * nodes), at(b0, 3 * nodes), at(b0, 4 * nodes)
            for position in range(line.size):
                # The first two rows have no weight on earlier ones, so any node of the line will do.
                back = a * min(position, 1)
                far_back = a * min(position, 2)
                for j in range(across):
                    m = position * a + j * step
                    near = b1[m] + b0[m] * b3[m - far_back]
                    inverse = 1.0 / (own - b2[m] - b0[m] * b4[m - far_back] - near * b3[m - back])
                    v[m] = (v[m] + b0[m] * v[m - far_back] + near * v[m - back]) * inverse
                    b3[m], b4[m] = (b3[m] + near * b4[m - back]) * inverse, b4[m] * inverse
            for backwards in range(1, line.size):
                far = a * min(backwards, 2)
                for j in range(across):
                    m = (line.size - 1 - backwards) * a + j * step
                    v[m] += b3[m] * v[m + a] + b4[m] * v[m + far]
