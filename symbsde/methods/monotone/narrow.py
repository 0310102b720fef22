"""The weight of what the model does between a level's nodes, along the axes through the start."""

import functools

import numpy as np

from symbsde.finite_differences.between_nodes import BetweenNodes, Suspects
from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.plan import Plan
from symbsde.solve.hidden_features import FIRST_CELLS


class NarrowFeatures:
    def __init__(self, plan: Plan, memory: float) -> None:
        """`memory` is how long a source acts."""
        self._plan, self._memory = plan, memory

    @functools.cached_property
    def _looks(self) -> list[BetweenNodes]:
        suspects, found = Suspects(self._plan.problem, self._plan.follows_kinks[1]), []
        for i, layout in enumerate(self._plan.layouts if suspects else ()):
            grading = layout.grading
            low, high = grading.s(np.array([layout.anchors[0].x, layout.anchors[-1].x]))
            edges = grading.offset(grading.x(np.linspace(low, high, FIRST_CELLS + 1))) / grading.scale
            found.append(BetweenNodes(suspects, i, grading, grading.scale, edges, self._plan.problem.x0))
        return found

    def weight_missed(self, mesh: Mesh, size: float) -> float:
        """`size` is u's."""
        plan, total = self._plan, 0.0
        for i, look in enumerate(self._looks):
            grading, positions = plan.gradings[i], look.positions
            nodes, spread = grading.offset(mesh.axes[i]) / grading.scale, plan.spread[i] / grading.scale
            s = grading.s(grading.state(positions * grading.scale))
            index = np.interp(s, grading.s(mesh.axes[i][mesh.anchors[i]]), mesh.anchors[i])
            distance = np.abs(positions - positions.clip(*plan.law.path[i] / grading.scale)) / spread
            chance = np.exp(-distance if plan.problem.stationary else -0.5 * distance**2)
            total += float(look.weight_missed(nodes, index, chance, min(spread, 1.0), self._memory, size))
        return total
