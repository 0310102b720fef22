"""An implicit step's linear system in several states, solved along one axis at a time.

The matrix own - A_1 - ... - A_d is replaced by the product of the own - A_i, so that each axis is a set of
banded systems. If Newton's method starts from u extrapolated from the last two steps, the product errs by
O(h^3): this is the scheme SC2B of Hundsdorfer and in 't Hout (2018).
"""

from symbsde.grid.assembled.records import BANDS, CENTRE, Equations, band_row, coupling
from symbsde.grid.assembled.time.run import Run
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper


@helper
def _less_the_change(equations: Equations, i: int) -> None:
    """Take from `right` what axis i's part of the Jacobian makes of `change`."""
    nodes, stride = equations.points.nodes, equations.lines[i].stride
    for k in range(equations.n):
        right = at(equations.right, k * nodes)
        for band in range(BANDS):
            weights = band_row(equations, k, i, band)
            change = at(equations.change, k * nodes + (band - CENTRE) * stride)
            for node in range(equations.count):
                right[node] -= weights[node] * change[node]
    for c in range(equations.couplings):
        right = at(equations.right, equations.coupled[3 * c] * nodes)
        change = at(equations.change, equations.coupled[3 * c + 1] * nodes)
        reach = CENTRE if equations.coupled[3 * c + 2] else 0
        for node in range(equations.count):
            for band in range(CENTRE - reach, CENTRE + reach + 1):
                right[node] -= coupling(equations, c, i, node, band) * change[node + (band - CENTRE) * stride]


@numba_kernel
def solve(equations: Equations, run: Run) -> None:
    """Turn `right` from the residual into the correction.

    The product is applied to the whole change from `last`, and not to the correction alone. Its error then
    vanishes in a steady state, and is the same however well the iteration began.
    """
    d, size, right = equations.points.d, equations.n * equations.points.nodes, equations.right
    own, change, multiplier = run.own, equations.change, equations.constraints.multiplier
    for m in range(size):
        right[m] += own * change[m] + multiplier[m]
    for i in range(d):
        _less_the_change(equations, i)
    for i in range(d):
        for m in range(size if i else 0):
            right[m] *= own
        call(run.solver, (equations, i, own))
    for m in range(size):
        right[m] -= change[m]
