"""The lines on five points: centred differences of fourth order, which lean upwind at third order.

Such a mesh has no faces, since plan/order.py leaves walls and states without noise to three points.
"""

from symbsde.grid.assembled.records import BANDS, CENTRE, Equations, band_row, jet_row, term_row, usable
from symbsde.grid.assembled.space.differences import add_own_derivative, apply_five_weights, begin_rate
from symbsde.grid.assembled.space.lines import mixed_differences
from symbsde.grid.assembled.terms import evaluate_points
from symbsde.interface.form import BY_GRADIENT, GRADIENT, VALUE
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper


@helper
def _along(equations: Equations, k: int, i: int) -> None:
    """Set an axis's bands, and add its upwinding to the rate.

    The upwind difference of third order is the centred one, less |b| h^3 / 12 times the fourth derivative.
    That damping begins where the drift b outweighs the diffusion a, with |b| h - 2 a in place of |b| h.
    """
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    stride, p = line.stride, line.period
    first, second, fourth, cells = line.first, line.second, line.fourth, line.cells
    for repeat in range(line.repeats):
        start = repeat * p
        drift = at(term_row(equations, k, BY_GRADIENT + i), start)
        noise = at(term_row(equations, k, BY_GRADIENT + d + i), start)
        free, right = at(equations.free, k * nodes + start), at(equations.right, k * nodes + start)
        u, bands = at(equations.u, k * nodes + start), at(band_row(equations, k, i, 0), start)
        for m in range(p):
            b, a = usable(drift[m], free[m]), usable(noise[m], free[m])
            for band in range(BANDS):
                bands[band * nodes + m] = b * first[band * p + m] + a * second[band * p + m]
            excess = abs(b) * (cells[m] + cells[p + m]) / 2 - 2 * a
            if excess > 0.0:
                damping, derivative = excess * cells[m] * cells[p + m] / 12, 0.0
                for band in range(BANDS):
                    bands[band * nodes + m] -= damping * fourth[band * p + m]
                    derivative += fourth[band * p + m] * (u[m + (band - CENTRE) * stride] - u[m])
                right[m] -= damping * derivative


@numba_kernel
def linearise(equations: Equations) -> None:
    """From u, set the terms of F, the rate of change and its Jacobian along each axis."""
    d, nodes = equations.points.d, equations.points.nodes
    for k in range(equations.n):
        u, value = at(equations.u, k * nodes), jet_row(equations, k, VALUE)
        for node in range(equations.count):
            value[node] = u[node]
        for i in range(d):
            line = equations.lines[i]
            apply_five_weights(jet_row(equations, k, GRADIENT + i), u, line, line.first)
            apply_five_weights(jet_row(equations, k, GRADIENT + d + i), u, line, line.second)
        mixed_differences(equations, k)
    evaluate_points(equations.points)
    for k in range(equations.n):
        begin_rate(equations, k)
        for i in range(d):
            _along(equations, k, i)
        add_own_derivative(equations, k)
