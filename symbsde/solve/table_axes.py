"""What the labels of a table's knots say: which argument they are, and whether they can be taken as such.

The headings of a file and the axes of a data frame are judged alike.
"""

import enum
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.interface.model import Model
from symbsde.interface.table import Table
from symbsde.labels import refuse_dates
from symbsde.sheets.numerals import mentions_unit

HORIZON_WORDS = frozenset(["tenor", "maturity", "maturities", "expiry", "expiries", "expiration", "ttm"])
_TIME_WORDS = HORIZON_WORDS.union(
    ["t", "time", "times", "term", "date", "days", "weeks", "months"],
    ["year", "years", "yrs", "yearfrac", "yearfraction", "yf"],
)
_STATE_WORDS = frozenset(["x", "s", "k", "strike", "strikes", "spot", "underlying", "moneyness"])
_QUALIFIERS = frozenset(["", "to", "in", "ex", "pay", "payment", "frac", "fraction", "price"])
# The last word says what a column is: a "term rate" is a quote, and a "value date" is not.
_QUOTE = re.compile(r"\b(rate|zero|yield|vol|volatility|iv|spread|amount|value|quote|bid|ask|mid)s?$", re.I)
_SHORT_UNIT = re.compile(r"(?<![a-z])(day|week|month)s?\b", re.I)
_RELATIVE_STRIKE = re.compile(r"moneyness|delta", re.I)
_CLEARLY_NEARER = 0.5  # the ratio of distances at which unnamed knots are taken to be the other way round


class Likeness(enum.IntEnum):
    NONE = 0
    USUAL_WORD = 1
    OTHER_CASE = 2
    OWN_NAME = 3


