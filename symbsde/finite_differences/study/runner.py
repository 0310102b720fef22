"""Run levels within the budget, and read the result of each."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.finite_differences.level.adjoint import WORTH_FIELDS, Adjoint, by_adjoint, bytes_of_a_tape
from symbsde.finite_differences.level.course import Course
from symbsde.finite_differences.level.fields import Field, sensitivity
from symbsde.finite_differences.level.instability import breaks_maximum_principle, has_sawtooth
from symbsde.finite_differences.level.level import Level
from symbsde.finite_differences.level.reading import read_start
from symbsde.finite_differences.level.slices import Slices
from symbsde.finite_differences.level.time_loop import Diverged, TimeLoop
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.table_sizes import bytes_of_changes
from symbsde.solve.values import Values

_ROUNDING = 6e-16  # relative, of one sweep: a few units in the last place. Sweeps add up as a random walk
_GROWN, _LOOKS = 1e6, 500  # a failed level is looked at this often, for when |u| has grown this much
_NO_PROBES = np.empty(0)


class LevelResult(NamedTuple):
    level: Level
    start: Values  # by s
    rounding: float
    probes: Array  # u at some points of the region
    slices: Slices | None
    box: tuple[slice, ...]  # the active region at time 0
    u: Array  # there
    unsmoothed: bool  # whether an event made a kink too near a closed end to be smoothed


class Runner:
    def __init__(self, scheme: Scheme, budget: Budget) -> None:
        self.scheme, self._problem, self._plan, self._budget = scheme, scheme.problem, scheme.plan, budget
        code, wanted = scheme.discretisation, scheme.options.sensitivities
        self._by_adjoint = by_adjoint(code, wanted)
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

    def run(self, level: Level) -> LevelResult:
        """Raises Diverged if the level is unstable."""
        region = self._plan.region
        slices = None if region is None else Slices(self._problem, level, region)
        kept, code = 3 * slices.size if slices else 0.0, self.scheme.discretisation  # three levels' are kept
        updates = self._reserve(level, kept + bytes_of_a_tape(self._problem, level) * bool(self._by_adjoint))
        adjoint = (
            Adjoint(self.course, level, code.adjoint, code.order)
            if self._by_adjoint and code.adjoint
            else None
        )
        loop = TimeLoop(
            self.course, level, updates, self.scheme.options.threads, adjoint.tape if adjoint else None
        )
        loop.run(slices.steps, slices.keep) if slices else loop.run()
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
        )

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


def run_stably(runner: Runner, level: Level) -> LevelResult:
    try:
        return runner.run(level)
    except Diverged as where:
        raise Unstable(level, where) from None
