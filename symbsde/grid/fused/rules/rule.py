"""A step rule turns a resolution, or given steps, into the nodes, the times and the stepper of a level."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.error.derivatives import ChainRule
from symbsde.grid.failure import Failure
from symbsde.grid.fused.kernels.active_region import move_active_region
from symbsde.grid.fused.kernels.ghosts import fill_flat
from symbsde.grid.fused.kernels.steps import take_steps
from symbsde.grid.fused.level.lines import TerminalOrEventData
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.plan import FusedPlan, make_plan
from symbsde.grid.fused.plan.rates import SampledRates
from symbsde.grid.fused.survey.fine_survey import FineSurvey
from symbsde.grid.fused.survey.zero import FallsToZero
from symbsde.grid.plan.atoms import Atoms
from symbsde.interface.functions import Array
from symbsde.interface.kernels import Discretisation
from symbsde.interface.structure import MapForm
from symbsde.jit.kernel import Kernel
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.events import Events
from symbsde.solve.method import StepExpansions
from symbsde.solve.options import MAX_STEPS, Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import SMOOTH, Regularity
from symbsde.solve.truncation import NO_CAP, Truncation

# The most that a truncated df/dz may reach, in units of sigma / spacing. The effective drift then has a
# cell Peclet number of 3, about where central differences begin to oscillate.
_MOST_DRIVER_DRIFT = 1.5
# Another process compiles these ahead, in the reverse of the order in which the solve will need them.
LOOP_KERNELS = (take_steps, move_active_region, fill_flat)
_RESOLUTION_AT_REST = 2  # at this resolution, the coarsest, the cap lets df/dz move by its own size at z = 0
# The schedule's time cells in a step at resolution 1, so that resolution 2 has a step in each.
CELLS_A_STEP = 4
_BULK = np.linspace(-2.5, 2.5, 41)  # standard deviations from the centre, at which an event's slope is read
# To make each interval's count of steps scale exactly, a level may take up to so many times the steps.
_MOST_EXTRA_STEPS = 3


class StepRule(abc.ABC):
    """Chooses the mesh, the times and the stepper of every level on one plan.

    A level at resolution r has about density * r^power steps, and r nodes to a standard deviation. `caution`
    is a safety factor on the rates that limit the step. It starts at 1, and doubles after an unstable
    attempt.
    """

    name: ClassVar[str]
    regularity: Regularity
    keeps_breakpoints: ClassVar[bool]  # whether its nodes stay on the plan's breakpoints
    most_caution: ClassVar[float] = 16.0  # if a level diverges even then, its steps are not the cause
    density: int
    power = 2
    step_cost = 2.0  # the cost of one step, in explicit sweeps
    coarsest: int  # the least resolution whose levels mean anything, if the plan's is not enough
    resolution_factor = 1.0  # how many times more resolution than even nodes it usually needs
    places_contact = False  # whether it finds where in its cell the solution leaves an obstacle
    rates: SampledRates

    def __init__(self, dynamics: Dynamics, plan: FusedPlan, options: Options, caution: float) -> None:
        self.dynamics, self.problem, self.plan = dynamics, dynamics.problem, plan
        self.options, self.caution = options, caution
        self.terminal = TerminalOrEventData(self.problem, plan.map)
        self.fine_survey = FineSurvey(self.terminal, plan)
        self.atoms = Atoms(plan)
        beside_atoms = self.atoms.check()
        self.falls_to_zero = FallsToZero(plan, self.atoms)
        self.falls_to_zero.check()
        self.coarsest = math.ceil(max(plan.radius.linearisation.fronts.resolution, beside_atoms))
        self._truncation = None
        if self.problem.structure.nonlinear_in_z and options.truncates:
            typical = plan.radius.y[np.isfinite(plan.radius.y)]
            self._truncation = Truncation(self.problem, self.problem.x0, typical[np.abs(typical).argmax()])
            # Under a coarser level's cap, what lies so far off would never reach the start.
            self.coarsest = max(self.coarsest, math.ceil(plan.radius.unforeseen / _MOST_DRIVER_DRIFT))

    @staticmethod
    @abc.abstractmethod
    def code(problem: Problem, options: Options) -> Discretisation:
        """Return the model's compiled sweeps for this rule."""

    @property
    def discretisation(self) -> Discretisation:
        """The sweeps that its levels run. They may be of a higher order than `code`, but share its map."""
        return self.code(self.problem, self.options)

    @staticmethod
    def loop_kernels(problem: Problem, options: Options) -> Sequence[Kernel]:
        """Return the kernels that are worth compiling while the plan is being made."""
        return LOOP_KERNELS

    @staticmethod
    def make_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> FusedPlan:
        return make_plan(dynamics, form, domain)

    @functools.cached_property
    def chain_rule(self) -> ChainRule:
        map = self.plan.map
        first, second = map.slopes(self.plan.start, self.problem.x0)
        return ChainRule(map.unshear * first, map.unshear * second)

    @functools.cached_property
    def nodes(self) -> float:
        """About how many nodes a step would sweep at resolution 1."""
        return self.plan.active_size[0] / math.prod(self.plan.scale.tolist())

    def sweeps(self, resolution: float) -> float:
        """Return the approximate cost of a level, in explicit updates of one node."""
        return float(self.step_cost * self.steps_at(resolution) * self.nodes * resolution**self.problem.d)

    def steps_at(self, resolution: float) -> float:
        """Return the approximate number of time steps, for the budget."""
        return float(
            max(self._steps_at_resolution_1 * resolution**self.power, len(self.problem.schedule.stops) - 1)
        )

    @functools.cached_property
    def _steps_at_resolution_1(self) -> float:
        return max(self.density, self._least_density * (len(self.problem.schedule.stops) - 1))

    @property
    def _least_density(self) -> float:
        """The least density between two stops.

        Where a table has a slope in time, each interval has an error that only more steps within it will
        show.
        """
        return 1 / CELLS_A_STEP if self.problem.knots and self.problem.knots.slope_in_time else 0.0

    @abc.abstractmethod
    def at_resolution(self, resolution: int, until: float = 0.0) -> Setup:
        """Return the set-up of a level. Its times need go back no further than `until`."""

    def on_times(self, times: Array, longest: float) -> Setup:
        """Return the set-up on given `times`, from T down to 0. Only explicit rules are asked for it."""
        raise NotImplementedError

    @property
    def fits_breakpoints(self) -> bool:
        """Whether every breakpoint within the domain has the same place among the nodes on every level."""
        return self.keeps_breakpoints and self.plan.alignment.complete

    @functools.cached_property
    def compression(self) -> Array:
        """By axis: the factor by which an event compresses u, which is its map's greatest likely slope."""
        problem, plan, working = self.problem, self.plan, self.dynamics.coordinates.working
        found, events = np.ones(problem.d), problem.feature(Events)
        for t, effect in events.some() if events else ():
            for i in set().union(*problem.structure.mapped_states):
                x = plan.along(
                    i, t, plan.centre_before(t)[i] + _BULK * plan.deviation[i] * np.sqrt(t / problem.T)
                )
                slopes = np.abs(np.diff(working(effect.states(t, x))[i]) / np.diff(working(x)[i]))
                found[i] = slopes[np.isfinite(slopes)].max(initial=found[i])
        return found

    def on_partition(self, partition: Array) -> Setup:
        """Return the set-up on the user's steps, with the schedule's stops added."""
        times = self.problem.schedule.with_stops(partition)
        return self.on_times(times[::-1].copy(), float(np.diff(times).max()))

    def regularity_on(self, mesh: Mesh) -> Regularity:
        """Return any limit that this mesh puts on the order of the levels from it on."""
        return SMOOTH

    def check(self, budget: Budget) -> None:  # noqa: B027
        """Refuse settings that cannot be stable, before any level is run."""

    def step_expansions(self, setup: Setup) -> StepExpansions | None:
        """Return how Y and Z follow a path within a step, if the scheme has a rule of its own."""
        return None

    def explain(self, failure: Failure, budget: Budget) -> InstabilityError:
        """Return the error to raise for a level on the user's steps that diverged at the greatest caution."""
        options = self.options
        advice = "shorten T, or check that the driver and the coefficients are defined and moderate there"
        if options.truncation_rule or not options.truncates:
            advice = "use truncation='auto'"
        elif options.steps is not None:
            advice = f"take more steps than {len(options.steps) - 1}; if that fails too, {advice}"
        return failure.as_error(
            f"the run diverges near {failure.where(self.problem)}, even with the most cautious settings; "
            + advice
        )

    def times(self, resolution: int, least: float = 0.0, until: float = 0.0) -> tuple[Array, float]:
        """Return the times from T down to 0 or `until`, and the longest step.

        The horizon has at least `least` steps, which are equal between two stops. Extrapolation needs each
        interval's count to scale exactly with the resolution, so it does wherever that costs little.
        """
        stops, T = self.problem.schedule.stops, self.problem.T
        steps = max(self.density * resolution**2, math.ceil(least))
        cells = (
            np.array(self.problem.schedule.cells)
            if len(stops) > 2 or self.problem.schedule.cells[0]
            else None
        )
        if until > stops[-2]:
            h = T / steps
            if cells is not None and cells[-1]:
                h = min(h, (T - stops[-2]) * CELLS_A_STEP / (cells[-1] * resolution**2))
            count = max(math.ceil((T - until) / h), 1)
            if count > MAX_STEPS / 2:
                raise GiveUp(f"the next run needs {count:.3g} steps, past the limit; loosen rtol")
            return np.linspace(T, until, count + 1), h
        if steps + (0 if cells is None else cells.sum() * resolution**2 / CELLS_A_STEP) > MAX_STEPS / 2:
            raise GiveUp(f"the next run needs {steps:.3g} steps, past the limit; loosen rtol or shorten T")
        if cells is None:
            times = np.arange(float(steps), -1.0, -1.0) * (T / steps)
            times[0] = T
            return times, T / steps
        shares = np.diff(stops) / T
        counts = np.ceil(shares * self.density - 1e-9) * (steps / self.density)
        counts = counts if counts.sum() <= _MOST_EXTRA_STEPS * steps else shares * steps
        counts = np.maximum(counts, self._least_density * resolution**2)
        counts = np.maximum(counts, np.ceil(cells / CELLS_A_STEP) * resolution**2)
        counts = np.ceil(counts - 1e-9).clip(1).astype(int)
        pieces = [
            np.linspace(a, b, n, endpoint=False) for a, b, n in zip(stops, stops[1:], counts, strict=False)
        ]
        return np.concatenate([*pieces, [T]])[::-1].copy(), float((shares * T / counts).max())

    def cap(self, rates: SampledRates, mesh: Mesh, steps: int) -> float:
        """Return the bound on |z_j| in the driver.

        It rises with the resolution, so that refinement shows its effect.
        """
        if self._truncation is None:
            return NO_CAP
        if self.options.truncation_rule:
            factor, power = self.options.truncation_rule
            return self._truncation.cap(factor * steps**power)
        speed = max(math.sqrt(v) / step for v, step in zip(rates.typical_variance, mesh.spacing, strict=True))
        # The steps already allow for the df/dz of z = 0, and a driver that is steep there needs that room.
        by_z, resolution = self.plan.radius.linearisation.by_z, self.plan.scale[0] / mesh.spacing[0]
        at_rest = 0.0 if by_z is None else float(by_z.max()) * resolution / _RESOLUTION_AT_REST
        lipschitz = max(_MOST_DRIVER_DRIFT * speed / self.caution, at_rest)
        return self._truncation.cap(lipschitz) if speed > 0 else NO_CAP
