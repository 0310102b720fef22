"""Errors that the differences between levels need not show. Each is by component."""

import functools
import math
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import LIKELY_JUMP, Plan
from symbsde.methods.lines.survey import Survey
from symbsde.solve.features.events import Events
from symbsde.solve.hidden_features import Samples, search, unhinted

_CELLS = 389  # of the search, at first: a prime, so that no level shares their edges
_TIMES = (0.13, 0.5, 0.87)  # fractions of T
_SAFETY = 2.0  # on a measurement of the size of an error
_STEP_OVER_RESIDUAL = 3.0  # a parabola misses a step by about a third of it


def around_the_start(mesh: Mesh, survey: Survey, nodes: int) -> tuple[slice, ...]:
    return tuple(
        slice(max(k - nodes, axis.live.start), min(k + nodes + 1, axis.live.stop))
        for k, axis in zip(survey.nearest, mesh.axes, strict=True)
    )


def _spread(chosen: Array) -> Array:
    """With their neighbours along each axis after the first."""
    found = chosen.copy()
    for i in range(1, chosen.ndim):
        found.swapaxes(0, i)[1:] |= chosen.swapaxes(0, i)[:-1]
        found.swapaxes(0, i)[:-1] |= chosen.swapaxes(0, i)[1:]
    return found


def contact_error(mesh: Mesh, survey: Survey, multiplier: Array, size: Array) -> tuple[Array, Array]:
    """And whether the start is read from both sides of a free boundary.

    Contact falls on a node, where u'' jumps by J = multiplier / diffusion. That costs at most J h^2 / 8. The
    first resting node has only a part of the multiplier, so the second is read too.
    """
    n, rests = len(multiplier), mesh.shaped(multiplier != 0)
    if not rests.any():
        return np.zeros(n), np.zeros(n, bool)
    beside = rests & _spread(_spread(~rests & mesh.shaped(mesh.free > 0)))
    gaps = np.nan_to_num(np.abs(multiplier) / mesh.exchange_rates() / 4, posinf=0.0) * beside.reshape(n, -1)
    errors, size = (gaps * survey.likely).max(axis=1), size + mesh.least_size
    is_near = np.asarray(beside[:, *around_the_start(mesh, survey, 3)].reshape(n, -1).any(axis=1))
    pairs = np.array([*mesh.code.couplings, (0, 0, 0)]).T
    for _ in range(n - 1):  # a component inherits the relative error of those that drive it
        np.maximum.at(errors, pairs[0], errors[pairs[1]] * size[pairs[0]] / size[pairs[1]])
    return errors, is_near


def roughness(mesh: Mesh, survey: Survey) -> Array:
    """With little noise, a step of u may lie at the start, where every level has the mean of its sides.

    Upwind differences smear it over a number of cells that grows as the cube root of the resolution.
    """
    total = np.zeros(len(mesh.u))
    near = around_the_start(mesh, survey, math.ceil(2 * mesh.resolution ** (1 / 3)))
    for i in survey.unresolved:
        line = mesh.shaped(mesh.u)[:, *survey.nearest[:i], near[i], *survey.nearest[i + 1 :]]
        x = mesh.axes[i].x[near[i]]
        basis = np.linalg.qr(np.vander((x - x[0]) / (x[-1] - x[0]), 3))[0]
        total += _STEP_OVER_RESIDUAL * np.abs(line - line @ basis @ basis.T).max(axis=1)
    return total


