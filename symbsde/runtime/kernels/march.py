"""The time loop: stages of generated sweeps over a moving box, with its boundaries filled between them."""

import math

from symbsde.runtime.kernels.build import Floats, Ints, helper
from symbsde.runtime.kernels.geometry import place
from symbsde.runtime.kernels.pointers import acquire, at, call, release

HALO, PADDING = 3, 7
OPEN, WALL, BARRIER = range(3)
# A face of the box: its first node, the step outwards, and up to three loops over it as (count, gap).
_FIRST, _OUTWARD, _KIND, _DEPTH, _LOOPS = range(5)
_FACE = _LOOPS + 6
_STAGE = 12
_LEAST_HALF_WIDTH = 7  # nodes either side of the centre: a stencil carries further than a young law
_CACHE_LINE = 16


@helper
def _place_box(
    box: Ints, envelope: Floats, bottom: int, top: int, rules: Floats, size: Ints, ends: Ints, d: int
) -> int:
    """The indices [low, high) that cover the envelope's intervals `bottom` to `top`; return their number."""
    active = 1
    for axis in range(d):
        first, step, trim, share = (
            rules[4 * axis],
            rules[4 * axis + 1],
            rules[4 * axis + 2],
            rules[4 * axis + 3],
        )
        low, high, centre = math.inf, -math.inf, 0.0
        for interval in range(bottom, top + 1):
            edges = at(envelope, 3 * (interval * d + axis))
            centre = (edges[1] - first) / step
            low = min(low, min((edges[0] - first) / step, centre - _LEAST_HALF_WIDTH))
            high = max(high, max((edges[2] - first) / step, centre + _LEAST_HALF_WIDTH))
        last = size[axis] - HALO - 1 - PADDING * (axis == d - 1)
        # Close to a wall or barrier, a box takes it in: ghost nodes must not stand in for it.
        below, above = ends[2 * axis] != OPEN, ends[2 * axis + 1] != OPEN
        begin = HALO if low < HALO + 5 * below else int(low)
        end = last if high > last - 5 * above else math.ceil(high)
        room = max((end - begin - 7) >> 1, 0)
        if begin > HALO or not below:
            begin += min(int(max(trim, share * (centre - begin))), room)
        if end < last or not above:
            end -= min(int(max(trim, share * (end - centre))), room)
        box[2 * axis], box[2 * axis + 1] = begin, end + 1
        active *= end + 1 - begin
    return active


@helper
def _list_faces(faces: Ints, box: Ints, wanted: Ints, rows: Ints, size: Ints, ends: Ints, d: int) -> int:
    """The faces of `box` within `rows` of the first axis, last axis first, deep enough for `wanted`."""
    found = 0
    for backwards in range(2 * d):
        axis, side = d - 1 - (backwards >> 1), backwards & 1
        edge = box[2 * axis + side] - side
        if axis == 0 and rows[side] != box[side]:
            continue
        face = at(faces, found * _FACE)
        found += 1
        at_end = edge == (size[axis] - HALO - 1 - PADDING * (axis == d - 1) if side else HALO)
        face[_KIND] = ends[2 * axis + side] if at_end else OPEN
        face[_DEPTH] = HALO + max(0, (2 * side - 1) * (wanted[2 * axis + side] - box[2 * axis + side]))
        face[_FIRST] = 0
        face[_LOOPS] = face[_LOOPS + 2] = face[_LOOPS + 4] = 1
        stride, slot = 1, _LOOPS + 4
        for k in range(d):
            other = d - 1 - k
            if other == axis:
                face[_FIRST] += edge * stride
                face[_OUTWARD] = (2 * side - 1) * stride
            else:
                low, high = (rows[0], rows[1]) if other == 0 else (box[2 * other], box[2 * other + 1])
                if other > axis:
                    low, high = min(low, wanted[2 * other]) - HALO, max(high, wanted[2 * other + 1]) + HALO
                face[_FIRST] += low * stride
                face[slot], face[slot + 1] = high - low, stride
                slot -= 2
            stride *= size[other]
    return found


