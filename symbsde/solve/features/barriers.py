"""Barriers that stop X and pay a rebate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array, Prescribed
from symbsde.solve.coordinates import Coordinates
from symbsde.solve.features.feature import Feature, prescribe
from symbsde.solve.needs import Need
from symbsde.solve.values import Values

_STEP_INSIDE = 0.05  # of the state's size; any would do, since it only centres a surface's domain


class Barriers(Feature):
    need = Need.BARRIERS

    def __init__(self, low: Array, high: Array, rebate: Prescribed) -> None:
        """The levels are by axis, and infinite where there is none."""
        if not (low < high).all():
            raise OptionError(f"the lower barrier {low} must be below the upper {high}")
        self.low, self.high, self._rebate, self.prescribed = low, high, rebate, [rebate]

    def confine(self, x: Array) -> Array:
        held: Array = np.clip(x.T, self.low, self.high).T
        return held

    def stops(self, x: Any) -> Any:
        past: Any = False
        for state, low, high in zip(x, self.low.tolist(), self.high.tolist(), strict=True):
            past = past | (state <= low) | (state >= high)
        return past

    def alive_near(self, x: Array, low: Array, high: Array) -> Array:
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        step = np.minimum(_STEP_INSIDE * np.maximum(np.abs(x), 1e-2), (high - low) / 2)
        return np.where(x >= self.high, high - step, np.where(x <= self.low, low + step, x))

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        return np.where(self.stops(x), self._rebate.value.entries(T, x).get((), 0.0), terminal)

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        prescribe(self._rebate, self.stops(x), t, x, values, parameters)

    def absorb(
        self, coordinates: Coordinates, ends: tuple[Array, Array], variance: Array, x: Array,
        random: "np.random.Generator",
    ) -> Array:  # fmt: skip
        """A Brownian bridge between two live points touches with chance exp(-2 a b / variance)."""
        before, after = ends
        for barrier, outward in ((self.low, -1), (self.high, 1)):
            level = coordinates.working(barrier)[:, None]
            touched = random.random(x.shape) < np.exp(-2 * (level - before) * (level - after) / variance)
            x = np.where(touched | (outward * (after - level) >= 0), barrier[:, None], x)
        return x
