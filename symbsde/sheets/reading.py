"""Find the table in a CSV file or a workbook: its sheet or delimiter, its heading, and its rows."""

import csv
import io
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from symbsde.errors import OptionError
from symbsde.sheets.numerals import is_quantity, parse, split_unit
from symbsde.sheets.workbook import Rows, Workbook

LOOKED_AT = 100  # rows, among which the heading is sought
_DELIMITERS = ";\t,|"  # a tie goes to the first, so that a single column may have decimal commas
# Dates in a title that look like numbers: 20270331, and "March 31, 2027", which commas part into two cells.
_DATE = re.compile(r"\b(19|20)\d{6}\b|[^\W\d]\.? \d\d?(st|nd|rd|th)?\0\s*\d{4}\b")
_TOTAL = r"((sub-?)?totals?|sum|summe|gesamt|(gesamt)?ergebnis)"
_ENDS_AS_A_TOTAL, _BEGINS_AS_A_TOTAL = (
    re.compile(rf"(^|\s){_TOTAL}:?\s*$", re.I),
    re.compile(rf"\s*{_TOTAL}\b", re.I),
)


class Sheet(NamedTuple):
    source: str  # the file and any sheet, for messages
    above: list[tuple[int, list[str]]]  # the rows of any title
    line: int  # of the heading, or 0 if there is none
    heading: list[str]
    rows: Rows
    delimiter: str  # empty for a workbook


class _Heading(NamedTuple):
    line: int
    names: list[str]  # the known ones in it
    numbers: int  # how many lie beneath it


def read_sheet(
    path: Path, is_name: Callable[[str], bool], note: Callable[[str], None], subject: str | None = None
) -> Sheet:
    """`is_name` knows the words of the heading. A sheet or a column called `subject` is sought first."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None
    if not content:
        raise OptionError(f"{path} is empty; save the table again")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise OptionError(
            f"{path} is an old or a locked workbook; save it as .xlsx without a password, or as CSV"
        )
    if content.startswith(b"PK\x03\x04"):
        book = Workbook(content, path)
        found = {name: _find_heading(book.rows(name), is_name) for name in book.sheets}
        name = max(found, key=lambda name: _fitness(name, found[name], subject))
        if name in book.hidden and not _is_called(name, subject):
            raise OptionError(f"{path}: the sheet that fits best, {name!r}, is hidden; unhide or delete it")
        if len(found) > 1:
            note(f"{path}: only the sheet {name!r} is read")
        return _divide(f"{path}, sheet {name!r}", book.rows(name), found[name].line, "", note)

    from bs4 import UnicodeDammit

    content = (UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"]).unicode_markup or "").encode()
    found = {mark: _find_heading(_csv_rows(content, mark, None), is_name) for mark in _DELIMITERS}
    mark = max(found, key=lambda mark: (len(found[mark].names), found[mark].numbers))
    return _divide(str(path), _csv_rows(content, mark, path), found[mark].line, mark, note)


def _csv_rows(content: bytes, delimiter: str, path: Path | None) -> Rows:
    """Without a path the delimiter is only on trial, and faults are passed over."""
    text, line = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), 1
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=bool(path))
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if path:
            raise OptionError(
                f"{path}, line {line}: {error}; check its quotes, or save it as CSV again"
            ) from None


def refuse_a_total(source: str, line: int, labels: list[str], may_be_a_name: bool = False) -> None:
    """A spreadsheet labels subtotals as "Acme Total". Some write "Total Acme", but "Total SA" is a name."""
    for label in labels:
        if _ENDS_AS_A_TOTAL.search(label) or (not may_be_a_name and _BEGINS_AS_A_TOTAL.match(label)):
            raise OptionError(
                f"{source}, line {line}: {label.strip()!r} marks a row of totals; "
                "delete it, or reword that cell if the row is to be read"
            )


def _has_values(row: list[str]) -> bool:
    return any(map(is_quantity, _DATE.sub("", "\0".join(row)).split("\0")))


def _find_heading(rows: Rows, is_name: Callable[[str], bool]) -> _Heading:
    """The row with most known names; or else the last without values above the first full row of numbers."""
    sample = dict(itertools.islice(rows, LOOKED_AT))
    is_number = {line: [parse(cell) is not None for cell in row] for line, row in sample.items()}
    first_full = max(sample, key=lambda line: sum(is_number[line]), default=0)
    names = {line: [cell.strip() for cell in row if is_name(cell.strip())] for line, row in sample.items()}

    def likeness(line: int) -> tuple[int, bool, int]:
        return len(names[line]), not _has_values(sample[line]), line if line < first_full else 0

    candidates = [k for k in sample if names[k] or (k < first_full and not _has_values(sample[k]))]
    line = max(candidates, key=likeness, default=0)
    width = len(sample[line]) if names.get(line) else None
    return _Heading(line, names.get(line, []), sum(sum(row[:width]) for row in is_number.values()))


def _is_called(text: str, subject: str | None) -> bool:
    return subject is not None and split_unit(text)[0].strip().casefold() == subject.casefold()


def _fitness(name: str, heading: _Heading, subject: str | None) -> tuple[bool, ...]:
    has_column = any(_is_called(cell, subject) for cell in heading.names)
    mentions = any(_is_called(word.removesuffix("s"), subject) for word in re.split(r"[\W_]", name))
    return _is_called(name, subject), has_column, mentions, bool(heading.names), heading.numbers > 0


def _divide(source: str, rows: Rows, heading_line: int, delimiter: str, note: Callable[[str], None]) -> Sheet:
    above: list[tuple[int, list[str]]] = []
    for line, row in rows if heading_line else ():
        if line == heading_line:
            if above:
                note(f"{source}: the heading is on line {line}; what is above it is skipped")
            return Sheet(source, above, line, [cell.strip() for cell in row], rows, delimiter)
        if all(parse(cell) is not None for cell in row if cell.strip()) and _has_values(row):
            raise OptionError(
                f"{source}, line {line}: there are values above the heading, which is on line "
                f"{heading_line}; move them below it, or delete them"
            )
        above.append((line, row))
    return Sheet(source, above, 0, [], rows, delimiter)
