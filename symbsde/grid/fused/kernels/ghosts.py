"""Continue a field past one face of the active region. There is a kernel for each kind of boundary."""

import numpy as np

from symbsde.grid.fused.kernels.geometry import BY_PARAMETER, grade, move_states, state_at
from symbsde.grid.fused.kernels.records import FOLDED, GHOST_NODES, BoxFace, FieldRecord, SharedRun, Worker
from symbsde.interface.kernels import HALO
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper


@numba_kernel
def fill_flat(u: Floats, face: BoxFace, field: FieldRecord, run: SharedRun, worker: Worker) -> None:
    """Give the ghosts the value of the face's node, plus any flux that measures the far field."""
    out = face.outward
    # On a line, the general loops would cost as much as the sweep.
    if run.d == 1 and face.depth == HALO and not run.flux:
        node = face.first
        u[node + out] = u[node + 2 * out] = u[node + 3 * out] = u[node]
        return
    outer, middle, count, gap = face.loops[0], face.loops[1], face.loops[2].count, face.loops[2].gap
    for a in range(outer.count):
        for b in range(middle.count):
            first = face.first + a * outer.gap + b * middle.gap
            for k in range(count):
                node = first + k * gap
                u[node + out] = u[node + 2 * out] = u[node + 3 * out] = u[node]
            for depth in range(HALO, face.depth):
                for k in range(count):
                    u[first + k * gap + (depth + 1) * out] = u[first + k * gap]
            for k in range(count if run.flux else 0):
                node = first + k * gap
                rise = (run.flux * abs(u[node] - u[node - face.span * out]) + run.least_flux) / face.span
                for depth in range(1, face.depth + 1):
                    u[node + depth * out] += depth * rise


@helper
def _extrapolate(u: Floats, node: int, out: int, weights: Floats) -> None:
    """Fill one line's ghosts from the polynomial through its last few nodes.

    Each ghost makes a high difference vanish. Central differences then act as one-sided ones, which need no
    condition from outside.
    """
    for _ in range(HALO):
        ghost = u[node]
        for k in range(1, GHOST_NODES):  # the weights sum to 1, and in this form a constant stays exact
            ghost += weights[k] * (u[node - k * out] - u[node])
        node += out
        u[node] = ghost


@numba_kernel
def fill_extrapolated(u: Floats, face: BoxFace, field: FieldRecord, run: SharedRun, worker: Worker) -> None:
    """Extrapolate to the ghosts, for an edge that needs no boundary condition."""
    outer, middle, inner = face.loops[0], face.loops[1], face.loops[2]
    for a in range(outer.count):
        for b in range(middle.count):
            for k in range(inner.count):
                node = face.first + a * outer.gap + b * middle.gap + k * inner.gap
                _extrapolate(u, node, face.outward, run.extrapolation)


@helper
def _evaluate(kernel: int, node: int, field: FieldRecord, run: SharedRun, worker: Worker) -> None:
    """Evaluate a PointValue's kernel at a node, into worker.result."""
    point, change = worker.point[0], worker.change[0]
    point.time = worker.sweep[0].reached
    point.parameters = field.parameters
    change.parameters = field.direction
    for i in range(run.d):
        axis = run.axes[i]
        worker.s[i] = grade(run.map[i], axis.first + (node // axis.stride % axis.size) * axis.spacing)
        point.x[i] = state_at(run.map, i, point.time, worker.s)
    move_states(change, point, run.map, run.d, worker.s, BY_PARAMETER, field.motion)
    call(kernel, (worker.result, point, change))


@numba_kernel
def fill_prescribed(u: Floats, face: BoxFace, field: FieldRecord, run: SharedRun, worker: Worker) -> None:
    """Give the face the field's boundary value, and extrapolate from there."""
    outer, middle, inner = face.loops[0], face.loops[1], face.loops[2]
    for a in range(outer.count):
        for b in range(middle.count):
            for k in range(inner.count):
                node = face.first + a * outer.gap + b * middle.gap + k * inner.gap
                if k == 0 or not field.boundary_is_uniform:
                    _evaluate(field.boundary_value, node, field, run, worker)
                u[node] = worker.result[0]
                _extrapolate(u, node, face.outward, run.extrapolation)


@numba_kernel
def fill_reflected(u: Floats, face: BoxFace, field: FieldRecord, run: SharedRun, worker: Worker) -> None:
    """Fill a wall's ghosts from the polynomial through the last nodes whose outward slope is the flux.

    If a parameter moves the nodes, the wall's cell grows by a share, and so does the rise over it.
    """
    outer, middle, inner = face.loops[0], face.loops[1], face.loops[2]
    i, out, point, motion = face.axis, face.outward, worker.point[0], field.motion[face.axis]
    for a in range(outer.count):
        for b in range(middle.count):
            for k in range(inner.count):
                node = face.first + a * outer.gap + b * middle.gap + k * inner.gap
                point.y, worker.change[0].y = worker.sweep[0].u_new[node], u[node]
                _evaluate(field.flux_value, node, field, run, worker)
                flux = worker.result[i]
                if motion.slide != 0.0 or motion.swell != 0.0:
                    growth = motion.swell
                    if run.map[i].logarithmic:
                        growth += motion.slide + motion.swell * np.log(point.x[i] - run.map[i].shift)
                    _evaluate(run.fields[0].flux_value, node, field, run, worker)
                    flux += growth * worker.result[i]
                for depth in range(HALO):
                    weights = at(run.wall_weights, depth * (FOLDED + 1))
                    ghost = u[node] + weights[FOLDED] * flux * run.axes[i].wall_cell[face.side]
                    for n in range(1, FOLDED):
                        ghost += weights[n] * (u[node - n * out] - u[node])
                    u[node + (depth + 1) * out] = ghost
