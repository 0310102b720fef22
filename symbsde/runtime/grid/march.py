"""One run from T back to 0: its memory, its threads, and the pauses in which Python looks on."""

import ctypes
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from symbsde.runtime.budget import Budget
from symbsde.runtime.grid import stages
from symbsde.runtime.grid.impose import Layout, impose
from symbsde.runtime.grid.lines import datum_point
from symbsde.runtime.grid.mesh import HALO, PADDING
from symbsde.runtime.grid.schemes import Run
from symbsde.runtime.grid.tangents import Tangent
from symbsde.runtime.machine import Kernel, working_clock
from symbsde.runtime.model import Array

_MARCH = Kernel("march.march", "FIIIFFFFFFFFFIFIIiiii")
_MIX = Kernel("march.mix_sweep", "FFFFFFIi")
_PAUSE_EVERY = 0.05  # seconds, so that Ctrl-C and the deadline are obeyed
_FIRST_PIECE = 8e6  # node updates, before the rate is known
_NODES_PER_THREAD = 6000  # below this, meeting after every sweep costs more than a thread saves
_FEWEST_ROWS = 8  # of a thread or a wave: a wall's ghosts need five, and the seams a halo
_WAVE_NODES = 1 << 15  # swept by one stage before the next catches up
_EXPLODED = 1e100


class Diverged(Exception):
    def __init__(self, time: float, place: Array) -> None:
        self.time, self.place = time, place


