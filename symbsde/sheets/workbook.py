"""The rows of an .xlsx workbook as text, through openpyxl."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from symbsde.errors import OptionError, import_extra
from symbsde.sheets.numerals import UNCALCULATED, Date, Number, Percentage

Rows = Iterator[tuple[int, list[str]]]  # each with its line
# Strict Open XML (ISO/IEC 29500) has other namespaces than the transitional form that openpyxl reads.
_STRICT = re.compile(rb'"http://purl\.oclc\.org/ooxml/(\w+)/')
_TRANSITIONAL = rb'"http://schemas.openxmlformats.org/\1/2006/'
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")  # a character that XML cannot hold


def worksheets(content: bytes) -> Iterator[tuple[str, bool, Rows]]:
    """Each one's name, whether it is hidden, and its rows. The one that was last open comes first."""
    openpyxl, file = import_extra("openpyxl", "excel"), io.BytesIO()
    with _reporting_damage(), warnings.catch_warnings(action="ignore"):  # of styles that it drops
        with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(file, "w") as transitional:
            for part in given.namelist():
                transitional.writestr(part, _STRICT.sub(_TRANSITIONAL, given.read(part)))
            # A program that cannot calculate stores 0 for each formula, and sets this flag.
            no_value = (None, 0) if b'fullCalcOnLoad="1"' in given.read("xl/workbook.xml") else (None,)
        values = openpyxl.load_workbook(file, read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(file, read_only=True)
    for sheet in sorted(values.worksheets, key=lambda sheet: sheet is not values.active):
        yield sheet.title, sheet.sheet_state != "visible", _rows(sheet, formulas[sheet.title], no_value)


def _rows(values: Any, formulas: Any, no_value: tuple[Any, ...]) -> Rows:
    values.reset_dimensions()  # some programs state too few, and rows would be lost
    formulas.reset_dimensions()
    with _reporting_damage():
        for line, rows in enumerate(zip(values, formulas, strict=True), 1):
            yield line, [_text(cell, formula, no_value) for cell, formula in zip(*rows, strict=True)]


def _text(cell: Any, formula: Any, no_value: tuple[Any, ...]) -> str:
    value = cell.value
    if formula.data_type == "f" and cell.data_type == "n" and value in no_value:
        return UNCALCULATED
    if type(value) in (int, float):
        is_scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # a quoted sign is only text
        return (Percentage if is_scaled else Number)(repr(value))
    if isinstance(value, datetime.datetime):
        return Date(value.date() if value.time() == datetime.time() else value)
    return "" if value is None else _ESCAPED.sub(lambda found: chr(int(found[1], 16)), str(value))


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zip, XML and openpyxl each have their own
        raise OptionError(f"it is not a whole .xlsx workbook ({error}); save it again, or as CSV") from None
