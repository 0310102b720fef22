"""Read a table of points as desks keep it: under a title, among other columns, in CSV or a workbook."""

import itertools
import math
import re
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.model import Model
from symbsde.sweeps.delimited import Delimited, Rows, opened
from symbsde.sweeps.design import MAX_POINTS, Column, Design
from symbsde.sweeps.numerals import Numerals, looks_numeric
from symbsde.sweeps.targets import Headings, is_quantity
from symbsde.sweeps.texts import Texts
from symbsde.sweeps.workbook import Workbook, is_workbook

_TOTAL = re.compile(r"\s*((grand |sub[ -]?)?totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)
_LOOKED_AT = 100  # rows: for the heading, and below it for which columns hold numbers


class _Heading(NamedTuple):
    likeness: tuple[bool, bool, int]
    line: int


def read_table(path: Path, model: Model, note: Callable[[str], None]) -> Design:
    """`note` is told whatever was skipped or assumed."""
    headings = Headings(model)
    with opened(path) as file:
        if is_workbook(file, path):
            book = Workbook(file, path)
            found = {sheet: _find_heading(book.rows(sheet), headings) for sheet in book.sheets}
            sheet = max(found, key=lambda sheet: found[sheet].likeness[0])
            if len(found) > 1:
                note(f"{path}: only the sheet {sheet!r} is read")
            return _Table(f"{path}, sheet {sheet!r}", headings, note).read(
                book.rows(sheet), found[sheet].line
            )
        text = Delimited(file, path)
        found = {mark: _find_heading(text.rows(mark, strict=False), headings) for mark in text.delimiters}
        mark = max(found, key=lambda mark: found[mark].likeness)
        return _Table(str(path), headings, note, mark == ",").read(text.rows(mark), found[mark].line)


def _find_heading(rows: Rows, headings: Headings) -> _Heading:
    """The first row that has some of the model's names, no numbers, and the most names; or the next best."""
    best = _Heading((False, False, 0), 0)
    for line, row in itertools.islice(rows, _LOOKED_AT):
        names = [cell.strip() for cell in row if cell.strip()]
        known = sum(headings.meaning(name) is not None for name in names)
        # Under the wrong delimiter, a row of numbers is one cell.
        only_names = all(any(map(str.isalpha, name)) and not looks_numeric(name) for name in names)
        if only_names or known:
            likeness = (known > 0, only_names, known or len(names))
            best = max(best, _Heading(likeness, line), key=lambda heading: heading.likeness)
    return best


class _Table:
    def __init__(
        self, source: str, headings: Headings, note: Callable[[str], None], commas_separate: bool = False
    ) -> None:
        self._source, self._headings, self._note = source, headings, note
        self._commas_separate = commas_separate

    def read(self, rows: Rows, heading_line: int) -> Design:
        cells = self._skip_to(rows, heading_line)
        names = cells[: max(k for k, cell in enumerate(cells) if cell) + 1]
        sample = list(itertools.islice(rows, _LOOKED_AT))
        if not sample:
            raise OptionError(
                f"{self._source} has no points; give a heading of names, then a row of numbers for each point"
            )
        try:
            meanings = self._headings.read(
                names, lambda k: any(is_quantity(cell) for _, row in sample for cell in row[k : k + 1])
            )
        except OptionError as error:
            raise OptionError(f"{self._source}, line {heading_line}: {error}") from None
        return Design(self._columns(names, meanings, itertools.chain(sample, rows), len(cells)), False)

    def _skip_to(self, rows: Rows, heading_line: int) -> list[str]:
        """The heading's cells. Nothing above them may be what the user expects to be read."""
        for skipped, (line, row) in enumerate(rows if heading_line else ()):
            cells = [cell.strip() for cell in row]
            if line == heading_line:
                if skipped:
                    self._note(f"{self._source}: the heading is on line {line}; what is above it is skipped")
                return cells
            filled = [cell for cell in cells if cell]
            pairs = itertools.pairwise(filled)
            sets = any(
                self._headings.meaning(name.rstrip(":= ")) and looks_numeric(value) for name, value in pairs
            )
            if sets or (len(filled) > 1 and all(map(looks_numeric, filled))):
                raise OptionError(
                    f"{self._source}, line {line}: there are values above the heading, which is on line "
                    f"{heading_line}; move them below it, or delete them and use --set"
                )
        raise OptionError(f"{self._source} has no heading; put a row of names above the numbers")

    def _columns(self, names: list[str], meanings: list[str | None], rows: Rows, width: int) -> list[Column]:
        numerals = Numerals(lambda place: f"{self._source}, line {place[0]}, column {place[1]!r}")
        numbers = {k: array("d") for k, meaning in enumerate(meanings) if meaning}
        texts = {k: Texts() for k in range(len(names)) if k not in numbers}
        unused = {k for k, name in enumerate(names) if not name}
        # A decimal comma would push a number's end into the next column, and a blank remark past the last.
        widest = width if self._commas_separate and texts else None
        for count, (line, row) in enumerate(rows):
            if any(map(str.strip, row[len(names) :])) or (widest and len(row) > widest):
                raise OptionError(
                    f"{self._source}, line {line}: there is a value under no heading; name its column, "
                    "quote text that has commas, and if commas are decimal marks, separate with semicolons"
                )
            if count == MAX_POINTS:
                raise OptionError(f"{self._source} has more than {MAX_POINTS:,} points; split it")
            row += [""] * (len(names) - len(row))
            for k, column in numbers.items():
                column.append(numerals.read(row[k], (line, names[k])))
            for k, carried in texts.items():
                carried.append(row[k])
                if _TOTAL.fullmatch(row[k]):
                    raise OptionError(
                        f"{self._source}, line {line}: {row[k].strip()!r} marks a row of totals; "
                        "delete it, or reword that cell if the row is a point"
                    )
            if unused:
                unused = {k for k in unused if not row[k].strip()}
        if remark := numerals.settle(self._commas_separate):
            self._note(remark)
        if count > 1 and all(math.isclose(sum(column), 2 * column[-1]) for column in numbers.values()):
            self._note(
                f"{self._source}, line {line}: this row is the sum of the others, and is solved like them"
            )
        return [
            Column(meaning, np.frombuffer(numbers[k]), heading=names[k])
            if meaning
            else Column(names[k], texts[k], False)
            for k, meaning in enumerate(meanings)
            if k not in unused
        ]
