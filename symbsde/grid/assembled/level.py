"""Run one level of a plan, and read what a study needs of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.assembled.contract.contract import Contract
from symbsde.grid.assembled.contract.smoothing import SAMPLES, rough_axes
from symbsde.grid.assembled.data import as_declared, magnitude
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing, intervals_of, step_counts, timing_of
from symbsde.grid.assembled.space import jump_terms
from symbsde.grid.assembled.space.knock_in import slices_of
from symbsde.grid.assembled.space.means import Means, needs_python
from symbsde.grid.assembled.space.mesh import Mesh, bytes_of_a_node
from symbsde.grid.assembled.space.start import read_at_the_start
from symbsde.grid.assembled.survey.contact import ContactLooks, ContactSnapshot, later_steps
from symbsde.grid.assembled.survey.lines import LinesSurvey
from symbsde.grid.assembled.survey.monotone import MonotoneSurvey
from symbsde.grid.assembled.survey.survey import Findings, Survey
from symbsde.grid.assembled.time import stationary
from symbsde.grid.assembled.time.discount import is_discounted
from symbsde.grid.assembled.time.loop import TimeLoop
from symbsde.grid.assembled.time.pseudo_time import PseudoTime
from symbsde.grid.assembled.time.stationary import Stationary
from symbsde.grid.assembled.time.stepper import Stepper
from symbsde.grid.assembled.time.steppers import stepper_of
from symbsde.grid.level import AtTheStart, Level
from symbsde.grid.surface.local_polynomials import on_other_nodes
from symbsde.grid.surface.slices import Slices
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

# Work, in seconds of an ordinary core: of Python's part in a date, or in a step with jumps; and of one sample
# of rough data.
_PYTHONS_WORK, _WORK_OF_A_SAMPLE = 1e-4, 4e-8
_SLICES = 3 * 60  # that a level keeps for a surface, about
_FACTORS_BYTES = {
    1: 400.0,
    2: 1200.0,
    3: 900.0,
}  # of a sparse factorisation for each unknown, by the states
_ROUNDING = 1e-15  # relative; a step's grows as the resolution, and the steps' add up as a random walk
_FAINT = 1e-9  # of the data: the size that u is taken to have at least, if its first guess is 0
_REMEMBERS_UP_TO = (16, 8)  # the resolution, in one state and in more, up to which a memory is measured

Source = Callable[[Mesh, Means, list[Array]], Array]  # to add to F, from a level about to run and its times


@dataclass
class AssembledLevel(Level):
    """Arrays have the component first. A study calls `release` on all levels but its last."""

    resolution: int
    axes: list[Array]  # the nodes on which X is alive
    u: Array  # on those, at time 0
    start: Values
    theta: Array | None
    size: Array  # of u, near the start
    unsettled: Array  # what Newton's method has left in u
    rounding: Array
    steps: int
    seconds: float
    findings: Findings
    hit: set[int]  # the axes along which X can reach a barrier without a jump
    outran: bool  # see Means
    slices: list[Slices]  # each component, and then each of the jumps' means, if there is a region
    later_contact: ContactSnapshot | None  # the worst look at a free boundary after time 0
    memory: float  # see Stationary.memory; 0 if it was not measured
    mesh: Mesh
    looks: ContactLooks | None  # None if T is infinite
    stationary: Stationary | None
    # By (component, parameter): see sensitivity/errors.py.
    sensitivity_noise: Array = field(default_factory=lambda: np.empty(0))
    sensitivity_unseen: Array = field(default_factory=lambda: np.empty(0))

    @property
    def noise(self) -> Array:
        return self.unsettled + self.rounding

    def __post_init__(self) -> None:
        self.nodes = self.u[0].size

    @functools.cached_property
    def at_the_start(self) -> list[AtTheStart]:  # type: ignore[override]
        """It must not be read before the level has its sensitivities."""
        start, thetas = self.start, [None] * len(self.u) if self.theta is None else self.theta.tolist()
        values = map(Values, start.value.tolist(), start.gradient, start.hessian, start.sensitivities)
        return list(map(AtTheStart, values, self.rounding.tolist(), self.unsettled.tolist(), thetas))

    def greatest(self, component: int) -> float:
        return float(np.abs(self.u[component]).max())

    def release(self) -> None:
        """Free the memory of the mesh."""
        del self.mesh, self.looks, self.stationary
        self.later_contact = None


def run(
    plan: AssembledPlan, resolution: int, budget: Budget, like: AssembledLevel | None = None, *,
    is_pilot: bool = False, other: Problem | None = None, source: Source | None = None,
    time_loop: Callable[..., TimeLoop] = TimeLoop,
) -> AssembledLevel:  # fmt: skip
    """Solve from T back to 0 on one mesh, or raise Failure.

    `other` is a problem whose parameters are bumped a little, which is solved in place of the plan's. `like`
    is an earlier level on the same domain. A stationary solution starts from it, and a bumped problem takes
    its snapshots of the free boundary at the same steps.
    """
    problem, timing, layouts, began = other or plan.problem, timing_of(plan), plan.layouts, budget.elapsed
    if other:
        layouts = tuple(
            layout.following(other, scale) for layout, scale in zip(layouts, plan.scales, strict=True)
        )
    keeps = not (other or source) and plan.region is not None
    work = _reserve(plan, timing, resolution, keeps, budget)
    try:
        mesh, jumps = Mesh(plan, problem, layouts, resolution, timing.together), problem.feature(Jumps)
        kinds = zip(plan.landings, jumps.kinds if jumps else (), strict=True)
        contract, kind_of_stepper = Contract(mesh), stepper_of(plan, timing)
        terms = [jump_terms.jump_term(plan, mesh, *pair) for pair in kinds]
        means = Means(mesh, terms, kind_of_stepper.extrapolation)
        stepper = kind_of_stepper(mesh, plan, timing, contract, means, budget)
        survey = (MonotoneSurvey if plan.operator.is_monotone else LinesSurvey)(mesh, plan, means, is_pilot)
        kept = [axis.x[part] for axis, part in zip(mesh.axes, mesh.kept, strict=True)]
        slices = [
            slices_of(problem, k, kept) for k in range(len(mesh.u) + len(mesh.terms.means) if keeps else 0)
        ]
        mesh.u[...], solver, memory, looks = contract.at_maturity(), None, 0.0, None
        if isinstance(stepper, PseudoTime):
            solver = Stationary(mesh, stepper, means, budget)
            memory = _settle(solver, stepper, survey, slices, like, plan.options.atol)
            steps = solver.steps
        else:
            intervals = intervals_of(plan, timing, resolution)
            totals = np.cumsum([len(times) - 1 for times in intervals]).tolist()
            mesh.source[...] = source(mesh, means, intervals) if source else 0.0
            looked_at = set()
            if like and other and like.later_contact:
                looked_at = {like.later_contact.step}
            elif like and not other and problem.has_standing_obstacles:
                looked_at = later_steps(totals)
            loop = time_loop(mesh, plan, stepper, contract, means, survey)
            loop.run(intervals, slices, looked_at)
            steps, looks = totals[-1], loop.contact
    finally:
        budget.spend(work)
    budget.node_updates += mesh.u.size * stepper.run.linearisations
    axes = [axis.x[axis.live] for axis in mesh.axes]
    near = mesh.shaped(mesh.u)[:, *mesh.around_the_start(resolution)]
    size = np.abs(near).reshape(len(near), -1).max(axis=1)
    start, theta = _at_the_start(mesh, axes, stepper)
    return AssembledLevel(
        resolution,
        axes,
        u=mesh.shaped(mesh.u)[:, *mesh.live].copy(),
        start=start,
        theta=theta if reads_theta(problem) else None,
        size=size,
        unsettled=stepper.run.unsettled * (size + mesh.least_size),
        rounding=_ROUNDING * resolution**1.5 * size,
        steps=steps,
        seconds=budget.elapsed - began,
        findings=survey.findings,
        hit=_axes_with_a_barrier_hit(mesh),
        outran=means.outran,
        slices=slices,
        later_contact=looks.worst if looks else None,
        memory=memory,
        mesh=mesh,
        looks=looks,
        stationary=solver,
    )


def _reserve(plan: AssembledPlan, timing: Timing, resolution: int, keeps: bool, budget: Budget) -> float:
    """Ask the budget for the level's work and memory, and return the work."""
    problem, sizes = plan.problem, [layout.size(resolution) for layout in plan.layouts]
    n, d, nodes, stepper = problem.model.n, problem.d, math.prod(sizes), stepper_of(plan, timing)
    samples = n * nodes * SAMPLES[d] ** len(rough_axes(problem, plan.operator))
    size = nodes * bytes_of_a_node(problem) + 64.0 * samples + 16.0 * n * n * timing.together * max(sizes)
    if problem.circles:  # the matrix of time/cyclic.py
        size += 80.0 * (n * n if timing.together else 1) * max(sizes)
    work = _WORK_OF_A_SAMPLE * samples * (1 + len(problem.schedule.dates))
    if problem.stationary:
        label, passes = f"{nodes:,} nodes", stationary.USUAL_ITERATIONS
        with_jumps = passes * stationary.GMRES_ITERATIONS
        work += passes * stationary.work_of_factorising(d, n * nodes) * (d > 1 or bool(plan.landings))
        size += n * nodes * _FACTORS_BYTES[d]
    else:
        steps = with_jumps = sum(step_counts(plan, timing, resolution))
        label, passes = f"{steps:,} steps on {nodes:,} nodes", steps * stepper.usual_passes(plan, timing)
        work += _PYTHONS_WORK * len(problem.schedule.stops)
        size += 8.0 * n * nodes * _SLICES * keeps + 32.0 * steps
    work += passes * stepper.work_of_a_pass(plan, timing, nodes)
    work += _PYTHONS_WORK * with_jumps * needs_python(plan, resolution)
    for landing in plan.landings:
        own_work, own_size = jump_terms.cost(plan, landing, resolution, with_jumps)
        work, size = work + own_work, size + own_size
    budget.reserve(label, work, size)
    return float(work)


