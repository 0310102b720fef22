"""Hand a level to its stepper's loop: its memory, its records and its threads."""

import bisect
import ctypes
import functools
import math
import os
import threading

import numpy as np

from symbsde.grid.fused.kernels import adjoint, records, threads
from symbsde.grid.fused.level.context import LevelContext
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.plan.boundaries import wall_weights
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO, PADDING
from symbsde.jit.records import array_of

_NODES_PER_THREAD = 6000  # below this, synchronising after every sweep costs more than a thread saves
# A *wave* is a block of rows that one stage sweeps before the next stage catches up: see kernels/threads.py.
_WAVE_NODES = 1 << 15  # two slices of so many nodes fit a core's cache
_FEWEST_WAVES = 4  # a smaller grid stays in the cache anyway
_FEWEST_ROWS = 8  # of a wave: a closed boundary's ghosts need five, and the seams a halo
_FEWEST_THREAD_ROWS = 12  # the same for a thread, with room for a region that is narrower than estimated
# Obstacles are suspended for at most this share of the steps up to the next stop, so that they act between
# any two stops.
_MOST_SLACK_SHARE = 0.25


class CompiledLoop:
    """Allocates one level's fields, fills the records of kernels/records.py, and calls the stepper's loop."""

    def __init__(
        self, context: LevelContext, setup: Setup, most_threads: int, tape: records.Tape | None
    ) -> None:
        mesh, stepper, problem, fields = setup.mesh, setup.stepper, context.problem, context.fields
        self._loop, self._alternates = stepper.loop, stepper.alternates
        values = np.zeros((len(fields), stepper.buffers, *mesh.stored_shape))
        self._by_turn = [values[:, turn, ..., :-PADDING] for turn in range(2 if stepper.alternates else 1)]
        axes, count = (
            array_of(_axis_records(context, setup)),
            _thread_count(setup, 1 if tape else most_threads),
        )
        self._axes = [axes[i] for i in range(mesh.d)]  # views, in which the loop leaves the active region
        self._counters = np.zeros(threads.CACHE_LINE * (count + 1), np.int64) if count > 1 else None
        own = stepper.own_fields(problem, setup)
        if setup.narrowing:
            own["extents"] = mesh.plan.narrowed(setup.narrowing, mesh.spacing)
        if count > 1:
            own.update(meet=threads.meet.address, pause=_yield_address(), counters=self._counters)
        if tape:
            own.update(tape=tape, record=adjoint.record_stage.address)
        elif mesh.d > 1 and stepper.overlaps and not setup.flux and mesh.nodes > _FEWEST_WAVES * _WAVE_NODES:
            rows = max(_WAVE_NODES * mesh.shape[0] // mesh.nodes, _FEWEST_ROWS)
            own.update(next_wave=threads.next_wave.address, wave_rows=rows)
        self._run = context.run.replace(
            axes=axes,
            nodes=mesh.nodes,
            fields=array_of([field.record(setup, own) for field, own in zip(fields, values, strict=True)]),
            times=setup.times,
            slack=_slack(context, setup),
            stage_count=stepper.stage_count,
            alternates=stepper.alternates,
            extrapolation=stepper.extrapolation,
            wall_weights=wall_weights(stepper.ghost_degree),
            flux=setup.flux,
            least_flux=setup.least_flux,
            threads=count,
            **own,
        )
        scratch, room = context.scratch_rows * mesh.stored_shape[-1], stepper.room(mesh)
        self._workers = [
            records.Worker(
                number=k,
                scratch=np.empty(scratch) if scratch else None,
                room=np.zeros(room) if room else None,
            )
            for k in range(count)
        ]

    def values(self, step: int) -> Array:
        """Return the fields after this many steps, as (field, node...). They are valid only within `box`."""
        return self._by_turn[step % 2 if self._alternates else 0]

    def box(self) -> tuple[slice, ...]:
        """Return the active region, as a slice of nodes along each axis."""
        return tuple([slice(axis.low, axis.high) for axis in self._axes])

    @property
    def node_updates(self) -> int:
        return self._workers[0].node_updates

    def take_back(self, first: int, last: int) -> None:
        """Apply the transpose of these steps, from the tape. The result has no weight on ghost nodes."""
        adjoint.take_steps_back(self._run, self._workers[0], first, last)
        if first:
            adjoint.fold_ghosts(self._run, first * self._run.stage_count - 1)

    def take(self, first: int, last: int) -> None:
        """Take the steps from times[first] down to times[last], on all the threads."""
        if self._counters is None:
            self._loop(self._run, self._workers[0], first, last)
            return
        # Plain threads around a serial kernel: safe under fork, and beside the user's own threads.
        _ = self._loop.address  # compiled before any thread waits for it
        gate, helpers = threading.Event(), []

        def assist(worker: records.Worker) -> None:
            gate.wait()
            if self._run.threads > 1:
                self._loop(self._run, worker, first, last)

        counters = self._counters
        try:
            try:
                for worker in self._workers[1:]:
                    (helper := threading.Thread(target=assist, args=(worker,), daemon=True)).start()
                    helpers.append(helper)
            except RuntimeError:  # the system has no more threads; one gives the same bits
                self._run.threads, self._counters = 1, None
            gate.set()
            self._loop(self._run, self._workers[0], first, last)
        except BaseException:
            counters[threads.ABANDON] = 1
            gate.set()
            raise
        for helper in helpers:
            helper.join()


def _slack(context: LevelContext, setup: Setup) -> Array:
    """Return, by step, how far u may pass its obstacles: without limit for a few steps after T or a date.

    Smoothing leaves ripples on both sides of an obstacle that a kink lies on. Cutting off one side adds an
    error of second order that depends on the kink's place in its cell, so levels may agree on it by chance.
    The ripples die out in a few steps, and exercise that is put off so briefly costs a term of third order.
    At a corner or a jump of the obstacle it would cost more, so such an obstacle holds at every step.
    So does one without events, where the levels cover what clipping costs and waiting would need more.
    """
    problem, slack = context.problem, np.zeros(setup.steps)
    if problem.schedule.events and problem.has_standing_obstacles and problem.structure.smooth_contact:
        stops = problem.schedule.stops
        for interval in problem.schedule.intervals:
            first = setup.step_at(interval.later)
            to_next_stop = setup.step_at(stops[bisect.bisect_left(stops, interval.later) - 1]) - first
            count = min(setup.stepper.slack_steps, int(_MOST_SLACK_SHARE * to_next_stop))
            slack[first : first + count] = math.inf
    return slack


def _thread_count(setup: Setup, most: int) -> int:
    """Return how many threads, up to `most`, the level can keep busy."""
    # With a flux, a ghost depends on nodes that another thread, or a later wave, may own.
    if (
        setup.mesh.d == 1
        or most == 1
        or setup.flux
        or setup.mesh.nodes * setup.stepper.cost < 2 * _NODES_PER_THREAD
    ):
        return 1
    active, rows = setup.mesh.active
    return max(
        int(min(most, active * setup.stepper.cost // _NODES_PER_THREAD, rows // _FEWEST_THREAD_ROWS)), 1
    )


def _axis_records(context: LevelContext, setup: Setup) -> list[records.MeshAxis]:
    """Return the record of each axis, with its boundaries and this level's nodes."""
    mesh, found = setup.mesh, []
    for i, with_boundaries in enumerate(context.axes(setup.stepper.ghost_degree)):
        axis, inside = with_boundaries.replace(), mesh.shape[i] - HALO
        axis.first, axis.spacing, axis.size = mesh.first[i], mesh.spacing[i], mesh.stored_shape[i]
        axis.stride, axis.last, axis.high = math.prod(mesh.stored_shape[i + 1 :]), inside - 1, inside
        axis.span = math.ceil(mesh.plan.far_scale[i] / axis.spacing)
        if mesh.plan.has_walls:
            axis = axis.replace(wall_cell=_wall_cells(mesh, i))
        found.append(axis)
    return found


def _wall_cells(mesh: Mesh, i: int) -> tuple[float, ...]:
    """Return MeshAxis.wall_cell for axis i."""
    plan = mesh.plan
    slopes = plan.map.stretch_derivatives(plan.ends)[0][i].tolist()
    return tuple(
        end.cell(mesh.spacing[i], ds_dw) for end, ds_dw in zip(plan.boundaries[i], slopes, strict=True)
    )


@functools.cache
def _yield_address() -> int:
    """Return the address of the system's function that yields the processor to another thread."""
    function = ctypes.CDLL(None).sched_yield if os.name == "posix" else ctypes.CDLL("kernel32").SwitchToThread
    return ctypes.cast(function, ctypes.c_void_p).value or 0
