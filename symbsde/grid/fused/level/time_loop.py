"""The time loop: one level, from T back to 0. The stepper takes the steps between two pauses."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.failure import Failure
from symbsde.grid.fused.kernels.records import Tape
from symbsde.grid.fused.level.compiled_loop import CompiledLoop
from symbsde.grid.fused.level.context import LevelContext
from symbsde.grid.fused.level.setup import Setup
from symbsde.interface.functions import Array
from symbsde.jit.cache import working_clock

# The steps are taken in pieces, between which Python obeys Ctrl-C and the deadline.
_PAUSE_EVERY = 0.05  # seconds
_FIRST_PIECE = 8e6  # node updates, before the machine's speed is known
_STEP_OVERHEAD = 200  # the fixed cost of a step, in node updates
_MOST_GROWTH = 8.0  # of a piece over the last, whose time may have been too short to measure
_EXPLODED = 1e100  # a level has diverged once |u| is this many times the greatest terminal value


class Diverged(Failure):
    """A failure that holds its level's set-up, so that the level can be run again to locate it."""

    def __init__(self, setup: Setup, t: float, place: Array) -> None:
        super().__init__(t, place)
        self.setup = setup


class TimeLoop:
    """Takes one level's steps, applies its events, and watches for divergence.

    `box` is the active region. `at_maturity` and `largest` are the greatest |u| at T and now.
    """

    def __init__(
        self,
        context: LevelContext,
        setup: Setup,
        updates_per_step: float,
        threads: int,
        tape: Tape | None = None,
    ) -> None:
        self.problem, self.setup, self.step = context.problem, setup, 0
        self._context, self._budget = context, context.budget
        self.compiled = CompiledLoop(context, setup, threads, tape)
        self.after_events: list[Array] | None = [] if tape else None  # u just after each, if there is a tape
        self._piece = max(int(_FIRST_PIECE / (updates_per_step * setup.stepper.cost + _STEP_OVERHEAD)), 1)
        self.box = self.compiled.box()
        self._smoothing = context.work(setup.mesh)
        context.start(setup.mesh, self.values)
        self.at_maturity = self.largest = self._measure()
        if not math.isfinite(self.largest):
            raise ModelError(
                f"terminal is not a finite number near {self.problem.model.describe(self.diverged().place)}, "
                "which X may reach; check the parameters, and declare where each state lives with domain"
            )

    def run(self, visits: Iterable[int] = (), visit: Callable[["TimeLoop"], object] = id) -> None:
        """Take all the steps, and call visit(loop) after each of those in `visits`.

        On a date it is called twice, before and after the events.
        """
        try:
            self._run(sorted(set(visits), reverse=True) if visits else [], visit)
        finally:  # a level that diverges has been paid for too
            self._budget.node_updates += self.node_updates
            per_update = self.setup.stepper.work_per_update(self.problem.d)
            self._budget.spend(self._smoothing + self.node_updates * per_update)

    def _run(self, waiting: list[int], visit: Callable[["TimeLoop"], object]) -> None:
        for interval in reversed(self.problem.schedule.intervals):
            last, visited = self.setup.step_at(interval.earlier), False
            while waiting and waiting[-1] <= last:
                self._advance(waiting.pop())
                visit(self)
                visited = self.step == last
            self._advance(last)
            if self.time > interval.earlier:
                break
            if interval.event:
                self._continue_flat()
                if self.after_events is not None:
                    self.after_events.append(self.values[0][self.setup.mesh.interior].copy())
                self._context.apply(interval.event, self.setup.mesh, self.values)
                if visited:
                    visit(self)

    @property
    def values(self) -> Array:
        """The fields at the present time, as (field, node...). They are valid only within `box`."""
        return self.compiled.values(self.step)

    @property
    def node_updates(self) -> int:
        return self.compiled.node_updates

    @property
    def time(self) -> float:
        return float(self.setup.times[self.step])

    def _continue_flat(self) -> None:
        """Replace stale values outside the box, where they would look like an exercise boundary."""
        for axis, held in enumerate(self.box, 1):
            values = self.values.swapaxes(0, axis)
            values[: held.start], values[held.stop :] = values[held.start], values[held.stop - 1]

    def _advance(self, last: int) -> None:
        """Take the steps up to number `last`, in pieces."""
        while self.step < last:
            steps, started = min(self._piece, last - self.step), working_clock()
            self.compiled.take(self.step, self.step + steps)
            self.step, self.box = self.step + steps, self.compiled.box()
            if steps == self._piece:
                self._piece = max(
                    int(steps * min(_PAUSE_EVERY / (working_clock() - started), _MOST_GROWTH)), 1
                )
            self.largest = self._measure()
            if not self.largest / (1 + self.at_maturity) < _EXPLODED:
                raise self.diverged()
            self._budget.tick(self.step / self.setup.steps)

    def _measure(self) -> float:
        """Return the greatest |u| in the active region."""
        sizes = np.abs(self.values[0][self.box])
        return float(sizes.item(sizes.argmax()))  # the first NaN, if there is one

    def diverged(self) -> Diverged:
        """Return a failure at the present time, at the node where |u| is greatest."""
        sizes = np.abs(self.values[0][self.box])
        index = np.add(np.unravel_index(sizes.argmax(), sizes.shape), [held.start for held in self.box])
        return Diverged(self.setup, self.time, self.setup.mesh.place(self.time, index.tolist()))
