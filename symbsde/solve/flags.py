"""The values that events may give a flag or a counter, found from the maps' formulas and not from paths.

They are the ends of a map's range as the other states cover a box, so even the rarest path counts.
"""

from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE

_MOST_VALUES = 512  # that are followed from one date to the next
_FEW = 16  # values: a state that takes more is a counter, whose last numbers no path is likely to reach
_SHRUNK = 1e-3  # of the box: an end of the range that moves with it is no value at which a state gathers


class Flags(NamedTuple):
    axes: list[int]  # that only events move
    dates: list[float]
    values: list[Array]  # by date: those that the states may have after it, as (axis, value)

    def before(self, t: float) -> Array:
        """Return the values after the last date before t, or none if there is no such date."""
        count = int(np.searchsorted(self.dates, t))
        return self.values[count - 1] if count else np.zeros((len(self.axes), 0))

    def range(self) -> Array | None:
        """Return the least and the greatest of the first few values, as (axis, side), if there are any."""
        few = [own for k, own in enumerate(self.values) if own.shape[1] <= _FEW or k == 0]
        values = np.hstack([np.zeros((len(self.axes), 0)), *few])
        return np.array([values.min(axis=1), values.max(axis=1)]).T if values.size else None


def flags_of(problem: Problem, box: Array) -> Flags:
    """`box` is (axis, side), in the states. A map that is continuous, such as an average, gives none."""
    events, middle = problem.feature(Events), np.float64(problem.T / 2)
    y, z = np.ones(problem.model.shape)[()], np.ones(problem.model.controls)
    coefficients = problem.functions.drift, problem.functions.diffusion
    moving = {index[0] for function in coefficients for index in function.entries(middle, problem.x0, y, z)}
    flags = Flags(sorted(set().union(*problem.structure.mapped_states) - moving), [], [])
    values, smaller = problem.x0[flags.axes, None], box + _SHRUNK * (box[:, ::-1] - box)
    for date, event in problem.schedule.events.items():
        if events and flags.axes and values.size and events.moves(event.kinds):
            states = events.effect(event.kinds - {EXERCISE}).states
            ends = []
            for sides in (box, smaller):
                x: list[Any] = [Interval(*side) for side in sides]
                for i, own in zip(flags.axes, values, strict=True):
                    x[i] = own
                after = states.entries(np.float64(date), x)
                bounds = [Interval.of(after.get((i,), 0.0)) + np.zeros(values.shape[1]) for i in flags.axes]
                ends.append(np.array([np.append(bound.low, bound.high) for bound in bounds]))
            values = np.unique(ends[0][:, ((ends[0] == ends[1]) & np.isfinite(ends[0])).all(axis=0)], axis=1)
            values = values[:, :: 1 + values.shape[1] // _MOST_VALUES]
            flags.dates.append(date)
            flags.values.append(values)
    return flags
