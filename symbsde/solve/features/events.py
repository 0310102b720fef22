"""Dated events: the states jump, or Y does."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.interface.functions import Array, Function, Parameters
from symbsde.interface.intervals import Interval
from symbsde.interface.model import Model
from symbsde.solve.features.feature import Feature
from symbsde.solve.needs import Need
from symbsde.solve.schedule import EXERCISE, SAME_TIME, Event, within_horizon

MAX_DATES = 100_000
_LOOKED_AT = 5  # dates of each event, where the guards cannot afford them all
_ROUNDING = 1e-12  # relative, of a state that is mapped on to an edge


class Effect(NamedTuple):
    """Of all that happens on a date."""

    states: Function  # after it
    value: Function  # u before it, from u at those


class Events(Feature):
    need = Need.EVENTS
    adds_to_y = True

    def __init__(
        self, model: Model, times: Sequence[Sequence[float]], T: float,
        parameters: Callable[[frozenset[int]], Parameters],
    ) -> None:  # fmt: skip
        """`times` are by event, and `parameters` gives those of a date on which some events happen."""
        self._model, self._parameters = model, parameters
        self._dates = [within_horizon(dates, T) for dates in times] if T else []
        self.events = [Event(date, frozenset([k])) for k, dates in enumerate(self._dates) for date in dates]

    def effect(self, kinds: frozenset[int]) -> Effect:
        functions, parameters = self._model.code.functions, self._parameters(kinds)
        assert functions.states_after and functions.value_before
        return Effect(functions.states_after.bound(parameters), functions.value_before.bound(parameters))

    def moves(self, kinds: frozenset[int]) -> bool:
        return any(self._model.code.structure.mapped_states[k] for k in kinds - {EXERCISE})

    def each(self) -> Iterator[tuple[Array, Effect]]:
        """Each event alone, with its dates."""
        for k, dates in enumerate(self._dates):
            if dates:
                yield np.array(dates), self.effect(frozenset([k]))

    def some(self, count: int = _LOOKED_AT) -> Iterator[tuple[np.float64, Effect]]:
        """Each event alone, on a few of its dates."""
        for dates, effect in self.each():
            for number in dict.fromkeys(np.linspace(0, len(dates) - 1, count).round().astype(int)):
                yield dates[number], effect

    def least_size(self, t: Interval, x: Any) -> Any:
        values = (effect.value.entries(date, x, np.float64(0.0)).get((), 0.0) for date, effect in self.some())
        return functools.reduce(np.fmax, [Interval.of(value).magnitude for value in values], 0.0)

    def check_maps(self, x: Array, low: Array, high: Array) -> None:
        """From the points x, at which X is alive, each must leave the states between `low` and `high`."""
        for k, dates in enumerate(self._dates):
            if self.moves(kinds := frozenset([k])) and dates:
                t, before = np.array(dates)[:, None], np.repeat(x[:, None], len(dates), axis=1)
                after = self.effect(kinds).states(t, before).T
                slack = _ROUNDING * np.abs(before.T)
                if (outside := ~((after >= low - slack) & (after <= high + slack))).any():
                    point, date, i = np.argwhere(outside)[0]
                    raise ModelError(
                        f"events[{k}] takes {self._model.states[i]!r} from "
                        f"{self._model.describe(x[:, point], dates[date])} "
                        f"to {after[point, date, i]:g}, outside its domain [{low[i]:g}, {high[i]:g}]; "
                        "hold it within with Max or Min"
                    )


def check_times(times: Sequence[Sequence[float]], T: float, drops_later_ones: bool) -> None:
    for k, dates in enumerate(times):
        ordered = np.sort(dates)
        if len(ordered) > MAX_DATES:
            raise OptionError(f"events[{k}] has {len(ordered):,} dates; the most is {MAX_DATES:,}")
        if not (np.isfinite(ordered).all() and ordered[0] > SAME_TIME * T):
            wrong = ordered[-1] if ordered[0] > SAME_TIME * T else ordered[0]
            raise OptionError(f"events[{k}] has the time {wrong:g}, which is outside (0, T]; drop it")
        if ordered[-1] > (1 + SAME_TIME) * T and not drops_later_ones:
            raise OptionError(
                f"events[{k}] has the time {ordered[-1]:g}, which is outside (0, T] = (0, {T:g}]; "
                "give the solve its own T, which drops any later dates"
            )
        if (twice := np.diff(ordered) <= 2 * SAME_TIME * T).any():
            raise OptionError(f"events[{k}] has the time {ordered[twice.argmax()]:g} twice; keep one")
