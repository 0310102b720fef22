"""The compiled time loop for obstacles on a line: each step is a complementarity problem.

The step is BDF2, the two-step backward differentiation formula, linearised about U. With w the ratio of this
step to the last, and A the Jacobian of the right-hand side F, the change k = U_next - U solves

    (I - g h A) k = g h F(U) + b (the last change) + push,     g = (1 + w) / (1 + 2 w),  b = w^2 / (1 + 2 w),

where the *push* is the Lagrange multiplier, which is zero except at the nodes that an obstacle *holds*. Three
points make the matrix monotone, so Howard's policy iteration finds those nodes. It starts from the last
step's, and needs no single boundary.

That solution lies too close to the obstacle. Beside a contact at c, u - obstacle = J (s - c)^2 / 2, on which
three points are exact. But the nodes put the nearest one, at c - delta, on the obstacle, and so lower the
whole parabola by J delta^2 / 2: an error that varies erratically with the mesh. That node's push is the share
1/2 + delta / spacing of its held neighbours', and theirs is J spacing^2 times the matrix's off-diagonal. So
delta and J are known. The *lift* solves the linearised equation with that loss as its boundary value, and is
added to the result. It is kept apart meanwhile, since it would disturb the pushes from which delta is read.
"""

import math

from symbsde.grid.fused.kernels.active_region import fill_ghosts, hand_back, take_up
from symbsde.grid.fused.kernels.five_bands import FLOOR, flushed
from symbsde.grid.fused.kernels.records import AFRESH, FOLDED, INSIDE, FieldRecord, Row, SharedRun, Worker
from symbsde.interface.kernels import THREE_POINT_PECLET
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Pointer
from symbsde.jit.source import helper

# A field's buffers. Buffer 0 is the result, which is U plus the lift.
_STATE = 1  # U and U_next take turns in this buffer and the next
_RIGHT = 3  # g h F(U)
_CHANGE = 4  # the last step's change of U, as BDF2 uses it: 0 where an obstacle has jumped
_TRIAL = 5  # the values before they are projected on to the obstacles
_MOVED = 6  # the last step's true change of U
_LIFT = 7
_LIFT_CHANGE = 8  # the last step's change of the lift
BUFFERS = 9

_MOST_RATIO = 2.4  # of steps: BDF2 is stable up to 1 + sqrt(2), and beyond this Euler's step takes over
_MOST_GROWTH = 0.5  # the most of g h df/dy that is implicit: far out, more could make a pivot vanish
_JUMP = 4.0  # a held node that moves by so many times its last change has met a jump of the obstacle in time
_FAR = 1e200  # a held node's trial value is put this far past its obstacle, so that it is projected on to it
_ROUNDING = 1e-14  # relative: a node that changes sides by less does not call for another iteration
_ALIKE = 0.5  # if the pushes on two held neighbours differ by more than this share, the obstacle has a corner


@helper
def _assemble(run: SharedRun, rows: Pointer[Row], low: int, high: int, weight: float) -> None:
    """Fill the rows of I - weight A, with upwinding where it is needed and with the ghosts folded in."""
    slices, axis = run.implicit.slices, run.axes[0]
    for i in range(low, high):
        row, advection = rows[i], slices[run.nodes + i] / 2
        diffusion = max(slices[i], abs(advection) * (2 / THREE_POINT_PECLET))
        row.below, row.above = weight * (advection - diffusion), -weight * (advection + diffusion)
        row.diagonal = 1.0 + weight * (
            2.0 * diffusion - min(slices[2 * run.nodes + i], _MOST_GROWTH / weight)
        )
    first, last, below, above = rows[low], rows[high - 1], axis.ghosts, at(axis.ghosts, 2 * FOLDED)
    first.diagonal += below[0] * first.below
    last.diagonal += above[0] * last.above
    first.below, first.above = 0.0, first.above + below[1] * first.below
    last.above, last.below = 0.0, last.below + above[1] * last.above
    first.prescribed, last.prescribed = axis.prescribed[0], axis.prescribed[1]


