"""The time loop of explicit steps: for each step, stage and field, a sweep and then its ghost nodes."""

from symbsde.grid.fused.kernels.active_region import hand_back, take_up
from symbsde.grid.fused.kernels.records import SharedRun, Worker
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.source import helper


@helper
def _enters_other_periods(run: SharedRun, worker: Worker, later: float, earlier: float) -> bool:
    """Note the periods that this step overlaps, and return whether they differ from the last step's."""
    last = worker.last_period
    while last > 0 and run.knots[last] >= later:
        last -= 1
    first = last
    while first > 0 and run.knots[first] > earlier:
        first -= 1
    moved = first != worker.first_period or last != worker.last_period
    worker.first_period, worker.last_period = first, last
    return moved


@numba_kernel
def take_steps(run: SharedRun, worker: Worker, first: int, last: int) -> None:
    """Take the steps from times[first] down to times[last]. Every thread runs this, on its own rows."""
    sweep, solution = worker.sweep[0], run.fields[0].values
    worker.first_period, worker.last_period = -1, run.periods - 1
    take_up(run, worker)
    for step in range(first, last):
        later, earlier, turn = run.times[step], run.times[step + 1], step & run.alternates
        h, sweep.later, sweep.slack = later - earlier, later, run.slack[step]
        if _enters_other_periods(run, worker, later, earlier):
            call(run.move, (run, worker, turn, later))
        for piece in range(2 * worker.waves + 1 if worker.waves else run.stage_count):
            worker.stage = piece
            if worker.waves:
                call(run.next_wave, (run, worker, piece))
            stage = run.stages[worker.stage]
            out, old = (stage.out ^ turn) * run.nodes, (stage.old ^ turn) * run.nodes
            sweep.weight, sweep.kept = stage.weight * h, stage.kept
            sweep.time = later - stage.time * h
            sweep.reached = earlier if worker.stage == run.stage_count - 1 else later - stage.reached * h
            sweep.u_old, sweep.u_new = at(solution, old), at(solution, out)
            for k in range(run.field_count if sweep.box[0].low < sweep.box[0].high else 0):
                field = run.fields[k]
                result = at(field.values, out)
                if stage.combines:
                    call(run.combine, (result, field.values, stage, run, worker))
                call(field.sweep, (result, at(field.values, old), field.constants, sweep))
                for f in range(worker.face_count):
                    call(worker.faces[f].fill, (result, worker.faces[f], field, run, worker))
            if run.record:
                call(run.record, (run, worker, step * run.stage_count + piece))
            if run.threads > 1 and piece >= 2 * worker.waves - 1:
                call(run.meet, (run, worker))
                if worker.abandoned:
                    return
        for i in range(run.d):
            sweep.box[i].known_low, sweep.box[i].known_high = worker.active[i].low, worker.active[i].high
        worker.node_updates += worker.active_nodes * run.stage_count * run.field_count
    hand_back(run, worker)
