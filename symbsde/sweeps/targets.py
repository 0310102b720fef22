"""What a sweep can vary, by name, and which of a table's columns mean one of those things."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.model import Model
from symbsde.sheets.numerals import is_quantity
from symbsde.solve.table_axes import HORIZON_WORDS

HORIZON = ("T",)
Target = tuple[str] | int | str  # the horizon, the axis of a start, or a parameter
_OPTIONS = ("rtol", "atol", "steps", "max_seconds", "x0")  # a column of these would be ignored in silence
_RESULT = re.compile(
    r"(y0|error|z0(_\d+)?)(\..+)?|seconds|failure|run|row|noise|parameter|sensitivit.+|dy0/d.+"
)
# What desks call a thing, and the names that models give it. Both are as `_words` spells them.
_USUAL_NAMES = {
    **dict.fromkeys((*HORIZON_WORDS, "term", "years", "yearfrac", "days", "months"), ("t",)),
    **dict.fromkeys(("vol", "volatility", "iv", "impliedvol", "sigma"), ("s", "sigma", "vol")),
    **dict.fromkeys(("strike", "exercise"), ("k", "strike")),
    **dict.fromkeys(("spot", "underlying", "stock"), ("x0", "x0s", "s0")),
    **dict.fromkeys(("rate", "interest"), ("r", "rate")),
    **dict.fromkeys(("dividend", "div"), ("q",)),
    **dict.fromkeys(("correlation", "corr"), ("rho",)),
}
# Words that leave the meaning of those as it is: "strike price", "time to maturity", "risk-free rate".
_QUALIFIERS = frozenset(
    ["price", "level", "time", "to", "in", "date", "implied", "atm", "risk", "free", "yield", "pct"]
)


def targets(model: Model) -> dict[str, Target]:
    """A parameter that has one of the other names takes it, unless it is that very thing."""
    found: dict[str, Target] = {"T": HORIZON, **({"x0": 0} if model.d == 1 else {})}
    found |= {f"x0.{state}": i for i, state in enumerate(model.states)}
    aliased = model.code.structure.aliases.values()
    return found | {
        name: name for name, k in model.positions.items() if name not in found or k not in aliased
    }


def target_of(model: Model, name: str) -> Target:
    known = targets(model)
    if name in known:
        return known[name]
    if name == "x0":
        raise OptionError(f"x0 has {model.d} entries; name one of them, as in 'x0.{model.states[0]}'")
    if name in model.states:
        raise OptionError(f"{name!r} is a state, not a parameter; its start is 'x0.{name}'")
    raise OptionError(unknown_name("parameter", name, known))


class Headings:
    """Reads the names above a table's columns."""

    def __init__(self, model: Model) -> None:
        self._model, self.targets = model, targets(model)
        self._by_case: dict[str, list[str]] = {}
        for name in {*self.targets, *model.states, *[model.time] * model.code.structure.uses_time}:
            self._by_case.setdefault(_folded(name), []).append(name)

    def meaning(self, heading: str) -> str | None:
        """The name that it is, or alone is in another letter case."""
        if heading in self.targets:
            return heading
        first, *others = self._by_case.get(_folded(heading), [""])
        return first if first in self.targets and not others else None

    def resembles(self, heading: str) -> list[str]:
        """The names that it may be a slip for."""
        names = [*self.targets, *self._model.states, *_OPTIONS]
        return [name for name in dict.fromkeys(names) if _is_like(heading, name)]

    def read(self, headings: Sequence[str], holds_numbers: Callable[[int], bool]) -> list[str | None]:
        """For each column the name that it varies, or None if it is only carried along."""
        meanings = [self.meaning(heading) for heading in headings]
        # In a sweep's own output, a parameter that is called "error" is under "error_", beside the result.
        for k, heading in enumerate(headings if "failure" in headings else ()):
            renamed = f"{heading}_"
            is_result = _RESULT.fullmatch(heading) and renamed in headings and renamed not in self.targets
            if is_result and meanings[k]:
                meanings[k], meanings[headings.index(renamed)] = None, heading
        present = [self.targets[name] for name in meanings if name]
        if len(set(present)) < len(present):
            twice = [
                h
                for h, name in zip(headings, meanings, strict=True)
                if name and present.count(self.targets[name]) > 1
            ]
            raise OptionError(f"the columns {_listed(twice)} vary one thing twice; keep one of them")
        for k, heading in enumerate(headings):
            if meanings[k] is None and not _RESULT.fullmatch(heading) and holds_numbers(k):
                self._refuse_a_slip(heading, present)
        if not present:
            raise OptionError(
                f"none of the columns {_listed(headings)} can be varied; name one of {_listed(self.targets)}"
            )
        return meanings

    def _refuse_a_slip(self, heading: str, present: list[Target]) -> None:
        """A column is no slip for one that is there too."""
        states = self._model.states
        names = [f"x0.{name}" if name in states else name for name in self.resembles(heading)]
        if self._model.d > 1 and "x0" in names:
            names = [name for name in names if name != "x0"] or [f"x0.{state}" for state in states]
        absent = [name for name in dict.fromkeys(names) if self.targets.get(name) not in present]
        if absent:
            cause = f"did you mean {' or '.join(map(repr, absent))}? Correct it"
            cause = "an option is the same for every row. Drop it" if absent[0] not in self.targets else cause
            raise OptionError(
                f"the column {heading!r} is not one of the model's: {cause}, "
                "or give it a name unlike the model's to have it carried along"
            )


