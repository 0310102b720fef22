"""Run levels within the budget, and read the result of each."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.grid.fused.error.scheme import Scheme
from symbsde.grid.fused.level.adjoint import WORTH_FIELDS, Adjoint, by_adjoint, bytes_of_a_tape
from symbsde.grid.fused.level.course import Course
from symbsde.grid.fused.level.fields import Field, sensitivity
from symbsde.grid.fused.level.instability import breaks_maximum_principle, has_sawtooth
from symbsde.grid.fused.level.level import Level
from symbsde.grid.fused.level.reading import read_start
from symbsde.grid.fused.level.slices import Slices
from symbsde.grid.fused.level.time_loop import Diverged, TimeLoop
from symbsde.interface.functions import Array
from symbsde.jit.cache import working_clock
from symbsde.solve.budget import Budget
from symbsde.solve.parameters import Variation
from symbsde.solve.table_sizes import bytes_of_changes
from symbsde.solve.values import Values

_ROUNDING = 6e-16  # relative, of one sweep: a few units in the last place. Sweeps add up as a random walk
_GROWN, _LOOKS = 1e6, 500  # a failed level is looked at this often, for when |u| has grown this much
_NO_PROBES = np.empty(0)


class Look(NamedTuple):
    """The active region of a level on its way, and its fields there."""

    t: float
    box: tuple[slice, ...]
    u: Array
    sensitivities: dict[Variation, Array]  # except those that the adjoint gives


class LevelResult(NamedTuple):
    level: Level
    start: Values  # by s
    rounding: float
    probes: Array  # u at some points of the region
    slices: Slices | None
    box: tuple[slice, ...]  # the active region at time 0
    u: Array  # there
    unsmoothed: bool  # whether an event made a kink too near a closed end to be smoothed
    looks: tuple[Look, ...]  # after a third and two thirds of the steps, if they were asked for
    seconds: float


class Runner:
    def __init__(self, scheme: Scheme, budget: Budget) -> None:
        self.scheme, self._problem, self._plan, self._budget = scheme, scheme.problem, scheme.plan, budget
        code, wanted = scheme.discretisation, scheme.options.sensitivities
        self._by_adjoint = by_adjoint(code, wanted)
        if not self._by_adjoint:  # a field asks for the adjoint's scratch rows, which would derive it
            code = code._replace(adjoint=None)
        forward = dict.fromkeys(wanted).keys() - self._by_adjoint
        self._bytes_of_changes = bytes_of_changes(scheme.problem.parameter_array, forward)
        if self._bytes_of_changes:
            budget.reserve(f"{len(forward):,} sensitivities", 0.0, self._bytes_of_changes)
        self._sensitivities = [
            sensitivity(scheme.dynamics, scheme.plan, code, one) for one in wanted if one in forward
        ]
        self.fields_worth = 1 + len(forward) + WORTH_FIELDS * bool(self._by_adjoint)
        self.course = Course(
            scheme.terminal, scheme.plan, [Field(code, scheme.problem), *self._sensitivities], budget
        )

    def start(self, level: Level, kept: float = 0.0) -> TimeLoop:
        """A loop that is ready to set out, if the budget allows it beside `kept` bytes of results."""
        return TimeLoop(self.course, level, self._reserve(level, kept), self.scheme.options.threads)

    def _reserve(self, level: Level, kept: float) -> float:
        """It returns the node updates of a step."""
        mesh = level.mesh
        slices = len(self.course.fields) * (level.stepper.buffers + 1) + level.stepper.shared_slices(mesh.d)
        slices += self.course.terminal_orientation.slices(mesh.d)
        size = 8.0 * (slices * float(mesh.nodes) + level.steps) + kept + self._bytes_of_changes
        label = f"{level.steps:,} steps on {mesh.nodes:,} nodes"
        self._budget.reserve(label, level.work * self.fields_worth + self.course.work(mesh), size)
        return level.updates_per_step * len(self.course.fields)

    def run(self, level: Level, with_looks: bool = False) -> LevelResult:
        """Raises Diverged if the level is unstable."""
        region, began = self._plan.region, working_clock()
        slices = None if region is None else Slices(self._problem, level, region)
        kept, code = 3 * slices.size if slices else 0.0, self.scheme.discretisation  # three levels' are kept
        updates = self._reserve(
            level, kept + (bytes_of_a_tape(self._problem, level) if self._by_adjoint else 0.0)
        )
        adjoint = (
            Adjoint(self.course, level, code.adjoint, code.order)
            if self._by_adjoint and code.adjoint
            else None
        )
        loop = TimeLoop(
            self.course, level, updates, self.scheme.options.threads, adjoint.tape if adjoint else None
        )
        looks = self._run_to_the_start(loop, slices, with_looks)
        start = read_start(loop, self._sensitivities)
        if has_sawtooth(loop, start):
            raise Diverged(0.0, self._problem.x0)
        wanted = self.scheme.options.sensitivities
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
        # Otherwise the step was chosen from rates that are known.
        fragile = self._problem.structure.nonlinear_in_z or self.scheme.options.steps is not None
        if fragile and breaks_maximum_principle(loop):
            raise loop.diverged()
        rounding = (
            _ROUNDING * max(start.greatest, -start.least) * math.sqrt(level.steps * level.stepper.stage_count)
        )
        probes = slices.probes() if slices else _NO_PROBES
        return LevelResult(
            level,
            start.values,
            rounding,
            probes,
            slices,
            loop.box,
            loop.values[0][loop.box].copy(),
            level.mesh in self.course.unsmoothed,
            looks,
            working_clock() - began,
        )

    def _run_to_the_start(self, loop: TimeLoop, slices: Slices | None, with_looks: bool) -> tuple[Look, ...]:
        if not (slices or with_looks):
            loop.run()
            return ()
        steps, looks = loop.level.steps, dict[int, Look]()
        thirds = {math.ceil(k * steps / 3) for k in (1, 2)} if with_looks else set()
        forward = [one for one in self.scheme.options.sensitivities if one not in self._by_adjoint]

        def visit(loop: TimeLoop) -> None:
            if slices and loop.step in slices.steps:
                slices.keep(loop)
            if loop.step in thirds and loop.step not in looks:  # before any event
                u, *others = loop.values[:, *loop.box].copy()
                looks[loop.step] = Look(loop.time, loop.box, u, dict(zip(forward, others, strict=True)))

        loop.run(thirds | slices.steps if slices else thirds, visit)
        return tuple(looks.values())

    def locate(self, level: Level, late: Diverged) -> Diverged:
        """Repeat a failed level in short pieces, to see when and where it first goes wrong."""

        def inspect(loop: TimeLoop) -> None:
            if loop.largest > _GROWN * (loop.at_maturity + 1.0):
                raise loop.diverged()

        try:
            self.start(level).run(range(1, level.steps + 1, level.steps // _LOOKS + 1), inspect)
        except Diverged as early:
            return early
        return late


class Unstable(Exception):
    def __init__(self, level: Level, where: Diverged) -> None:
        self.level, self.where = level, where
        self.resolution = 0


def run_stably(runner: Runner, level: Level, with_looks: bool = False) -> LevelResult:
    try:
        return runner.run(level, with_looks)
    except Diverged as where:
        raise Unstable(level, where) from None