@helper
def _solve(rows: Pointer[Row], low: int, high: int, factorise: int) -> None:
    """Solve for the free nodes' changes by Thomas's algorithm, and then find the held nodes' pushes."""
    eliminated = change = 0.0
    for i in range(low, high):
        row = rows[i]
        if row.held or row.prescribed:
            eliminated, change = 0.0, row.change
        else:
            if factorise:
                row.inverse = 1.0 / (row.diagonal - row.below * eliminated)
            eliminated = row.above * row.inverse
            change = (row.right + FLOOR) * row.inverse - row.below * row.inverse * change
        row.eliminated, row.change = eliminated, change
    for k in range(1, high - low + 1):
        row = rows[high - k]
        change = row.change - row.eliminated * change
        row.change = flushed(change)
    for i in range(low, high):
        row = rows[i]
        if row.held:
            beside = row.below * rows[i - 1].change + row.above * rows[i + 1].change
            row.push = row.diagonal * row.change + beside - row.right


@helper
def _project(
    run: SharedRun, worker: Worker, field: FieldRecord, rows: Pointer[Row], old: Floats, new: Floats
) -> int:
    """Hold the nodes that pass an obstacle, and give `new` its values. Return how many were caught."""
    low, high, trial, caught = worker.first_row, worker.end_row, at(field.values, _TRIAL * run.nodes), 0
    for i in range(low, high):
        trial[i] = old[i] + rows[i].change - rows[i].held * _FAR
    call(field.projection, (new, trial, field.projection_constants, worker.sweep[0]))
    for i in range(low, high):
        row = rows[i]
        if not row.prescribed and abs(new[i] - trial[i]) > 0.0:
            if not row.held:
                caught, row.push = caught + (abs(new[i] - trial[i]) > _ROUNDING * abs(new[i])), 0.0
            row.held, row.change = 1 if new[i] > trial[i] else -1, new[i] - old[i]
    return caught


@helper
def _find_contact(run: SharedRun, worker: Worker, rows: Pointer[Row], old: Floats, new: Floats) -> None:
    """Solve the complementarity problem by policy iteration, until the held nodes no longer change."""
    low, high = worker.first_row, worker.end_row
    for iteration in range(2 * (high - low)):
        moved = _project(run, worker, run.fields[0], rows, old, new)
        for i in range(low, high if iteration else low):
            row = rows[i]
            if row.held * row.push < -_ROUNDING * row.diagonal * abs(new[i]):  # an obstacle cannot pull
                row.held, moved = 0, moved + 1
        if iteration and not moved:
            return
        _solve(rows, low, high, 1)
    new[low + 1] = math.nan  # it cycles, and the level counts as diverged


@helper
def _mark_contacts(rows: Pointer[Row], low: int, high: int) -> None:
    """Mark each held node beside a smooth free boundary, with its push as a share of its neighbours'."""
    for i in range(low + 3, high - 3):
        row = rows[i]
        row.inside = 0
        if row.held and (rows[i - 1].held == 0) != (rows[i + 1].held == 0):
            way = 1 if rows[i + 1].held else -1
            near, far = rows[i + way], rows[i + 2 * way]
            if near.held == row.held == far.held and abs(near.push - far.push) < _ALIKE * abs(near.push):
                row.inside, row.share = way, min(max(row.push / (2.0 * near.push - far.push), 0.0), 1.0)


@helper
def _advance_lift(
    run: SharedRun, worker: Worker, field: FieldRecord, memory: float, differentiated: int
) -> None:
    """Advance the lift by the same step as U.

    `full` is the neighbours' push extrapolated to the contact. `lost` times `off_centre` is J delta^2 / 2 in
    the units of a push; or, for a sensitivity, its derivative.
    """
    rows, low, high = run.implicit.rows, worker.first_row, worker.end_row
    lift, change = at(field.values, _LIFT * run.nodes), at(field.values, _LIFT_CHANGE * run.nodes)
    for i in range(low, high):
        row = rows[i]
        row.right, row.change = lift[i] + memory * change[i], 0.0
        if row.inside:
            full = 2.0 * rows[i + row.inside].push - rows[i + 2 * row.inside].push
            off_centre = row.share - 0.5
            lost = full * off_centre / 2 + differentiated * (row.push - row.share * full)
            row.change = lost * off_centre / (-(row.below + row.above) / 2)
    _solve(rows, low, high, 0)
    for i in range(low, high):
        change[i], lift[i] = rows[i].change - lift[i], rows[i].change


