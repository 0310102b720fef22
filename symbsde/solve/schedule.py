"""The times at which something happens."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.kernels import PointValue
from symbsde.solve.regularity import KINKED

SAME_TIME = 1e-10  # as a fraction of the horizon: dates computed in two ways differ by less


@dataclass(frozen=True)
class Event:
    """u just before `time` is `value` of u just after it."""

    time: float
    value: PointValue | None  # a model that is too large for a grid has no such kernel

    regularity = KINKED  # the kinks that it makes are smoothed, but where they lie is itself computed


class Interval(NamedTuple):
    """The equation holds from `later` back to `earlier`, and then the events happen."""

    earlier: float
    later: float
    events: tuple[Event, ...]


class Schedule:
    """An event at T is part of the terminal value, and one at 0 overrules the answer."""

    def __init__(self, T: float, events: Sequence[Event], break_times: Iterable[float]) -> None:
        self.T, self.events = T, events
        self.dates = sorted({event.time for event in events})
        self.stops = within_horizon([0.0, *self.dates, *break_times, T], T)  # steps must land on these
        self.breaks = self.stops[1:-1]  # at which the model kinks or jumps
        self.cells = [0] * (len(self.stops) - 1)  # between each two: how many the model's own changes need
        happening: dict[float, tuple[Event, ...]] = {0.0: ()}
        for event in (event for event in events if 0 < event.time < T):
            happening[event.time] = (*happening.get(event.time, ()), event)
        self.intervals = [
            Interval(earlier, later, happening[earlier])
            for earlier, later in itertools.pairwise([*sorted(happening), T])
        ]

    def cut(self, stretches: Sequence[tuple[float, int]]) -> None:
        """Into stretches, each given by its end and its number of cells. Their ends include every stop."""
        if stretches:
            self.stops, self.cells = [0.0, *(end for end, _ in stretches)], [cells for _, cells in stretches]

    @property
    def is_cut(self) -> bool:
        return any(self.cells)

    def with_stops(self, partition: Array) -> Array:
        if len(self.stops) == 2:
            return partition
        return np.union1d(self.stops, partition[~is_among(partition, self.stops, self.T)])


def within_horizon(times: Iterable[float], T: float) -> list[float]:
    """The distinct times in [0, T], in order."""
    kept: list[float] = []
    slack = SAME_TIME * T
    for time in sorted(float(time) for time in times if -slack <= time <= T + slack):
        time = 0.0 if time <= slack else T if time >= T - slack else time
        if not kept or time > kept[-1] + slack:
            kept.append(time)
    return kept


def is_among(t: Array, dates: Sequence[float], T: float) -> Array:
    padded = np.array([-np.inf, *dates, np.inf])
    after = np.searchsorted(padded, t)
    among: Array = np.minimum(padded[after] - t, t - padded[after - 1]) <= SAME_TIME * T
    return among
