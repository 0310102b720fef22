"""The rows of an .xlsx workbook as text, through openpyxl."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from symbsde.errors import OptionError, import_extra
from symbsde.sheets.numerals import UNCALCULATED, Date, Number, Percentage

Rows = Iterator[tuple[int, list[str]]]  # each with its line; blank ones are left out
# Strict Open XML (ISO/IEC 29500) has other namespaces than the transitional form that openpyxl reads.
_STRICT, _TRANSITIONAL = (
    rb'"http://purl\.oclc\.org/ooxml/(\w+)/',
    rb'"http://schemas.openxmlformats.org/\1/2006/',
)
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F|FFF[EF])_")  # a character that XML cannot hold


class Workbook:
    """`sheets` has their names: the one that was last open, the other visible ones, and then the `hidden`."""

    def __init__(self, content: bytes, path: Path) -> None:
        openpyxl, self._path, file = import_extra("openpyxl", "excel"), path, io.BytesIO()
        with self._reporting_damage(), warnings.catch_warnings(action="ignore"):  # of styles that it drops
            with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(file, "w") as transitional:
                for part in given.namelist():
                    transitional.writestr(part, re.sub(_STRICT, _TRANSITIONAL, given.read(part)))
                # A program that cannot calculate stores 0 for each formula, and sets this flag.
                self._zero_is_no_value = b'fullCalcOnLoad="1"' in given.read("xl/workbook.xml")
            self._values, self._formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
        book = self._values
        self.hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
        ordered = sorted(book.worksheets, key=lambda one: (one.title in self.hidden, one is not book.active))
        self.sheets: list[str] = [sheet.title for sheet in ordered]

    def rows(self, name: str) -> Rows:
        sheets = self._values[name], self._formulas[name]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state too few, and rows would be lost
        with self._reporting_damage():
            for line, (values, formulas) in enumerate(zip(*sheets, strict=True), 1):
                if any(map(str.strip, row := list(map(self._text, values, formulas)))):
                    yield line, row

    def _text(self, cell: Any, formula: Any) -> str:
        value = cell.value
        has_no_value = cell.data_type == "n" and (value is None or (value == 0 and self._zero_is_no_value))
        if formula.data_type == "f" and has_no_value:
            return UNCALCULATED
        if isinstance(value, int | float) and not isinstance(value, bool):
            is_scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # a quoted sign is only text
            return (Percentage if is_scaled else Number)(repr(value))
        if isinstance(value, datetime.datetime):
            return Date(value.date() if value.time() == datetime.time() else value)
        return "" if value is None else _ESCAPED.sub(lambda found: chr(int(found[1], 16)), str(value))

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # zip, XML and openpyxl each have their own
            raise OptionError(
                f"{self._path} is not a whole .xlsx workbook ({error}); save it again as .xlsx or CSV"
            ) from None