class NarrowFeatures:
    """What the model does between a level's nodes, along the axes through the start."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._problem, structure = plan, plan.problem, plan.problem.structure
        self._in_equation = not structure.plain_equation or not all(
            layout.follows_kinks for layout in plan.layouts
        )
        self._is_plain = structure.spikeless_terminal and structure.plain_obstacles and not self._in_equation

    def _parts(self, i: int, s: Any) -> list[list[Any]]:
        """Values of u, sources, coefficients and obstacles, for an ordinary y and its derivatives."""
        problem, c, T = self._problem, self._plan.coordinates[i], np.float64(self._problem.T)
        functions, ones = problem.functions, np.ones(problem.model.controls)
        y = (1.0 + np.arange(problem.model.n)).reshape(problem.model.shape)[()]
        offset = s * self._plan.scales[i]
        along = c.start + offset if c.low is None else c.low + (c.start - c.low) * np.exp(offset)
        x = [along if axis == i else start for axis, start in enumerate(problem.x0)]
        times = [T * share for share in (_TIMES if problem.structure.uses_time else _TIMES[:1])]
        times += (
            [np.float64(t) for t, _ in problem.knots.sharpest_times(list(times))] if problem.knots else []
        )
        events, in_equation = problem.feature(Events), times * self._in_equation
        data = [
            (T, functions.terminal),
            *((date, effect.value) for date, effect in (events.some(2) if events else ())),
        ]
        coefficients = [
            functions.drift,
            functions.diffusion,
            *(one.kind.code.rate for one in self._plan.landings),
        ]
        return [
            [g for t, function in data for g in function.entries(t, x, y).values()],
            [f for t in in_equation for f in functions.driver.entries(t, x, y, ones).values()],
            [b for t in in_equation for part in coefficients for b in part.entries(t, x, y, ones).values()],
            [g for t in times for obstacle in problem.obstacles for g in obstacle.entries(t, x, y).values()],
        ]

    def _everything(self, i: int, s: Any) -> list[Any]:
        return sum(self._parts(i, s), []) or [0.0]

    @functools.cached_property
    def _samples(self) -> list[Samples]:
        """In offsets over the scale."""
        found = []
        for i, layout in enumerate(() if self._is_plain else self._plan.layouts):
            ends = self._problem.confine(
                np.outer(np.ones(self._problem.d), [layout.marks[0].x, layout.marks[-1].x])
            )[i]
            low, high = np.arcsinh(layout.coordinate.offset(ends) / self._plan.scales[i])
            found.append(
                search(functools.partial(self._everything, i), np.sinh(np.linspace(low, high, _CELLS + 1)))
            )
        return found

    def weight_missed(self, axes: list[Array], size: Array) -> Array:
        """`size` is u's: a relative change of a coefficient changes it by that share."""
        plan, total = self._plan, 0.0 * size
        for i, (positions, values, _) in enumerate(self._samples):
            nodes = plan.coordinates[i].offset(axes[i]) / plan.scales[i]
            spread = max(plan.law.spread[i] / plan.scales[i], 1.0)
            at_nodes = np.array([value + 0 * nodes for value in self._everything(i, nodes)])
            index = np.interp(positions, nodes, np.arange(len(nodes)))
            # The search is told where a sample lies among even nodes, so it is put where a cubic of those
            # does.
            index += np.nan_to_num(_misplacement(nodes, index, positions))
            excess = unhinted(values, index, at_nodes)
            excess = np.where((excess > 0) & (excess < np.inf), excess, 0.0)
            reach = plan.law.path[i] + (plan.likely[i] - plan.law.path[i]) * bool(
                plan.landings or plan.region is not None
            )
            chance = np.exp(-0.5 * ((positions - positions.clip(*reach / plan.scales[i])) / spread) ** 2)
            chance = np.maximum(chance, LIKELY_JUMP * bool(plan.landings))
            ends = np.cumsum([len(part) for part in self._parts(i, np.zeros(1))])
            data, sources, coefficients, obstacles, _ = np.split(excess, ends)
            typical = (
                np.median(np.nan_to_num(np.abs(values[ends[1] : ends[2]])), axis=1, keepdims=True) + 1e-300
            )
            share = chance * np.gradient(positions)
            total += (data.sum(axis=0) + self._problem.T * sources.sum(axis=0)) @ share + (
                obstacles * chance
            ).max(initial=0.0)
            total += size * (np.minimum(coefficients / typical, 1e6).sum(axis=0) @ share)
        return np.where(np.isnan(total), np.inf, _SAFETY * total)


def _misplacement(nodes: Array, index: Array, positions: Array) -> Array:
    """A step of Newton's method, towards the index at which the cubic through four nodes is there."""
    first = np.floor(index).astype(int).clip(1, len(nodes) - 3) - 1
    cubic, binomial, differences = 0 * positions, np.ones(len(index)), nodes
    for k in range(4):
        cubic, binomial = cubic + differences[first] * binomial, binomial * (index - first - k) / (k + 1)
        differences = np.diff(differences)
    found: Array = (positions - cubic) / np.diff(nodes)[np.floor(index).astype(int).clip(0, len(nodes) - 2)]
    return found
