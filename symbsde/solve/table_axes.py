"""Which argument of a table a heading names: by the model's own names, or else by the usual words."""

import enum
import re

from symbsde.interface.model import Model

HORIZON_WORDS = frozenset(["tenor", "maturity", "maturities", "expiry", "expiries", "expiration", "ttm"])
_TIME_WORDS = HORIZON_WORDS | {
    "t",
    "time",
    "times",
    "term",
    "year",
    "years",
    "date",
    "days",
    "weeks",
    "months",
}
_STATE_WORDS = frozenset(["x", "s", "k", "strike", "strikes", "spot", "underlying", "moneyness"])
_QUALIFIERS = frozenset(["", "to", "in", "ex", "pay", "payment", "frac", "fraction", "price", "yrs"])


class Likeness(enum.IntEnum):
    NONE = 0
    USUAL_WORD = 1
    OTHER_CASE = 2
    OWN_NAME = 3


class TableAxes:
    """For each argument of a table: whether it `is_time`, the `states` it uses, and their `own_names`."""

    def __init__(self, model: Model, name: str) -> None:
        uses = [use for use in model.code.structure.table_uses if use.parameter == model.positions[name]]
        self.count = model.defaults[name].values.ndim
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

    def are_swapped(self, first: object, second: object) -> bool | None:
        """Whether a surface's knots under these headings are in the wrong order. None if they do not say."""
        straight = self.likeness(first, 0) + self.likeness(second, 1)
        swapped = self.likeness(first, 1) + self.likeness(second, 0)
        return None if straight == swapped else swapped > straight


def _less_unit(heading: object) -> str:
    return re.sub(r"\s*[(\[]\D*[)\]]$", "", str(heading).strip())


def _consists_of(name: str, usual: frozenset[str]) -> bool:
    """As "ex date" and "time to expiry" do of the words for time, and "term rate" does not."""
    words = set(re.split(r"[\s_-]", name.casefold())) - _QUALIFIERS
    return bool(words) and words <= usual
