"""Obstacles that Y stays between: at all times, or on exercise dates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array, Function, Parameters
from symbsde.interface.intervals import Interval
from symbsde.interface.model import Model
from symbsde.interface.structure import Source
from symbsde.solve.features.feature import Feature, prescribe
from symbsde.solve.needs import Need
from symbsde.solve.regularity import KINK_BETWEEN_NODES, SMOOTH, Regularity
from symbsde.solve.schedule import EXERCISE, JUST_AFTER, Event, is_among
from symbsde.solve.values import Values

_TOUCHING = 1e-12  # relative: two obstacles that meet may cross by rounding
# u itself has a kink there, which costs the stencils beside it all but the first order.
AT_A_CORNER = Regularity(hidden_order=1, safety=0.05, expected=(1,))


class Obstacles(Feature):
    need = Need.OBSTACLE
    bounds_y = True

    def __init__(self, model: Model, parameters: Parameters, T: float) -> None:
        self._model, self._parameters, self._T = model, parameters, T
        given = ((1, model.code.obstacle), (-1, model.code.upper_obstacle))
        # Each with its side: +1 if Y stays above it.
        self._sides = [(side, obstacle.bound(parameters)) for side, obstacle in given if obstacle]
        self.prescribed = [obstacle for _, obstacle in self._sides]

    def of_component(self, k: int) -> list[tuple[int, Function]]:
        """Return the obstacles that this component has, each with its side."""
        declared = {1: "obstacle", -1: "upper_obstacle"}
        return [
            (side, obstacle.value)
            for side, obstacle in self._sides
            if not self._model.components or self._model.declaration[declared[side]][k] is not None
        ]

    def hold_at(self, t: Any) -> Any:
        return True

    def _times_to_check(self) -> Sequence[float]:
        return 0.0, self._T / 2, self._T

    def regularity(self, on_breakpoints: bool, contact_placed: bool) -> Regularity:
        """The free boundary is a kink between nodes, unless it may be pinned to a corner that lies on one."""
        has_corner = any(s.source is Source.CONTACT for s in self._model.code.structure.singularities)
        if has_corner:
            return AT_A_CORNER if on_breakpoints else KINK_BETWEEN_NODES
        return SMOOTH if contact_placed else KINK_BETWEEN_NODES

    def check(self, x: Array) -> None:
        for t in self._times_to_check() if len(self._sides) == 2 else ():
            lower, upper = (obstacle.value(np.float64(t), x) for obstacle in self.prescribed)
            crossed = lower > upper + _TOUCHING * np.abs(upper)
            if crossed.any():
                raise ModelError(
                    f"obstacle is above upper_obstacle at {self._model.describe(x[:, crossed.argmax()], t)}, "
                    "so Y cannot lie between them; check the parameters"
                )

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        for side, obstacle in self._sides if self.hold_at(T) else ():
            level = obstacle.value.lazily(T, x)
            terminal = np.maximum(terminal, level) if side > 0 else np.minimum(terminal, level)
        return terminal

    def bounds(self, t: float, x: Array) -> tuple[Any, Any]:
        found = {side: obstacle.value(np.float64(t), x) for side, obstacle in self._sides}
        return found.get(1, -np.inf), found.get(-1, np.inf)

    def held(self, t: float, x: Array, y: Array) -> Array:
        """The nearest y that they allow."""
        low, high = self.bounds(t, x)
        found: Array = np.minimum(np.maximum(y, low), high)
        return found

    def levels(self, t: Any, x: Array, y: Array) -> list[tuple[int, Array]]:
        """Each with its side."""
        return [(side, obstacle.value(t, x)) for side, obstacle in self._sides]

    def holding(self, x: Array, y: float, error: float) -> Function | None:
        zero = np.float64(0.0)
        levels = [obstacle.value for obstacle in self.prescribed if self.hold_at(zero)]
        return next(
            (level for level in levels if abs(level(zero, x) - y) <= error + _TOUCHING * abs(y)), None
        )

    def least_size(self, t: Interval, x: Any) -> Any:
        bounds = [
            side * Interval.of(obstacle.value.entries(t, x).get((), 0.0)) for side, obstacle in self._sides
        ]
        return functools.reduce(np.fmax, [bound.high for bound in bounds])

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        for side, obstacle in self._sides:
            binds = side * (obstacle.value(t, x) - values.value) > 0
            prescribe(obstacle, binds & self.hold_at(t), t, x, values, parameters)

    def reaction(self, t: float, x: Array, y: Array, shortfall: Array, error: Any) -> Any:
        """An obstacle that Y rests on supplies whatever keeps it there, in its own direction only."""
        total = np.zeros(y.shape)
        for side, level in self.levels(np.float64(t), x, y) if self.hold_at(t) else ():
            total += (np.abs(y - level) <= error) * side * np.maximum(side * shortfall, 0.0)
        return total

    def lift(self, t: float, x: Array, y: Array) -> Any:
        before = t - JUST_AFTER * self._T
        return self.held(before, x, y) - y if self.hold_at(before) else 0.0

    def exercised(self, t: Array, x: Array, u: Callable[[Array], Array], error: Any) -> Array:
        """Whether stopping is better than going on. `u` gives Y at these points, to within `error`."""
        y, resting = u(t), np.zeros(len(t), bool)
        driver = self._model.code.functions.driver.bound(self._parameters)
        for side, level in self.levels(t, x, y):
            # A worthless option equals its zero payoff too. Zero is worth taking only if going on costs.
            costs = (
                side * driver(t, x, np.where(np.isfinite(level), level, y), np.zeros(self._model.controls))
                < 0
            )
            resting = resting | (np.abs(y - level) <= error) & ((level != 0) | costs)
        return resting


class ExerciseDates(Obstacles):
    def __init__(self, model: Model, parameters: Parameters, T: float, dates: Sequence[float]) -> None:
        super().__init__(model, parameters, T)
        self.dates = dates
        self.events = [Event(date, frozenset([EXERCISE])) for date in dates]

    def hold_at(self, t: Any) -> Any:
        return is_among(t, self.dates, self._T)

    def _times_to_check(self) -> Sequence[float]:
        return self.dates

    def regularity(self, on_breakpoints: bool, contact_placed: bool) -> Regularity:
        return SMOOTH  # its events say the rest

    def exercised(self, t: Array, x: Array, u: Callable[[Array], Array], error: Any) -> Array:
        going_on, better = u(np.minimum(t + JUST_AFTER * self._T, self._T)), np.zeros(len(t), bool)
        for side, level in self.levels(t, x, going_on):
            # At T, Y is the terminal value, which is often the obstacle itself.
            tied = (t >= self._T) & (level == going_on) & (level != 0)
            better = better | tied | (side * (level - going_on) > error * (level == 0))
        exercised: Array = better & self.hold_at(t)
        return exercised
