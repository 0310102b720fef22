"""Run one level of a plan, and read what a study needs of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.local_polynomials import Slices, at_a_point
from symbsde.interface.functions import Array
from symbsde.methods.lines import jump_terms, unseen
from symbsde.methods.lines.data import as_declared
from symbsde.methods.lines.march import March
from symbsde.methods.lines.mesh import Mesh, bytes_of_a_node
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.methods.lines.smoothing import SAMPLES, rough_axes
from symbsde.methods.lines.timing import Timing, counts, stretches, timing_of
from symbsde.solve.budget import Budget
from symbsde.solve.contact import Look, later_steps
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

# Work: of a step, for each feature; of a node, for each axis, and with implicit coupling for each component;
# and of a sample of rough data.
_A_STEP, _A_NODE, _A_BLOCK, _A_SAMPLE = 5e-5, 2.5e-8, 7e-9, 4e-8
_USUAL_PASSES = 3  # of a step that iterates
_ROUNDING = 1e-15  # relative; a step's grows as the resolution, and the steps' add up as a random walk
_SLICES = 3 * 60  # that are kept, about
Source = Callable[[Mesh, March, list[Array]], Array]  # from a level about to run, and its times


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
    has_a_front: bool
    hit: set[int]  # see Contract
    outran: bool  # see Means
    rates: Rates
    steering: Array
    slices: list[Slices]
    u: Array  # at time 0, on the nodes of `axes`
    free_boundary: list[Array]  # see unseen.py
    later_contact: Look | None  # see March.contact
    sensitivity_noise: Array = np.empty(0)  # (component, parameter)
    sensitivity_contact: Array = np.empty(0)  # likewise: see solve/contact.py


def _reserve(plan: Plan, timing: Timing, resolution: int, steps: int, keeps: bool, budget: Budget) -> float:
    """It returns the work."""
    problem, sizes = plan.problem, [layout.size(resolution) for layout in plan.layouts]
    n, d, nodes = problem.model.n, problem.d, math.prod(sizes)
    samples = n * nodes * SAMPLES[d] ** len(rough_axes(problem))
    costs = [jump_terms.cost(plan, landing, resolution, steps) for landing in plan.landings]
    passes = _USUAL_PASSES if timing.iterates or (problem.has_standing_obstacles and d == 1) else 1
    calls = 1 + len(problem.features) + 2 * len(problem.obstacles) * (n > 1)
    work = passes * steps * (calls * _A_STEP + n * nodes * d * (_A_NODE + _A_BLOCK * n * timing.together))
    work += _A_SAMPLE * samples * (1 + len(problem.schedule.dates)) + sum(own for own, _ in costs)
    size = nodes * (bytes_of_a_node(problem) + 8.0 * n * _SLICES * keeps) + 64.0 * samples
    size += sum(own for _, own in costs) + 16.0 * n * n * timing.together * max(sizes)
    budget.reserve(f"{steps:,} steps on {nodes:,} nodes", work, size)
    return float(work)


def run(
    plan: Plan, resolution: int, budget: Budget, is_pilot: bool = False, other: Problem | None = None,
    source: Source | None = None, later: Look | None = None,
) -> Level:  # fmt: skip
    """Of the plan's problem, or of an `other` whose parameters differ a little. Raises Failure.

    The other looks at its free boundary only when the plan's own level had its `later` look.
    """
    problem, timing, layouts = other or plan.problem, timing_of(plan), list(plan.layouts)
    if other:
        layouts = [layout.following(other, scale) for layout, scale in zip(layouts, plan.scales, strict=True)]
    n = problem.model.n
    keeps = not (other or source) and plan.region is not None
    steps = sum(counts(plan, timing, resolution))
    work = _reserve(plan, timing, resolution, steps, keeps, budget)
    try:
        mesh, jumps = Mesh(problem, layouts, resolution, timing.together), problem.feature(Jumps)
        kinds = zip(plan.landings, jumps.kinds if jumps else (), strict=True)
        march = March(mesh, plan, timing, [jump_terms.jump_term(plan, mesh, *pair) for pair in kinds])
        times = stretches(plan, timing, resolution)
        kept = [axis.x[part] for axis, part in zip(mesh.axes, mesh.kept, strict=True)]
        slices = [Slices(kept) for _ in range((n + len(mesh.terms.means)) * keeps)]
        march.source = source(mesh, march, times) if source else 0.0
        if later:
            march.contact_steps = {later.step}
        elif problem.has_standing_obstacles and not (other or source or is_pilot):
            march.contact_steps = later_steps(np.cumsum([len(own) - 1 for own in times]).tolist())
        march.run(times, is_pilot, slices, budget)
    finally:
        budget.spend(work)
    budget.node_updates += mesh.u.size * march.iterations
    axes, survey = [axis.x[axis.live] for axis in mesh.axes], march.survey
    size = (
        np.abs(mesh.shaped(mesh.u)[:, *unseen.around_the_start(mesh, survey, resolution)])
        .reshape(n, -1)
        .max(axis=1)
    )
    contact, is_at_contact = unseen.contact_error(
        mesh, survey, march.reflection.multiplier, march.contact, size
    )
    return Level(
        resolution,
        axes,
        steps,
        start=_at_the_start(mesh, axes),
        theta=-_read(mesh, axes, march.speed).value,
        size=size,
        noise=march.unsettled * (size + mesh.least_size) + _ROUNDING * resolution**1.5 * size,
        contact=contact,
        is_at_contact=is_at_contact,
        roughness=unseen.roughness(mesh, survey),
        unresolved=survey.unresolved,
        has_a_front=survey.has_a_front,
        hit=march.contract.hit,
        outran=march.means.outran,
        rates=survey.rates,
        steering=survey.steering,
        slices=slices,
        u=mesh.shaped(mesh.u)[:, *mesh.live].copy(),
        free_boundary=unseen.free_boundary(mesh, survey, march.reflection.multiplier),
        later_contact=march.contact,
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
