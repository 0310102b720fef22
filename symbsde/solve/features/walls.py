"""Walls that reflect X, and the flux that Y earns on them."""

from typing import Any

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.solve.features.feature import Feature, Step
from symbsde.solve.needs import Need


class Walls(Feature):
    need = Need.WALLS
    adds_to_y = True

    def __init__(self, low: Array, high: Array, flux: Function) -> None:
        """The levels are by axis, and infinite where there is none."""
        self.low, self.high, self.flux = low, high, flux

    def confine(self, x: Array, t: Any = 0.0) -> Array:
        held: Array = np.clip(x.T, self.low, self.high).T
        return held

    def in_time(self, t: Any, x: Any) -> list[Any]:
        found = []
        for i, level in self._each():
            on_the_wall = [level if k == i else state for k, state in enumerate(x)]
            for y in np.multiply.outer([0.0, 1.0], np.ones(self.flux.shape[:-1])):
                entries = self.flux.entries(t, on_the_wall, y)
                found += [entries.get((*k, i), 0.0) for k in np.ndindex(y.shape)]
        return found

    def _each(self) -> list[tuple[int, np.float64]]:
        return [
            (i, level) for side in (self.low, self.high) for i, level in enumerate(side) if np.isfinite(level)
        ]

    def reflect(self, step: Step) -> Step:
        """By Skorokhod's rule: X is pushed back by as far as it would have passed the wall at its furthest.

        The furthest point of a Brownian bridge from a to b is (a + b + sqrt((a - b)^2 + 2 variance E)) / 2,
        for an exponential E.
        """
        low, high = (step.coordinates.working(side)[:, None] for side in (self.low, self.high))
        chance = step.random.standard_exponential(step.before.shape)
        middle = (step.before + step.after) / 2
        reach = np.sqrt((step.after - step.before) ** 2 / 4 + step.variance * chance / 2)
        pushed = np.fmax(low - (middle - reach), 0.0) - np.fmax(middle + reach - high, 0.0)
        return step._replace(after=np.clip(step.after + pushed, low, high))

    def earned(self, free: Step, reflected: Step, y: Array) -> Any:
        """The push is the local time, in working coordinates."""
        total, pushed = np.zeros(y.shape), reflected.after - free.after
        for i, level in self._each():
            x = free.coordinates.declared(reflected.after).copy()
            x[i], inward = level, 1 if level == self.low[i] else -1
            local_time = np.maximum(inward * pushed[i], 0.0) / free.coordinates.derivatives(x)[0][i]
            total += np.where(
                local_time > 0, local_time * self.flux(np.float64(free.t + free.h / 2), x, y)[..., i, :], 0.0
            )
        return total
