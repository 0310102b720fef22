"""Solve (I - weight A) x = r along every line of one axis, where A is that axis's part of the Jacobian.

LANES lines at a time are copied side by side, so that Gauss's elimination runs in SIMD instructions. It needs
no pivoting where coefficients vary slowly, since -A then has a positive symmetric part. The ghosts are folded
into the first two rows, as their boundary fills them. A cubic's would widen the band, so each end's unknown
is eliminated first.
"""

from symbsde.grid.fused.kernels.records import FOLDED, SharedRun, System, Worker
from symbsde.interface.kernels import FIVE_POINT_PECLET
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_vectorised
from symbsde.jit.records import Floats
from symbsde.jit.source import helper

LANES = 16  # lines that are solved side by side
# A row of the workspace has LANES of each: the bands from two below the diagonal to two above, and then r.
ROW = 6 * LANES
_DIAGONAL = 2 * LANES  # offsets within a row
_RIGHT = 5 * LANES
SPARE_ROWS = 1  # rows of zeros before the first
# A solution's tail would fall through the denormal numbers, which are slow.
FLOOR = 1e-280  # so r is raised by this,
_FLUSH = 1e-240  # and what that leaves in x is rounded away by adding and subtracting this


@helper
def flushed(x: float) -> float:
    return (x + _FLUSH) - _FLUSH


@helper
def stencil(diffusion: float, advection: float) -> tuple[float, float, float, float, float]:
    """Return the five weights of derive/implicit.py's differences, from the Jacobian's two entries."""
    d, b = diffusion * (1 / 12), advection * (1 / 12)
    upwind = max(abs(b) - FIVE_POINT_PECLET * d, 0.0)
    near, far = 16.0 * d + 4.0 * upwind, -d - upwind
    return far + b, near - 8.0 * b, -2.0 * (near + far), near + 8.0 * b, far - b


@helper
def _add_flux(end: Floats, inward: int, ghosts: Floats, system: System, node: int, out: int) -> None:
    """Move what a change of the flux adds to a wall's ghosts to the right-hand side."""
    band, after, before = inward * LANES, system.after, system.before
    first, second = after[node + out] - before[node + out], after[node + 2 * out] - before[node + 2 * out]
    for k in range(FOLDED):
        change = after[node - k * out] - before[node - k * out]
        first, second = first - ghosts[k] * change, second - ghosts[FOLDED + k] * change
    end[_RIGHT] -= end[_DIAGONAL - band] * first + end[_DIAGONAL - 2 * band] * second
    end[inward * ROW + _RIGHT] -= end[inward * ROW + _DIAGONAL - 2 * band] * first


@helper
def _eliminate_end(end: Floats, inward: int, ghosts: Floats, prescribed: int, value: float) -> None:
    """Leave x_0 = r_0 - a_1 x_1 - a_2 x_2 - a_3 x_3, with the a in the end row's first three bands."""
    band, one, two = inward * LANES, at(end, inward * ROW), at(end, 2 * inward * ROW)
    p0, p1, p2, p3, second = ghosts[0], ghosts[1], ghosts[2], ghosts[3], at(ghosts, FOLDED)
    outer, inner = end[_DIAGONAL - 2 * band], end[_DIAGONAL - band]
    inverse = 1.0 / (end[_DIAGONAL] + second[0] * outer + p0 * inner)
    a1 = (end[_DIAGONAL + band] + second[1] * outer + p1 * inner) * inverse
    a2 = (end[_DIAGONAL + 2 * band] + second[2] * outer + p2 * inner) * inverse
    a3, r0 = (second[3] * outer + p3 * inner) * inverse, end[_RIGHT] * inverse
    if prescribed:
        a1, a2, a3, r0 = 0.0, 0.0, 0.0, value
    end[0], end[LANES], end[2 * LANES], end[3 * LANES], end[4 * LANES], end[_RIGHT] = a1, a2, a3, 0.0, 0.0, r0
    outer = one[_DIAGONAL - 2 * band]
    inner = one[_DIAGONAL - band] + p0 * outer
    one[_DIAGONAL] += p1 * outer - inner * a1
    one[_DIAGONAL + band] += p2 * outer - inner * a2
    one[_DIAGONAL + 2 * band] += p3 * outer - inner * a3
    one[_RIGHT] -= inner * r0
    outer = two[_DIAGONAL - 2 * band]
    two[_DIAGONAL - band] -= outer * a1
    two[_DIAGONAL] -= outer * a2
    two[_DIAGONAL + band] -= outer * a3
    two[_RIGHT] -= outer * r0
    one[_DIAGONAL - 2 * band] = one[_DIAGONAL - band] = two[_DIAGONAL - 2 * band] = 0.0


