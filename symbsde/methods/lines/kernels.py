"""The rate of change on the nodes, its derivatives, and one linearly implicit step."""

from symbsde.interface.lines import BY_GRADIENT, BY_VALUE, RATE
from symbsde.interface.paths import LANES
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper
from symbsde.methods.lines.blocks import solve_together
from symbsde.methods.lines.records import BANDS, Equations, Line, Points, coupling, usable


@helper
def _evaluate(points: Points) -> None:
    nodes, states = points.nodes, points.room
    jets = at(states, points.d * LANES)
    terms = at(jets, points.inputs * LANES)
    for first in range(0, nodes, LANES):
        for row in range(points.d + points.inputs):
            given = (
                at(points.states, row * nodes)
                if row < points.d
                else at(points.jets, (row - points.d) * nodes)
            )
            for lane in range(LANES):
                states[row * LANES + lane] = given[first + lane]
        call(points.model, (terms, states, jets, points.block))
        for row in range(points.outputs):
            kept = at(points.terms, row * nodes + first)
            for lane in range(LANES):
                kept[lane] = terms[row * LANES + lane]


@numba_kernel
def evaluate(points: Points) -> None:
    _evaluate(points)


@helper
def _jet(equations: Equations, k: int, entry: int) -> Floats:
    d = equations.points.d
    return at(equations.points.jets, (k * (1 + d + ((d * (d + 1)) >> 1)) + entry) * equations.points.nodes)


@helper
def _bend(d: int, i: int) -> int:
    """The entry of a jet that is u_ii."""
    return 1 + d + i * d - ((i * (i - 1)) >> 1)


@helper
def _slopes(out: Floats, values: Floats, line: Line) -> None:
    a, p, w = line.stride, line.period, line.first
    for repeat in range(line.repeats):
        start = repeat * p
        v, slope = at(values, start), at(out, start)
        far_down, down, up, far_up = at(v, -2 * a), at(v, -a), at(v, a), at(v, 2 * a)
        w0, w1, w3, w4 = w, at(w, p), at(w, 3 * p), at(w, 4 * p)
        for m in range(p):
            slope[m] = (
                w0[m] * (far_down[m] - v[m])
                + w1[m] * (down[m] - v[m])
                + w3[m] * (up[m] - v[m])
                + w4[m] * (far_up[m] - v[m])
            )


@helper
def _differences(equations: Equations, k: int) -> None:
    d, nodes, count = equations.points.d, equations.points.nodes, equations.count
    u, value = at(equations.u, k * nodes), _jet(equations, k, 0)
    for node in range(count):
        value[node] = u[node]
    for i in range(d):
        line, slope, bend = equations.lines[i], _jet(equations, k, 1 + i), _jet(equations, k, _bend(d, i))
        p, below, above = line.period, line.second, at(line.second, 2 * line.period)
        _slopes(slope, u, line)
        for repeat in range(line.repeats):
            start = repeat * p
            v = at(u, start)
            down = at(u, start - line.stride)
            up = at(u, start + line.stride)
            own = at(bend, start)
            for m in range(p):
                own[m] = below[m] * (down[m] - v[m]) + above[m] * (up[m] - v[m])
            flux = at(equations.flux, (k * d + i) * nodes + start)
            for m in range(p * equations.walls):
                slope[start + m] += line.by_flux[m] * flux[m]
                own[m] += line.by_flux[p + m] * flux[m]
        for j in range(i + 1, d):
            mixed = _jet(equations, k, _bend(d, i) + j - i)
            _slopes(mixed, slope, equations.lines[j])
            for other in (line, equations.lines[j]):  # on an end it would outweigh a second derivative of 0
                for repeat in range(other.repeats):
                    own, inner = at(mixed, repeat * other.period), other.inner
                    for m in range(other.period):
                        own[m] *= inner[m]


@helper
def _along(equations: Equations, k: int, i: int) -> None:
    """Set an axis's bands, and add its upwinding to the right-hand side.

    Where the drift b outweighs the diffusion a, the downwind weight would be negative. Adding
    (|b| cell / 2 - a) (u_ii - u_ii upwind) brings it to 0 and keeps the second order.
    """
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    a, p, terms = line.stride, line.period, at(equations.points.terms, k * (2 + 2 * d) * nodes)
    first, second, below, above = line.first, line.second, line.cells, at(line.cells, line.period)
    for repeat in range(line.repeats):
        start = repeat * p
        drift = at(terms, (BY_GRADIENT + i) * nodes + start)
        noise = at(terms, (BY_GRADIENT + d + i) * nodes + start)
        free, right = at(equations.free, k * nodes + start), at(equations.right, k * nodes + start)
        bend = at(_jet(equations, k, _bend(d, i)), start)
        bands = at(equations.bands, (k * d + i) * BANDS * nodes + start)
        for m in range(p):
            b, own = usable(drift[m], free[m]), usable(noise[m], free[m])
            up, down = max(b * above[m] / 2 - own, 0.0), max(-b * below[m] / 2 - own, 0.0)
            own += up + down
            bands[m], bands[4 * nodes + m] = b * first[m], b * first[4 * p + m]
            for band in range(1, 4):
                bands[band * nodes + m] = b * first[band * p + m] + own * second[(band - 1) * p + m]
            if (up > 0.0 and above[m] > 0.0) or (down > 0.0 and below[m] > 0.0):
                side, added = 1 if up > 0.0 else -1, up + down
                right[m] += added * (bend[m] - bend[m + side * a])
                for band in range(3):
                    bands[(band + 1 + side) * nodes + m] -= added * second[band * p + m + side * a]