class March:
    """`updates` says what the run will cost; `start` allocates it, and `finish` carries it out."""

    def __init__(
        self, run: Run, tangents: list[Tangent], threads: int, budget: Budget, narrower: bool = False
    ) -> None:
        self.run, self._tangents, self._budget = run, tangents, budget
        self._narrower, (active, rows) = narrower, run.mesh.active()
        self._per_step = active * len(run.stages) * (1 + len(tangents))
        self.updates = self._per_step * run.steps
        most = (
            min(threads, active // _NODES_PER_THREAD, rows // (_FEWEST_ROWS * 1.5)) if run.mesh.d > 1 else 1
        )
        self._threads = max(int(most), 1)
        self.step = 0

    def start(self, terminal: Layout, exercise: Layout) -> None:
        self._exercise = exercise
        run, mesh, tangents = self.run, self.run.mesh, self._tangents
        plan, fields = mesh.plan, 1 + len(tangents)
        self._swaps = int(len(run.stages) == 1)
        self._values = np.zeros((fields, stages.buffers(run.stages), *mesh.stored_shape))
        self._held = np.array([(HALO, size - HALO) for size in mesh.shape], np.int64)
        largest = impose(mesh, "terminal", plan.problem.T, terminal, self.fields, tangents, self._budget)
        self.at_maturity = self.largest = largest
        self._piece = max(int(_FIRST_PIECE / (self._per_step + 200)), 1)
        self._pack_arguments()

    def _pack_arguments(self) -> None:
        """In the order of kernels/march.py: those that all threads share, and each thread's own."""
        run, mesh, tangents = self.run, self.run.mesh, self._tangents
        plan, model, d, fields = mesh.plan, mesh.plan.problem.model, mesh.d, 1 + len(tangents)
        numbers = mesh.frame_numbers(run.cap)
        table = self._table(plan.chart, numbers)
        tangent_tables = [
            self._table("tangent", numbers | {"direction": t.direction, "dslide": t.slide, "dswell": t.swell})
            for t in tangents
        ]
        point = datum_point(plan, plan.problem.T)
        inputs = np.array(point + [0.0] * (3 * d))
        if tangents:
            inputs = np.concatenate([inputs, *(tangent.inputs() for tangent in tangents)])
        wanted = {
            f"{plan.chart}_sweep": True,
            "tangent_sweep": tangents,
            "rebate_point": model.has_barriers,
            "rebate_tangent": model.has_barriers and tangents,
        }
        in_waves = d > 1 and len(run.stages) == 2 and mesh.nodes > 4 * _WAVE_NODES
        counts = [
            d, fields, self._values.shape[1], mesh.nodes, len(run.stages), self._swaps, len(plan.envelope),
            len(tangent_tables[0]) if tangents else 0, len(point), model.facts["steady_rebate"],
            *(model.address(name) if needed else 0 for name, needed in wanted.items()),
            _MIX.address if len(run.stages) > 2 else 0,
            _yield_address() if self._threads > 1 else 0,
            max(_WAVE_NODES * mesh.shape[0] // mesh.nodes, _FEWEST_ROWS) if in_waves else 0,
        ]  # fmt: skip
        self._shared = (
            self._values, np.array(counts, np.int64), np.array(mesh.stored_shape, np.int64), plan.ends,
            mesh.axes, run.stages, run.times, plan.knots, plan.envelope, mesh.box_rules(self._narrower),
            table, np.array(tangent_tables) if tangents else None, inputs, self._held,
        )  # fmt: skip
        floats = 16 + (fields + 1) * (len(point) + 3 * d) + model.facts["line_values"] * mesh.stored_shape[-1]
        self._private = [(np.zeros(floats), np.zeros(128, np.int64)) for _ in range(self._threads)]

    def _table(self, sweep: str, numbers: dict[str, Any]) -> Array:
        problem = self.run.mesh.plan.problem
        fixed, *by_axis = problem.model.functions[f"{sweep}_tables"](problem.par, numbers)
        return np.concatenate([fixed, *itertools.chain(*by_axis)]) if any(by_axis) else np.array(fixed, float)

    @property
    def fields(self) -> Array:
        """u and its tangents at the current time; they hold only within `box`."""
        return self._values[:, self.step & self._swaps, ..., :-PADDING]

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(itertools.starmap(slice, self._held.tolist()))

    @property
    def time(self) -> float:
        return float(self.run.times[self.step])

    def finish(self, visits: Iterable[int] = (), visit: Callable[["March"], object] | None = None) -> None:
        """March to time 0. `visit` sees each of the steps `visits`: before and after, if it is a date."""
        run, problem = self.run, self.run.mesh.plan.problem
        inside = [-date for date in problem.dates if 0 < date < problem.T]
        dates = (
            set(np.searchsorted(-run.times, np.array(inside) - 1e-12 * problem.T).tolist())
            if inside
            else set()
        )
        visits = set(visits)
        for step in sorted(dates | visits | {run.steps}):
            self._advance(step)
            if visit and step in visits:
                visit(self)
            if step in dates:
                self._continue_flat()
                impose(
                    run.mesh, "exercise", self.time, self._exercise, self.fields, self._tangents, self._budget
                )
                if visit and step in visits:
                    visit(self)
        self._budget.node_updates += int(self._private[0][1][-1])

    def _continue_flat(self) -> None:
        """Replace stale values outside the box, where they would look like an exercise boundary."""
        for axis, (low, high) in enumerate(self._held.tolist(), 1):
            fields = np.moveaxis(self.fields, axis, 0) if self.run.mesh.d > 1 else self.fields.T
            fields[:low], fields[high:] = fields[low], fields[high - 1]

    def _advance(self, last: int) -> None:
        while self.step < last:
            steps, started = min(self._piece, last - self.step), working_clock()
            self._take(self.step, self.step + steps)
            self.step += steps
            if steps == self._piece:
                self._piece = max(int(steps * min(_PAUSE_EVERY / (working_clock() - started), 8.0)), 1)
            self._check()
            self._budget.tick(self.step / self.run.steps)

    def _take(self, first: int, last: int) -> None:
        if self._threads == 1:
            _MARCH(*self._shared, *self._private[0], None, 0, 1, first, last)
            return
        # Plain threads around a serial kernel: safe under fork, and beside the user's own threads.
        sync = np.zeros(16 * (self._threads + 1), np.int64)
        shares = [
            (*self._shared, *own, sync, k, self._threads, first, last) for k, own in enumerate(self._private)
        ]
        _ = _MARCH.function  # compiled before any thread waits for it
        helpers = [threading.Thread(target=_MARCH, args=share, daemon=True) for share in shares[1:]]
        try:
            for helper in helpers:
                helper.start()
            _MARCH(*shares[0])
        except BaseException:
            sync[0] = 1
            raise
        for helper in helpers:
            helper.join()

    def _check(self) -> None:
        sizes = np.abs(self._values[0, self.step & self._swaps][self.box])
        worst = sizes.argmax()  # the first NaN, if there is one
        self.largest = sizes.item(worst)
        if not self.largest / (1 + self.at_maturity) < _EXPLODED:
            raise self.diverged(worst)

    def diverged(self, node: Any) -> Diverged:
        """At a flat index into the box."""
        mesh = self.run.mesh
        index = np.unravel_index(node, self._held[:, 1] - self._held[:, 0]) + self._held[:, 0]
        return Diverged(
            self.time, np.array(mesh.plan.frame.states(self.time, index * mesh.spacing + mesh.first))
        )


def memory(run: Run, tangents: int, layout: Layout) -> float:
    slices = (1 + tangents) * (stages.buffers(run.stages) + 1) + layout.copies(run.mesh.d)
    return 8.0 * (slices * float(run.mesh.nodes) + run.steps)


@functools.cache
def _yield_address() -> int:
    function = ctypes.CDLL(None).sched_yield if os.name == "posix" else ctypes.CDLL("kernel32").SwitchToThread
    return ctypes.cast(function, ctypes.c_void_p).value or 0
