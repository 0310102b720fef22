"""Read u where an event sends the states, by quintic interpolation. Beyond the mesh, u is taken as flat."""

import numpy as np

from symbsde.grid.fused.kernels.geometry import PIECE, MapAxis
from symbsde.grid.fused.kernels.records import WIDTH
from symbsde.grid.fused.kernels.smoothing import ParallelLines
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper

_NEWTON = 4  # iterations suffice to invert a grading's piece, which is nearly straight
_ON_A_NODE = 1e-11  # of a cell: a place that is this near to a node is read from it alone
_TINY = 1e-300  # stands in for 0 under a logarithm


@helper
def _coordinate(axis: MapAxis, w: float) -> tuple[float, float]:
    """Return s and ds/dw, for a w that has been carried back to time 0. Such a map has no shear."""
    if axis.width > 0.0:
        return np.arcsinh((w - axis.origin) / axis.width), 1.0 / np.hypot(w - axis.origin, axis.width)
    if not axis.piece_count:
        return w, 1.0
    piece, above = 0, axis.piece_count - 1
    while piece < above:
        middle = (piece + above + 1) >> 1
        if w < axis.pieces[PIECE * middle + PIECE - 1]:
            above = middle - 1
        else:
            piece = middle
    own, share, slope = at(axis.pieces, PIECE * piece), 0.5, 1.0
    for _ in range(_NEWTON):
        value = slope = 0.0
        for k in range(PIECE):
            value, slope = value * share + own[k], slope * share + value
        share = min(max(share - (value - w) / slope, -0.5), 1.5)
    return axis.first_piece + (piece + share) * axis.piece_length, axis.piece_length / slope


@helper
def _place_stencil(lines: ParallelLines, i: int, differentiated: int) -> None:
    """Set the nodes and the weights along axis i that interpolate at the mapped state."""
    mapped, axis = lines.mapped, lines.map[i]
    w, dw_dx, last = mapped.x[i], 1.0, mapped.nodes[i] - 1
    if axis.logarithmic:
        dw_dx = 1.0 / max(w - axis.shift, _TINY)
        w = -np.log(dw_dx)
    s, ds_dw = _coordinate(axis, w - axis.velocity * lines.point.time)
    position, speed = (s - mapped.first[i]) / mapped.spacing[i], 0.0
    if differentiated and 0.0 < position < last:  # past the nodes, which the parameter may move too
        motion = lines.motion[i]
        speed = (
            ((mapped.dx[i] - motion.shift) * dw_dx - motion.slide - motion.swell * w)
            * ds_dw
            / mapped.spacing[i]
        )
    position = min(position, float(last)) if position > 0.0 else 0.0
    weights, rates, nearest = at(mapped.weights, WIDTH * i), at(mapped.rates, WIDTH * i), int(position + 0.5)
    if speed == 0.0 and abs(position - nearest) < _ON_A_NODE:
        mapped.corner[i], mapped.count[i], weights[0], rates[0] = nearest, 1, 1.0, 0.0
        return
    mapped.corner[i], mapped.count[i] = min(max(int(position) - 2, 0), last + 1 - WIDTH), WIDTH
    offset = position - mapped.corner[i] - (WIDTH - 1) / 2
    for k in range(WIDTH):
        weight = slope = 0.0
        for power in range(WIDTH):
            weight, slope = (
                weight * offset + lines.cardinals[(WIDTH - 1 - power) * WIDTH + k],
                slope * offset + weight,
            )
        weights[k], rates[k] = weight, slope * speed


@numba_kernel
def read_mapped(lines: ParallelLines, differentiated: int) -> None:
    """Set the point's y; or its change, which is the sensitivity there plus u's as that place moves."""
    mapped, point, change, total = lines.mapped, lines.point, lines.change[0], 1
    if differentiated:
        call(mapped.derivative, (mapped.dx, point, change))
    else:
        call(mapped.value, (mapped.x, point, point))
    for i in range(lines.d):
        _place_stencil(lines, i, differentiated)
        total *= mapped.count[i]
    found = 0.0
    for number in range(total):
        node, rest, weight, rate = 0, number, 1.0, 0.0
        for i in range(lines.d):
            k, rest = rest % mapped.count[i], rest // mapped.count[i]
            own = mapped.weights[WIDTH * i + k]
            weight, rate = weight * own, rate * own + weight * mapped.rates[WIDTH * i + k]
            node = node * mapped.nodes[i] + mapped.corner[i] + k
        found += (
            weight * mapped.change[node] + rate * mapped.u[node]
            if differentiated
            else weight * mapped.u[node]
        )
    if differentiated:
        change.y = found
    else:
        point.y = found
