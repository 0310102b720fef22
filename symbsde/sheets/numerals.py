"""Numbers as people write them: with either decimal mark, and never in doubt by a factor of 1,000."""

import math
import re

from symbsde.errors import OptionError

_NUMBER = re.compile(r"([+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan))\s*(%?)", re.I)
_MAY_BE_THOUSANDS = re.compile(r"[+\u2212-]?(?!0)\d{1,3}[.,]\d{3}")
_QUANTITY = re.compile(
    r"""(?!\s*\d+([./])\d\d?\1\d+\s*$)      # not a date such as 31.03.2027
        \W*                                 # a sign or a currency
        \d[\d.,'/\s]*([eE][+-]?\d+)?        # digits, however they are grouped
        \W*[^\W\d]{0,3}\s*                  # a short unit
    """,
    re.X,
)
# After a digit, as in "vol 90%", the sign is that number's and not the column's.
_UNIT_WORD = r"(?<!\d)(?<!\d )%|(?<![a-z\d])(?:percent(?:age)?|pct|bps?|basis points)(?![a-z])"
_YEARLY = r"p\.? ?a\.?|per annum|per year"
_UNIT = re.compile(rf"(?:\bin\b|[\s_(\[])*({_UNIT_WORD})(?:[\s,]*(?:{_YEARLY}))?[)\]]?\s*$", re.I)
UNCALCULATED = "#UNCALCULATED"  # stands for a workbook's formula that has no stored value
_ADVICE = {UNCALCULATED: "it is a formula with no stored value, so save the file from a spreadsheet"}
_PLAIN_NUMBERS = "give a finite number without thousands separators, and keep dates, units and notes out"


class Number(str):
    """A cell that is known to be a number, so that its point or comma is the decimal mark."""


class Percentage(Number):
    """A workbook's cell that is shown as a percentage. It holds the fraction."""


class Date(str):
    """A workbook's cell that holds a date, or a date and a time, in ISO form."""


def parse(text: str, divisor: float = 1) -> float | None:
    """None if it is no number. `divisor` is that of its column's unit, over which its own % prevails."""
    found = _NUMBER.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    divisor = 1 if isinstance(text, Percentage) else divisor
    return float(found[1].replace(",", ".")) / (100 if found[2] else divisor) if found else None


def is_number(cell: str) -> bool:
    return parse(cell) is not None


def is_percentage(cell: str) -> bool:
    return "%" in cell or isinstance(cell, Percentage)


def is_quantity(cell: str) -> bool:
    """Whether it is meant as a number, however it is dressed: $90, 1/4 or 30 bp, but not a date."""
    return cell == UNCALCULATED or bool(_QUANTITY.fullmatch(cell))


def split_unit(heading: str) -> tuple[str, float]:
    """The name and the divisor of a heading such as "rate (%)" or "spread in bp"."""
    if not (found := _UNIT.search(heading)):
        return heading, 1
    return heading[: found.start()], 10_000 if found[1][0] in "bB" else 100


def mentions_unit(heading: str) -> bool:
    """Anywhere in it, and so also where `split_unit` does not apply it, as in "rate (% of par)"."""
    return bool(re.search(_UNIT_WORD, heading, re.I))


class Numerals:
    """Reads the cells of one table, and remembers what they show of its decimal mark."""

    def __init__(self, commas_separate: bool) -> None:
        self._commas_separate = commas_separate
        self._fault = ""  # the first cell that is no number, described for a message
        self._with_mark: dict[str, str] = {}  # likewise by mark: the first cell that has it
        self._in_doubt: dict[str, str] = {}  # likewise by column: the first cell like 1.250
        self._in_hundreds: set[str] = set()  # columns, in which a number in the thousands would be at home
        self._is_decimal = False  # whether a cell like 0.25 has shown that its mark does not group

    def read(self, cell: str, line: int, column: str, divisor: float = 1) -> float:
        """NaN if it is no number. That is refused later, since the cause may be a row of totals."""
        value, text = parse(cell, divisor), cell.strip()
        where = f"line {line}, column {column}: {text!r}"
        if value is None or not math.isfinite(value):
            self._fault = self._fault or f"{where} is not a number; {_ADVICE.get(text, _PLAIN_NUMBERS)}"
            return math.nan
        if isinstance(cell, Number):
            return value
        if mark := "," if "," in text else "." if "." in text else "":
            self._with_mark.setdefault(mark, where)
        if _MAY_BE_THOUSANDS.fullmatch(text):
            self._in_doubt.setdefault(column, where)
            return value
        self._is_decimal |= bool(mark)
        if abs(value) >= 100:
            self._in_hundreds.add(column)
        return value

    def refuse_faults(self) -> None:
        """Call this once every cell is read."""
        if self._fault:
            raise OptionError(self._fault)
        if len(self._with_mark) > 1:
            raise OptionError(
                f"{self._with_mark[',']} has a comma, but other numbers have points; "
                "use one decimal mark and no thousands separators"
            )
        # Where points group thousands, commas are decimal marks, and so do not separate the cells.
        points_are_decimal = self._commas_separate and "." in self._with_mark
        for column, where in self._in_doubt.items():
            if not self._is_decimal and (not points_are_decimal or column in self._in_hundreds):
                raise OptionError(
                    f"{where} may be a fraction or in the thousands; drop the separator, "
                    "or add a fourth decimal"
                )
