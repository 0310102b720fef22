"""The parts of a linearisation that both operators share: centred differences, and the domain's faces."""

from symbsde.grid.assembled.records import (
    BY_FLUX,
    BY_RISE,
    CENTRE,
    Equations,
    Line,
    band_row,
    jet_row,
    term_row,
    usable,
)
from symbsde.interface.form import BY_GRADIENT, BY_VALUE, FLUX, GRADIENT, RATE, VALUE
from symbsde.jit.intrinsics import at
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


@helper
def apply_five_weights(out: Floats, values: Floats, line: Line, w: Floats) -> None:
    """The weights multiply differences of the values, so that a constant has no slope even by rounding."""
    a, p = line.stride, line.period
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
def _bends(out: Floats, values: Floats, line: Line) -> None:
    below, above = line.second, at(line.second, 2 * line.period)
    for repeat in range(line.repeats):
        start = repeat * line.period
        v, bend = at(values, start), at(out, start)
        down, up = at(v, -line.stride), at(v, line.stride)
        for m in range(line.period):
            bend[m] = below[m] * (down[m] - v[m]) + above[m] * (up[m] - v[m])


@helper
def _flux_row(equations: Equations, k: int, group: int) -> Floats:
    walls = equations.constraints.walls.points
    return at(walls.found, ((FLUX + group) * equations.n + k) * walls.nodes)


@helper
def differences_along_axes(equations: Equations, k: int) -> None:
    """Set a component's jet, but for its mixed derivatives."""
    d, u, value = (
        equations.points.d,
        at(equations.u, k * equations.points.nodes),
        jet_row(equations, k, VALUE),
    )
    for node in range(equations.count):
        value[node] = u[node]
    for i in range(d):
        line = equations.lines[i]
        apply_five_weights(jet_row(equations, k, GRADIENT + i), u, line, line.first)
        _bends(jet_row(equations, k, GRADIENT + d + i), u, line)
    for number in range(equations.face_count):
        face = equations.faces[number]
        slope, bend = (
            jet_row(equations, k, GRADIENT + face.axis),
            jet_row(equations, k, GRADIENT + d + face.axis),
        )
        if face.kind == BY_FLUX:
            flux = at(_flux_row(equations, k, face.axis), face.first_value)
            for j in range(face.count):
                slope[face.nodes[j]] += face.to_slope * flux[j]
                bend[face.nodes[j]] += face.to_bend * flux[j]
        elif face.kind == BY_RISE:
            for j in range(face.count):
                node = face.nodes[j]
                rise = u[node + face.inward] - u[node]
                slope[node] += face.slope_by_rise[k * face.count + j] * rise
                bend[node] += face.bend_by_rise[k * face.count + j] * rise


@helper
def begin_rate(equations: Equations, k: int) -> None:
    """Set `right` to F, with any source and damping."""
    first = k * equations.points.nodes
    rate, right, source = (
        term_row(equations, k, RATE),
        at(equations.right, first),
        at(equations.source, first),
    )
    damping, u, last = at(equations.damping, first), at(equations.u, first), at(equations.last, first)
    for node in range(equations.count):
        right[node] = rate[node] + source[node] - damping[node] * (u[node] - last[node])


@helper
def add_own_derivative(equations: Equations, k: int) -> None:
    """Add dF/du, less the damping, to the last axis's diagonal."""
    d, nodes = equations.points.d, equations.points.nodes
    free, damping = at(equations.free, k * nodes), at(equations.damping, k * nodes)
    diagonal, by_value = band_row(equations, k, d - 1, CENTRE), term_row(equations, k, BY_VALUE)
    for node in range(equations.count):
        diagonal[node] += usable(by_value[node], free[node]) - damping[node] * free[node]


@helper
def finish_bands(equations: Equations, k: int, adds_diffusion: int) -> None:
    """Add dF/du to the diagonal, and each boundary condition's derivatives to its axis's bands."""
    d, nodes = equations.points.d, equations.points.nodes
    free = at(equations.free, k * nodes)
    add_own_derivative(equations, k)
    for number in range(equations.face_count):
        face = equations.faces[number]
        i = face.axis
        drift, noise = term_row(equations, k, BY_GRADIENT + i), term_row(equations, k, BY_GRADIENT + d + i)
        diagonal = band_row(equations, k, i, CENTRE)
        neighbour = band_row(equations, k, i, CENTRE + (1 if face.inward > 0 else -1))
        for j in range(face.count):
            node = face.nodes[j]
            b, a = usable(drift[node], free[node]), usable(noise[node], free[node])
            if adds_diffusion:
                a += equations.added[(k * d + i) * nodes + node]
            if face.kind == BY_FLUX:
                flux_by_y = usable(_flux_row(equations, k, d + i)[face.first_value + j], 1.0)
                diagonal[node] += (b * face.to_slope + a * face.to_bend) * flux_by_y
            elif face.kind == BY_RISE:
                weight = (
                    b * face.slope_by_rise[k * face.count + j] + a * face.bend_by_rise[k * face.count + j]
                )
                neighbour[node] += weight
                diagonal[node] -= weight
