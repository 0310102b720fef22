"""Barriers that stop X and pay a rebate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array, Function, Prescribed
from symbsde.solve.features.feature import Feature, Step, prescribe
from symbsde.solve.needs import Need
from symbsde.solve.values import Values

_STEP_INSIDE = 0.05  # of the state's size; any would do, since it only centres a surface's domain
JUST_BEFORE, _JUST_AFTER = 1 - 1e-12, 1e-6  # times a date; and a share of a step


class Barriers(Feature):
    need = Need.BARRIERS

    def __init__(self, low: Array, high: Array, rebate: Prescribed) -> None:
        """The levels are by axis, and infinite where there is none."""
        if not (low < high).all():
            raise OptionError(f"the lower barrier {low} must be below the upper {high}")
        self.low, self.high, self._rebate, self.prescribed = low, high, rebate, [rebate]

    def levels(self, t: Any) -> tuple[Array, Array]:
        """By axis, and then by time if there are several."""
        return self.low, self.high

    def confine(self, x: Array, t: Any = 0.0) -> Array:
        held: Array = np.clip(x.T, *(side.T for side in self.levels(t))).T
        return held

    def stops(self, x: Any, t: Any = 0.0) -> Any:
        past: Any = False
        for state, low, high in zip(x, *self.levels(t), strict=True):
            past = past | (state <= low) | (state >= high)
        return past

    def in_time(self, t: Any, x: Any, y: Any = None) -> list[Any]:
        """The rebate is read on each barrier, where it is paid."""
        found: list[Any] = []
        for side in (self.low, self.high):
            for i in np.flatnonzero(np.isfinite(side)):
                found += self._rebate.value.entries(t, [*x[:i], side[i], *x[i + 1 :]], y).values()
        return found

    def holding(self, x: Array, y: float, error: float) -> Function | None:
        return self._rebate.value if self.stops(x) else None

    def alive_near(self, x: Array, low: Array, high: Array) -> Array:
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        step = np.minimum(_STEP_INSIDE * np.maximum(np.abs(x), 1e-2), (high - low) / 2)
        return np.where(x >= self.high, high - step, np.where(x <= self.low, low + step, x))

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        return np.where(self.stops(x, T), self._rebate.value.lazily(T, x), terminal)

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        prescribe(self._rebate, self.stops(x, t), t, x, values, parameters)

    def absorb(self, step: Step, x: Array) -> Array:
        """A Brownian bridge between two live points touches a line with chance exp(-2 a b / variance)."""
        firsts, lasts = (self.levels(step.t + share * step.h) for share in (_JUST_AFTER, 1.0))
        for first, last, outward in zip(firsts, lasts, (-1, 1), strict=True):
            a, b = (
                step.coordinates.working(level)[:, None] - w
                for level, w in ((first, step.before), (last, step.after))
            )
            touched = step.random.random(x.shape) < np.exp(-2 * a * b / step.variance)
            x = np.where(touched | (outward * b <= 0), last[:, None], x)
        return x


class MovingBarriers(Barriers):
    """`low` and `high` are their levels at time 0. At the time of its jump, a level is the earlier one."""

    need = Need.MOVING_BARRIERS

    def __init__(self, low: Array, high: Array, rebate: Prescribed, levels: Function) -> None:
        super().__init__(low, high, rebate)
        self._levels = levels

    def levels(self, t: Any) -> tuple[Array, Array]:
        found = np.multiply.outer([self.low, self.high], np.ones(np.shape(t)))
        for index, level in self._levels.entries(JUST_BEFORE * np.asarray(t, float), None).items():
            found[index] = level
        return found[0], found[1]

    def in_time(self, t: Any, x: Any, y: Any = None) -> list[Any]:
        return [*self._rebate.value.entries(t, x, y).values(), *self._levels.entries(t, x).values()]
