"""Read a curve or a surface from CSV or a workbook, for --set."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.interface.table import MAX_VALUES, Table
from symbsde.sweeps.delimited import Delimited, Rows, opened
from symbsde.sweeps.numerals import Numerals, looks_numeric
from symbsde.sweeps.workbook import Workbook, is_workbook

_LOOKED_AT = 100  # rows, to choose a delimiter or a sheet


def read_table_file(path: Path, name: str, like: Table, note: Callable[[str], None]) -> Table:
    """Of the same kind and dimension as `like`. `note` is told whatever was skipped or assumed."""
    with opened(path) as file:
        if is_workbook(file, path):
            book = Workbook(file, path)
            named = [sheet for sheet in book.sheets if sheet.strip().casefold() == name.casefold()]
            sheet = max(named or book.sheets, key=lambda sheet: _numeric_rows(book.rows(sheet)) > 0)
            if len(book.sheets) > 1:
                note(f"{path}: only the sheet {sheet!r} is read")
            block = _Block(f"{path}, sheet {sheet!r}", book.rows(sheet), note, commas_separate=False)
        else:
            text = Delimited(file, path)
            mark = max(text.delimiters, key=lambda mark: _numeric_rows(text.rows(mark, strict=False)))
            block = _Block(str(path), text.rows(mark), note, commas_separate=mark == ",")
    knots, values = block.curve(name) if like.values.ndim == 1 else block.surface()
    try:
        return Table(knots, values, like.kind)
    except OptionError as error:
        raise OptionError(f"{block.source}: {error}") from None


def _numeric_rows(rows: Rows) -> int:
    """With two numbers or more, and no number run into a neighbour by the wrong delimiter."""
    return sum(
        sum(map(looks_numeric, row)) > 1 and not any(set(cell) & set(";\t|") for cell in row)
        for _, row in itertools.islice(rows, _LOOKED_AT)
    )


class _Block:
    """The rows from the first that has a number, and the heading above them."""

    def __init__(self, source: str, rows: Rows, note: Callable[[str], None], commas_separate: bool) -> None:
        self.source, self._note, self._commas_separate = source, note, commas_separate
        everything = list(itertools.islice(rows, MAX_VALUES + _LOOKED_AT))
        first = next((k for k, (_, row) in enumerate(everything) if _begins_data(row)), None)
        if first is None:
            raise OptionError(
                f"{source} has no rows of numbers; give each knot as a plain number, not a date, and then "
                "its value"
            )
        self._rows = everything[first:]
        used = sorted({k for _, row in self._rows for k, cell in enumerate(row) if cell.strip()})
        self._rows = [(line, _cells(row, used)) for line, row in self._rows]
        self._heading = _cells(everything[first - 1][1] if first else [], used)
        self._columns = used
        if first > 1:
            note(f"{source}: the lines above line {everything[first - 1][0]} are skipped")

    def _numbers(self, columns: list[int], corner: bool = False) -> Array:
        """With a `corner`, the very first cell is no number."""
        numerals = Numerals(lambda place: f"{self.source}, line {place[0]}, column {place[1]}")
        found = [
            [
                0.0 if corner and not (i or k) else numerals.read(row[k], (line, str(self._columns[k] + 1)))
                for k in columns
            ]
            for i, (line, row) in enumerate(self._rows)
        ]
        if remark := numerals.settle(self._commas_separate):
            self._note(remark)
        return np.array(found)

    def curve(self, name: str) -> tuple[Array, Array]:
        """Of more than two columns, the values are in the one that has its name."""
        named = [k for k, cell in enumerate(self._heading) if cell.strip().casefold() == name.casefold()]
        width = len(self._columns)
        if width != 2 and (len(named) != 1 or not named[0]):
            raise OptionError(
                f"{self.source} has {width} column(s), but {name!r} is a curve; put its knots in the first, "
                f"and its values in a second, or in one headed {name!r}. If commas are decimal marks, "
                "separate with semicolons"
            )
        if width > 2 and not self._heading[0].strip():
            raise OptionError(
                f"{self.source}: the first column has no name, and may only count the rows; name it, or "
                "delete it"
            )
        if width > 2:
            self._note(f"{self.source}: the knots are read from the column {self._heading[0].strip()!r}")
        knots, values = self._numbers([0, named[0] if named else 1] if named != [0] else [1, 0]).T
        return knots, values

    def surface(self) -> tuple[tuple[Array, Array], Array]:
        """As a matrix with knots down its side and along its top, or in three columns under their names."""
        (line, top), width = self._rows[0], len(self._columns)
        if not looks_numeric(top[0]):
            numbers = self._numbers(list(range(width)), corner=True)
            return (numbers[1:, 0], numbers[0, 1:]), numbers[1:, 1:]
        if width != 3 or not all(map(str.strip, self._heading)):
            raise OptionError(
                f"{self.source}, line {line}: a surface has its second argument's knots, as plain numbers, "
                "along a heading whose first cell is blank or text; or three named columns: two arguments "
                "and the value"
            )
        first, second, values = self._numbers([0, 1, 2]).T
        (rows, i), (columns, j) = (np.unique(knots, return_inverse=True) for knots in (first, second))
        counts = np.bincount(i * len(columns) + j, minlength=len(rows) * len(columns)).reshape(len(rows), -1)
        if (counts != 1).any():
            k, n = np.argwhere(counts != 1)[0]
            raise OptionError(
                f"{self.source} has {counts[k, n]} values at ({rows[k]:g}, {columns[n]:g}); give one for "
                "every pair of knots"
            )
        return (rows, columns), values[np.lexsort((j, i))].reshape(counts.shape)


def _begins_data(row: list[str]) -> bool:
    return any(map(looks_numeric, row))


def _cells(row: list[str], columns: list[int]) -> list[str]:
    return [row[k] if k < len(row) else "" for k in columns]
