"""The box of nodes that matter, which narrows as the law of X does, and its faces."""

import math

from symbsde.grid.fused.kernels.records import FieldRecord, SharedRun, Worker
from symbsde.interface.kernels import HALO, PADDING, Span
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Pointer
from symbsde.jit.source import helper

# Nodes either side of the centre: at early times a stencil carries further than the law.
_LEAST_HALF_WIDTH = 7
_SNAP = 5  # within so many nodes of a true boundary, the region takes it in: ghosts must not stand in for it
_INNERMOST = MAX_GRID_DIMENSION - 2  # the index of a face's innermost loop


@helper
def _cover_periods(run: SharedRun, worker: Worker) -> None:
    """Make the active region cover the current periods' extents, and remember the one before."""
    worker.active_nodes = 1
    for i in range(run.d):
        axis, active = run.axes[i], worker.active[i]
        low, high, centre = math.inf, -math.inf, 0.0
        for period in range(worker.first_period, worker.last_period + 1):
            extent = run.extents[period * run.d + i]
            centre = (extent.centre - axis.first) / axis.spacing
            low = min(low, min((extent.low - axis.first) / axis.spacing, centre - _LEAST_HALF_WIDTH))
            high = max(high, max((extent.high - axis.first) / axis.spacing, centre + _LEAST_HALF_WIDTH))
        first = HALO if low < HALO + _SNAP * axis.closed[0] else int(low)
        last = axis.last if high > axis.last - _SNAP * axis.closed[1] else math.ceil(high)
        worker.previous[i].low, worker.previous[i].high = active.low, active.high
        active.low, active.high = first, last + 1
        worker.active_nodes *= last + 1 - first


@helper
def list_faces(run: SharedRun, worker: Worker, box: Pointer[Span], first_row: int, end_row: int) -> None:
    """List the faces of `box` within these rows, deep enough to fill the active region and its halo.

    The last axis comes first, and the faces of earlier axes take in its ghosts, which fills the corners.
    """
    d, wanted = run.d, worker.active
    worker.face_count = 0
    for backwards in range(2 * d):
        i, side = d - 1 - (backwards >> 1), backwards & 1
        if i == 0 and (end_row != box[0].high if side else first_row != box[0].low):
            continue
        axis = run.axes[i]
        face = worker.faces[worker.face_count]
        edge = box[i].high - 1 if side else box[i].low
        worker.face_count += 1
        face.fill = axis.fill[side] if edge == (axis.last if side else HALO) else run.far_field
        face.depth = HALO + max(0, wanted[i].high - box[i].high if side else box[i].low - wanted[i].low)
        face.span = min(axis.span, (box[i].high - box[i].low) >> 1)
        face.axis, face.side = i, side
        face.first, face.outward = edge * axis.stride, (2 * side - 1) * axis.stride
        for loop in range(_INNERMOST + 1):
            face.loops[loop].count = 1
        loop = _INNERMOST
        for k in range(d):
            other = d - 1 - k
            if other != i:
                low, high = (first_row, end_row) if other == 0 else (box[other].low, box[other].high)
                if other > i:
                    low, high = min(low, wanted[other].low) - HALO, max(high, wanted[other].high) + HALO
                face.first += low * run.axes[other].stride
                face.loops[loop].count, face.loops[loop].gap = high - low, run.axes[other].stride
                loop -= 1


@numba_kernel
def move_active_region(run: SharedRun, worker: Worker, buffer: int, time: float) -> None:
    """Move the region to the current periods, continue each field's `buffer` on to it, and share its rows."""
    sweep, active, previous = worker.sweep[0], worker.active, worker.previous
    _cover_periods(run, worker)
    if worker.number == 0:
        list_faces(run, worker, previous, previous[0].low, previous[0].high)
        sweep.reached, sweep.u_new = time, at(run.fields[0].values, buffer * run.nodes)
        for k in range(run.field_count):
            field = run.fields[k]
            for f in range(worker.face_count):
                face = worker.faces[f]
                call(face.fill, (at(field.values, buffer * run.nodes), face, field, run, worker))
    if run.threads > 1:
        call(run.meet, (run, worker))
    for i in range(run.d):
        span = sweep.box[i]
        span.low, span.high = active[i].low, active[i].high
        span.known_low, span.known_high = min(span.low, previous[i].low), max(span.high, previous[i].high)
    rows = active[0].high - active[0].low
    sweep.box[0].low = worker.first_row = active[0].low + rows * worker.number // run.threads
    sweep.box[0].high = worker.end_row = active[0].low + rows * (worker.number + 1) // run.threads
    worker.waves = max((worker.end_row - worker.first_row) // run.wave_rows, 1) if run.wave_rows else 0
    list_faces(run, worker, active, worker.first_row, worker.end_row)
    # Rows are swept in whole vectors; what that writes past the region is overwritten or never read.
    row = sweep.box[run.d - 1]
    row.high = row.low + ((row.high - row.low + PADDING) & ~PADDING)


@helper
def take_up(run: SharedRun, worker: Worker) -> None:
    """Load the active region into the worker, as the last call of the loop left it."""
    sweep = worker.sweep[0]
    sweep.scratch = worker.scratch
    for i in range(run.d):
        worker.active[i].low, worker.active[i].high = run.axes[i].low, run.axes[i].high
        sweep.box[i].size, sweep.box[i].stride = run.axes[i].size, run.axes[i].stride


@helper
def hand_back(run: SharedRun, worker: Worker) -> None:
    """Store the active region in the axes' records, for Python and for the next call of the loop."""
    for i in range(run.d if worker.number == 0 else 0):
        run.axes[i].low, run.axes[i].high = worker.active[i].low, worker.active[i].high


@helper
def fill_ghosts(run: SharedRun, worker: Worker, field: FieldRecord, values: Floats) -> None:
    for f in range(worker.face_count):
        call(worker.faces[f].fill, (values, worker.faces[f], field, run, worker))
