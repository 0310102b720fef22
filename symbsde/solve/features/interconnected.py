"""A system's obstacles, which may depend on its other components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.solve.features.obstacles import ExerciseDates, Obstacles
from symbsde.solve.values import Values

_MOST_ROUNDS = 3000  # for each component: a round of switches that keeps 99% of the value settles in them
_FADING = 0.995  # changes that fall by less, twice round the components, go on for ever
_SETTLED = 1e-13  # relative
_NUDGE = 1e-5  # of a state, for a central difference
_LEAST_SIZE = 0.1  # of a state's usual start: one that is nearer to 0 is nudged as if it were this large


class Interconnected(Obstacles):
    """Values of y are (component, point...)."""

    def levels(self, t: Any, x: Array, y: Array) -> list[tuple[int, Array]]:
        found = []
        for side, obstacle in self._sides:
            level, given = obstacle.value(t, x, y), "obstacle" if side > 0 else "upper_obstacle"
            level[[entry is None for entry in self._model.declaration[given]]] = -side * np.inf
            found.append((side, level))
        return found

    def held(self, t: Any, x: Array, y: Array) -> Array:
        """Each round passes an obstacle one link along a chain. From y, that finds the least change."""
        held, form = y, self._model.code.form
        is_chained = form.chained if form else True
        changes = []
        for _ in range(_MOST_ROUNDS * len(y)):
            before, held, levels = held, y, self.levels(t, x, held)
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
        if not (values.gradient.size and (binds := values.value != free).any()):
            return
        gradient, hessian = values.gradient.copy(), values.hessian.copy()
        usual = np.abs(self._model.code.setup(self._parameters).x0)[:, None]
        sizes = _NUDGE * np.maximum(np.abs(x), _LEAST_SIZE * np.where(usual, usual, 1.0))

        def moved(*axes: tuple[int, int]) -> Array:
            """Held, a nudge up or down each of some axes away."""
            step = np.zeros(x.shape)
            for i, sign in axes:
                step[i] += sign * sizes[i]
            bend = np.einsum("kijp,ip,jp->kp", hessian, step, step) / 2 if hessian.size else 0.0
            return self.held(t, x + step, free + (gradient * step).sum(axis=1) + bend)

        for i in range(len(x)):
            values.gradient[:, i][binds] = ((moved((i, 1)) - moved((i, -1))) / (2 * sizes[i]))[binds]
            for j in range(len(x) if hessian.size else 0):
                corners = sum(a * b * moved((i, a), (j, b)) for a in (1, -1) for b in (1, -1))
                values.hessian[:, i, j][binds] = (corners / (4 * sizes[i] * sizes[j]))[binds]


class InterconnectedOnDates(Interconnected, ExerciseDates):
    pass
