"""The monotone operator: centred differences, with whatever more diffusion keeps their weights positive.

A mixed derivative is read on seven nodes (Kushner and Dupuis, 2001, section 5.3). Its weights are positive
only while the diffusion, measured in cells, is diagonally dominant, and by more than a drift takes from it
over a cell. That margin shrinks with the cell. survey/monotone.py looks where there is no dominance at all.
"""

from symbsde.grid.assembled.records import CENTRE, Equations, band_row, jet_row, term_row, usable
from symbsde.grid.assembled.space.differences import begin_rate, differences_along_axes, finish_bands
from symbsde.grid.assembled.terms import evaluate_points
from symbsde.interface.form import BY_GRADIENT, GRADIENT
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper


@helper
def _mixed_difference(equations: Equations, k: int, i: int, j: int, entry: int) -> None:
    """It is the mean over two opposite cells, on the diagonal that the sign of dF/du_ij makes monotone.

    That sign is the last linearisation's. The difference is 0 on an end of either axis.
    """
    outer, line = equations.lines[i], equations.lines[j]
    a, b, p = outer.stride, line.stride, line.period
    left, right, inner = line.cells, at(line.cells, p), line.inner
    for repeat in range(line.repeats):
        start = repeat * p
        place = start % outer.period  # axis i's cells are the same over one period of the later axis j
        below, above = outer.cells[place], outer.cells[outer.period + place]
        mixed = at(jet_row(equations, k, entry), start)
        if outer.inner[place] == 0.0:
            continue
        sign = at(term_row(equations, k, 1 + entry), start)
        u = at(equations.u, k * equations.points.nodes + start)
        up, down = at(u, a), at(u, -a)
        u_left, up_left, down_left = at(u, -b), at(up, -b), at(down, -b)
        u_right, up_right, down_right = at(u, b), at(up, b), at(down, b)
        for m in range(p):
            to_right, to_left = u_right[m] - u[m], u[m] - u_left[m]
            rising = (up_right[m] - up[m] - to_right) * below * left[m]
            rising += (to_left - down[m] + down_left[m]) * above * right[m]
            falling = (up[m] - up_left[m] - to_left) * below * right[m]
            falling += (to_right - down_right[m] + down[m]) * above * left[m]
            value = (falling if sign[m] < 0.0 else rising) / (2.0 * below * above * left[m] * right[m])
            mixed[m] = value if inner[m] > 0.0 else 0.0


@helper
def _add_diffusion(equations: Equations, k: int, i: int) -> None:
    """Make the diffusion along axis i at least speed * cell / 2, as Lax and Friedrichs's local scheme does.

    The speed is the greatest of three nodes', so that a corner of u between two of them is not held fast.
    """
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    below, above, kept = line.cells, at(line.cells, line.period), 1.0 if equations.keeps_added else 0.0
    for repeat in range(line.repeats):
        start = repeat * line.period
        drift = at(term_row(equations, k, BY_GRADIENT + i), start)
        noise = at(term_row(equations, k, BY_GRADIENT + d + i), start)
        free, least = at(equations.free, k * nodes + start), at(equations.least_speed, i * nodes + start)
        added = at(equations.added, (k * d + i) * nodes + start)
        behind, ahead = at(drift, -line.stride), at(drift, line.stride)
        free_behind, free_ahead = at(free, -line.stride), at(free, line.stride)
        for m in range(line.period):
            beside = max(
                abs(usable(behind[m], free_behind[m] * below[m])),
                abs(usable(ahead[m], free_ahead[m] * above[m])),
            )
            speed = max(max(abs(usable(drift[m], free[m])), least[m]), beside)
            needed = free[m] * speed * max(below[m], above[m]) / 2 - usable(noise[m], free[m])
            added[m] = max(needed, kept * added[m])


@helper
def _along(equations: Equations, k: int, i: int) -> None:
    """Set an axis's three bands, and add the added diffusion's part to the rate."""
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    p = line.period
    first_below, first_above = at(line.first, (CENTRE - 1) * p), at(line.first, (CENTRE + 1) * p)
    second_below, second_above = line.second, at(line.second, 2 * p)
    for repeat in range(line.repeats):
        start = repeat * p
        drift = at(term_row(equations, k, BY_GRADIENT + i), start)
        noise = at(term_row(equations, k, BY_GRADIENT + d + i), start)
        free, right = at(equations.free, k * nodes + start), at(equations.right, k * nodes + start)
        bend = at(jet_row(equations, k, GRADIENT + d + i), start)
        added = at(equations.added, (k * d + i) * nodes + start)
        lower = at(band_row(equations, k, i, CENTRE - 1), start)
        diagonal, upper = at(lower, nodes), at(lower, 2 * nodes)
        for m in range(p):
            right[m] += added[m] * bend[m]
        for m in range(p):
            b, a = usable(drift[m], free[m]), usable(noise[m], free[m]) + added[m]
            lower[m] = b * first_below[m] + a * second_below[m]
            upper[m] = b * first_above[m] + a * second_above[m]
        for m in range(p):
            diagonal[m] = -lower[m] - upper[m]


@numba_kernel
def linearise(equations: Equations) -> None:
    """From u, set the terms of F, the rate of change and its Jacobian along each axis."""
    d = equations.points.d
    for k in range(equations.n):
        differences_along_axes(equations, k)
        entry = GRADIENT + 2 * d
        for i in range(d):
            for j in range(i + 1, d):
                _mixed_difference(equations, k, i, j, entry)
                entry += 1
    evaluate_points(equations.points)
    for k in range(equations.n):
        begin_rate(equations, k)
        for i in range(d):
            _add_diffusion(equations, k, i)
            _along(equations, k, i)
        finish_bands(equations, k, 1)