class TableAxes:
    """For each argument of a table: whether it `is_time`, the `states` it uses, and their `own_names`.

    `start` and `horizon` are the model's, if known. With the default's knots they say where knots should lie.
    """

    def __init__(
        self, model: Model, name: str, start: Sequence[float] = (), horizon: float = math.inf
    ) -> None:
        self._horizon = horizon
        uses = [use for use in model.code.structure.table_uses if use.parameter == model.positions[name]]
        self.name, self._default, self._start, self._time = name, model.defaults[name], start, model.time
        self.count, self.kind = self._default.values.ndim, self._default.kind
        axes = range(self.count)
        self.states = states = [
            sorted({i for use in uses if use.axis == axis for i in use.states}) for axis in axes
        ]
        self.is_time = [not states[k] and any(use.uses_time for use in uses if use.axis == k) for k in axes]
        identifier = list(model.declaration["parameters"])[model.positions[name]]
        if any(event["schedule"] == identifier for event in model.declaration.get("events", ())):
            self.is_time = [True]
        self.own_names = [
            [model.time] if is_time else [model.states[i] for i in own]
            for is_time, own in zip(self.is_time, states, strict=True)
        ]
        self._all_names = [model.time, *model.states]

    def likeness(self, heading: object, axis: int) -> Likeness:
        # An argument is not recorded if only events or jumps use the table. It may then be any.
        name, own = _less_unit(heading), self.own_names[axis] or self._all_names
        if name in self._all_names:
            return Likeness.OWN_NAME if name in own else Likeness.NONE
        if name.casefold() in map(str.casefold, own):
            return Likeness.OTHER_CASE
        usual = _TIME_WORDS if self.is_time[axis] else _STATE_WORDS
        is_usual = _consists_of(name, usual) if self.own_names[axis] else self.names_any(name)
        return Likeness.USUAL_WORD if is_usual else Likeness.NONE

    def names_any(self, heading: object) -> bool:
        """Whether it names the time or a state at all, even one that this table is not applied to."""
        name = _less_unit(heading)
        return name in self._all_names or _consists_of(name, _TIME_WORDS | _STATE_WORDS)

    def _are_swapped(self, first: object, second: object) -> bool | None:
        """Whether a surface's knots under these headings are in the wrong order. None if they do not say."""
        straight = self.likeness(first, 0) + self.likeness(second, 1)
        swapped = self.likeness(first, 1) + self.likeness(second, 0)
        return None if straight == swapped else swapped > straight

    def arranged(
        self, table: Table, headings: Sequence[str], are_shares: Sequence[bool], is_matrix: bool = False
    ) -> Table:
        """`table` with its axes in the order of the arguments, once their knots and headings are checked.

        `are_shares` says which knots were written as percentages. In the corner of a file's matrix, a single
        name may be meant for the top, and some write two as "top / side".
        """
        order = list(range(self.count))
        if self.count == 2:
            if are_swapped := self._are_swapped(*headings):
                table, order = Table(table.knots[::-1], table.values.T, table.kind), order[::-1]
            is_late = any(t.min() > self._horizon for t in itertools.compress(table.knots, self.is_time))
            is_doubtful = is_matrix and (is_late or not all(map(self.names_any, headings)))
            if (are_swapped is None or is_doubtful) and self._look_swapped(table.knots):
                raise OptionError(
                    f"{self.name!r} takes {self.wanted(0)} and then {self.wanted(1)}, but the knots look "
                    "the other way round; transpose them, or name both: a frame's with rename_axis, and a "
                    f"file's in its heading or its corner, side first: '{self.wanted(1)} \\ {self.wanted(0)}'"
                )
        for axis, knots in enumerate(table.knots if self.count == 2 else [table.knots]):
            self._refuse_other_measures(knots, axis, headings[order[axis]], are_shares[order[axis]])
        return table

    def _look_swapped(self, knots: Sequence[Array]) -> bool:
        """Whether a surface's knots lie much nearer to where the other argument's should."""
        as_given = self._distance(knots[0], 0) + self._distance(knots[1], 1)
        swapped = self._distance(knots[1], 0) + self._distance(knots[0], 1)
        return swapped < _CLEARLY_NEARER * as_given

    def wanted(self, axis: int) -> str:
        """The heading to advise for an argument's knots."""
        return [*self.own_names[axis], self._time][0]

    def _refuse_other_measures(self, knots: Array, axis: int, heading: str, are_shares: bool) -> None:
        """Refuse knots that their form or their heading shows to be something else than the argument."""
        refuse_dates(knots, "the knot", OptionError, self._horizon if self.is_time[axis] else math.inf)
        if heading in self.own_names[axis] and not are_shares:
            return
        wanted = self.wanted(axis)
        if self.is_time[axis]:
            # Days that were divided by 365 keep the name of their index, but are no longer whole.
            if _SHORT_UNIT.search(heading) and (knots % 1 == 0).all():
                raise OptionError(
                    f"the knots are under {heading!r}, and the model's unit of time is not known; "
                    f"give them in that unit, under {wanted!r}"
                )
            if _QUOTE.search(_less_unit(heading).replace("_", " ")) and not self.likeness(heading, axis):
                raise OptionError(
                    f"{heading!r} stands where the times of {self.name!r} are expected; "
                    f"put the times first, or call them {wanted!r}"
                )
        elif (are_shares or _RELATIVE_STRIKE.search(heading)) and not self._are_at_home(knots, axis):
            raise OptionError(
                f"the knots from {knots.min():g} to {knots.max():g} seem to be relative, such as strikes as "
                f"shares of the spot; give the plain numbers that {self.name!r} is applied to, under "
                f"{wanted!r}"
            )

    def _landmarks(self, axis: int) -> tuple[Array, list[float]]:
        """The default's knots, and the starts of the states in this argument."""
        knots = self._default.knots[axis] if self.count == 2 else self._default.knots
        return knots, [self._start[i] for i in self.states[axis] if len(self._start)]

    def _are_at_home(self, knots: Array, axis: int) -> bool:
        default, starts = self._landmarks(axis)
        overlap = knots.min() <= default.max() and default.min() <= knots.max()
        return bool(overlap) or any(knots.min() <= start <= knots.max() for start in starts)

    def _distance(self, knots: Array, axis: int) -> float:
        """Times should begin near 0. Other knots should reach the default's, or the start of their state."""
        if self.is_time[axis]:
            return abs(float(knots.min()))
        expected = np.concatenate(self._landmarks(axis))
        return float(max(0, knots.min() - expected.max(), expected.min() - knots.max()))


def read_by_labels(model: Model, name: str, data: Any, table: Table) -> Table:
    """`table` was made from `data` by position. If that is from pandas or xarray, follow its axes' names."""
    names = getattr(data, "dims", None) or [labels.name for labels in getattr(data, "axes", ())]
    if not names:
        return table
    axes = TableAxes(model, name)
    headings = ["" if label is None else str(label) for label in names[: axes.count]]
    title = _name_of_values(data) if axes.count == 1 else ""
    if mentions_unit(title) and not mentions_unit(name):
        # Dividing a Series by 100 leaves its name as it was.
        raise OptionError(
            f"the values are called {title!r}, which does not say whether they are still in that unit; "
            f"make them plain fractions, and rename them {name!r}"
        )
    return axes.arranged(table, headings, [False] * axes.count)


def _name_of_values(curve: Any) -> str:
    """A curve is a Series, or a frame of one column."""
    return str(curve.columns[0] if hasattr(curve, "columns") else getattr(curve, "name", ""))


def _less_unit(heading: object) -> str:
    return re.sub(r"\s*[(\[]\D*[)\]]$", "", str(heading).strip())


def _consists_of(name: str, usual: frozenset[str]) -> bool:
    """As "ex date" and "time to expiry" do of the words for time, and "term rate" does not."""
    words = set(re.split(r"[\s_-]", name.casefold())) - _QUALIFIERS
    return bool(words) and words <= usual
