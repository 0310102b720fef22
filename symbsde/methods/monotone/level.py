"""Run one level of a plan, and read what a study needs of it."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import ModelError
from symbsde.finite_differences.local_polynomials import Slices, at_a_point, on_other_nodes
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.interface.structure import Source
from symbsde.methods.monotone import kernels, march
from symbsde.methods.monotone.layout import Kind
from symbsde.methods.monotone.mesh import ROWS, Mesh
from symbsde.methods.monotone.plan import Plan
from symbsde.methods.monotone.probe import terms_at
from symbsde.methods.monotone.survey import Survey
from symbsde.solve.budget import Budget
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_ROUNDING = 1e-15  # relative, of a second difference; errors add up over the nodes as a random walk
_NUDGE = 2e-5  # of a parameter, for a central difference
_REMEMBERS_UP_TO = (16, 8)  # the resolution, on a line and on a plane, up to which the memory is measured
_FELT = 3.0  # scales from the start, beyond which a source is felt too little to count in full
_SLICES = 3 * 60  # that are kept, about


class Level(NamedTuple):
    mesh: Mesh
    survey: Survey
    steps: int
    start: Values
    noise: float  # from rounding and from Newton's method
    slices: Slices | None
    memory: float = 0.0  # see Stationary.memory
    sensitivity_noise: Array = np.empty(0)


def run(
    plan: Plan, resolution: int, budget: Budget, coarser: Level | None = None, is_pilot: bool = False
) -> Level:
    """A stationary one starts from the `coarser`. Raises Failure."""
    return _run(plan, plan.problem, resolution, budget, coarser, is_pilot)


def with_sensitivities(level: Level, plan: Plan, budget: Budget) -> Level:
    """By central differences, on nodes that follow what each parameter moves."""

    def moved(variation: Variation, step: float) -> Level:
        other = plan.problem.moved(variation, step)
        other.schedule = plan.problem.schedule
        return _run(plan, other, level.mesh.resolution, budget, level, False)

    slopes, noises = [], []
    for variation in plan.options.sensitivities:
        step = _NUDGE * variation.size
        below, above = moved(variation, -step), moved(variation, step)
        slopes.append((above.start.value - below.start.value) / (2 * step))
        # The two sides differ widely if the parameter is on a kink.
        bend = abs(above.start.value - 2 * level.start.value + below.start.value) / 2
        # Beside a free boundary, every level may have the start on the wrong side of it.
        across = (
            np.ptp((above.mesh.u - below.mesh.u)[_around_the_start(level.mesh)]) / 2 * is_at_contact(level)
        )
        noises.append((bend + across + (above.noise + below.noise) / 2) / step)
    level.start.sensitivities = np.array(slopes)
    return level._replace(sensitivity_noise=np.array(noises))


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
    survey, slices, memory = (
        Survey(mesh, plan.likely(mesh), is_pilot),
        Slices(mesh.axes) if keeps else None,
        0.0,
    )
    try:
        if problem.stationary:
            steps, memory = _settle(plan, mesh, survey, coarser, budget)
            if slices:
                slices.begin()
                slices.keep(0.0, mesh.u)
        else:
            loop = march.March(mesh, plan, survey, slices, budget)
            loop.run(is_pilot)
            steps = loop.steps
    finally:
        budget.spend(work)
    budget.node_updates += nodes * (mesh.equation.iterations or steps)
    size = float(np.abs(mesh.u[_near(mesh, 2.0)]).max(initial=0.0) + mesh.equation.least_size)
    noise = size * (mesh.equation.unsettled + _ROUNDING * resolution**1.5)
    return Level(mesh, survey, steps, at_a_point(mesh.axes, mesh.u, problem.x0), noise, slices, memory)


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
    ):
        raise ModelError(UNDECIDED)
    kernels.linearise(mesh.equation, 1)
    survey.look(0.0)
    return solver.steps, memory


def check_other_guesses(level: Level, budget: Budget) -> None:
    from symbsde.methods.monotone.stationary import Stationary

    Stationary(level.mesh, level.survey.likely, budget).check_other_guesses(level.mesh.terminal_value(True))


def _near(mesh: Mesh, scales: float) -> Array:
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


def _switches(problem: Problem) -> bool:
    """Whether F has a kink or a jump in u or its derivatives."""
    return any(part.source is Source.NONLINEARITY for part in problem.structure.singularities)


def switch_beside_a_barrier(level: Level) -> float:
    """A kink of F may lie between a barrier and the first node, so that no level feels it. On a line.

    Where u stands still F vanishes, so what is left of it on the barrier is a source within that cell.
    """
    mesh, problem, total = level.mesh, level.mesh.problem, 0.0
    if problem.d > 1 or problem.structure.uses_time or not _switches(problem):
        return total
    for end, inner in ((0, 1), (-1, -2)):
        x, is_free = mesh.axes[0], mesh.floor[inner] < mesh.u[inner] < mesh.ceiling[inner]
        if mesh.is_stopped[end] and is_free and not mesh.added[0, inner]:
            u, cell = at_a_point(mesh.axes, mesh.u, x[[end]]), abs(x[inner] - x[end])
            jets = np.repeat([[u.value], u.gradient, u.hessian[0]], LANES, axis=1)
            left, diffusion = terms_at(problem, 0.0, x[[end]], jets)[kernels.RATE, 0], mesh.terms[-1, inner]
            total += np.nan_to_num(abs(left) * cell**2 / (2 * diffusion), posinf=0.0)
    return float(total)


def standing_switch(level: Level) -> float:
    """A kink of F that stands between two nodes of a line costs what the trapezoidal rule loses on it.

    That is a source of at most h / 8 times the second difference of u'', which acts over about a scale.
    """
    mesh, problem = level.mesh, level.mesh.problem
    if problem.d > 1 or not (problem.stationary and _switches(problem)):
        return 0.0
    (x,), grading = mesh.axes, mesh.layouts[0].grading
    cells = (x[2:] - x[:-2]) / 2
    kinks = np.abs(np.diff(np.diff(np.diff(mesh.u) / np.diff(x)) / cells, 2))
    is_free = (mesh.floor < mesh.u) & (mesh.u < mesh.ceiling) & (mesh.added[0] == 0) & _near(mesh, _FELT)
    usable = np.convolve(is_free, np.ones(5), "valid") == 5  # each of the five nodes that it is read from
    return float((kinks * cells[1:-1] * grading.dx_dw(x[2:-2]))[usable].max(initial=0.0)) * grading.scale / 8


def contact_error(level: Level) -> float:
    """Contact falls on a node, where u'' jumps by J nearby: that costs at most J h^2 / 8, on every level.

    J h^2 is the second difference of the gap to the obstacle where it opens. A corner on a mark is exact.
    Across an oblique boundary, the roots of the differences along the axes add up.
    """
    mesh, worst = level.mesh, 0.0
    for bound in (mesh.floor, mesh.ceiling) if mesh.problem.has_standing_obstacles else ():
        gap, roots = np.abs(mesh.u - bound), np.zeros(mesh.shape)
        rests = (gap <= kernels.TIE * np.abs(bound)) & np.isfinite(bound)
        for i, (layout, marks) in enumerate(zip(mesh.layouts, mesh.marks, strict=True)):
            resting, along, stopped = (part.swapaxes(0, i) for part in (rests, gap, mesh.is_stopped))
            # Three nodes in a row, of which some rest and some do not.
            parting = (resting[2:].astype(int) + resting[1:-1] + resting[:-2]) % 3 > 0
            bends = np.nan_to_num(
                parting * ~(stopped[2:] | stopped[:-2]) * np.abs(np.diff(along, 2, axis=0)), posinf=0.0
            )
            for number in (
                number for number, mark in zip(marks, layout.marks, strict=True) if mark.kind is Kind.KINK
            ):
                bends[max(number - 2, 0) : number + 1] *= (
                    ~resting[number] | resting[number - 1] | resting[number + 1]
                )
            roots.swapaxes(0, i)[1:-1] += np.sqrt(bends)
        worst = max(worst, float(roots[level.survey.likely].max(initial=0.0)) ** 2 / 8)
    return worst
