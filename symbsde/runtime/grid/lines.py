"""Data along lines of a mesh, projected where they have kinks, and a fine first look at them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.runtime.grid.mesh import HALO, Mesh
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.grid.tangents import Tangent
from symbsde.runtime.machine import Kernel
from symbsde.runtime.model import Array

_PROJECT = Kernel("projection.project", "FFiIFFFFFI")
_FINE_NODES, _SCATTERED = 768, 1200
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class Lines:
    values: Array  # (line, node), without ghost nodes
    crossings: Array  # (line, switch)
    _roots: Array

    @property
    def roots(self) -> Array:
        """On the last line, as rows of (index, speed, switch)."""
        return self._roots[1 : 1 + 3 * int(self._roots[0])].reshape(-1, 3) + [HALO, 0.0, 0.0]


def datum_point(plan: Plan, t: float) -> list[float]:
    """A datum kernel's inputs; the kernels fill in y and the states."""
    problem = plan.problem
    exercised = not problem.model.has_dates or problem.T in problem.dates
    return [t, 0.0, float(exercised), *[0.0] * problem.d, *problem.values]


def along_lines(
    mesh: Mesh, datum: str, t: float, axis: int, through: Array,
    tangent: Tangent | None = None, held: Sequence[Array] = (),
) -> Lines:  # fmt: skip
    """The datum, or its tangent, on the lines along `axis` through the indices `through`.

    `held` is u and its tangent on those lines, for a datum that depends on y.
    """
    problem = mesh.plan.problem
    model, d, count = problem.model, mesh.d, mesh.shape[axis] - 2 * HALO
    switches, point = len(problem.facts["switches"][datum]), datum_point(mesh.plan, t)
    width = len(point)
    kernels = model.address(f"{datum}_point"), model.address(f"{datum}_tangent") if tangent else 0
    numbers = np.array([d, axis, count, width, switches, HALO, bool(held), *kernels], np.int64)
    work = np.zeros(18 + 3 * width + 3 * d + 4 * switches + 3 * count)
    work[16 : 16 + width] = point
    if tangent:
        work[16 + width : 16 + 2 * width + 3 * d] = tangent.inputs()
    values, roots = np.empty((len(through), count)), np.empty(1 + 6 * count)
    crossings = np.zeros((len(through), switches), np.int64)
    _PROJECT(
        values, through, len(through), numbers, mesh.axes, work, *(held or (None, None)), roots, crossings
    )
    return Lines(values, crossings, roots)


def switch_axes(plan: Plan, datum: str) -> list[set[int]]:
    """The grid axes along which each switch varies."""
    shear = plan.frame.shear.tolist()
    return [
        {j for i in axes for j in range(i + 1) if shear[i][j]}
        for axes in plan.problem.facts["switches"][datum]
    ]


@functools.cache
def _scatter(d: int) -> Array:
    """Evenly spread points with tails like a normal's, by irrational rotations."""
    uniform = (np.arange(1, _SCATTERED + 1)[:, None] * np.sqrt([2.0, 3.0, 5.0, 7.0][:d])) % 1
    points: Array = 0.55 * np.log(uniform / (1 - uniform))
    return points