def refuse_usual_words(model: Model, carried: Iterable[tuple[str, Any]], given: Collection[Target]) -> None:
    """Refuse a column such as "strike" or "vol" if what it usually stands for would stay at its default.

    `carried` has each heading with its cells. A column of words, such as ATM or a ticker, is only a note.
    """
    known = targets(model)
    for heading, cells in carried:
        usual = _usual_names(heading)
        names = [name for name in known if "".join(_words(name)) in usual]
        names = [name for name in names if name not in model.tables and name != "t"]
        if not names or any(known[name] in given for name in names):
            continue
        texts = (str(cells[k]) for k in range(len(cells)))
        is_value = re.compile(r"\d").search if "t" in usual else is_quantity  # a horizon may be a date
        if any(map(is_value, texts)):
            raise OptionError(
                f"the column {heading!r} is not one of the model's, and {names[0]!r} would stay at its "
                f"default. Head it {names[0]!r}; or to have it only carried along, set {names[0]!r} yourself"
            )


def _usual_names(heading: str) -> tuple[str, ...]:
    """Those that all of its words point to, apart from qualifiers and anything in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", heading))  # StrikePrice
    meanings = {_USUAL_NAMES.get(word, ()) for word in _words(spaced) if word not in _QUALIFIERS}
    return meanings.pop() if len(meanings) == 1 else ()


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _words(name: str) -> list[str]:
    """Greek letters are spelled out."""
    letters = (
        unicodedata.name(c, c).split()[-1].lower() if "GREEK" in unicodedata.name(c, "") else c
        for c in _folded(name)
    )
    return re.findall(r"[^\W\d_]+|\d+", "".join(letters))


def _is_like(heading: str, name: str) -> bool:
    """The same but for marks, a unit or a number after it, an ending, or a doubled or wrong letter."""
    words, own = _words(heading), _words(name)
    if not words or not own:
        return False
    one, other = "".join(words), "".join(own)
    if words[: len(own)] == own or re.sub(r"(.)\1+", r"\1", one) == re.sub(r"(.)\1+", r"\1", other):
        return True
    short, long = sorted((one, other), key=len)
    if len(short) < 3:  # any two short names are a letter apart
        return False
    same = len(os.path.commonprefix([short, long]))
    short, long = short[same:], long[same:]
    has_ending, lacks_letter, has_wrong_letter = not short, short == long[1:], short[1:] == long[1:]
    has_two_exchanged = short == long[1::-1] + long[2:]
    return has_ending or lacks_letter or has_wrong_letter or has_two_exchanged
