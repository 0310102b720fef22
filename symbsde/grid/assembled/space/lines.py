"""The operator of the method of lines: centred differences, which lean upwind at second order."""

from symbsde.grid.assembled.records import Equations, band_row, jet_row, term_row, usable
from symbsde.grid.assembled.space.differences import (
    apply_five_weights,
    begin_rate,
    differences_along_axes,
    finish_bands,
)
from symbsde.grid.assembled.terms import evaluate_points
from symbsde.interface.form import BY_GRADIENT, GRADIENT
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper


@helper
def mixed_differences(equations: Equations, k: int) -> None:
    """Each is the slope of a slope. It is 0 on an end, where it would outweigh a second derivative of 0."""
    d = equations.points.d
    entry = GRADIENT + 2 * d
    for i in range(d):
        for j in range(i + 1, d):
            mixed = jet_row(equations, k, entry)
            across = equations.lines[j]
            apply_five_weights(mixed, jet_row(equations, k, GRADIENT + i), across, across.first)
            for line in (equations.lines[i], across):
                for repeat in range(line.repeats):
                    own, inner = at(mixed, repeat * line.period), line.inner
                    for m in range(line.period):
                        own[m] *= inner[m]
            entry += 1


@helper
def _along(equations: Equations, k: int, i: int) -> None:
    """Set an axis's bands, and add its upwinding to the rate.

    Where the drift b outweighs the diffusion a, the downwind weight would be negative. Adding
    (|b| cell / 2 - a) (u_ii - u_ii upwind) brings it to 0 and keeps the second order.
    """
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    stride, p = line.stride, line.period
    first, second, below, above = line.first, line.second, line.cells, at(line.cells, line.period)
    for repeat in range(line.repeats):
        start = repeat * p
        drift = at(term_row(equations, k, BY_GRADIENT + i), start)
        noise = at(term_row(equations, k, BY_GRADIENT + d + i), start)
        free, right = at(equations.free, k * nodes + start), at(equations.right, k * nodes + start)
        bend = at(jet_row(equations, k, GRADIENT + d + i), start)
        bands = at(band_row(equations, k, i, 0), start)
        for m in range(p):
            b, a = usable(drift[m], free[m]), usable(noise[m], free[m])
            up, down = max(b * above[m] / 2 - a, 0.0), max(-b * below[m] / 2 - a, 0.0)
            a += up + down
            bands[m], bands[4 * nodes + m] = b * first[m], b * first[4 * p + m]
            for band in range(1, 4):
                bands[band * nodes + m] = b * first[band * p + m] + a * second[(band - 1) * p + m]
            if (up > 0.0 and above[m] > 0.0) or (down > 0.0 and below[m] > 0.0):
                side, added = 1 if up > 0.0 else -1, up + down
                upwind = added * free[m + side * stride]  # u may have a kink on a fixed node
                right[m] += added * bend[m] - upwind * bend[m + side * stride]
                for band in range(3):
                    bands[(band + 1 + side) * nodes + m] -= upwind * second[band * p + m + side * stride]


@numba_kernel
def linearise(equations: Equations) -> None:
    """From u, set the terms of F, the rate of change and its Jacobian along each axis."""
    for k in range(equations.n):
        differences_along_axes(equations, k)
        mixed_differences(equations, k)
    evaluate_points(equations.points)
    for k in range(equations.n):
        begin_rate(equations, k)
        for i in range(equations.points.d):
            _along(equations, k, i)
        finish_bands(equations, k, 0)