@helper
def _fill(
    u: Floats, faces: Ints, count: int, size: Ints, axes: Floats, d: int, rebate: int, steady: int,
    point: Floats, direction: Floats, width: int, work: Floats,
) -> None:  # fmt: skip
    """Continue u past each face: flat where it is open, and by a quartic at a wall or barrier."""
    for f in range(count):
        face = at(faces, f * _FACE)
        out, kind, length, gap = face[_OUTWARD], face[_KIND], face[_LOOPS + 4], face[_LOOPS + 5]
        for outer in range(face[_LOOPS]):
            for middle in range(face[_LOOPS + 2]):
                first = face[_FIRST] + outer * face[_LOOPS + 1] + middle * face[_LOOPS + 3]
                if kind == OPEN:
                    for k in range(length):
                        node = first + k * gap
                        u[node + out] = u[node + 2 * out] = u[node + 3 * out] = u[node]
                    for depth in range(HALO, face[_DEPTH]):
                        for k in range(length):
                            u[first + k * gap + (depth + 1) * out] = u[first + k * gap]
                    continue
                for k in range(length):
                    node = first + k * gap
                    if kind == BARRIER:
                        if k == 0 or not steady:
                            rest = node
                            for i in range(d):
                                work[d - i] = rest % size[d - 1 - i]
                                rest //= size[d - 1 - i]
                            place(point, direction, at(work, 1), axes, d, at(direction, width), -1)
                            call(rebate, (work, point, direction))
                        u[node] = work[0]
                    for _ in range(HALO):
                        near, far = u[node] - u[node - 3 * out], u[node - out] - u[node - 2 * out]
                        u[node + out] = 5.0 * near - 10.0 * far + u[node - 4 * out]
                        node += out


def mix_sweep(
    out: Floats,
    start: Floats,
    first: Floats,
    last: Floats,
    before: Floats,
    shares: Floats,
    rows: Ints,
    length: int,
) -> None:
    """The base of a Chebyshev stage, from the step's start, its first stage and its last two."""
    a, b, c, e = shares[0], shares[1], shares[2], shares[3]
    for outer in range(rows[_LOOPS]):
        for middle in range(rows[_LOOPS + 2]):
            plane = rows[_FIRST] + outer * rows[_LOOPS + 1] + middle * rows[_LOOPS + 3]
            for inner in range(rows[_LOOPS + 4]):
                row = plane + inner * rows[_LOOPS + 5]
                for node in range(row, row + length):
                    out[node] = a * start[node] + b * first[node] + c * last[node] + e * before[node]


@helper
def _wave(rows: Ints, piece: int, waves: int, begin: int, end: int, box: Ints) -> int:
    """Set the rows of one piece of a midpoint step, and return its stage.

    The second stage follows the first down a thread's rows, a halo behind, while they are still in the
    cache. The last piece, once the threads have met, is the seam with the next thread's rows.
    """
    inner_begin, inner_end = begin + HALO * (begin > box[0]), end - HALO * (end < box[1])
    if piece == 2 * waves:
        rows[0], rows[1] = inner_end, 2 * end - inner_end
        return 1
    wave, stage = piece >> 1, piece & 1
    rows[0] = begin + (end - begin) * wave // waves - HALO * stage
    rows[1] = begin + (end - begin) * (wave + 1) // waves - HALO * stage
    if stage and wave == 0:
        rows[0] = inner_begin
    if stage and wave == waves - 1:
        rows[1] = inner_end
    return stage


@helper
def _meet(sync: Ints, thread: int, threads: int, pause: int) -> bool:
    """Wait for the other threads; False if the run was abandoned. `pause` yields the processor."""
    mine = at(sync, (thread + 1) * _CACHE_LINE)
    reached = mine[0] + 1
    release(mine, reached)
    for other in range(threads):
        spins = 0
        while acquire(at(sync, (other + 1) * _CACHE_LINE)) < reached:
            spins += 1
            if spins > 2000:
                if acquire(sync):
                    return False
                call(pause, (spins,))
    return True


