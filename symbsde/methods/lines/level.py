"""Run one level of a plan, and read what a study needs of it."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.local_polynomials import Slices, at_a_point
from symbsde.interface.functions import Array
from symbsde.methods.lines import jump_terms, unseen
from symbsde.methods.lines.data import as_declared
from symbsde.methods.lines.march import MOST_ITERATIONS, March
from symbsde.methods.lines.mesh import Mesh, bytes_of_a_node
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.methods.lines.smoothing import SAMPLES, rough_axes
from symbsde.methods.lines.survey import Survey
from symbsde.methods.lines.timing import stretches, timing_of
from symbsde.solve.budget import Budget
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_A_STEP, _A_NODE, _A_BLOCK, _A_SAMPLE = (
    5e-5,
    2.5e-8,
    1e-8,
    4e-8,
)  # work; the second for each axis, the third times n^2
_ROUNDING = 1e-15  # relative, of a second difference; errors add up over the nodes as a random walk
_NUDGE = 2e-5  # of a parameter, for a central difference
_SLICES = 3 * 60  # that are kept, about


class Level(NamedTuple):
    """Arrays are by component."""

    resolution: int
    axes: list[Array]  # the nodes on which X is alive
    steps: int
    start: Values
    theta: Array
    size: Array  # of u, near the start
    noise: Array  # from rounding and from Newton's method
    contact: Array  # see unseen.py
    is_at_contact: Array
    roughness: Array
    unresolved: set[int]  # see Survey
    hit: set[int]  # see Contract
    rates: Rates
    steering: Array
    slices: list[Slices]
    sensitivity_noise: Array = np.empty(0)  # (component, parameter)


def run(
    plan: Plan, resolution: int, budget: Budget, is_pilot: bool = False, other: Problem | None = None
) -> Level:
    """Of the plan's problem, or of an `other` whose parameters differ a little. Raises Failure."""
    problem, timing = other or plan.problem, timing_of(plan)
    layouts = (
        [layout.following(other, scale) for layout, scale in zip(plan.layouts, plan.scales, strict=True)]
        if other
        else plan.layouts
    )
    n, d, keeps = problem.model.n, problem.d, not other and plan.region is not None
    nodes, steps = (
        math.prod(layout.size(resolution) for layout in layouts),
        max(timing.density, len(problem.schedule.cells)) * resolution / 2,
    )
    samples = n * nodes * SAMPLES[d] ** len(rough_axes(problem))
    costs = [jump_terms.cost(plan, landing, resolution, steps) for landing in plan.landings]
    passes = min(MOST_ITERATIONS) if timing.iterates or (problem.has_standing_obstacles and d == 1) else 1
    calls = 1 + len(problem.features) + 2 * len(problem.obstacles) * (n > 1)
    work = passes * steps * (calls * _A_STEP + n * nodes * d * (_A_NODE + _A_BLOCK * n * timing.together))
    work += _A_SAMPLE * samples * (1 + len(problem.schedule.dates)) + sum(own for own, _ in costs)
    size = (
        nodes * (bytes_of_a_node(problem) + 8.0 * n * _SLICES * keeps)
        + 64.0 * samples
        + sum(own for _, own in costs)
    )
    budget.reserve(
        f"{steps:,.0f} steps on {nodes:,} nodes",
        work,
        size + 48.0 * n * n * timing.together * max(one.size(resolution) for one in layouts),
    )
    try:
        mesh, jumps = Mesh(problem, layouts, resolution, timing.together), problem.feature(Jumps)
        terms = [
            jump_terms.jump_term(plan, mesh, landing, kind, jump_terms.convolves(plan, landing))
            for landing, kind in zip(plan.landings, jumps.kinds if jumps else (), strict=True)
        ]
        survey, times = Survey(mesh, plan), stretches(plan, timing, resolution)
        kept = [axis.x[part] for axis, part in zip(mesh.axes, mesh.kept, strict=True)]
        slices = [Slices(kept) for _ in range((n + len(mesh.terms.means)) * keeps)]
        march = March(mesh, plan, timing, terms, survey)
        march.run(times, is_pilot, slices, budget)
    finally:
        budget.spend(work)
    budget.node_updates += n * nodes * march.iterations
    axes, near = [axis.x[axis.live] for axis in mesh.axes], unseen.around_the_start(mesh, survey, resolution)
    size = np.abs(mesh.shaped(mesh.u)[:, *near]).reshape(n, -1).max(axis=1)
    noise = march.unsettled * (size + mesh.least_size) + _ROUNDING * resolution**1.5 * size
    contact, is_at_contact = unseen.contact_error(mesh, survey, march.reflection.multiplier, size)
    return Level(
        resolution,
        axes,
        sum(len(own) - 1 for own in times),
        start=_at_the_start(mesh, axes),
        theta=-_read(mesh, axes, march.speed).value,
        size=size,
        noise=noise,
        contact=contact,
        is_at_contact=is_at_contact,
        roughness=unseen.roughness(mesh, survey),
        unresolved=survey.unresolved,
        hit=march.contract.hit,
        rates=survey.rates._replace(layer=march.layer),
        steering=survey.steering,
        slices=slices,
    )


def _read(mesh: Mesh, axes: list[Array], values: Array) -> Values:
    found = [
        at_a_point(axes, np.ascontiguousarray(own[mesh.live]), mesh.problem.x0) for own in mesh.shaped(values)
    ]
    return Values(
        *(np.array([getattr(own, part) for own in found]) for part in ("value", "gradient", "hessian"))
    )


def _at_the_start(mesh: Mesh, axes: list[Array]) -> Values:
    """With any exercise at time 0."""
    problem, start = mesh.problem, _read(mesh, axes, mesh.u)
    problem.overrule(
        np.zeros(1),
        problem.x0[:, None],
        Values(
            *(as_declared(problem, part[..., None]) for part in (start.value, start.gradient, start.hessian))
        ),
    )
    start.sensitivities = np.empty((problem.model.n, 0))
    return start


def with_sensitivities(level: Level, plan: Plan, budget: Budget) -> Level:
    """By central differences, on nodes that follow what each parameter moves."""
    slopes, noises = [], []
    for variation in plan.options.sensitivities:
        step, sides = _NUDGE * variation.size, []
        for change in (-step, step):
            other = plan.problem.moved(variation, change)
            other.schedule = plan.problem.schedule
            sides.append(run(plan, level.resolution, budget, other=other))
        below, above = (side.start.value for side in sides)
        slopes.append((above - below) / (2 * step))
        # The two sides differ widely if the parameter is on a kink. Beside a free boundary, every level may
        # have the start on the wrong side of it.
        bend = (
            np.abs(above - 2 * level.start.value + below) / 2
            + level.is_at_contact * np.abs(above - below) / level.resolution
        )
        noises.append((bend + (sides[0].noise + sides[1].noise) / 2) / step)
    if slopes:
        level.start.sensitivities = np.array(slopes).T
    return level._replace(sensitivity_noise=np.reshape(noises, (-1, len(level.noise))).T)