def _settle(
    solver: Stationary,
    stepper: Stepper,
    survey: Survey,
    slices: list[Slices],
    like: AssembledLevel | None,
    atol: float,
) -> float:
    """Find a stationary solution from the mesh's u, or from that of a level `like` it. Return its memory."""
    mesh, memory = solver.mesh, 0.0
    if like:
        axes = [axis.x[axis.live] for axis in mesh.axes]
        mesh.shaped(mesh.u)[:, *mesh.live] = [on_other_nodes(like.axes, own, axes) for own in like.u]
    stepper.set_tolerance(1)
    # A guess of 0 says nothing of u's size, and with atol = 0 no correction would be small.
    if not like and not atol:
        data = np.nan_to_num(magnitude(mesh.problem, mesh.x[:, mesh.likely]), posinf=0.0).max()
        mesh.least_size[~mesh.u[:, mesh.likely & (mesh.free > 0).all(axis=0)].any(axis=1)] += _FAINT * data
    solver.solve(mesh.u.copy(), is_close=like is not None or _needs_no_guess(mesh))
    if not like or like.resolution < mesh.resolution <= _REMEMBERS_UP_TO[mesh.problem.d > 1]:
        memory = solver.memory()
    # What is forgotten only by a level's own error lasts ever longer, as the square of the resolution.
    lasts_longer = like and memory > (mesh.resolution / like.resolution) ** 1.5 * like.memory > 0
    if lasts_longer and not mesh.multiplier[:, mesh.likely].any() and not is_discounted(mesh.problem):
        raise ModelError(stationary.UNDECIDED)
    solver.linearise()
    survey.look(0.0)
    for own, values in zip(slices, [*mesh.u, *mesh.terms.means], strict=False):
        own.begin()
        own.keep(0.0, mesh.shaped(values)[mesh.kept])
    return memory


