"""The times at which something happens."""

import bisect
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array

SAME_TIME = 1e-10  # as a fraction of the horizon: dates computed in two ways differ by less
JUST_AFTER = 10 * SAME_TIME
EXERCISE = -1  # among the numbers of the model's own events


class Event(NamedTuple):
    """u just before `time` is the model's `event_value` of u just after it."""

    time: float
    kinds: frozenset[int]  # the numbers of all that happens then


class Interval(NamedTuple):
    """The equation holds from `later` back to `earlier`, and then any event happens."""

    earlier: float
    later: float
    event: Event | None


class Dates(list[float]):
    """Rising times, never changed. One is found by bisection, since a solve asks about each in turn."""

    def __contains__(self, time: Any) -> bool:
        place = bisect.bisect_left(self, time)
        return place < len(self) and bool(self[place] == time)

    @functools.cached_property
    def padded(self) -> Array:
        return np.array([-np.inf, *self, np.inf])


class Schedule:
    """An event at T is part of the terminal value, and one at 0 overrules the answer."""

    def __init__(self, T: float, events: Sequence[Event], break_times: Iterable[float]) -> None:
        self.T, self.dates = T, within_horizon([event.time for event in events], T)
        self.events = {date: Event(date, frozenset()) for date in self.dates}  # one for each date
        for event in events:
            date = self.date_at(event.time)
            self.events[date] = Event(date, self.events[date].kinds | event.kinds)
        ends = [0.0, *(date for date in self.dates if 0 < date < T), T]
        others: list[float] = within_horizon(break_times, T)
        others = np.compress(~is_among(np.array(others), ends, T), others).tolist() if others else []
        self.stops = sorted(ends + others)  # steps must land on these
        self.breaks = self.stops[1:-1]  # at which the model kinks or jumps
        self.cells = [0] * (len(self.stops) - 1)  # between each two: how many the model's own changes need
        self.intervals = [
            Interval(earlier, later, self.events.get(earlier) if earlier else None)
            for earlier, later in itertools.pairwise(ends)
        ]

    def date_at(self, time: float) -> float:
        """The one that it is, but for rounding."""
        return self.dates[max(bisect.bisect(self.dates, time + SAME_TIME * self.T) - 1, 0)]

    def just_after(self, date: float) -> float:
        """And before the next."""
        following = float(self.dates.padded[bisect.bisect(self.dates, date) + 1])
        return min(date + JUST_AFTER * self.T, (date + following) / 2)

    def kinds_at(self, time: float) -> frozenset[int]:
        return self.events[time].kinds if time in self.events else frozenset()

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


def within_horizon(times: Iterable[float], T: float) -> Dates:
    """The distinct times in [0, T], in order."""
    kept = Dates()
    slack = SAME_TIME * T
    for time in sorted(float(time) for time in times if -slack <= time <= T + slack):
        time = 0.0 if time <= slack else T if time >= T - slack else time
        if not kept or time > kept[-1] + slack:
            kept.append(time)
    return kept


def is_among(t: Array, dates: Sequence[float], T: float) -> Array:
    padded = (dates if isinstance(dates, Dates) else Dates(dates)).padded
    after = np.searchsorted(padded, t)
    among: Array = np.minimum(padded[after] - t, t - padded[after - 1]) <= SAME_TIME * T
    return among