def march(
    values: Floats, numbers: Ints, size: Ints, ends: Ints, axes: Floats, stages: Floats, times: Floats,
    knots: Floats, envelope: Floats, rules: Floats, table: Floats, tangent_tables: Floats, inputs: Floats,
    held: Ints, floats: Floats, ints: Ints, sync: Ints, thread: int, threads: int, first: int, last: int,
) -> None:  # fmt: skip
    """Take the steps from times[first] down to times[last].

    values: (field, buffer, node), the fields being u and its tangents.
    size, ends, axes: the stored shape, the kind of each (axis, side), and the map to states.
    stages: the rows of grid/stages.py. A single stage swaps two buffers after every step.
    knots, envelope, rules: where the nodes that matter are, from Plan and Mesh.box_rules.
    table, tangent_tables: what the generated table functions returned, flattened.
    inputs: for each field, a datum's point (for u) or direction (for a tangent), and then its motion.
    held: the box in which the values hold, on entry and on return.
    floats, ints: this thread's work space; ints[127] counts the node updates.
    sync: a flag to abandon the run, and each thread's counter.
    """
    d, fields, buffers, nodes, stage_count = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    swaps, intervals, table_length, width, steady = numbers[5], numbers[6], numbers[7], numbers[8], numbers[9]
    sweep, tangent_sweep, rebate, tangent_rebate = numbers[10], numbers[11], numbers[12], numbers[13]
    mix, pause, wave = numbers[14], numbers[15], numbers[16]
    box, slab, shape, faces = ints, at(ints, 8), at(ints, 16), at(ints, 32)
    per_field = width + 3 * d
    work, point = floats, at(floats, 8)
    directions, scratch = at(point, per_field), at(point, (fields + 1) * per_field)
    for k in range(fields * per_field):
        directions[k] = inputs[k]
    for k in range(width):
        point[k] = inputs[k]
    for k in range(d):
        shape[k] = size[k]
    for k in range(2 * d):
        slab[k] = box[k] = held[k]
    top, bottom = intervals - 1, -1
    count = row_length = begin = end = waves = active = 0
    for step in range(first, last):
        later, earlier = times[step], times[step + 1]
        h = later - earlier
        start = (step & 1) * swaps
        was_top, was_bottom = top, bottom
        while top > 0 and knots[top] >= later:
            top -= 1
        bottom = top
        while bottom > 0 and knots[bottom] > earlier:
            bottom -= 1
        if top != was_top or bottom != was_bottom:
            for k in range(2 * d):
                slab[k] = box[k]
            active = _place_box(box, envelope, bottom, top, rules, size, ends, d)
            for k in range(2 * d):
                shape[d + k] = max(box[k], slab[k]) if k & 1 else min(box[k], slab[k])
            if thread == 0:
                count = _list_faces(faces, slab, box, slab, size, ends, d)
                point[0] = later
                for field in range(fields):
                    direction = at(directions, field * per_field)
                    _fill(
                        at(values, (field * buffers + start) * nodes), faces, count, size, axes, d,
                        tangent_rebate if field else rebate, steady, point, direction, width, work,
                    )  # fmt: skip
            if threads > 1 and not _meet(sync, thread, threads, pause):
                return
            for k in range(2 * d):
                slab[k] = box[k]
            slab[0] = begin = box[0] + (box[1] - box[0]) * thread // threads
            slab[1] = end = box[0] + (box[1] - box[0]) * (thread + 1) // threads
            waves = max((end - begin) // wave, 1) if wave else 0
            count = _list_faces(faces, box, box, slab, size, ends, d)
            # Rows are swept in whole vectors; what that writes past the box is overwritten or never read.
            row_length = (box[2 * d - 1] - box[2 * d - 2] + PADDING) & ~PADDING
            slab[2 * d - 1] = slab[2 * d - 2] + row_length
        for piece in range(2 * waves + 1 if waves else stage_count):
            s = piece
            if waves:
                s = _wave(slab, piece, waves, begin, end, box)
                count = _list_faces(faces, box, box, slab, size, ends, d)
            stage = at(stages, s * _STAGE)
            out, old = (int(stage[0]) ^ start) * nodes, (int(stage[2]) ^ start) * nodes
            base, time, weight = int(stage[1]) * nodes, later - stage[3] * h, stage[5] * h
            point[0] = earlier if s == stage_count - 1 else later - stage[4] * h
            for field in range(fields if slab[0] < slab[1] else 0):
                u, direction = at(values, field * buffers * nodes), at(directions, field * per_field)
                if stage[6] > 0.0:
                    before = at(u, int(stage[7]) * nodes)
                    call(
                        mix,
                        (at(u, out), u, at(u, nodes), at(u, old), before, at(stage, 8), faces, row_length),
                    )
                call(
                    tangent_sweep if field else sweep,
                    (
                        at(u, out), at(u, base), at(values, old), at(u, old), at(values, out),
                        at(tangent_tables, (field - 1) * table_length) if field else table,
                        scratch, slab, shape, time, later if swaps else point[0], weight,
                    ),
                )  # fmt: skip
                if d == 1 and faces[_KIND] == faces[_FACE + _KIND] == OPEN:
                    # On a line the general loops would cost as much as the sweep.
                    low, high = out + box[0], out + box[1] - 1
                    u[low - 1] = u[low - 2] = u[low - 3] = u[low]
                    u[high + 1] = u[high + 2] = u[high + 3] = u[high]
                    continue
                _fill(
                    at(u, out), faces, count, size, axes, d,
                    tangent_rebate if field else rebate, steady, point, direction, width, work,
                )  # fmt: skip
            if threads > 1 and piece >= 2 * waves - 1 and not _meet(sync, thread, threads, pause):
                return
        for k in range(2 * d):
            shape[d + k] = box[k]
        ints[127] += active * stage_count * fields
    if thread == 0:
        for k in range(2 * d):
            held[k] = box[k]
