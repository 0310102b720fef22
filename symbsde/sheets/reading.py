"""Find the table in a CSV file or a workbook, by its sheet or delimiter and its heading, and read it."""

import contextlib
import csv
import io
import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from symbsde.errors import OptionError
from symbsde.sheets.numerals import Numerals, is_number, is_percentage, is_quantity, mentions_unit, split_unit
from symbsde.sheets.summaries import refuse_summaries
from symbsde.sheets.workbook import Rows, worksheets

_LOOKED_AT = 100  # rows, to find the heading and to see which columns hold numbers
_DELIMITERS = ";\t,|"  # a tie goes to the first, so that a single column may have decimal commas
# Dates in a title that look like numbers: 20270331, and "March 31, 2027", which commas part into two cells.
_DATE = re.compile(r"\b(19|20)\d{6}\b|[^\W\d]\.? \d\d?(st|nd|rd|th)?\0\s*\d{4}\b")
_UNIT_IN_TITLE = re.compile(r"(\bin |[(\[])\s*(%|percent|bps?\b|basis points)|^%$", re.I)
IsName = Callable[[str], bool]  # whether a cell is one of the words that the heading is expected to have


class Sheet:
    """The rows `above` the `heading`, which is on `line` (0 if there is none), and a `sample` from below."""

    def __init__(self, rows: Rows, is_name: IsName, delimiter: str = "") -> None:
        self.delimiter, self.numerals = delimiter, Numerals(delimiter == ",")
        self._rest = ((line, row) for line, row in rows if any(map(str.strip, row)))
        self._first = dict(itertools.islice(self._rest, _LOOKED_AT))
        self.head_at(_find_heading(self._first, is_name))
        # The right delimiter, or sheet, shows the most names, and then the most numbers beneath them.
        names = sum(map(is_name, self.heading))
        cells = (cell for row in self._first.values() for cell in row[: len(self.heading) if names else None])
        self.fitness = names, sum(map(is_number, cells))

    def head_at(self, line: int) -> None:
        self.line, self.heading = line, [cell.strip() for cell in self._first.get(line, [])]
        self.above = {k: row for k, row in self._first.items() if k < line}
        self.sample = {k: row for k, row in self._first.items() if k > line}

    def rows(self) -> Rows:
        return itertools.chain(self.sample.items(), self._rest)

    def holds(self, is_such: Callable[[str], bool], *columns: int) -> bool:
        return any(is_such(row[k]) for row in self.sample.values() for k in columns if k < len(row))

    def refuse_a_stray_unit(self, columns: Iterable[int], heading: str = "") -> None:
        """For columns that are read as they stand, under a title such as "Vols in %" or a heading "% vol"."""
        titles = filter(_UNIT_IN_TITLE.search, itertools.chain(*self.above.values()))
        title = "" if self.holds(is_percentage, *columns) else next(titles, "")
        if text := heading if mentions_unit(heading) else title:
            raise OptionError(
                f"the unit in {text!r} is not understood; to say which numbers have the unit, put it only "
                "after their name, as in 'vol (%)', in the heading or a matrix's corner"
            )

    def read(self, wanted: Mapping[int, tuple[str, float]], most: int) -> list[Any]:
        """Each column under the heading: as numbers if it is `wanted`, with a name and a divisor; or text."""
        width, lines = len(self.heading), array("I")
        columns: list[Any] = [array("d") if k in wanted else [] for k in range(width)]
        # A decimal comma would push a number's end into the next column, and a blank remark past the last.
        named = [k for k, cell in enumerate(self.heading) if cell and self.delimiter == ","]
        end = named[-1] + 1 if named else width
        for line, row in self.rows():
            if any(map(str.strip, row[end:])) or (named and len(wanted) < end and len(row) > width):
                raise OptionError(
                    f"line {line}: there is a value under no heading; name its column, quote text that has "
                    "commas, and if commas are decimal marks, separate with semicolons"
                )
            if len(lines) == most:
                raise OptionError(f"it has more than {most:,} rows; give fewer")
            lines.append(line)
            for k, cell in enumerate(row[:width] + [""] * (width - len(row))):
                columns[k].append(self.numerals.read(cell, line, *wanted[k]) if k in wanted else cell)
        others = [column for k, column in enumerate(columns) if k not in wanted]
        refuse_summaries((columns[k] for k in wanted), others, lambda k: f"line {lines[k]}")
        self.numerals.refuse_faults()
        return columns


