"""Numbers as people write them: with either decimal mark, and never in doubt by a factor of 1,000."""

import math
import re
from collections.abc import Iterable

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
_UNIT_IN_HEADING = re.compile(_UNIT_WORD, re.I)
_UNIT_IN_TITLE = re.compile(r"(\bin |[(\[])\s*(%|percent|bps?\b|basis points)|^%$", re.I)
UNCALCULATED = "#UNCALCULATED"  # stands for a workbook's formula that has no stored value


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
    return bool(_UNIT_IN_HEADING.search(heading))


def refuse_a_stray_unit(source: str, titles: Iterable[str], cells: Iterable[str]) -> None:
    """A title such as "Vols in %" above plain numbers does not say which of them it applies to."""
    title = next(filter(_UNIT_IN_TITLE.search, titles), None)
    if title and not any("%" in cell or isinstance(cell, Percentage) for cell in cells):
        raise OptionError(
            f"{source}: it is not clear which numbers have the unit in {title!r}; delete it there, and put "
            "it after their name, as in 'vol (%)', in the heading or a matrix's corner"
        )


class Numerals:
    """Reads the cells of one table, and remembers what they show of its decimal mark."""

    def __init__(self, source: str, commas_separate: bool) -> None:
        self._source, self._commas_separate = source, commas_separate
        self._first_with_mark: dict[str, str] = {}  # this and `_in_doubt` describe cells, for messages
        self._in_doubt: dict[str, str] = {}  # by column: the first cell like 1.250
        self._in_hundreds: set[str] = set()  # columns, in which a number in the thousands would be at home
        self._is_decimal = False  # whether a cell like 0.25 has shown that its mark does not group

    def read(self, cell: str, line: int, column: str, divisor: float = 1) -> float:
        value, text = parse(cell, divisor), cell.strip()
        if value is None or not math.isfinite(value):
            raise OptionError(f"{self._describe(text, line, column)} is not a number; {_advice(text)}")
        if isinstance(cell, Number):
            return value
        mark = "," if "," in text else "." if "." in text else ""
        if mark and mark not in self._first_with_mark:
            self._first_with_mark[mark] = self._describe(text, line, column)
        if mark and _MAY_BE_THOUSANDS.fullmatch(text):
            self._in_doubt.setdefault(column, self._describe(text, line, column))
        else:
            self._is_decimal |= bool(mark)
            if abs(value) >= 100:
                self._in_hundreds.add(column)
        return value

    def _describe(self, text: str, line: int, column: str) -> str:
        return f"{self._source}, line {line}, column {column}: {text!r}"

    def refuse_doubts(self) -> None:
        """Call this once every cell is read."""
        if len(self._first_with_mark) > 1:
            raise OptionError(
                f"{self._first_with_mark[',']} has a comma, but other numbers have points; "
                "use one decimal mark and no thousands separators"
            )
        # Where points group thousands, commas are decimal marks, and so do not separate the cells.
        points_are_decimal = self._commas_separate and "." in self._first_with_mark
        for column, where in self._in_doubt.items():
            if not self._is_decimal and (not points_are_decimal or column in self._in_hundreds):
                raise OptionError(
                    f"{where} may be a fraction or in the thousands; drop the separator, "
                    "or add a fourth decimal"
                )


def _advice(text: str) -> str:
    if not text:
        return "fill it in or delete the row"
    if text == UNCALCULATED:
        return "it is a formula with no stored value, so open the workbook in a spreadsheet and save it"
    if parse(text) is None and parse(re.sub(r"[.,'\u2019\s](?=\d{3}\b)", "", text)) is not None:
        return "drop its thousands separators"
    return "give a plain finite number, and keep any dates, units, totals and notes out of this column"
