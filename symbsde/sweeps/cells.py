"""A column that is carried from a table to the output."""

import re
from array import array

from symbsde.errors import OptionError
from symbsde.sheets.numerals import Date, Number, Numerals, Percentage, parse

_KINDS = (str, Number, Percentage, Date)
# As a number it would not read the same: 007, +44, the code 12E3, or more digits than a spreadsheet keeps.
_CODE = re.compile(r"\s*(\+|-?0\d|\d+[eE]\d|\d{16})")
_PLAIN = re.compile(r"\s*-?[0-9][0-9.,eE+-]*\s*")


class Cells:
    """A column's cells, packed end to end: a list of strings would spend sixty bytes more on each."""

    def __init__(self) -> None:
        self._bytes, self._ends, self._kinds = bytearray(), array("q", [0]), bytearray()

    def append(self, cell: str) -> None:
        self._bytes += cell.encode("utf-8", "backslashreplace")
        self._ends.append(len(self._bytes))
        self._kinds.append(_KINDS.index(type(cell)))

    def __len__(self) -> int:
        return len(self._kinds)

    def __getitem__(self, k: int) -> str:
        return _KINDS[self._kinds[k]](self._bytes[self._ends[k] : self._ends[k + 1]].decode())

    def find_numbers(self, commas_separate: bool) -> None:
        """A CSV file does not say which cells are numbers. In a column of codes, or in doubt, none is."""
        numerals, kinds = Numerals("", commas_separate), bytearray(len(self))
        try:
            for k in range(len(self)):
                if parse(cell := self[k]) is not None and _CODE.match(cell):
                    return
                if parse(cell) is not None and _PLAIN.fullmatch(cell):
                    numerals.read(cell, k, "")
                    kinds[k] = _KINDS.index(Number)
            numerals.refuse_doubts()
        except OptionError:
            return
        self._kinds = kinds
