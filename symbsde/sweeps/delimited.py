"""Rows of text from a CSV file, in whatever encoding a spreadsheet saved it."""

import codecs
import contextlib
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from symbsde.errors import OptionError

Rows = Iterator[tuple[int, list[str]]]  # each with its line; blank ones are left out

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first is taken for a single column, which may have decimal commas.
_DELIMITERS = ";\t,|"


def opened(path: Path) -> IO[bytes]:
    """So that it can be read twice, even if it is a pipe."""
    try:
        file = path.open("rb")
        if file.seekable():
            return file
        with file:
            return io.BytesIO(file.read())
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None


class Delimited:
    """`delimiters` are those that it may have."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._path, self._text = path, io.TextIOWrapper(file, _encoding(file, path), newline="")
        self._text.seek(0)
        self._hint = re.fullmatch(r'"?sep=(.)"?[\r\n]+', self._text.readline(20))
        self.delimiters = self._hint[1] if self._hint else _DELIMITERS

    def rows(self, delimiter: str, strict: bool = True) -> Rows:
        self._text.seek(0)
        skipped = bool(self._hint and self._text.readline())
        reader = csv.reader(self._text, delimiter=delimiter, skipinitialspace=True, strict=strict)
        line = 1 + skipped
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    yield line, row
                line = reader.line_num + 1 + skipped
        except csv.Error as error:
            if strict:
                raise OptionError(
                    f"{self._path}, line {line}: {error}; check its quotes, or save the table as CSV again"
                ) from None


def _encoding(file: IO[bytes], path: Path) -> str:
    file.seek(0)
    head = file.read(4)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if not marked and 0 in head[:2]:
        marked = "utf-16-be" if head[0] == 0 else "utf-16-le"
    for encoding in (marked,) if marked else ("utf-8-sig", "cp1252"):
        file.seek(0)
        with contextlib.suppress(UnicodeError):
            pieces = codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), encoding)
            if not any("\0" in piece for piece in pieces):
                return encoding
            raise OptionError(f"{path} has NUL characters, so it is not plain text; save it as CSV in UTF-8")
    raise OptionError(f"{path} is not text in a known encoding; save it as CSV in UTF-8")