@helper
def _linearise(equations: Equations) -> None:
    """Set the terms and the bands; and `right`, to the rate of change."""
    d, nodes = equations.points.d, equations.points.nodes
    for k in range(equations.n):
        _differences(equations, k)
    _evaluate(equations.points)
    for k in range(equations.n):
        terms, free = at(equations.points.terms, k * (2 + 2 * d) * nodes), at(equations.free, k * nodes)
        right, source = at(equations.right, k * nodes), at(equations.source, k * nodes)
        for node in range(equations.count):
            right[node] = terms[RATE * nodes + node] + source[node]
        for i in range(d):
            _along(equations, k, i)
        own = at(equations.bands, ((k * d + d - 1) * BANDS + 2) * nodes)
        damping = at(equations.damping, k * nodes)
        for node in range(equations.count):
            own[node] += usable(terms[BY_VALUE * nodes + node] - damping[node], free[node])


@numba_kernel
def linearise(equations: Equations) -> None:
    _linearise(equations)


@helper
def _less_the_change(equations: Equations, i: int) -> None:
    """Take from `right` what axis i's part of the Jacobian makes of `change`."""
    d, nodes, a = equations.points.d, equations.points.nodes, equations.lines[i].stride
    for k in range(equations.n):
        right = at(equations.right, k * nodes)
        for band in range(BANDS):
            weights = at(equations.bands, ((k * d + i) * BANDS + band) * nodes)
            change = at(equations.change, k * nodes + (band - 2) * a)
            for node in range(equations.count):
                right[node] -= weights[node] * change[node]
    for c in range(equations.couplings):
        right = at(equations.right, equations.coupled[3 * c] * nodes)
        change = at(equations.change, equations.coupled[3 * c + 1] * nodes)
        reach = 2 if equations.coupled[3 * c + 2] else 0
        for node in range(equations.count):
            for band in range(2 - reach, 3 + reach):
                right[node] -= coupling(equations, c, i, node, band) * change[node + (band - 2) * a]


@helper
def _solve_each(equations: Equations, i: int, own: float) -> None:
    """(own - bands) v = right, in place, for each component.
    The lines advance together, to hide the divisions.
    """
    d, nodes, line = equations.points.d, equations.points.nodes, equations.lines[i]
    a = line.stride
    outer, across, step = (line.repeats, a, 1) if a > 1 else (1, line.repeats, line.period)
    for k in range(equations.n):
        for block in range(outer):
            v = at(equations.right, k * nodes + block * line.period)
            b0 = at(equations.bands, (k * d + i) * BANDS * nodes + block * line.period)
            b1, b2, b3, b4 = at(b0, nodes), at(b0, 2 * nodes), at(b0, 3 * nodes), at(b0, 4 * nodes)
            for position in range(line.size):
                # The weights on them are 0 at first.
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


@numba_kernel
def step(equations: Equations, own: float, by_older: float) -> None:
    """Improve u as a solution of own (u - last) - by_older (older - last) = rate(u).

    With the Jacobian A = A_1 + ... + A_d, Newton's method asks (own - A) (new u - last) for
    rate + by_older (older - last) - A (u - last). In its place stands the product of the own - A_i, which
    differs by O(h^3): the scheme SC2B of Hundsdorfer and in 't Hout (2018), if u is extrapolated from the
    last two steps.
    """
    d = equations.points.d
    nodes = equations.points.nodes
    u = equations.u
    last = equations.last
    right = equations.right
    _linearise(equations)
    for m in range(equations.n * nodes):
        equations.change[m] = u[m] - last[m]
        moved = right[m] + by_older * (equations.older[m] - last[m])
        right[m] = moved if equations.free[m] > 0.0 else own * equations.change[m]
    for i in range(d):
        _less_the_change(equations, i)
    for i in range(d):
        for m in range(equations.n * nodes if i else 0):
            right[m] *= own
        if equations.couplings:
            solve_together(equations, i, own)
        else:
            _solve_each(equations, i, own)
    worst = 0.0
    for k in range(equations.n):
        for node in range(equations.count):
            m = k * nodes + node
            u[m] = last[m] + right[m]
            size, correction = abs(u[m]) + equations.least_size[k], abs(right[m] - equations.change[m])
            if not correction <= worst * size and worst == worst:
                worst, equations.worst_node = correction / size, node
    equations.correction = worst