def _needs_no_guess(mesh: Mesh) -> bool:
    """Return whether the equations are linear and discounted, so that one Newton step solves them."""
    return mesh.form.linear and not mesh.problem.has_standing_obstacles and is_discounted(mesh.problem)


def _at_the_start(mesh: Mesh, axes: list[Array], stepper: Stepper) -> tuple[Values, Array]:
    """Read u and its derivatives there, with any exercise at time 0; and du/dt, or zeros."""
    problem, n = mesh.problem, len(mesh.u)
    has_theta = reads_theta(problem) and not problem.stationary
    both = read_at_the_start(mesh, axes, np.vstack([mesh.u, stepper.speed()]) if has_theta else mesh.u)
    start = Values(*(part[:n].copy() for part in (both.value, both.gradient, both.hessian)))
    if problem.features:
        parts = (
            as_declared(problem, part[..., None]) for part in (start.value, start.gradient, start.hessian)
        )
        problem.overrule(np.zeros(1), problem.x0[:, None], Values(*parts))
    start.sensitivities = np.empty((n, 0))
    return start, -both.value[n:] if has_theta else np.zeros(n)


def reads_theta(problem: Problem) -> bool:
    """Return whether du/dt comes from the steps. Otherwise solve/theta.py finds it from the equation."""
    return bool(problem.model.components or problem.model.code.jumps)


def _axes_with_a_barrier_hit(mesh: Mesh) -> set[int]:
    unreached = mesh.unreached_barriers
    return {
        i
        for i, axis in enumerate(mesh.axes)
        for (_, kind), is_lower in zip(axis.ends, (True, False), strict=True)
        if kind.fixes_u and (i, is_lower) not in unreached
    }
