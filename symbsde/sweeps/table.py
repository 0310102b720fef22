"""Read a table of points as spreadsheets save it."""

import codecs
import csv
import io
import math
import re
from pathlib import Path

from symbsde.errors import OptionError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def read_table(path: Path) -> list[dict[str, float]]:
    """A row for each point, under a heading of names. Blank rows and columns are skipped."""
    text = _decode(path)
    hint = re.match(r"sep=(.)\r?\n", text)
    text = "\n" + text[hint.end() :] if hint else text
    delimiter = hint[1] if hint else _delimiter(text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        rows = [
            (reader.line_num, [cell.strip() for cell in row]) for row in reader if any(map(str.strip, row))
        ]
    except csv.Error as error:
        raise OptionError(f"{path}, line {reader.line_num}: {error}; save the table as CSV again") from None
    if len(rows) < 2:
        raise OptionError(
            f"{path} has no points; give a heading of names, then a row of numbers for each point"
        )
    (_, heading), *body = rows
    names = [name for name in heading if name]
    if len(set(names)) < len(names):
        raise OptionError(f"{path}: the heading {names} repeats a name; keep one column for each")
    cells = []
    for line, row in body:
        row += [""] * (len(heading) - len(row))
        if any(cell for cell, name in zip(row, heading + [""] * len(row), strict=False) if not name):
            raise OptionError(
                f"{path}, line {line}: there is a value under no heading; "
                "delete any title above it, and if commas are decimal marks, separate with semicolons"
            )
        cells.append(
            [
                (f"{path}, line {line}, column {name!r}", cell)
                for name, cell in zip(heading, row, strict=False)
                if name
            ]
        )
    for place, cell in cells[0]:
        if re.search(r"[^\W\deE]", cell):
            raise OptionError(
                f"{place}: {cell!r} is not a number; keep one row of names, and only numbers below it"
            )
    _check_marks([entry for row in cells for entry in row], delimiter == ";" and len(names) > 1)
    return [{name: _number(*entry) for name, entry in zip(names, row, strict=True)} for row in cells]


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise OptionError(f"{path} is a workbook; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for attempt in (encoding, "cp1252") if encoding == "utf-8-sig" else (encoding,):
        try:
            text = data.decode(attempt)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text
    raise OptionError(f"{path} is not text in a known encoding; save it as CSV in UTF-8")


def _delimiter(text: str) -> str:
    """From the heading, which has no decimal commas. A single column may still have them."""
    heading = re.sub(r'"[^"]*"', "", text.lstrip("\r\n ")[:100_000]).splitlines()[:1]
    return next((mark for mark in "\t;," if mark in "".join(heading)), ";")


def _check_marks(cells: list[tuple[str, str]], points_may_group: bool) -> None:
    """1,250 may be over a thousand. It is read as a fraction only if another cell shows the convention."""
    marks = {mark for _, cell in cells for mark in ".," if mark in cell}
    for place, cell in cells:
        if len(marks) > 1 and "," in cell:
            raise OptionError(
                f"{place}: {cell!r} has a comma, but the table also has points; "
                "use one decimal mark and no thousands separators"
            )
    mark = "".join(marks)
    marked = [(place, cell) for place, cell in cells if mark and mark in cell]
    usual = mark == "." and not points_may_group
    if marked and not usual and all(_MAY_BE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        place, cell = marked[0]
        raise OptionError(
            f"{place}: {cell!r} may be a fraction or in the thousands; "
            "drop the separator, or add a fourth decimal"
        )


def _number(place: str, cell: str) -> float:
    digits = cell.replace("\N{MINUS SIGN}", "-").removesuffix("%").strip()
    value = float(digits.replace(",", ".")) if _NUMBER.fullmatch(digits) else math.nan
    if not math.isfinite(value):
        raise OptionError(f"{place}: {cell!r} is not a number; give a plain finite number in every cell")
    return value / 100 if cell.endswith("%") else value
