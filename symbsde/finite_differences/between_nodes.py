"""What the model does between the nodes of one axis, on one line along it."""

import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.finite_differences.offsets import Offsets
from symbsde.interface.functions import Array
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.hidden_features import TIMES, search, unhinted
from symbsde.solve.problem import Problem

_EVENTS = 2  # dates of each kind
_SAFETY = 2.0  # on a measurement of the size of an error


class _Parts(NamedTuple):
    """Functions of the place, by how they enter u."""

    data: list[Any]
    sources: list[Any]
    coefficients: list[Any]
    obstacles: list[Any]


class Suspects:
    """Those of the model's functions that may hide a narrow feature. It is false if there are none."""

    def __init__(self, problem: Problem, follows_kinks: bool) -> None:
        """A plain equation can hide one only between two kinks that are not nodes."""
        self.problem, structure, T = problem, problem.structure, np.float64(problem.T)
        self._times = [T * share for share in (TIMES if structure.uses_time else TIMES[:1])]
        if problem.knots:
            self._times += [np.float64(t) for t, _ in problem.knots.sharpest_times(list(self._times))]
        events, jumps = problem.feature(Events), problem.feature(Jumps)
        self._data = [(date, effect.value) for date, effect in (events.some(_EVENTS) if events else ())]
        if not (structure.spikeless_terminal or problem.stationary):
            self._data.append((T, problem.functions.terminal))
        self._in_equation = not (structure.plain_equation and follows_kinks)
        self._coefficients = [problem.functions.drift, problem.functions.diffusion]
        self._coefficients += [kind.code.rate for kind in (jumps.kinds if jumps else ())]
        self._obstacles = [] if structure.plain_obstacles else problem.obstacles

    def __bool__(self) -> bool:
        return bool(self._data or self._in_equation or self._obstacles)

    def at(self, x: list[Any]) -> _Parts:
        """For an ordinary y and its derivatives."""
        model, driver = self.problem.model, self.problem.functions.driver
        y, z = (1.0 + np.arange(model.n)).reshape(model.shape)[()], np.ones(model.controls)
        times = self._times * self._in_equation
        return _Parts(
            [g for t, function in self._data for g in function.entries(t, x, y).values()],
            [f for t in times for own in (z, -z) for f in driver.entries(t, x, y, own).values()],
            [b for t in times for part in self._coefficients for b in part.entries(t, x, y, z).values()],
            [g for t in self._times for part in self._obstacles for g in part.entries(t, x, y).values()],
        )


class BetweenNodes:
    """`positions` are where the suspects were sampled, as offsets over the scale, like `edges`."""

    def __init__(
        self, suspects: Suspects, i: int, axis: Offsets, scale: float, edges: Array, through: Array
    ) -> None:
        self._suspects, self._i, self._axis, self._scale, self._through = suspects, i, axis, scale, through
        self._ends = np.cumsum([len(part) for part in self._parts(np.zeros(1))])
        self.positions, self._values, _ = search(self._everything, edges)

    def _parts(self, s: Any) -> _Parts:
        x: list[Any] = list(self._through)
        x[self._i] = self._axis.state(s * self._scale)
        return self._suspects.at(x)

    def _everything(self, s: Any) -> list[Any]:
        return [value for part in self._parts(s) for value in part] or [0.0]

    def weight_missed(
        self, nodes: Array, index: Array, chance: Array, spread: float, memory: float, size: Any
    ) -> Any:
        """What features that the nodes give no hint of may add to u.

        By sample, `index` is its place among the `nodes`, and `chance` that of X's getting there. X spreads
        over at least `spread`, and a source acts for the time `memory`. A relative change of a coefficient
        changes u by that share of its `size`.
        """
        at_nodes = np.array([value + np.zeros(len(nodes)) for value in self._everything(nodes)])
        excess = unhinted(self._values, index, at_nodes)
        excess = np.where((excess > 0) & (excess < math.inf), excess, 0.0)
        data, sources, coefficients, obstacles, _ = np.split(excess, self._ends)
        usual = np.nan_to_num(np.abs(self._values[self._ends[1] : self._ends[2]]))
        relative = coefficients / (np.median(usual, axis=1, keepdims=True) + 1e-300)
        share = chance * np.gradient(self.positions) / spread
        total = (data.sum(axis=0) + memory * sources.sum(axis=0)) @ share
        total = total + (obstacles * chance).max(initial=0.0) + size * (relative.sum(axis=0) @ share)
        return np.where(np.isnan(total), math.inf, _SAFETY * total)
