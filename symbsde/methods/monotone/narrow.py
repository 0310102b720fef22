"""The weight of what the model does between a level's nodes, along the axes through the start."""

import functools
from typing import Any

import numpy as np

from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.plan import Plan
from symbsde.solve.hidden_features import Samples, search, unhinted

_CELLS = 389  # at first: a prime, so that no level shares their edges
_TIMES = (0.13, 0.5, 0.87)  # fractions of T
_SAFETY = 2.0  # on a measurement of the size of an error


class NarrowFeatures:
    def __init__(self, plan: Plan, memory: float) -> None:
        """`memory` is how long a source acts."""
        self._plan = plan
        self._problem = plan.problem
        self._memory = memory
        structure = plan.problem.structure
        self._in_equation = not structure.plain_equation or not plan.follows_kinks[1]
        self._in_terminal = not (structure.spikeless_terminal or plan.problem.stationary)
        self._obstacles = [] if structure.plain_obstacles else plan.problem.obstacles

    def _parts(self, i: int, s: Any) -> list[list[Any]]:
        """Values of u, sources, coefficients and obstacles, for an ordinary y and its derivatives."""
        problem, grading, T = self._problem, self._plan.gradings[i], np.float64(self._problem.T)
        functions, one, ones = problem.functions, np.float64(1.0), np.ones(problem.model.controls)
        offset = s * grading.scale
        along = (
            grading.start + offset
            if grading.low is None
            else grading.low + (grading.start - grading.low) * np.exp(offset)
        )
        x = [along if axis == i else start for axis, start in enumerate(problem.x0)]
        times = [T * share for share in (_TIMES if problem.structure.uses_time else _TIMES[:1])]
        times += (
            [np.float64(t) for t, _ in problem.knots.sharpest_times(list(times))] if problem.knots else []
        )
        in_equation = times * self._in_equation
        return [
            [*functions.terminal.entries(T, x).values()] if self._in_terminal else [],
            [
                f
                for t in in_equation
                for z in (ones, -ones)
                for f in functions.driver.entries(t, x, one, z).values()
            ],
            [
                c
                for t in in_equation
                for part in (functions.drift, functions.diffusion)
                for c in part.entries(t, x, one, ones).values()
            ],
            [g for t in times for obstacle in self._obstacles for g in obstacle.entries(t, x).values()],
        ]

    def _everything(self, i: int, s: Any) -> list[Any]:
        return sum(self._parts(i, s), []) or [0.0]

    @functools.cached_property
    def _samples(self) -> list[Samples]:
        """In offsets over the scale."""
        found = []
        for i, layout in enumerate(
            self._plan.layouts if self._in_equation or self._in_terminal or self._obstacles else ()
        ):
            grading = layout.grading
            low, high = grading.s(np.array([layout.marks[0].x, layout.marks[-1].x]))
            edges = grading.offset(grading.x(np.linspace(low, high, _CELLS + 1))) / grading.scale
            found.append(search(functools.partial(self._everything, i), edges))
        return found

    def weight_missed(self, mesh: Mesh, size: float) -> float:
        """`size` is u's: a relative change of a coefficient changes it by that share."""
        plan, total = self._plan, 0.0
        for i, (positions, values, _) in enumerate(self._samples):
            grading, spread = plan.gradings[i], plan.spread[i] / plan.gradings[i].scale
            nodes = grading.offset(mesh.axes[i]) / grading.scale
            s = grading.s(grading.at_offset(positions * grading.scale))
            index = np.interp(s, grading.s(mesh.axes[i][mesh.marks[i]]), mesh.marks[i])
            at_nodes = np.array([value + np.zeros(len(nodes)) for value in self._everything(i, nodes)])
            excess = unhinted(values, index, at_nodes)
            excess = np.where((excess > 0) & (excess < np.inf), excess, 0.0)
            distance = np.abs(positions - positions.clip(*plan.law.path[i] / grading.scale)) / spread
            chance = np.exp(-distance if self._problem.stationary else -0.5 * distance**2)
            share = chance * np.gradient(positions) / min(spread, 1.0)
            ends = np.cumsum([len(part) for part in self._parts(i, np.zeros(1))])
            data, sources, coefficients, obstacles, _ = np.split(excess, ends)
            typical = np.median(np.abs(values[ends[1] : ends[2]]), axis=1, keepdims=True) + 1e-300
            total += float(
                (
                    (
                        data.sum(axis=0)
                        + self._memory * sources.sum(axis=0)
                        + size * (coefficients / typical).sum(axis=0)
                    )
                    * share
                ).sum()
                + (obstacles * chance).max(initial=0.0)
            )
        return _SAFETY * total
