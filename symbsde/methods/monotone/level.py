"""Run one level of a plan, and read what a study needs of it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import ModelError
from symbsde.finite_differences.local_polynomials import Slices, at_a_point, on_other_nodes
from symbsde.interface.functions import Array
from symbsde.methods.monotone import kernels, march
from symbsde.methods.monotone.discount import is_discounted
from symbsde.methods.monotone.mesh import ROWS, Mesh
from symbsde.methods.monotone.plan import Plan
from symbsde.methods.monotone.survey import Survey
from symbsde.solve import contact
from symbsde.solve.budget import Budget
from symbsde.solve.nudges import checked_nudge
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_ROUNDING = 1e-15  # relative, of a second difference; errors add up over the nodes as a random walk
_REMEMBERS_UP_TO = (16, 8)  # the resolution, on a line and on a plane, up to which the memory is measured
_SLICES = 3 * 60  # that are kept, about


class Level(NamedTuple):
    mesh: Mesh
    survey: Survey
    steps: int
    start: Values
    noise: float  # from rounding and from Newton's method
    slices: Slices | None
    memory: float = 0.0  # see Stationary.memory
    later_contact: contact.Look | None = None  # see March.contact
    sensitivity_noise: Array = np.empty(0)
    sensitivity_fields: tuple[Array, ...] = ()  # by parameter, the derivative of u on every node
    sensitivity_later: tuple[float, ...] = ()  # by parameter, its error at the `later_contact`


def run(
    plan: Plan, resolution: int, budget: Budget, coarser: Level | None = None, is_pilot: bool = False
) -> Level:
    """A stationary one starts from the `coarser`. Raises Failure."""
    return _run(plan, plan.problem, resolution, budget, coarser, is_pilot)


def _moved(level: Level, plan: Plan, budget: Budget, variation: Variation, step: float) -> Level:
    other = plan.problem.moved(variation, step)
    other.schedule = plan.problem.schedule
    return _run(plan, other, level.mesh.resolution, budget, level, False)


def nudges(level: Level, plan: Plan, budget: Budget) -> list[tuple[float, float]]:
    """See solve/nudges.py."""

    def moved(variation: Variation, step: float) -> tuple[float, float]:
        other = _moved(level, plan, budget, variation, step)
        return other.start.value, other.noise

    return [checked_nudge(one, functools.partial(moved, one)) for one in plan.options.sensitivities]


def with_sensitivities(level: Level, plan: Plan, budget: Budget, steps: list[tuple[float, float]]) -> Level:
    """By central differences, on nodes that follow what each parameter moves."""
    slopes, noises, fields, later = [], [], [], []
    for variation, (step, lacking) in zip(plan.options.sensitivities, steps, strict=True):
        below, above = (_moved(level, plan, budget, variation, k * step) for k in (-1, 1))
        slopes.append((above.start.value - below.start.value) / (2 * step))
        fields.append((above.mesh.u - below.mesh.u) / (2 * step))
        later.append(_at_later_contact(level, below, above) / (2 * step))
        # The two sides differ widely if the parameter is on a kink.
        bend = abs(above.start.value - 2 * level.start.value + below.start.value) / 2
        # Beside a free boundary, every level may have the start on the wrong side of it.
        across = (
            np.ptp((above.mesh.u - below.mesh.u)[_around_the_start(level.mesh)]) / 2 * is_at_contact(level)
        )
        noises.append((bend + across + (above.noise + below.noise) / 2) / step + lacking)
    level.start.sensitivities = np.array(slopes)
    return level._replace(
        sensitivity_noise=np.array(noises), sensitivity_fields=tuple(fields), sensitivity_later=tuple(later)
    )


def _at_later_contact(level: Level, below: Level, above: Level) -> float:
    """The error of the difference between two moved levels."""
    if not (level.later_contact and below.later_contact and above.later_contact):
        return 0.0
    change = above.later_contact.u - below.later_contact.u
    return float(contact.sensitivity_error(level.mesh.axes, change, level.later_contact.weights))


def _run(
    plan: Plan, problem: Problem, resolution: int, budget: Budget, coarser: Level | None, is_pilot: bool
) -> Level:
    is_own, d = problem is plan.problem, problem.d
    layouts = plan.layouts if is_own else [layout.following(problem) for layout in plan.layouts]
    nodes = math.prod(sum(layout.units) * resolution // 2 + 1 for layout in layouts)
    keeps = is_own and not is_pilot and plan.region is not None
    if problem.stationary:
        from symbsde.methods.monotone import stationary  # which imports SciPy

        work, label, rows = stationary.work_of(d, nodes), f"{nodes:,} nodes", 3 * keeps + 150 * (d > 1)
    else:
        work, rows = march.work_of(plan, resolution, nodes), _SLICES * keeps
        label = f"{march.steps_of(plan, resolution):,.0f} steps on {nodes:,} nodes"
    budget.reserve(label, work, 8.0 * nodes * (2 * (ROWS + 8 * d) + rows))
    mesh = Mesh(problem, layouts, resolution)
    for i, speed in enumerate(plan.least_speed):
        mesh.view("least_speed")[i] = speed * layouts[i].grading.dx_dw(mesh.states[i])
    survey = Survey(mesh, plan.likely(mesh), is_pilot)
    slices = Slices(mesh.axes) if keeps else None
    memory, later = 0.0, None
    try:
        if problem.stationary:
            steps, memory = _settle(plan, mesh, survey, coarser, budget)
            if slices:
                slices.begin()
                slices.keep(0.0, mesh.u)
        else:
            loop = march.March(mesh, plan, survey, slices, budget)
            if is_own:  # no estimate is made of the first level, which has none coarser
                contact_steps = loop.later_steps if coarser else set()
            else:
                contact_steps = {coarser.later_contact.step} if coarser and coarser.later_contact else set()
            loop.run(is_pilot, contact_steps)
            steps, later = loop.steps, loop.contact
    finally:
        budget.spend(work)
    budget.node_updates += nodes * (mesh.equation.iterations or steps)
    size = float(np.abs(mesh.u[near_the_start(mesh, 2.0)]).max(initial=0.0) + mesh.equation.least_size)
    noise = size * (mesh.equation.unsettled + _ROUNDING * resolution**1.5)
    return Level(mesh, survey, steps, at_a_point(mesh.axes, mesh.u, problem.x0), noise, slices, memory, later)


def _settle(
    plan: Plan, mesh: Mesh, survey: Survey, coarser: Level | None, budget: Budget
) -> tuple[int, float]:
    from symbsde.methods.monotone.stationary import UNDECIDED, Stationary

    solver, guess = Stationary(mesh, survey.likely, budget), mesh.terminal_value(True)
    is_close = coarser is not None and all(
        a.units == b.units for a, b in zip(coarser.mesh.layouts, mesh.layouts, strict=True)
    )
    mesh.u[...] = (
        on_other_nodes(coarser.mesh.axes, coarser.mesh.u, mesh.axes) if coarser and is_close else guess
    )
    march.set_tolerance(mesh, plan, 1)
    solver.solve(mesh.u.copy(), is_close)
    memory = (
        solver.memory() if mesh.resolution <= _REMEMBERS_UP_TO[mesh.problem.d > 1] or not is_close else 0.0
    )
    # What is forgotten only by a level's own error lasts ever longer, as the square of the resolution.
    if (
        coarser
        and is_close
        and memory > (mesh.resolution / coarser.mesh.resolution) ** 1.5 * coarser.memory > 0
        and mesh.resolution > coarser.mesh.resolution
        and not survey.likely[mesh.u <= mesh.floor].any()
        and not is_discounted(plan.problem)
    ):
        raise ModelError(UNDECIDED)
    kernels.linearise(mesh.equation, 1)
    survey.look(0.0)
    return solver.steps, memory


def check_other_guesses(level: Level, budget: Budget) -> None:
    from symbsde.methods.monotone.stationary import Stationary

    Stationary(level.mesh, level.survey.likely, budget).check_other_guesses(level.mesh.terminal_value(True))


def near_the_start(mesh: Mesh, scales: float) -> Array:
    near = np.ones(mesh.shape, bool)
    for layout, x in zip(mesh.layouts, np.ix_(*mesh.axes), strict=True):
        near &= np.abs(layout.grading.offset(x)) <= scales * layout.grading.scale
    return near


def _around_the_start(mesh: Mesh) -> tuple[slice, ...]:
    """The nodes that it is read from."""
    return tuple(slice(max(k - 3, 0), k + 3) for k in map(np.searchsorted, mesh.axes, mesh.problem.x0))


def is_at_contact(level: Level) -> bool:
    """Whether some of those rest on an obstacle, and some do not."""
    mesh, around = level.mesh, _around_the_start(level.mesh)
    free = ((mesh.floor < mesh.u) & (mesh.u < mesh.ceiling))[around][~mesh.is_stopped[around]]
    return bool(free.any() and not free.all())