class Survey:
    """The data on fine lines through the centre of the law: where kinks lie, and what a mesh may miss."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._rough = bool(plan.problem.facts["switches"]["terminal"])
        self._centre = plan.centre[-1]
        self._look(_FINE_NODES)
        self.anchor = plan.start.tolist()
        axes = switch_axes(plan, "terminal")
        for axis, line in enumerate(self._lines):
            first, step = self._fine.first[axis], self._fine.spacing[axis]
            kinks = [
                first + index * step
                for index, _, switch in line.roots.tolist()
                if axes[int(switch)] == {axis}
            ]
            if kinks:  # a node on the kink at every resolution makes the error regular
                self.anchor[axis] = min(kinks, key=lambda kink: abs(kink - self._centre[axis]))
        self.anchor = [plan.anchors.get(axis, anchor) for axis, anchor in enumerate(self.anchor)]

    def _look(self, nodes: int) -> None:
        # An odd spacing, so that no mesh shares these nodes.
        spacing = [(high - low) / (nodes + _GOLDEN) for low, high in self._plan.limits.tolist()]
        self._fine = Mesh(self._plan, spacing, self._centre.tolist())
        self._lines = [self._projected(self._fine, axis) for axis in range(self._fine.d) if self._rough]
        self._fine_means: list[list[float]] = []

    def _states(self, mesh: Mesh, axis: int, t: float) -> Array:
        s = np.repeat(self._centre[:, None], mesh.shape[axis] - 2 * HALO, axis=1)
        s[axis] = mesh.axis(axis)[HALO:-HALO]
        return np.array(self._plan.frame.states(t, s))

    def _projected(self, mesh: Mesh, axis: int) -> Lines:
        return along_lines(mesh, "terminal", self._plan.problem.T, axis, mesh.index(self._centre)[None])

    def _terminal(self, mesh: Mesh, axis: int) -> Array:
        problem = self._plan.problem
        if not self._rough:
            return problem.evaluate(
                "terminal", (), np.float64(problem.T), self._states(mesh, axis, problem.T)
            )
        values: Array = (self._lines[axis] if mesh is self._fine else self._projected(mesh, axis)).values[0]
        return values

    def _source(self, t: Any, x: Array) -> Array:
        problem = self._plan.problem
        return problem.T * problem.evaluate("driver", (), t, x, self._plan.reach.y[0], np.zeros(problem.m))

    def _means(self, mesh: Mesh, axis: int) -> list[float]:
        """Against a smooth weight, for which the trapezoidal rule is exact once the data are resolved."""
        plan, s = self._plan, mesh.axis(axis)[HALO:-HALO]
        (low, high), centre = plan.limits[axis].tolist(), float(self._centre[axis])
        deviation = min(float(plan.deviation[axis]), high - low)
        weight = np.exp(np.square(s - centre) * (-0.5 / deviation**2))
        for end in (low, high):
            if abs(end - centre) < 7 * deviation:
                taper = np.tanh(np.square(s - end) * min(deviation, (high - low) / 5) ** -2)
                weight *= np.square(np.square(taper))
        data = [self._terminal(mesh, axis)]
        # A source's kinks would show here as if unresolved; refinement sees those well enough.
        if plan.problem.facts["driver_uses_x"] and not plan.anchors:
            data.append(
                self._source(np.float64(plan.problem.T / 2), self._states(mesh, axis, plan.problem.T / 2))
            )
        total = float(weight.sum())
        return [float(values @ weight) / total for values in data]

    def _mean_in_time(self, steps: int) -> float:
        problem = self._plan.problem
        fractions = (np.arange(steps) + 0.5) / steps
        weight = np.sin(np.pi * fractions) ** 8
        x = np.repeat(problem.x0[:, None], steps, axis=1)
        return float(self._source(fractions * problem.T, x) @ weight / weight.sum())

    def _off_the_lines(self, mesh: Mesh) -> float:
        """Scattered points at which the terminal value is far outside what the nodes around them suggest."""
        plan, T = self._plan, np.float64(self._plan.problem.T)
        s = np.clip(self._centre + _scatter(mesh.d) * plan.deviation, *plan.limits.T)
        below = np.floor(mesh.index(s)) * mesh.spacing + mesh.first
        x = np.array(plan.frame.states(T, np.array([s, below, *(below + np.diag(mesh.spacing)[:, None])]).T))
        between, corner, *neighbours = plan.problem.evaluate("terminal", (), T, x).T
        excess = np.abs(between - corner) - 2 * sum(np.abs(other - corner).max() for other in neighbours)
        return 4 * float(np.maximum(excess, 0.0).mean())

    def unresolved(self, mesh: Mesh, steps: int) -> float:
        """The weight of features in the data that slip between this run's nodes or steps."""
        problem = self._plan.problem
        if max(mesh.shape) > 0.4 * max(self._fine.shape):
            self._look(6 * max(mesh.shape))
        self._fine_means = self._fine_means or [self._means(self._fine, axis) for axis in range(mesh.d)]
        gaps = [
            abs(coarse - fine)
            for axis in range(mesh.d)
            for coarse, fine in zip(self._means(mesh, axis), self._fine_means[axis], strict=True)
        ]
        if mesh.d > 1 and not self._rough:  # projection catches a narrow strip that no node samples
            gaps.append(self._off_the_lines(mesh))
        if not problem.facts["autonomous"] and len(problem.stops) == 2 and steps < 2048:
            gaps.append(abs(self._mean_in_time(steps) - self._mean_in_time(4099)))
        return sum(gap for gap in gaps if math.isfinite(gap))
