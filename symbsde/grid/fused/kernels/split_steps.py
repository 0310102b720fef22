"""The compiled time loop of alternating-direction implicit steps.

The step is the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009). With F the whole right-hand side,
A_j the part of its Jacobian along axis j (less any growth), and P the product of the I - theta h A_j,

    P k = h F(U)
    P (U_next - U) = h (F(U) + F(U + k)) / 2 - theta h (sum of A_j) k.

In this form it is of second order whatever the A_j are, so a nonlinear driver needs no iteration. A step that
follows a kink is the first line alone with theta = 1, which damps it.

Obstacles are split off as by Ikonen and Toivanen (2004): the rate at which they pushed in the last step is a
source in this one, and is taken away again before projecting.
"""

from symbsde.grid.fused.kernels.active_region import fill_ghosts, hand_back, take_up
from symbsde.grid.fused.kernels.five_bands import stencil
from symbsde.grid.fused.kernels.records import AFRESH, INSIDE, FieldRecord, SharedRun, System, Worker
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper

# A field's buffers. U and U_next take turns in 0 and 1.
_FIRST = 2  # h F(U)
_RIGHT = 3  # a linear system's right-hand side
_PUSH = 4  # the rate at which the obstacles push, which is the Lagrange multiplier
BUFFERS = 5


@helper
def _meet(run: SharedRun, worker: Worker) -> None:
    if run.threads > 1:
        call(run.meet, (run, worker))


@helper
def _add(run: SharedRun, worker: Worker, out: Floats, a: float, one: Floats, b: float, other: Floats) -> None:
    """Set out = a * one + b * other, on the worker's rows."""
    stride = run.axes[0].stride
    for node in range(worker.first_row * stride, worker.end_row * stride):
        out[node] = a * one[node] + b * other[node]


@helper
def _take_off_implicit_part(run: SharedRun, worker: Worker, system: System) -> None:
    """Subtract theta h (sum of A_j) k from the right-hand side of the second stage."""
    right = system.right
    u = system.before
    y = system.after
    weight = system.weight
    slices = run.implicit.slices
    first, end = worker.first_row * run.axes[0].stride, worker.end_row * run.axes[0].stride
    rate = at(slices, 2 * run.d * run.nodes)
    for j in range(run.d):
        diffusion, advection = at(slices, 2 * j * run.nodes), at(slices, (2 * j + 1) * run.nodes)
        gap, share = run.axes[j].stride, 1.0 / run.d
        for node in range(first, end):
            a, b, c, d, e = stencil(diffusion[node], advection[node])
            right[node] -= weight * (
                a * (y[node - 2 * gap] - u[node - 2 * gap])
                + b * (y[node - gap] - u[node - gap])
                + (c + share * min(rate[node], 0.0)) * (y[node] - u[node])
                + d * (y[node + gap] - u[node + gap])
                + e * (y[node + 2 * gap] - u[node + 2 * gap])
            )


@helper
def _project(run: SharedRun, worker: Worker, field: FieldRecord, values: Floats, h: float) -> None:
    """Take the last step's push away, project on to the obstacles, and record the new push."""
    free, push = at(field.values, _RIGHT * run.nodes), at(field.values, _PUSH * run.nodes)
    _add(run, worker, free, 1.0, values, -h, push)
    call(field.projection, (values, free, field.projection_constants, worker.sweep[0]))
    _add(run, worker, push, 1.0 / h, values, -1.0 / h, free)


@numba_kernel
def take_split_steps(run: SharedRun, worker: Worker, first: int, last: int) -> None:
    """Take the steps from times[first] down to times[last]. Every thread runs this, on its own rows."""
    sweep, implicit, system, solution = worker.sweep[0], run.implicit, worker.system[0], run.fields[0].values
    take_up(run, worker)
    call(run.move, (run, worker, first & 1, run.times[first]))
    for step in range(first, last):
        later, earlier = run.times[step], run.times[step + 1]
        old, new, h = (step & 1) * run.nodes, (1 - (step & 1)) * run.nodes, later - earlier
        stages = 1 if implicit.restarts[step] else 2
        system.weight = h if stages == 1 else implicit.theta * h
        sweep.weight, sweep.time, sweep.reached, sweep.u_new = h, later - h / 2, earlier, at(solution, new)
        for k in range(
            run.field_count if implicit.restarts[step] == AFRESH and run.fields[0].projection else 0
        ):
            push = at(run.fields[k].values, _PUSH * run.nodes)  # it is out of date
            _add(run, worker, push, 0.0, push, 0.0, push)
        if implicit.varies or step == 0:
            call(implicit.jacobian, (implicit.slices, at(solution, old), implicit.constants, sweep))
        for stage in range(stages):
            source, target = new if stage else old, (_RIGHT if stage else _FIRST) * run.nodes
            sweep.time = earlier + INSIDE * h if stage else later - INSIDE * h
            sweep.u_old = at(solution, source)
            for k in range(run.field_count):
                field = run.fields[k]
                call(
                    field.sweep, (at(field.values, target), at(field.values, source), field.constants, sweep)
                )
            system.has_ghosts = stage
            for k in range(run.field_count):
                field = run.fields[k]
                system.before, system.after = at(field.values, old), at(field.values, new)
                right, share = at(field.values, _RIGHT * run.nodes), 0.5 if stage else 1.0
                system.right, at_later = right, at(field.values, _FIRST * run.nodes)
                _add(run, worker, right, share, at_later, 1.0 - share, right if stage else at_later)
                if field.projection:
                    _add(run, worker, right, 1.0, right, h, at(field.values, _PUSH * run.nodes))
                if stage:
                    _take_off_implicit_part(run, worker, system)
                else:
                    fill_ghosts(run, worker, field, system.after)  # for the barriers' new values
                for j in range(run.d):
                    _meet(run, worker)
                    system.axis, system.is_last = j, j == run.d - 1
                    call(implicit.solve, (worker.room, system, run, worker))
                _meet(run, worker)
                if field.projection and stage == stages - 1:
                    _project(run, worker, field, system.after, h)
                fill_ghosts(run, worker, field, system.after)
            _meet(run, worker)
        if worker.abandoned:
            return
        worker.node_updates += worker.active_nodes * 2 * run.field_count
    hand_back(run, worker)
