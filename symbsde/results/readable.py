"""What plots and exports read from a Solution. Neither may fail for a few points that miss their accuracy."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from symbsde.interface.functions import Array
from symbsde.results.paths import Paths
from symbsde.results.points import flat_points, points_first
from symbsde.results.surface import Surface


class Readable(Protocol):
    y0: Any
    z0: Array
    error: Any
    method: str
    steps: int
    region: Any

    @property
    def _surface(self) -> Surface: ...
    def simulate(self, paths: int = ..., seed: int | None = ..., *, steps: int = ...) -> Paths: ...


class Sampled(NamedTuple):
    """With the points first, as users get them. A value that misses its stated accuracy is NaN."""

    y: Array
    y_error: Array
    z: Array
    z_error: Array
    gradient: Array


class Sampler:
    """Many readings of one surface, which share the work that is allowed to one call."""

    def __init__(self, solution: Readable) -> None:
        self._surface = solution._surface
        self._budget, self._names = self._surface.budget(), self._surface.problem.model.states

    def at(self, t: Any, x: Any) -> Sampled:
        times, states, shape = flat_points(t, x, self._names)
        found = self._surface.best(times, states, 1, self._budget)
        no_slope = (found.y_missed | found.z_missed)[..., None, :]
        parts = (
            np.where(found.y_missed, np.nan, found.values.value),
            found.y_error,
            np.where(no_slope, np.nan, found.z),
            found.z_error,
            np.where(no_slope, np.nan, found.values.gradient),
        )
        return Sampled(*(points_first(part, shape) for part in parts))

    def exercised(self, t: Any, x: Any) -> Any:
        times, states, shape = flat_points(t, x, self._names)
        return points_first(self._surface.exercised(times, states, self._budget), shape)
