"""A log-normal state that an event may send to 0. No node lies there, so the lowest one stands in for it."""

import functools

import numpy as np

from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.plan.atoms import Atoms
from symbsde.grid.plan.steps import refuse_a_jump
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape

_PLACES = 41  # points along an axis, at which an event's map is tested for reaching 0


class FallsToZero:
    """`axes` are the logarithmic ones on which an event reads u at 0."""

    def __init__(self, plan: FusedPlan, atoms: Atoms) -> None:
        self._plan, self._problem, self._atoms = plan, plan.dynamics.problem, atoms

    @functools.cached_property
    def axes(self) -> list[int]:
        mapped = set().union(*self._problem.structure.mapped_states)
        return list(filter(self._reaches_zero, mapped.intersection(self._plan.map.coordinates.logarithmic)))

    def check(self) -> None:
        """Refuse a model that jumps between 0 and the lowest node."""
        problem = self._problem
        if any(part.shape is Shape.JUMP for part in problem.structure.singularities):
            for i in self.axes:
                for part in self._atoms.parts:
                    x, gap = self._zero_and_gap(i, part.t)
                    if not problem.stops(x, part.t).any():
                        refuse_a_jump(problem, part, x, i, gap)

    def change_below_the_nodes(self) -> float:
        """Return the terminal value's change from the lowest node to 0, summed over the axes."""
        terminal, T, total = self._problem.functions.terminal, np.float64(self._problem.T), 0.0
        for i in self.axes:
            x, gap = self._zero_and_gap(i, T)
            lowest = x + np.outer(np.arange(len(x)) == i, gap)
            total += np.nansum(np.abs(terminal(T, lowest) - terminal(T, x)))
        return total

    def _zero_and_gap(self, i: int, t: np.float64) -> tuple[Array, Array]:
        """Return a point at 0 on axis i, and the distance from there to the lowest node."""
        x = self._plan.along(i, t, self._plan.ends[i, :1])
        gap, x[i] = x[i] - self._problem.low[i], self._problem.low[i]
        return x, gap

    def _reaches_zero(self, i: int) -> bool:
        """Return whether an event sends state i to its lower edge, from somewhere in the domain."""
        places, low = np.linspace(self._plan.ends[i, 0], self._plan.ends[i, 1], _PLACES), self._problem.low[i]
        return any(
            (effect.states(t, self._plan.along(i, t, places))[i] <= low).any()
            for t, effect in self._atoms.dated
        )
