"""The transpose of steps.py's loop for a sensitivity, and of an event on a line.

Going back over the stages, from time 0 to T, `weights` are the derivatives of Y0 by each buffer: the
discounted law of X under the linearised equation. Against them, the terms in a table's change add up to Y0's
gradient by that table's coefficients. The result is that of a field for each value, to rounding.
"""

from symbsde.grid.fused.kernels.records import GHOST_NODES, SOURCES, WIDTH, SharedRun, Tape, Worker
from symbsde.grid.fused.kernels.smoothing import GAUSS_POINTS, GAUSS_WEIGHTS, ParallelLines, set_weights
from symbsde.interface.kernels import HALO
from symbsde.interface.pieces import cell_of, first_coefficient
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Ints
from symbsde.jit.source import helper


@numba_kernel
def record_stage(run: SharedRun, worker: Worker, number: int) -> None:
    """Put stage `number` on the tape: its u, and its active region."""
    tape, sweep = run.tape, worker.sweep[0]
    for row in range(tape.rows):
        kept, u = at(tape.u, (number * tape.rows + row) * run.nodes), sweep.u_new if row else sweep.u_old
        for node in range(run.nodes):
            kept[node] = u[node]
    for i in range(run.d):
        box = at(tape.boxes, 2 * (number * run.d + i))
        box[0], box[1] = worker.active[i].low, worker.active[i].high


@helper
def _fold_face(line: Floats, out: int, beyond: int, ghosts: Floats, closed: int) -> None:
    """Move the weights of one line's ghosts on to the nodes that they were filled from.

    `line` points at the face's node, and has `beyond` more nodes outside it.
    """
    for depth in range(beyond):
        weight, line[(depth + 1) * out] = line[(depth + 1) * out], 0.0
        if not closed:
            line[0] += weight
        for k in range(GHOST_NODES if closed and depth < HALO else 0):
            line[-k * out] += weight * ghosts[depth * GHOST_NODES + k]


@helper
def _fold(run: SharedRun, weights: Floats, box: Ints) -> None:
    """Apply the transpose of filling all the nodes beyond the box. The first axis was filled last."""
    for i in range(run.d):
        axis = run.axes[i]
        for side in range(2):
            edge, ghosts = box[2 * i + side] - side, at(run.tape.ghosts, (2 * i + side) * HALO * GHOST_NODES)
            closed = axis.closed[side] and edge == (axis.last if side else HALO)
            for first in range(edge * axis.stride, run.nodes, axis.size * axis.stride):
                for node in range(first, first + axis.stride):
                    beyond = axis.size - 1 - edge if side else edge
                    _fold_face(at(weights, node), (2 * side - 1) * axis.stride, beyond, ghosts, closed)
                    if closed and axis.prescribed[side]:
                        weights[node] = 0.0


@numba_kernel
def fold_ghosts(run: SharedRun, number: int) -> None:
    """Apply the transpose of filling the ghosts, to the result of stage `number`."""
    _fold(run, run.tape.weights, at(run.tape.boxes, 2 * number * run.d))


@helper
def _add_to_gradient(table: Floats, weight: float, first: float, second: float) -> None:
    """Add `weight` times the derivatives of one look-up to the gradient by a table's coefficients."""
    i, j, others, columns = cell_of(table, 0, first), cell_of(table, 1, second), int(table[2]), int(table[3])
    own = at(table, first_coefficient(table, i, j))
    for p in range(int(table[1])):
        term = weight
        for q in range(columns):
            own[p * others * columns + q] += term
            term *= second - j
        weight *= first - i


@helper
def _gather(tape: Tape, nodes: int, weights: Floats, first: int, end: int) -> None:
    """Add one stage's terms to the gradient of each table.

    Neighbours that read a table at one place, as all do for a curve in time, are added up first.
    """
    for lookup in range(tape.lookups):
        terms = at(tape.slices, (1 + tape.differences + 3 * lookup) * nodes)
        table = at(tape.gradients, tape.gradient_start[lookup])
        total, one, other = 0.0, terms[nodes + first], terms[2 * nodes + first]
        for node in range(first, end):
            if terms[nodes + node] != one or terms[2 * nodes + node] != other:
                _add_to_gradient(table, total, one, other)
                total, one, other = 0.0, terms[nodes + node], terms[2 * nodes + node]
            total += weights[node] * terms[node]
        _add_to_gradient(table, total, one, other)


