"""The values that events may give a flag or a counter, found from the maps' formulas and not from paths.

A *flag* is a state that only events move. Its values after a date are the ends of the map's range, as the
other states cover a box. Interval arithmetic gives that range, so even the rarest path counts.
"""

from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.interface.intervals import Interval
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE

_MOST_VALUES = 512  # at most so many values are followed from one date to the next
_FEW = 16  # a state that takes more values is a counter, whose last values no path is likely to reach
# The box is shrunk by this share. An end of the range that then moves is no value that a flag rests on.
_SHRUNK = 1e-3


class Flags(NamedTuple):
    """The values that the flags may have after each date."""

    axes: list[int]  # those of the flags
    dates: list[float]
    values: list[Array]  # by date: those that the states may have after it, as (axis, value)

    def before(self, t: float) -> Array:
        """Return the values after the last date before t, or none if there is no such date."""
        count = int(np.searchsorted(self.dates, t))
        return self.values[count - 1] if count else np.zeros((len(self.axes), 0))

    def range(self) -> Array | None:
        """Return the least and the greatest value, as (axis, side), or None if there are no values.

        A date after the first counts only if it leaves few values.
        """
        few = [after for k, after in enumerate(self.values) if after.shape[1] <= _FEW or k == 0]
        values = np.hstack([np.zeros((len(self.axes), 0)), *few])
        return np.array([values.min(axis=1), values.max(axis=1)]).T if values.size else None


def flags_of(problem: Problem, box: Array) -> Flags:
    """Follow the flags' values from the start, date by date. `box` is (axis, side), in the states."""
    events, flags = problem.feature(Events), Flags(_moved_only_by_events(problem), [], [])
    values = problem.x0[flags.axes, None]
    smaller_box = box + _SHRUNK * (box[:, ::-1] - box)
    for date, event in problem.schedule.events.items():
        if events and flags.axes and values.size and events.moves(event.kinds):
            state_map = events.effect(event.kinds - {EXERCISE}).states
            ends = _ends_of_range(state_map, date, box, flags.axes, values)
            # The ends of a continuous map, such as an average, move with the box, and so it gives no values.
            stays = ends == _ends_of_range(state_map, date, smaller_box, flags.axes, values)
            values = np.unique(ends[:, (stays & np.isfinite(ends)).all(axis=0)], axis=1)
            values = values[:, :: 1 + values.shape[1] // _MOST_VALUES]
            flags.dates.append(date)
            flags.values.append(values)
    return flags


def _moved_only_by_events(problem: Problem) -> list[int]:
    """Return the axes that an event maps, and that have neither drift nor noise."""
    t, y, z = np.float64(problem.T / 2), np.ones(problem.model.shape)[()], np.ones(problem.model.controls)
    coefficients = problem.functions.drift, problem.functions.diffusion
    moving = {index[0] for function in coefficients for index in function.entries(t, problem.x0, y, z)}
    return sorted(set().union(*problem.structure.mapped_states) - moving)


def _ends_of_range(state_map: Function, date: float, box: Array, axes: list[int], values: Array) -> Array:
    """Map each of the flags' `values`, with the other states anywhere in the box.

    The result is (flag, end): all the lower ends of the ranges, and then all the upper ones.
    """
    x: list[Any] = [Interval(*side) for side in box]
    for axis, row in zip(axes, values, strict=True):
        x[axis] = row
    after = state_map.entries(np.float64(date), x)
    bounds = [Interval.of(after.get((axis,), 0.0)) + np.zeros(values.shape[1]) for axis in axes]
    return np.array([np.append(bound.low, bound.high) for bound in bounds])
