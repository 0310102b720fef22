"""Kinks and jumps of F in x that have no node of their own: see grid/error/sampled_kinks.py.

Those are a linear table's, and any that are too many, too close together, or not square to an axis. A kink in
y or z has none either. It moves with the solution, but may move too slowly to average over its place.
"""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.contact import inherited
from symbsde.grid.assembled.terms import Terms, form_of
from symbsde.grid.error.sampled_kinks import (
    INSTANT,
    WIDTH,
    Differences,
    cells_slid,
    error_of_sampling,
    error_of_slow_kinks,
    of_a_change,
    table_arguments,
)
from symbsde.grid.plan.occupation import Occupation, mildest_rate
from symbsde.interface.form import GRADIENT, VALUE
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import Schedule

_SUM_OF_WEIGHTS = 16.0  # in magnitude, of a fourth difference on even nodes: 1 + 4 + 6 + 4 + 1


def sampled_kinks(plan: AssembledPlan, level: AssembledLevel) -> Array:
    found = _of_kinks_in_the_solution(plan, level)
    if shapes := _shapes_between_nodes(plan, level):
        differences = _differences(plan.problem, level.axes, level)
        found = np.maximum(found, _error(plan, level, differences, shapes))
    return found


def _of_kinks_in_the_solution(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """If T is infinite, kinks in y or z stand still, and the levels are not extrapolated."""
    problem, mesh = plan.problem, level.mesh
    has_kinks = any(switch.source is Source.NONLINEARITY for switch in mesh.form.switches)
    if problem.stationary or not has_kinks or min(map(len, level.axes)) <= WIDTH:
        return np.zeros(len(level.u))
    now, speeds = (
        mesh.terms.jets[:, : GRADIENT + problem.d],
        np.zeros((len(level.u), GRADIENT + problem.d, mesh.count)),
    )
    speeds[:, VALUE] = rate = np.where(mesh.is_unconstrained(), -mesh.terms.rate, 0.0)
    for i, axis in enumerate(mesh.axes):
        speeds[:, GRADIENT + i] = np.gradient(mesh.shaped(rate), axis.x, axis=1 + i).reshape(len(rate), -1)
    soon = now + INSTANT * problem.T * np.nan_to_num(speeds, posinf=0.0, neginf=0.0)
    before, after = (_differences(problem, level.axes, level, jets) for jets in (now, soon))
    errors = error_of_slow_kinks(before, after, _occupation(plan, level))
    return inherited(problem, errors, level.size + plan.options.atol + 1e-300)


def sampled_kinks_in_a_bump(
    plan: AssembledPlan,
    level: AssembledLevel,
    variation: Variation,
    step: float,
    lower: AssembledLevel,
    upper: AssembledLevel,
) -> Array:
    """Return the error in the difference of two levels, whose parameter is a `step` below and above.

    It may move the kinks past the nodes, or the nodes past the kinks, since those follow their anchors.
    """
    if not (shapes := _shapes_between_nodes(plan, level)):
        return np.zeros(len(level.u))
    problems = [plan.problem.moved(variation, side * step) for side in (-1, 1)]
    sides = list(zip(problems, (lower.axes, upper.axes), strict=True))
    below, above = (_differences(*side, level) for side in sides)
    slid = []
    for i, nodes in enumerate(level.axes):
        before, after = (_placing_functions(plan, problem, i, axes[i]) for problem, axes in sides)
        slid.append(cells_slid(before, after, len(nodes)))
    # A table's values move neither its knots nor the nodes.
    return _error(plan, level, of_a_change(below, above, slid), shapes if variation.bucket else {Shape.JUMP})


def _switches_between_nodes(plan: AssembledPlan) -> dict[int, Shape]:
    return {
        k: shape
        for k, (shape, source, axis) in enumerate(form_of(plan.problem).switches)
        if source is Source.COEFFICIENT and not (axis >= 0 and plan.layouts[axis].follows_kinks)
    }


def _placing_functions(plan: AssembledPlan, problem: Problem, axis: int, nodes: Array) -> list[Array]:
    """Return the functions on whose level sets the kinks lie, on the axis's line through the start."""
    x = [nodes if i == axis else start for i, start in enumerate(problem.x0)]
    switches = form_of(problem).switch_values.bound(problem.parameters).entries(np.float64(problem.T / 2), x)
    return [*(switches[k,] for k in _switches_between_nodes(plan)), *table_arguments(problem, x)]


def _shapes_between_nodes(plan: AssembledPlan, level: AssembledLevel) -> set[Shape]:
    if min(map(len, level.axes)) <= WIDTH:  # only a first level is so coarse, and it gives no estimate
        return set()
    knots, follows = plan.problem.knots, all(layout.follows_kinks for layout in plan.layouts)
    return set(_switches_between_nodes(plan).values()) | {
        part.shape
        for part in (knots.singularities if knots else ())
        if part.source is Source.COEFFICIENT and not (part.at_breakpoint and follows)
    }


def _crossed_axes(plan: AssembledPlan) -> set[int]:
    problem = plan.problem
    of_formulas = {form_of(problem).switches[k].axis for k in _switches_between_nodes(plan)}
    of_tables = {
        i for use in problem.structure.table_uses if use.source is Source.COEFFICIENT for i in use.states
    }
    return set(range(problem.d)) if -1 in of_formulas else of_formulas | of_tables


def _error(plan: AssembledPlan, level: AssembledLevel, differences: Differences, shapes: set[Shape]) -> Array:
    errors = error_of_sampling(differences, _occupation(plan, level), shapes, _crossed_axes(plan))
    return inherited(plan.problem, errors, level.size + plan.options.atol + 1e-300)


def _differences(
    problem: Problem, axes: list[Array], level: AssembledLevel, varying: Array | None = None
) -> Differences:
    """Return those of this problem's F on these nodes. See _Windows for `varying`."""
    made: dict[tuple[int, int | None], _Windows] = {}

    def along(axis: int, times: Array, lines: slice) -> Array:
        if (key := (axis, lines.start if problem.d > 1 else None)) not in made:
            made[key] = _Windows(problem, axes, level.mesh, axis, lines, varying)
        return made[key].at(times) if problem.structure.uses_time else made[key].at_any_time

    return along


class _Windows:
    """The five nodes of each fourth difference along one axis, on some lines of the others.

    Only x varies within a window. The jets and the jumps' means are those that the mesh has at time 0 on the
    middle node, since F's kinks in those move with the solution. But any `varying` rows of the jets, which
    are u and its gradient by (component, row, node), are taken on each node of the window.
    """

    def __init__(
        self, problem: Problem, axes: list[Array], mesh: Mesh, axis: int, lines: slice, varying: Array | None
    ) -> None:
        middles = [slice(2, -2) if i == axis else lines for i in range(problem.d)]
        x = np.array(
            np.meshgrid(*(own[part] for own, part in zip(axes, middles, strict=True)), indexing="ij")
        )
        chosen = np.ix_(
            *(np.arange(n)[live][part] for n, live, part in zip(mesh.shape, mesh.live, middles, strict=True))
        )
        nodes = np.ravel_multi_index(chosen, mesh.shape)
        jets, means, self._free = (own[..., nodes] for own in (mesh.terms.jets, mesh.terms.means, mesh.free))
        self._shape = (WIDTH + 1, *x.shape[1:])  # a place in the window comes first
        self._terms = terms = Terms(problem, math.prod(self._shape))
        for rows, held in ((terms.states, x), (terms.jets, jets), (terms.means, means)):
            rows[...] = np.tile(held.reshape(*rows.shape[:-1], x[0].size), WIDTH + 1)
        if varying is not None:
            around = np.add.outer((np.arange(WIDTH + 1) - WIDTH // 2) * mesh.strides[axis], nodes).ravel()
            terms.jets[:, : varying.shape[1]] = varying[..., around]
        windows = sliding_window_view(axes[axis], WIDTH + 1).T
        along_the_axis = (WIDTH + 1, *(-1 if i == axis else 1 for i in range(problem.d)))
        terms.states[axis] = np.broadcast_to(windows.reshape(along_the_axis), self._shape).ravel()
        self._weights = _weights(windows).reshape(along_the_axis)

    def at(self, times: Array) -> Array:
        """Return the differences, as (time, component, node...)."""
        found = []
        for t in times.tolist():
            self._terms.evaluate(t)
            found.append((self._terms.rate.reshape(-1, *self._shape) * self._weights).sum(axis=1))
        return np.asarray(np.array(found) * self._free)

    @functools.cached_property
    def at_any_time(self) -> Array:
        return self.at(np.zeros(1))


def _weights(windows: Array) -> Array:
    """Return those of the fourth divided difference, scaled to the size that they have on even nodes."""
    gaps = (windows[:, None] - windows) / (windows[-1] - windows[0]) + np.eye(WIDTH + 1)[..., None]
    weights = 1 / gaps.prod(axis=1)
    return np.asarray(_SUM_OF_WEIGHTS * weights / np.abs(weights).sum(axis=0))


def _occupation(plan: AssembledPlan, level: AssembledLevel) -> Occupation:
    """Return about how long X stays near each of the level's live nodes."""
    problem, law, offsets = plan.problem, plan.marginals, offsets_of(plan.coordinates, level.axes)
    if problem.stationary:  # its horizon already allows for the discount
        return Occupation(Schedule(law.knots[-1], [], []), law, offsets, 0.0)
    rates = np.nan_to_num(level.mesh.terms.by_value[:, level.mesh.likely])
    # What one component loses, another may gain, so a system is taken to have no discount.
    greatest = float(rates.max()) if problem.model.n == 1 else np.inf
    return Occupation(problem.schedule, law, offsets, mildest_rate(float(rates.min()), greatest))
