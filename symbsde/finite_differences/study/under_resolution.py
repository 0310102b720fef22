"""A much finer look at the data than any level takes: where their kinks lie, and what a level steps over.

Against a smooth weight the trapezoidal rule converges faster than any power once the data are resolved.
So a gap between a level's weighted mean and a fine mesh's is the weight of a feature that the level misses.
"""

import functools
import math
from typing import Any

import numpy as np

from symbsde.finite_differences.level.lines import Given
from symbsde.finite_differences.level.mesh import Mesh
from symbsde.finite_differences.planning.plan import Plan
from symbsde.interface.functions import Array

_FINE_CELLS = 768
_GOLDEN = 0.6180339887  # of a cell more, so that no level shares the fine nodes
# Once a level has this share of the fine nodes, a look this many times finer than it is taken.
_TOO_CLOSE, _FINER = 0.4, 6
_FINE_STEPS = 4099  # a prime, and twice the most steps that are checked
_TAPERED_WITHIN = 7  # deviations: at an end that is further, the weight is already below rounding
_SCATTERED = 1200  # points off the lines through the centre
_LOGISTIC_SCALE = 0.55  # sqrt(3) / pi, for a variance of one
_SCATTER_SAFETY = 4  # so few points find only part of a narrow feature (empirical)


@functools.cache
def _scatter(d: int) -> Array:
    """Evenly spread points with tails like a normal's, by irrational rotations."""
    uniform = (np.arange(1, _SCATTERED + 1)[:, None] * np.sqrt([2.0, 3.0, 5.0, 7.0][:d])) % 1
    points: Array = _LOGISTIC_SCALE * np.log(uniform / (1 - uniform))
    return points


class FineLook:
    """Along the axes through the centre of the law at T."""

    def __init__(self, terminal: Given, plan: Plan) -> None:
        self._terminal, self._problem, self._plan, self._centre = (
            terminal,
            terminal.problem,
            plan,
            plan.centre[-1],
        )
        self._kinked = bool(terminal.switch_axes)
        self._fine_means: list[list[float]]
        self._look(_FINE_CELLS)

    def nearest_kinks(self) -> dict[int, float]:
        """By axis: the s of the terminal value's most central kink that is square to it."""
        axes, nearest = self._terminal.switch_axes, {}
        for axis, line in enumerate(self._lines):
            first, step = float(self._fine.axis(axis)[0]), self._fine.spacing[axis]
            roots = zip(line.roots["position"].tolist(), line.roots["switch"].tolist(), strict=True)
            if kinks := [first + position * step for position, switch in roots if axes[switch] == {axis}]:
                nearest[axis] = min(kinks, key=lambda kink: abs(kink - self._centre[axis]))
        return nearest

    def unresolved(self, mesh: Mesh, steps: int) -> float:
        """The weight of features in the data that slip between a level's nodes or steps."""
        problem = self._problem
        if max(mesh.shape) > _TOO_CLOSE * max(self._fine.shape):
            self._look(_FINER * max(mesh.shape))
        self._fine_means = self._fine_means or [self._means(self._fine, axis) for axis in range(mesh.d)]
        gaps = [
            abs(coarse - fine)
            for axis in range(mesh.d)
            for coarse, fine in zip(self._means(mesh, axis), self._fine_means[axis], strict=True)
        ]
        if mesh.d > 1 and not self._kinked:  # smoothing catches a narrow strip that no node samples
            gaps.append(self._off_the_lines(mesh))
        if not problem.structure.autonomous and len(problem.schedule.stops) == 2 and steps < _FINE_STEPS // 2:
            gaps.append(abs(self._mean_in_time(steps) - self._mean_in_time(_FINE_STEPS)))
        return sum(gap for gap in gaps if math.isfinite(gap))

    def _look(self, cells: int) -> None:
        spacing = [(high - low) / (cells + _GOLDEN) for low, high in self._plan.ends.tolist()]
        self._fine = Mesh(self._plan, spacing, self._centre.tolist())
        self._lines = [
            self._terminal.through_centre(self._fine, axis) for axis in range(self._fine.d) if self._kinked
        ]
        self._fine_means = []

    def _states(self, axis: int, along: Array, t: float) -> Array:
        s = np.repeat(self._centre[:, None], len(along), axis=1)
        s[axis] = along
        return np.array(self._plan.map.states(t, s))

    def _source(self, t: Any, x: Array) -> Array:
        problem = self._problem
        return problem.T * problem.functions.driver(t, x, self._plan.radius.y[0], np.zeros(problem.m))

    def _means(self, mesh: Mesh, axis: int) -> list[float]:
        problem, plan, s = self._problem, self._plan, mesh.axis(axis)
        (low, high), centre = plan.ends[axis].tolist(), float(self._centre[axis])
        deviation = min(float(plan.deviation[axis]), high - low)
        weight = np.exp(np.square(s - centre) * (-0.5 / deviation**2))
        for end in (low, high):
            if abs(end - centre) < _TAPERED_WITHIN * deviation:  # it vanishes there to eighth order
                taper = np.tanh(np.square(s - end) * min(deviation, (high - low) / 5) ** -2)
                weight *= np.square(np.square(taper))
        T = np.float64(problem.T)
        if self._kinked:
            data = [
                (
                    self._lines[axis] if mesh is self._fine else self._terminal.through_centre(mesh, axis)
                ).values[0]
            ]
        else:
            data = [problem.functions.terminal(T, self._states(axis, s, T))]
        # A source's kinks would show here as if unresolved; refinement sees those well enough.
        if problem.structure.driver_uses_x and not plan.alignment.through:
            data.append(self._source(T / 2, self._states(axis, s, T / 2)))
        total = float(weight.sum())
        return [float(values @ weight) / total for values in data]

    def _mean_in_time(self, steps: int) -> float:
        fractions = (np.arange(steps) + 0.5) / steps
        weight = np.sin(np.pi * fractions) ** 8
        x = np.repeat(self._problem.x0[:, None], steps, axis=1)
        return float(self._source(fractions * self._problem.T, x) @ weight / weight.sum())

    def _off_the_lines(self, mesh: Mesh) -> float:
        """Scattered points at which the terminal value is far outside what the nodes around them suggest."""
        plan, T = self._plan, np.float64(self._problem.T)
        s = np.clip(self._centre + _scatter(mesh.d) * plan.deviation, *plan.ends.T)
        below = np.floor(mesh.index(s)) * mesh.spacing + mesh.first
        x = np.array(plan.map.states(T, np.array([s, below, *(below + np.diag(mesh.spacing)[:, None])]).T))
        between, corner, *neighbours = self._problem.functions.terminal(T, x).T
        excess = np.abs(between - corner) - 2 * sum(np.abs(other - corner).max() for other in neighbours)
        return _SCATTER_SAFETY * float(np.maximum(excess, 0.0).mean())
