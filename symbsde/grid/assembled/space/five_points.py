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
def _damping(b: float, a: float, below: float, above: float) -> float:
    """Return the factor on the fourth derivative that is taken from F, between these two cells.

    The upwind difference of third order is the centred one, less |b| h^3 / 12 times that derivative. Here
    |b| h - 2 a takes the place of |b| h, so that it begins where the drift b outweighs the diffusion a.
    """
    excess = abs(b) * (below + above) * 0.5 - 2 * a
    return (excess if excess > 0.0 else 0.0) * below * above * (1 / 12)


@helper
def _along(equations: Equations, k: int, i: int) -> None:
    """Set an axis's bands, and add its upwinding to the rate. A loop for each band vectorises."""
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    stride, p, below, above = line.stride, line.period, line.cells, at(line.cells, line.period)
    for repeat in range(line.repeats):
        start = repeat * p
        drift = at(term_row(equations, k, BY_GRADIENT + i), start)
        noise = at(term_row(equations, k, BY_GRADIENT + d + i), start)
        u, free = at(equations.u, k * nodes + start), at(equations.free, k * nodes + start)
        right = at(equations.right, k * nodes + start)
        for band in range(BANDS):
            first, second = at(line.first, band * p), at(line.second, band * p)
            fourth, other = at(line.fourth, band * p), at(u, (band - CENTRE) * stride)
            weights = at(band_row(equations, k, i, band), start)
            for m in range(p):
                b, a = usable(drift[m], free[m]), usable(noise[m], free[m])
                upwind = _damping(b, a, below[m], above[m]) * fourth[m]
                weights[m] = b * first[m] + a * second[m] - upwind
                right[m] -= upwind * (other[m] - u[m]) if upwind != 0.0 else 0.0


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
