"""Numbers as spreadsheets write them: with either decimal mark, and never in doubt by a factor of 1,000."""

import math
import re
from collections.abc import Callable

from symbsde.errors import OptionError
from symbsde.sweeps.workbook import Number

_NUMBER = re.compile(r"([+-]?(?:[0-9]+([.,]?)[0-9]*|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?)\s*(%?)")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([.,'\u2019\s][0-9]{2,3})+([.,][0-9]+)?")

Place = tuple[int, str]  # a line, and a column's name


def looks_numeric(cell: str) -> bool:
    digits = _plain(cell)
    return bool(_NUMBER.fullmatch(digits) or _GROUPED.fullmatch(digits))


def _plain(cell: str) -> str:
    return cell.strip().replace("\N{MINUS SIGN}", "-")


class Numerals:
    """Reads the cells of one table, and remembers what they show of its decimal mark."""

    def __init__(self, describe: Callable[[Place], str]) -> None:
        self._describe = describe
        self._first: dict[str, tuple[Place, str]] = {}  # by mark
        self._is_decimal = False  # whether a cell has shown that its mark does not group
        self._padded = False  # whether one in doubt ends in 0, as a fraction seldom does
        self._in_doubt: dict[str, tuple[Place, str]] = {}  # the first of each column
        self._in_hundreds: set[str] = set()

    def read(self, cell: str, place: Place) -> float:
        if isinstance(cell, Number):
            return float(cell)
        found = _NUMBER.fullmatch(_plain(cell))
        value = float(found[1].replace(",", ".")) if found else math.nan
        if not found or not math.isfinite(value):
            raise OptionError(f"{self._describe(place)}: {cell.strip()!r} is not a number; {_advice(cell)}")
        mark = found[2] or found[3]
        if abs(value) >= 100 and not _MAY_BE_THOUSANDS.fullmatch(found[1]):
            self._in_hundreds.add(place[1])
        if mark:
            self._first.setdefault(mark, (place, cell.strip()))
        if mark and not found[4] and _MAY_BE_THOUSANDS.fullmatch(found[1]):
            self._in_doubt.setdefault(place[1], (place, cell.strip()))
            self._padded |= found[1].endswith("0")
        elif mark:
            self._is_decimal = True
        return value / 100 if found[4] else value

    def settle(self, commas_separate: bool) -> str | None:
        """Refuse a table whose mark is in doubt; or return a remark, where the doubt is slight."""
        if len(self._first) > 1:
            place, cell = self._first[","]
            raise OptionError(
                f"{self._describe(place)}: {cell!r} has a comma, but the table also has points, as in "
                f"{self._first['.'][1]!r}; use one decimal mark and no thousands separators"
            )
        odd = [found for name, found in self._in_doubt.items() if name in self._in_hundreds]
        if not self._in_doubt or (self._is_decimal and not odd):
            return None
        place, cell = (odd or list(self._in_doubt.values()))[0]
        # Between commas, 1.125 is how programs write a fraction.
        if self._is_decimal or ("." in cell and commas_separate and not (self._padded or odd)):
            return f"{self._describe(place)}: {cell!r} is read as a fraction, not in the thousands"
        raise OptionError(
            f"{self._describe(place)}: {cell!r} may be a fraction or in the thousands; "
            "drop the separator, or add a fourth decimal"
        )


def _advice(cell: str) -> str:
    if not cell.strip():
        return (
            "fill it in or delete the row. A workbook's formula has a value once a spreadsheet has saved it"
        )
    if _GROUPED.fullmatch(_plain(cell)):
        return "drop its thousands separators"
    return "give a plain finite number, and keep any units, totals and notes out of this column"
