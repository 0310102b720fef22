"""Run levels within the budget, and read the result of each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.grid.error.richardson import KEPT
from symbsde.grid.fused.level.adjoint import WORTH_FIELDS, Adjoint, by_adjoint, bytes_of_a_tape
from symbsde.grid.fused.level.context import LevelContext
from symbsde.grid.fused.level.crossing_kinks import weighted_mean
from symbsde.grid.fused.level.fields import Field, sensitivity
from symbsde.grid.fused.level.instability import breaks_maximum_principle, has_sawtooth
from symbsde.grid.fused.level.reading import read_start
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.level.slices import SliceKeeper
from symbsde.grid.fused.level.time_loop import Diverged, TimeLoop
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.level import AtTheStart, Level
from symbsde.grid.surface.slices import Slices
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.jit.cache import working_clock
from symbsde.solve.budget import Budget
from symbsde.solve.parameters import Variation
from symbsde.solve.table_sizes import bytes_of_changes
from symbsde.solve.values import Values

# The relative rounding error of one sweep, which is a few units in the last place. Those of all the sweeps
# add up as a random walk.
_ROUNDING = 6e-16
# A level that has diverged is run again and inspected, to find when |u| first grows too large.
_INSPECTIONS = 500
_GROWN = 1e6  # times the greatest terminal value


class Snapshot(NamedTuple):
    """The active region of a level at one time, and its fields there."""

    t: float
    box: tuple[slice, ...]
    u: Array
    sensitivities: dict[Variation, Array]  # except those that the adjoint gives


@dataclass
class FusedLevel(Level):
    """The result of one run of the fused operator."""

    resolution: int
    setup: Setup
    start: Values  # by s
    rounding: float
    slices: list[Slices]
    box: tuple[slice, ...]  # the active region at time 0
    u: Array  # in that box, at time 0
    unsmoothed: bool  # whether an event made a kink too near a closed end to be smoothed
    snapshots: tuple[Snapshot, ...]  # after a third and two thirds of the steps, if they were asked for
    seconds: float
    terminal_mean: float  # if the terminal value's kinks cross: see level/crossing_kinks.py

    def __post_init__(self) -> None:
        self.at_the_start, self.steps = [AtTheStart(self.start, self.rounding)], self.setup.steps
        self.nodes = math.prod([size - 2 * HALO for size in self.setup.mesh.shape])  # without the ghosts

    def greatest(self, component: int) -> float:
        return float(np.abs(self.u).max())

    def release(self) -> None:
        self.snapshots = ()


class Runner:
    """Runs any level of one step rule, with a field for each sensitivity that the adjoint does not give."""

    def __init__(self, rule: StepRule, budget: Budget) -> None:
        self.rule, self._problem, self._plan, self._budget = rule, rule.problem, rule.plan, budget
        code, wanted = rule.discretisation, rule.options.sensitivities
        self._by_adjoint = by_adjoint(code, wanted)
        if not self._by_adjoint:  # a field asks for the adjoint's scratch rows, which would derive it
            code = code._replace(adjoint=None)
        forward = dict.fromkeys(wanted).keys() - self._by_adjoint
        self._bytes_of_changes = bytes_of_changes(rule.problem.parameter_array, forward)
        if self._bytes_of_changes:
            budget.reserve(f"{len(forward):,} sensitivities", 0.0, self._bytes_of_changes)
        self._sensitivities = [
            sensitivity(rule.dynamics, rule.plan, code, one) for one in wanted if one in forward
        ]
        self.cost_in_fields = 1 + len(forward) + (WORTH_FIELDS if self._by_adjoint else 0)
        self.context = LevelContext(
            rule.terminal, rule.plan, [Field(code, rule.problem), *self._sensitivities], budget
        )

    def start(self, setup: Setup, kept: float = 0.0) -> TimeLoop:
        """Return a loop that is ready to run, if the budget allows it beside `kept` bytes of results."""
        return TimeLoop(self.context, setup, self._reserve(setup, kept), self.rule.options.threads)

    def _reserve(self, setup: Setup, kept: float) -> float:
        """Check the level's work and memory against the budget, and return the node updates of a step."""
        mesh = setup.mesh
        slices = len(self.context.fields) * (setup.stepper.buffers + 1) + setup.stepper.shared_slices(mesh.d)
        slices += self.context.terminal_orientation.slices(mesh.d)
        size = 8.0 * (slices * float(mesh.nodes) + setup.steps) + kept + self._bytes_of_changes
        label = f"{setup.steps:,} steps on {mesh.nodes:,} nodes"
        self._budget.reserve(label, setup.work * self.cost_in_fields + self.context.work(mesh), size)
        return setup.updates_per_step * len(self.context.fields)

    def run(self, setup: Setup, resolution: int = 0, with_snapshots: bool = False) -> FusedLevel:
        """Run a level from T to 0 and return its result. It raises Diverged if the level is unstable."""
        region, began = self._plan.region, working_clock()
        keeper = None if region is None else SliceKeeper(self._problem, setup, region)
        kept, code = KEPT * keeper.size if keeper else 0.0, self.rule.discretisation
        updates = self._reserve(
            setup, kept + (bytes_of_a_tape(self._problem, setup) if self._by_adjoint else 0.0)
        )
        adjoint = (
            Adjoint(self.context, setup, code.adjoint, code.order)
            if self._by_adjoint and code.adjoint
            else None
        )
        loop = TimeLoop(
            self.context, setup, updates, self.rule.options.threads, adjoint.tape if adjoint else None
        )
        kinks_cross = self.context.terminal_orientation.oversampled
        terminal_mean = weighted_mean(setup.mesh, loop.values[0]) if kinks_cross else 0.0
        snapshots = self._run_to_the_start(loop, keeper, with_snapshots)
        start = read_start(loop, self._sensitivities)
        if has_sawtooth(loop, start):
            raise Diverged(setup, 0.0, self._problem.x0)
        wanted = self.rule.options.sensitivities
        if adjoint:
            found = dict(zip(self._by_adjoint, adjoint.sensitivities(loop, self._by_adjoint), strict=True))
            forward = iter(start.values.sensitivities)
            start.values.sensitivities = np.array(
                [found[one] if one in found else next(forward) for one in wanted]
            )
        for variation, value in zip(wanted, start.values.sensitivities.tolist(), strict=True):
            if not math.isfinite(value):
                raise OptionError(
                    f"the model has no finite derivative by {variation.label!r} at these parameters; "
                    "move that parameter, or leave it out of sensitivities"
                )
        # In any other case the step was chosen from rates that are known, and so is stable.
        fragile = self._problem.structure.nonlinear_in_z or self.rule.options.steps is not None
        if fragile and breaks_maximum_principle(loop):
            raise loop.diverged()
        rounding = (
            _ROUNDING * max(start.greatest, -start.least) * math.sqrt(setup.steps * setup.stepper.stage_count)
        )
        return FusedLevel(
            resolution,
            setup,
            start.values,
            rounding,
            [keeper.slices] if keeper else [],
            loop.box,
            loop.values[0][loop.box].copy(),
            setup.mesh in self.context.unsmoothed,
            snapshots,
            working_clock() - began,
            terminal_mean,
        )

    def _run_to_the_start(
        self, loop: TimeLoop, keeper: SliceKeeper | None, with_snapshots: bool
    ) -> tuple[Snapshot, ...]:
        """Run the loop, keeping any slices on the way, and return the snapshots that were asked for."""
        if not (keeper or with_snapshots):
            loop.run()
            return ()
        steps, snapshots = loop.setup.steps, dict[int, Snapshot]()
        thirds = {math.ceil(k * steps / 3) for k in (1, 2)} if with_snapshots else set()
        forward = [one for one in self.rule.options.sensitivities if one not in self._by_adjoint]

        def visit(loop: TimeLoop) -> None:
            if keeper and loop.step in keeper.steps:
                keeper.keep(loop)
            if loop.step in thirds and loop.step not in snapshots:  # before any event
                u, *others = loop.values[:, *loop.box].copy()
                snapshots[loop.step] = Snapshot(
                    loop.time, loop.box, u, dict(zip(forward, others, strict=True))
                )

        loop.run(thirds | keeper.steps if keeper else thirds, visit)
        return tuple(snapshots.values())

    def locate(self, late: Diverged) -> Diverged:
        """Repeat a failed level in short pieces, and return when and where it first goes wrong."""

        def inspect(loop: TimeLoop) -> None:
            if loop.largest > _GROWN * (loop.at_maturity + 1.0):
                raise loop.diverged()

        setup = late.setup
        try:
            self.start(setup).run(range(1, setup.steps + 1, setup.steps // _INSPECTIONS + 1), inspect)
        except Diverged as early:
            return early
        return late