@contextlib.contextmanager
def open_sheet(
    path: Path, is_name: IsName, note: Callable[[str], None], subject: str = "", strict: bool = True
) -> Iterator[Sheet]:
    """Whatever is refused within names the file. Unless `strict`, a quote may be left open.

    In a workbook, a sheet or a column called `subject` is sought first.
    """
    source = str(path)
    try:
        content = path.read_bytes()
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise OptionError("it is an old or a locked workbook; save it as .xlsx without a password")
        if content.startswith(b"PK\x03\x04"):
            title, sheet, has_others = _best_worksheet(content, is_name, subject)
            source = f"{path}, sheet {title!r}"
            if has_others:
                note(f"{path}: only the sheet {title!r} is read")
        else:
            from bs4 import UnicodeDammit

            content = str(UnicodeDammit(content, user_encodings=["utf-8", "cp1252"]).unicode_markup).encode()
            mark = max(_DELIMITERS, key=lambda mark: Sheet(_csv_rows(content, mark), is_name).fitness)
            sheet = Sheet(_csv_rows(content, mark, strict), is_name, mark)
        for line, row in sheet.above.items():
            cells = [cell.strip(":= ") for cell in row if cell.strip()]
            is_setting = any(is_name(name) and is_number(value) for name, value in itertools.pairwise(cells))
            if is_setting or (all(map(is_number, cells)) and _has_values(row)):
                raise OptionError(f"line {line}: there are values above the heading; move or delete them")
        if sheet.above:
            note(f"{source}: the heading is on line {sheet.line}; what is above it is skipped")
        yield sheet
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None
    except OptionError as error:
        raise OptionError(f"{source}: {error}") from None


def _csv_rows(content: bytes, delimiter: str, strict: bool = False) -> Rows:
    text, line = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), 1
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise OptionError(f"line {line}: {error}; check its quotes, or save it as CSV again") from None


def _best_worksheet(content: bytes, is_name: IsName, subject: str) -> tuple[str, Sheet, bool]:
    """Its name, its table, and whether there are others."""
    found = []
    for title, is_hidden, rows in worksheets(content):
        sheet = Sheet(rows, is_name)
        # The subject may be its name, or a column's, or a word of its name, as in "Zero rates".
        places = [title], sheet.heading, re.split(r"s?(?:[\W_]|$)", title)
        is_there = [any(is_called(text, subject) for text in texts) for texts in places]
        found.append(((*is_there, *map(bool, sheet.fitness), not is_hidden), title, is_hidden, sheet))
    _, title, is_hidden, sheet = max(found, key=lambda one: one[0])
    if is_hidden and not is_called(title, subject):
        raise OptionError(f"the sheet that fits best, {title!r}, is hidden; unhide or delete it")
    return title, sheet, len(found) > 1


def is_called(text: str, name: str) -> bool:
    """But for letter case and any unit."""
    return bool(name) and split_unit(text)[0].strip().casefold() == split_unit(name)[0].casefold()


def _has_values(row: list[str]) -> bool:
    return any(map(is_quantity, _DATE.sub("", "\0".join(row)).split("\0")))


def _find_heading(rows: Mapping[int, list[str]], is_name: IsName) -> int:
    """The line with most known names; or else the last without values above the first full row of numbers."""
    first_full = max(rows, key=lambda line: sum(map(is_number, rows[line])), default=0)
    ranks = {0: (0, False, 0)}
    for line, row in rows.items():
        names, is_above = sum(is_name(cell.strip()) for cell in row), line < first_full
        if names or (is_above and not _has_values(row)):
            ranks[line] = names, not _has_values(row), line if is_above else 0
    return max(ranks, key=ranks.__getitem__)