@numba_kernel
def take_steps_back(run: SharedRun, worker: Worker, first_step: int, last_step: int) -> None:
    """Apply the transpose of the steps, from times[last_step] up to times[first_step]."""
    tape, sweep, nodes = run.tape, worker.sweep[0], run.nodes
    sweep.scratch, free = worker.scratch, tape.slices
    for number in range(last_step * run.stage_count - 1, first_step * run.stage_count - 1, -1):
        stage, box = run.stages[number % run.stage_count], at(tape.boxes, 2 * number * run.d)
        later, earlier = run.times[number // run.stage_count], run.times[number // run.stage_count + 1]
        out, old, first, end = at(tape.weights, stage.out * nodes), at(tape.weights, stage.old * nodes), 0, 1
        _fold(run, out, box)
        for i in range(run.d):
            span, axis = sweep.box[i], run.axes[i]
            span.low, span.high, span.size, span.stride = box[2 * i], box[2 * i + 1], axis.size, axis.stride
            first, end = first + span.low * axis.stride, end + (span.high - 1) * axis.stride
        h, u = later - earlier, at(tape.u, number * tape.rows * nodes)
        sweep.weight, sweep.time, sweep.u_new = stage.weight * h, later - stage.time * h, at(u, nodes)
        sweep.slack = run.slack[number // run.stage_count]
        sweep.reached = earlier if (number + 1) % run.stage_count == 0 else later - stage.reached * h
        call(tape.terms, (tape.slices, u, tape.constants, sweep))
        for node in range(first, end):
            out[node] *= free[node]
        _gather(tape, nodes, out, first, end)
        for entry in range(tape.entry_count):
            terms, weight = at(tape.slices, tape.entry_slice[entry] * nodes), tape.entry_weight[entry]
            target = at(old, tape.entry_offset[entry])
            for node in range(first, end):
                target[node] += weight * terms[node] * out[node]
        for node in range(first, end):
            old[node] += (1.0 - stage.kept) * out[node]
            out[node] *= stage.kept
        for node in range(first, end if stage.combines else first):
            weight, out[node] = out[node], stage.own_share * out[node]
            for k in range(SOURCES):
                tape.weights[stage.sources[k] * nodes + node] += stage.shares[k] * weight
        worker.node_updates += end - first


@helper
def _pull_point(lines: ParallelLines, position: float, weight: float, out: Floats) -> None:
    """Add to `out` the derivatives of weight * (the data at this position) by the y at the nodes."""
    call(lines.evaluate, (lines, position, lines.result))
    change, mapped = lines.change[0], lines.mapped
    change.y, change.parameters = 1.0, lines.no_direction
    call(lines.derivative, (lines.result, lines.point, change))
    weight *= lines.result[0]
    if lines.read:
        for k in range(mapped.count[0]):
            out[mapped.corner[0] + k] += weight * mapped.weights[k]
    for k in range(WIDTH if lines.uses_y else 0):
        out[lines.stencil + k] += weight * lines.weights[k]


@numba_kernel
def pull_back_line(out: Floats, weights: Floats, lines: ParallelLines) -> None:
    """Apply the transpose of smooth_lines, once that has found the roots. `out` gains the weights of y."""
    nodes, near, r = lines.nodes, lines.near_root, 0
    for node in range(nodes):
        if not near[node] and weights[node] != 0.0:
            _pull_point(lines, float(node), weights[node], out)
    for cell in range(nodes - 1 if lines.root_count else 0):
        first, end, left, needed = max(cell - 2, 0), min(cell + 4, nodes), float(cell), False
        for node in range(first, end):
            needed |= near[node] > 0.0
        while left < cell + 1.0:
            split = r < lines.root_count and lines.roots[r].position < cell + 1.0
            right = max(lines.roots[r].position, left) if split else cell + 1.0
            for g in range(len(GAUSS_POINTS) if needed else 0):
                position, total = left + (right - left) * GAUSS_POINTS[g], 0.0
                set_weights(lines, position - cell + 2.0)
                for node in range(first, end):
                    total += near[node] * weights[node] * lines.weights[node - cell + 2]
                _pull_point(lines, position, total * (right - left) * GAUSS_WEIGHTS[g], out)
            r, left = r + split, right
