"""A model with numbers for its parameters, start and horizon."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from symbsde.errors import ModelError, OptionError, unknown_name
from symbsde.runtime.model import Array, Model, dense

SAME_TIME = 1e-10  # as a fraction of the horizon


def finite_number(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes | complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise OptionError(f"{what} is {value!r}; give a finite number")
    return number


def parameter_name(model: Model, key: Any) -> str:
    name = getattr(key, "name", key)
    if not isinstance(name, str) or name not in model.defaults:
        hint = f" ({name} is an option of solve)" if name in ("x0", "T") else ""
        raise OptionError(unknown_name("parameter", name, model.defaults) + hint)
    return name


def parameter_values(model: Model, params: Mapping[Any, Any] | None) -> tuple[np.float64, ...]:
    if params is not None and not hasattr(params, "items"):
        raise OptionError(f"params must be a dict from name to value, got {params!r}")
    values = dict(model.defaults)
    for key, value in () if params is None else params.items():
        name = parameter_name(model, key)
        values[name] = finite_number(value, f"the parameter {name!r}")
    return tuple(map(np.float64, values.values()))


class Problem:
    def __init__(self, model: Model, params: Mapping[Any, Any] | None, x0: Any = None, T: Any = None) -> None:
        self.model, self.facts, self.d, self.m = model, model.facts, model.d, model.m
        self.par = parameter_values(model, params)
        self.values = list(map(float, self.par))
        setup = model.functions["setup"](self.par)
        for (name, *_), value in setup.items():
            if not math.isfinite(value) and name not in ("break", "landmark"):
                raise OptionError(f"with these parameters the model's {name.replace('_', ' ')} is {value}")
        self.T = finite_number(setup["T", 0] if T is None else T, "T")
        if self.T <= 0:
            raise OptionError(f"T is {self.T:g}; it must be positive")
        self.start_is_given = x0 is not None
        self.x0 = self._start([setup["x0", i] for i in range(self.d)] if x0 is None else x0)
        self.low, self.high, self.barrier_low, self.barrier_high = np.array(
            [
                [
                    setup.get((name, i), math.inf if name.endswith("high") else -math.inf)
                    for i in range(self.d)
                ]
                for name in ("low", "high", "barrier_low", "barrier_high")
            ]
        )
        self.check_inside(self.x0, "x0")
        if model.has_barriers and not (self.barrier_low < self.barrier_high).all():
            raise OptionError(
                f"the lower barrier {self.barrier_low} must be below the upper {self.barrier_high}"
            )
        self.dates = self._within_horizon(value for (name, *_), value in setup.items() if name == "exercise")
        breaks = self._within_horizon(value for (name, *_), value in setup.items() if name == "break")
        self.landmarks = [(key[1], float(value)) for key, value in setup.items() if key[0] == "landmark"]
        # The times that steps must land on, from 0 to T.
        self.stops = self._within_horizon([0.0, *self.dates, *breaks, self.T])

    def _start(self, x0: Any) -> Array:
        entries = x0 if isinstance(x0, list) else np.ravel(np.asarray(x0, dtype=object))
        if len(entries) != self.d:
            raise OptionError(
                f"x0 has {len(entries)} entries, but the model has {self.d} states; give one for each"
            )
        return np.array([finite_number(entry, "x0") for entry in entries])

    def _within_horizon(self, times: Iterable[float]) -> list[float]:
        kept: list[float] = []
        slack = SAME_TIME * self.T
        for time in sorted(float(time) for time in times if -slack <= time <= self.T + slack):
            time = 0.0 if time <= slack else self.T if time >= self.T - slack else time
            if not kept or time > kept[-1] + slack:
                kept.append(time)
        return kept

    def with_stops(self, partition: Array) -> Array:
        """The partition, landing on every exercise and break time."""
        if len(self.stops) == 2:
            return partition
        stops = np.array(self.stops)
        after = np.searchsorted(stops, partition).clip(1, len(stops) - 1)
        clear = np.minimum(stops[after] - partition, partition - stops[after - 1]) > SAME_TIME * self.T
        return np.union1d(stops, partition[clear])

    def check_inside(self, point: Array, what: str) -> None:
        for i, (x, low, high) in enumerate(
            zip(point.tolist(), self.low.tolist(), self.high.tolist(), strict=True)
        ):
            never_reached = i in self.facts["log"]
            if x < low or x > high or (x == low and never_reached):
                raise OptionError(
                    f"{what} puts {self.model.states[i]!r} at {x:g}, outside its domain "
                    f"{'(' if never_reached else '['}{low:g}, {high:g}); choose a value inside"
                )

    def check_driver(self) -> None:
        """Tell a driver that is undefined from a solution that explodes."""
        t = np.float64(self.T / 2)
        y = self.evaluate("terminal", (), np.float64(self.T), self.x0)
        value = self.evaluate("driver", (), t, self.x0, y, np.full(self.m, 1e-3))
        if np.isfinite(y) and not np.isfinite(value):
            raise ModelError(
                f"the driver is {value} at {self.describe(self.x0)}, y = {y:g}; check the parameters"
            )

    def entries(self, name: str, t: Any, x: Any, *solution: Any) -> dict[tuple, Any]:
        """A generated function's non-zero entries. `x` and `z` have their components first."""
        found: dict[tuple, Any] = self.model.functions[name](t, x, *solution, self.par)
        return found

    def evaluate(self, name: str, shape: tuple[int, ...], t: Any, x: Array, *solution: Any) -> Array:
        return dense(self.entries(name, t, x, *solution), shape, x.shape[1:])

    def control(self, t: Any, x: Array, gradient: Array) -> Array:
        """Z from the gradient in declared coordinates."""
        z = np.zeros((self.m, *x.shape[1:]))
        for (i, j), entry in self.entries("diffusion", t, x).items():
            z[j] += gradient[i] * entry
        return z

    def alive(self, x: Array) -> Array:
        """The points, moved back to any barrier that they are past."""
        held: Array = np.clip(x.T, self.barrier_low, self.barrier_high).T
        return held

    def past_barrier(self, x: Array) -> Array:
        past: Array = ((self.barrier_low >= x.T) | (self.barrier_high <= x.T)).any(axis=-1).T
        return past

    def moved_inside_barriers(self) -> "Problem":
        low, high = np.maximum(self.barrier_low, self.low), np.minimum(self.barrier_high, self.high)
        step = np.minimum(0.05 * np.maximum(np.abs(self.x0), 1e-2), (high - low) / 2)
        moved = copy.copy(self)
        moved.x0 = np.where(self.x0 <= self.barrier_low, low + step, self.x0)
        moved.x0 = np.where(self.x0 >= self.barrier_high, high - step, moved.x0)
        return moved

    def slope_of(self, name: str, parameter: int) -> Array:
        """How a parameter moves the start, a domain's end or a barrier, by axis."""
        slopes = (
            {} if name == "x0" and self.start_is_given else self.model.functions["setup_slopes"](self.par)
        )
        return np.array([slopes.get((name, i, parameter), 0.0) for i in range(self.d)], dtype=float)

    def describe(self, x: Iterable[Any]) -> str:
        return ", ".join(
            f"{name} = {value:.6g}" for name, value in list(zip(self.model.states, x, strict=True))[:6]
        )
