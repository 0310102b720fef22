"""The states that live on circles. The model's functions are periodic in them: see derive/circles.py."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array, Setup


class Circle(NamedTuple):
    """The interval [low, high), whose ends are one point."""

    low: float
    high: float

    @property
    def length(self) -> float:
        return self.high - self.low

    def wrap(self, x: Array) -> Array:
        """Return the same points of the circle within the interval. Those that are in it keep every bit."""
        wrapped = self.low + np.mod(x - self.low, self.length)
        return np.where(
            (self.low <= x) & (x < self.high), x, np.where(wrapped >= self.high, self.low, wrapped)
        )


def circles_of(setup: Setup, states: list[str]) -> dict[int, Circle]:
    """Return them by axis."""
    circles = {i: Circle(float(low), float(setup.circle_high[i])) for i, low in setup.circle_low.items()}
    for i, circle in circles.items():
        if not 0 < circle.length < np.inf:
            raise OptionError(
                f"with these parameters {states[i]!r} is periodic on ({circle.low:g}, {circle.high:g}); "
                "both ends must be finite, and low must be below high"
            )
    return circles


def wrapped(circles: Mapping[int, Circle], x: Array) -> Array:
    """Return the points, which have their axis first, with each periodic state within its interval."""
    if not circles:
        return x
    return np.array([circles[i].wrap(along) if i in circles else along for i, along in enumerate(x)])