@helper
def _eliminate(rows: Floats, count: int, lanes: int) -> None:
    """Solve for the rows between the two ends, which are rows 0 and count - 1. x takes the place of r."""
    for i in range(1, count - 1):
        row = at(rows, i * ROW)
        for k in range(lanes):
            far = row[k]
            near = row[LANES + k] - far * row[3 * LANES - 2 * ROW + k]
            pivot = row[_DIAGONAL + k] - far * row[4 * LANES - 2 * ROW + k] - near * row[3 * LANES - ROW + k]
            inverse = 1.0 / pivot
            rest = row[_RIGHT + k] - far * row[_RIGHT - 2 * ROW + k] - near * row[_RIGHT - ROW + k]
            row[3 * LANES + k] = (row[3 * LANES + k] - near * row[4 * LANES - ROW + k]) * inverse
            row[4 * LANES + k] *= inverse
            row[_RIGHT + k] = rest * inverse
    for i in range(3, count):
        row = at(rows, (count - i) * ROW)
        for k in range(lanes):
            x = row[_RIGHT + k] - row[4 * LANES + k] * row[_RIGHT + 2 * ROW + k]
            row[_RIGHT + k] = x - row[3 * LANES + k] * row[_RIGHT + ROW + k]


@numba_vectorised
def solve_lines(room: Floats, system: System, run: SharedRun, worker: Worker) -> None:
    """Solve this worker's share of the active region's lines. The workspace `room` must start as zeros."""
    j, active, slices = system.axis, worker.active, run.implicit.slices
    axis, count, rows = run.axes[j], active[j].high - active[j].low, at(room, SPARE_ROWS * ROW)
    stride, weight, lines = axis.stride, system.weight, worker.active_nodes // count
    right, before, after = system.right, system.before, system.after
    # Lines are neighbours along the last other axis, so a batch is `gap` apart.
    across = run.d - 1 if j < run.d - 1 else max(j - 1, 0)
    gap, width = run.axes[across].stride, active[across].high - active[across].low if run.d > 1 else 1
    batches = (width + LANES - 1) // LANES
    total = batches * (lines // width)
    for batch in range(total * worker.number // run.threads, total * (worker.number + 1) // run.threads):
        lanes, rest = min(LANES, width - batch % batches * LANES), batch // batches
        start = batch % batches * LANES * gap
        for i in range(run.d):
            start += active[i].low * run.axes[i].stride
            if i != j and i != across:
                size = active[i].high - active[i].low
                start, rest = start + rest % size * run.axes[i].stride, rest // size
        diffusion, advection = at(slices, 2 * j * run.nodes), at(slices, (2 * j + 1) * run.nodes)
        rate, share = at(slices, 2 * run.d * run.nodes), 1.0 / run.d
        for i in range(count):
            row, first = at(rows, i * ROW), start + i * stride
            for k in range(lanes):
                node = first + k * gap
                a, b, c, d, e = stencil(weight * diffusion[node], weight * advection[node])
                row[k], row[LANES + k], row[3 * LANES + k], row[4 * LANES + k] = -a, -b, -d, -e
                # Growth stays explicit, so that no pivot can vanish.
                row[_DIAGONAL + k] = 1.0 - c - weight * share * min(rate[node], 0.0)
                row[_RIGHT + k] = right[node] + FLOOR
        for side in range(2):
            for k in range(lanes):
                node = start + side * (count - 1) * stride + k * gap
                end, inward = at(rows, side * (count - 1) * ROW + k), 1 - 2 * side
                ghosts = at(axis.ghosts, 2 * FOLDED * side)
                if system.has_ghosts and axis.wall_cell[side] > 0.0:
                    _add_flux(end, inward, ghosts, system, node, -inward * stride)
                _eliminate_end(end, inward, ghosts, axis.prescribed[side], after[node] - before[node])
        _eliminate(rows, count, lanes)
        for side in range(2):
            end, inward = at(rows, side * (count - 1) * ROW), (1 - 2 * side) * ROW
            for k in range(lanes):
                for n in range(3):
                    end[_RIGHT + k] -= end[n * LANES + k] * end[_RIGHT + (n + 1) * inward + k]
        out = after if system.is_last else right
        for i in range(count):
            row, first = at(rows, i * ROW + _RIGHT), start + i * stride
            for k in range(lanes):
                out[first + k * gap] = flushed(row[k]) + (before[first + k * gap] if system.is_last else 0.0)