@numba_kernel
def take_complementarity_steps(run: SharedRun, worker: Worker, first: int, last: int) -> None:
    """Take the steps from times[first] down to times[last]."""
    sweep, implicit, solution = worker.sweep[0], run.implicit, run.fields[0].values
    take_up(run, worker)
    call(run.move, (run, worker, 0, run.times[first]))
    low, high, rows = worker.first_row, worker.end_row, implicit.rows
    for k in range(run.field_count if implicit.restarts[first] == AFRESH else 0):
        values = run.fields[k].values
        for i in range(run.nodes):
            values[(_STATE + (first & 1)) * run.nodes + i], values[_LIFT * run.nodes + i] = values[i], 0.0
    for step in range(first, last):
        later, earlier = run.times[step], run.times[step + 1]
        before, after = (_STATE + (step & 1)) * run.nodes, (_STATE + 1 - (step & 1)) * run.nodes
        h = later - earlier
        ratio = 0.0 if implicit.restarts[step] else h / (run.times[step - 1] - later)
        ratio = ratio if ratio < _MOST_RATIO else 0.0
        sweep.weight, memory = h * (1 + ratio) / (1 + 2 * ratio), ratio * ratio / (1 + 2 * ratio)
        sweep.time, sweep.reached, sweep.slack = earlier + INSIDE * h, earlier, run.slack[step]
        sweep.u_old = sweep.u_new = at(solution, after)
        if implicit.varies or step == 0:
            call(implicit.jacobian, (implicit.slices, at(solution, before), implicit.constants, sweep))
        _assemble(run, rows, low, high, sweep.weight)
        for i in range(low, high if sweep.slack > 0.0 else low):
            rows[i].held = 0
        for k in range(run.field_count):
            field = run.fields[k]
            old, new = at(field.values, before), at(field.values, after)
            right, change = at(field.values, _RIGHT * run.nodes), at(field.values, _CHANGE * run.nodes)
            last_moved = at(field.values, _MOVED * run.nodes)
            for f in range(worker.face_count):  # a wall's flux is wanted at the step's end
                face = worker.faces[f]
                if run.axes[0].wall_cell[face.side] > 0.0:
                    new[face.first] = old[face.first] + ratio * last_moved[face.first]
                    call(face.fill, (old, face, field, run, worker))
            call(field.sweep, (right, old, field.constants, sweep))
            fill_ghosts(run, worker, field, new)  # for the barriers' new values
            for i in range(low, high):
                row = rows[i]
                row.right = right[i] + memory * change[i]
                row.change = new[i] - old[i] if row.prescribed else 0.0
            if k == 0:
                _find_contact(run, worker, rows, old, new)
                _mark_contacts(rows, low, high)
            else:
                call(field.projection, (new, old, field.projection_constants, sweep))
                for i in range(low, high):
                    rows[i].change = new[i] - old[i] if rows[i].held else rows[i].change
                _solve(rows, low, high, 0)
                for i in range(low, high):
                    new[i] = old[i] + rows[i].change
            fill_ghosts(run, worker, field, new)
            for i in range(low, high):
                moved = new[i] - old[i]
                # Carried on as a trend, a jump would add half of itself again.
                jumped = rows[i].held and abs(moved) > _JUMP * abs(last_moved[i])
                change[i], last_moved[i] = 0.0 if jumped else moved, moved
            _advance_lift(run, worker, field, memory, k > 0)
        worker.node_updates += worker.active_nodes * run.field_count
    for k in range(run.field_count):
        values = run.fields[k].values
        for i in range(low, high):
            values[i] = values[(_STATE + (last & 1)) * run.nodes + i] + values[_LIFT * run.nodes + i]
    hand_back(run, worker)
