"""Rows of text from and to an .xlsx workbook, through openpyxl."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from symbsde.errors import OptionError, import_extra
from symbsde.sweeps.delimited import Rows

MOST_ROWS, LONGEST_TEXT = 1_048_576, 32_767  # of a sheet and of a cell
# XML has no control characters, so a workbook spells them as _x001B_, and escapes text that looks so.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")


class Number(str):
    """A cell that is a number, as Python writes it: there is no doubt what its point means."""


def is_workbook(file: IO[bytes], path: Path) -> bool:
    file.seek(0)
    head = file.read(4)
    if head == b"\xd0\xcf\x11\xe0":
        raise OptionError(
            f"{path} is an old or a locked workbook; save it as .xlsx without a password, or as CSV"
        )
    return head == b"PK\x03\x04"


def is_edited(path: Path) -> bool:
    """Whether it has parts that `write_workbook` does not write, or another program has saved it."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        saved = "docProps/core.xml" in parts and b"lastModifiedBy" in archive.read("docProps/core.xml")
        return saved or any(re.search("drawing|comment|table|calcChain", part) for part in parts)


class Workbook:
    """`sheets` are the names of those that are visible, the one that was last open first."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        openpyxl, self._path = import_extra("openpyxl", "excel"), path
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
                self._book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except Exception as error:  # zip, XML and openpyxl each have their own
            raise self._damaged(error) from None
        visible = [sheet for sheet in self._book.worksheets if sheet.sheet_state == "visible"]
        self.sheets = [
            sheet.title for sheet in sorted(visible, key=lambda sheet: sheet is not self._book.active)
        ]
        self.has_one_sheet = len(self._book.sheetnames) == 1

    def rows(self, name: str) -> Rows:
        sheet = self._book[name]
        sheet.reset_dimensions()  # some programs state too few, and rows would be lost
        try:
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                if any(map(str.strip, row := [_text(cell) for cell in cells])):
                    yield line, row
        except Exception as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> OptionError:
        return OptionError(
            f"{self._path} is not a whole .xlsx workbook ({error}); save it again as .xlsx or CSV"
        )


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(repr(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else _ESCAPED.sub(lambda found: chr(int(found[1], 16)), str(value))


def write_workbook(file: IO[bytes], rows: Iterable[list[str]]) -> None:
    """Whatever is not a Number is stored as text, so nothing becomes a formula."""
    book = import_extra("openpyxl", "excel").Workbook(write_only=True)
    sheet, new_cell = book.create_sheet("sweep"), import_extra("openpyxl.cell", "excel").WriteOnlyCell

    def cells(row: list[str]) -> Iterator[Any]:
        for text in row:
            cell = new_cell(sheet, _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
            # A number given as its digits keeps all 17; openpyxl would write a float with 16.
            cell.data_type = "n" if isinstance(text, Number) else "s"
            yield cell if text else None

    for row in rows:
        sheet.append(list(cells(row)))
    book.save(file)
