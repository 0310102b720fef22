"""A system's obstacles, which may depend on its other components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.solve.features.obstacles import ExerciseDates, Obstacles
from symbsde.solve.values import Values

_MOST_ROUNDS = 5000  # a round of switches that keeps 99% of the value settles in them
_FADING = 0.995  # changes that fall by less, twice round the components, go on for ever
_SETTLED = 1e-13  # relative
_NUDGE = 1e-6  # of a state, for a central difference


class Interconnected(Obstacles):
    """Values of y are (component, point...)."""

    def _levels(self, t: Any, x: Array, y: Array) -> list[tuple[int, Array]]:
        found = []
        for side, obstacle in self._sides:
            level, given = obstacle.value(t, x, y), "obstacle" if side > 0 else "upper_obstacle"
            level[[entry is None for entry in self._model.declaration[given]]] = -side * np.inf
            found.append((side, level))
        return found

    def held(self, t: Any, x: Array, y: Array) -> Array:
        """Each round passes an obstacle one link along a chain. From y, that finds the least change."""
        held, lines = y, self._model.code.lines
        is_chained = lines.chained if lines else True
        changes = []
        for _ in range(_MOST_ROUNDS):
            before, held, levels = held, y, self._levels(t, x, held)
            for side, level in levels:
                held = np.maximum(held, level) if side > 0 else np.minimum(held, level)
            if not is_chained and len(levels) == 1:
                return held
            slack = _SETTLED * np.abs(held).max(axis=0)
            wrong = (np.abs(held - before) > slack) & is_chained
            if not wrong.any():
                wrong = levels[0][1] > levels[1][1] + slack if len(levels) == 2 else wrong
                break
            changes.append(np.abs(held - before).max())
            if len(changes) > 4 * len(y) and max(changes[-len(y) :]) >= _FADING * max(
                changes[-3 * len(y) : -2 * len(y)]
            ):
                break
        if wrong.any():
            k, *point = np.argwhere(wrong)[0]
            place = self._model.describe(x[:, *point], float(np.broadcast_to(t, x.shape[1:])[*point]))
            raise ModelError(
                f"the obstacles contradict each other at {place}: no {self._model.components[k]!r} meets "
                "them "
                "all. Keep each obstacle below its upper_obstacle, and let a round of switches cost something"
            )
        return held

    def check(self, x: Array) -> None:
        """`held` does, whenever it is asked."""

    def in_time(self, t: Any, x: Any) -> list[Any]:
        y = np.ones(self._model.n)
        return [value for source in self.prescribed for value in source.value.entries(t, x, y).values()]

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        return self.held(T, x, terminal) if self.hold_at(T) else terminal

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        free = values.value.copy()
        values.value[...] = np.where(self.hold_at(t), self.held(t, x, free), free)
        binds = values.value != free
        for i in range(len(x) if values.gradient.size and binds.any() else 0):
            step = _NUDGE * np.where(x[i], np.abs(x[i]), 1.0)
            moved = np.outer(np.arange(len(x)) == i, step)
            below, above = (
                self.held(t, x + k * moved, free + k * step * values.gradient[:, i]) for k in (-1, 1)
            )
            values.gradient[:, i] = np.where(binds, (above - below) / (2 * step), values.gradient[:, i])


class InterconnectedOnDates(Interconnected, ExerciseDates):
    pass
