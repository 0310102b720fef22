"""Write rows as CSV or as a workbook. Text stays text: none of it becomes a formula."""

import contextlib
import csv
import datetime
import errno
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

from symbsde.errors import OptionError, import_extra
from symbsde.sheets.numerals import Date, Number, Numerals, Percentage, is_number, is_quantity

_MOST_ROWS, _LONGEST_TEXT = 1_048_576, 32_767  # of a sheet and of a cell
_OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .numbers .json .jsonl .parquet .pq .feather .arrow .nc .zarr .h5 .hdf5 .pkl "
    ".pickle .npy .npz .mat .db .sqlite .gz .bz2 .xz .zst .zip .html .xml .yaml .pdf .png"
)
# XML has no control characters, so a workbook spells them as _x001B_, and escapes text that looks so.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# As a number it would not read the same: 007, +44, the code 12E3, or more digits than a spreadsheet keeps.
_CODE = re.compile(r"\s*(\+|-?0\d|\d+[eE]\d|\d{16})")
_PLAIN = re.compile(r"\s*-?[0-9][0-9.,eE+-]*\s*")


def check_format(path: Path, rows: int, texts: Iterable[str]) -> None:
    """Refuse, before the work, a format that is not written or that cannot hold these."""
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS.split():
        raise OptionError(f"a table is not written as {suffix}; end the name with .csv or .xlsx")
    if suffix == ".xlsx":
        import_extra("openpyxl", "excel")
        if rows > _MOST_ROWS or any(len(text) > _LONGEST_TEXT for text in texts):
            raise OptionError(
                f"a sheet holds {_MOST_ROWS:,} rows, and a cell {_LONGEST_TEXT:,} characters; "
                "write to a .csv file"
            )


def save_rows(file: IO[bytes], suffix: str, rows: Iterable[list[str]]) -> None:
    if suffix.lower() == ".xlsx":
        file.write(_workbook(rows))
        return
    line = io.StringIO()
    writer = csv.writer(line, delimiter="\t" if suffix.lower() == ".tsv" else ",")
    for row in rows:
        writer.writerow(map(as_text, row))
        file.write(line.getvalue().encode("utf-8", "backslashreplace"))
        line.seek(0)
        line.truncate()


def with_numbers(cells: list[str], delimiter: str) -> list[str]:
    """A CSV file's column, with the numbers that a workbook should store as such. Codes stay text."""
    numerals, numbers = Numerals(delimiter == ","), set(filter(is_number, cells))
    if not delimiter or any(map(_CODE.match, numbers)):  # a workbook has said which cells are numbers
        return cells
    marked = {cell: Number(cell) for cell in filter(_PLAIN.fullmatch, numbers)}
    for cell in marked:
        numerals.read(cell, 0, "")
    try:
        numerals.refuse_faults()
    except OptionError:
        return cells
    return [marked.get(cell, cell) for cell in cells]


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell of a CSV file that starts like a formula."""
    runs = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return "'" + cell if runs and not (is_number(cell) and is_quantity(cell)) else cell


def _workbook(rows: Iterable[list[str]]) -> bytes:
    book, file = import_extra("openpyxl", "excel").Workbook(write_only=True), io.BytesIO()
    sheet, new_cell = book.create_sheet("sweep"), import_extra("openpyxl.cell", "excel").WriteOnlyCell

    def stored(text: str) -> Any:
        if isinstance(text, Date):
            moment = datetime.datetime.fromisoformat(text)
            return new_cell(sheet, moment.date() if moment.time() == datetime.time() else moment)
        if not isinstance(text, Number):
            cell = new_cell(sheet, _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
            cell.data_type = "s"
            return cell
        # A number given as its digits keeps all 17; openpyxl would write a float with 16.
        cell = new_cell(sheet, text.strip().replace(",", "."))
        cell.data_type = "n"
        if isinstance(text, Percentage):
            cell.number_format = "0.00%"
        elif padded := re.fullmatch(r"-?\d+\.(\d+0)", cell.value):  # 12.50 is shown as it was written
            cell.number_format = "0." + "0" * len(padded[1])
        return cell

    try:
        for row in rows:
            sheet.append([stored(text) if text else None for text in row])
        book.save(file)
    except Exception as error:
        # Where lxml is installed, openpyxl writes through it, and this error stands for an OSError.
        if type(error).__name__ != "SerialisationError":
            raise
        code = getattr(errno, str(error).removeprefix("IO_"), errno.ENOSPC)
        raise OSError(code, os.strerror(code)) from None
    finally:
        # After a full disk, openpyxl's draft of the sheet is still open, and would fail again at exit.
        with contextlib.suppress(Exception):
            sheet.close()
    return file.getvalue()
