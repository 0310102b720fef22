"""The weight of what the model does between a level's nodes.

It is sought along the axes through the start, and through the place where each kind of jump usually lands.
"""

import functools

import numpy as np

from symbsde.finite_differences.between_nodes import BetweenNodes, Suspects
from symbsde.interface.functions import Array
from symbsde.methods.lines.plan import LIKELY_JUMP, Plan
from symbsde.solve.hidden_features import FIRST_CELLS, cubic_through

_LEAST_SPREAD = 1e-3  # of a scale, for a state without noise: any wider feature then counts in full


class NarrowFeatures:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @functools.cached_property
    def _looks(self) -> list[tuple[int, BetweenNodes]]:
        plan, problem, found = self._plan, self._plan.problem, []
        suspects = Suspects(problem, all(layout.follows_kinks for layout in plan.layouts))
        for i, layout in enumerate(plan.layouts if suspects else ()):
            ends = problem.confine(np.outer(np.ones(problem.d), layout.ends))[i]
            low, high = np.arcsinh(layout.coordinate.offset(ends) / plan.scales[i])
            edges = np.sinh(np.linspace(low, high, FIRST_CELLS + 1))
            points = [problem.x0, *(one.usual for one in plan.landings)]
            for through in {tuple(np.delete(x, i).tolist()): x for x in points}.values():
                found.append(
                    (i, BetweenNodes(suspects, i, layout.coordinate, plan.scales[i], edges, through))
                )
        return found

    def weight_missed(self, axes: list[Array], size: Array) -> Array:
        """By component, as is u's `size`."""
        plan, total = self._plan, 0.0 * size
        for i, look in self._looks:
            scale, positions = plan.scales[i], look.positions
            nodes = plan.coordinates[i].offset(axes[i]) / scale
            reach = plan.likely[i] if plan.landings or plan.region is not None else plan.law.path[i]
            distance = (positions - positions.clip(*reach / scale)) / max(plan.law.spread[i] / scale, 1.0)
            chance = np.maximum(np.exp(-0.5 * distance**2), LIKELY_JUMP * bool(plan.landings))
            spread = min(max(plan.law.narrowest[i] / scale, _LEAST_SPREAD), 1.0)
            total += look.weight_missed(nodes, _index(nodes, positions), chance, spread, plan.problem.T, size)
        return total


def _index(nodes: Array, positions: Array) -> Array:
    """At which the cubic through four nodes is at each position: from the straight line, by a Newton step."""
    index = np.interp(positions, nodes, np.arange(len(nodes)))
    cell = np.floor(index).astype(int).clip(0, len(nodes) - 2)
    cubic = cubic_through(nodes[None], index)[0]
    return np.asarray(index + np.nan_to_num((positions - cubic) / np.diff(nodes)[cell]))
