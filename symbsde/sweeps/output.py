"""The file that a sweep's command writes: CSV, or a workbook with a CSV file beside it while it runs."""

import csv
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from symbsde.errors import OptionError, import_extra
from symbsde.sweeps import workbook
from symbsde.sweeps.delimited import opened
from symbsde.sweeps.design import Design
from symbsde.sweeps.numerals import looks_numeric
from symbsde.writing import cannot_write, check_replaceable, is_stream, replacing, write_atomically

Row = list[str]
_OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .numbers .json .jsonl .parquet .pq .feather .arrow .nc .zarr .h5 .hdf5 .pkl "
    ".pickle .npy .npz .mat .db .sqlite .gz .bz2 .xz .zst .zip .html .xml .yaml .pdf .png"
)


class Cut(Row):
    """The last row of a CSV file that ends before that row does."""


def aside(path: Path, suffix: str) -> Path:
    """A new name for what is taken out of the file."""
    names = (path.with_name(f"{path.stem}.removed-{k}{suffix}") for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def as_text(text: str) -> str:
    """A spreadsheet would run a cell of a CSV file that starts like a formula."""
    runs = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return "'" + text if runs and not looks_numeric(text) else text


def output_for(path: Path, design: Design) -> "CsvOutput":
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS.split():
        raise OptionError(
            f"a sweep is not written as {suffix}; end the name with .csv or .xlsx (rename a file to resume)"
        )
    check_replaceable(path)
    if is_stream(path):
        return _Stream(path)
    return _WorkbookOutput(path, design) if suffix == ".xlsx" else CsvOutput(path)


class CsvOutput:
    """`begin` with the rows so far, `append` each as it comes, and `finish` with them all in order."""

    def __init__(self, path: Path) -> None:
        self.path = self._log_path = path
        self._delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        self._log: io.FileIO | None = None

    def stored(self) -> Iterator[Iterator[Row]]:
        """The tables that are there, each with its heading first; the later ones prevail."""
        for path in dict.fromkeys([self.path, self._log_path]):
            if os.path.exists(path):
                yield _rows_of(path)

    def is_unfinished(self) -> bool:
        return self._log_path != self.path and os.path.exists(self._log_path)

    def keep_edits(self) -> Path | None:
        """A copy of the file, if it may hold more than its rows."""
        return None

    def begin(self, rows: Iterable[Row]) -> None:
        self.write(self._log_path, rows)
        try:
            self._log = io.FileIO(self._log_path, "a")
        except OSError as error:
            raise cannot_write(self._log_path, error) from None

    def append(self, row: Row) -> None:
        line = self._line(row)
        try:
            while line and self._log:
                line = line[self._log.write(line) :]
        except OSError as error:
            raise cannot_write(f"{self._log_path}, from which the sweep can resume", error) from None

    def close(self) -> None:
        if self._log:
            self._log.close()

    def finish(self, rows: Iterable[Row]) -> None:
        self.write(self.path, rows)

    def write(self, path: Path, rows: Iterable[Row]) -> None:
        with replacing(path) as file:
            file.writelines(map(self._line, rows))

    def _line(self, row: Row) -> bytes:
        text = io.StringIO()
        csv.writer(text, delimiter=self._delimiter).writerow(map(as_text, row))
        return text.getvalue().encode("utf-8", "backslashreplace")


class _Stream(CsvOutput):
    """A pipe or a device: nothing resumes from it, and it is written once."""

    def stored(self) -> Iterator[Iterator[Row]]:
        yield from ()

    def begin(self, rows: Iterable[Row]) -> None:
        pass


class _WorkbookOutput(CsvOutput):
    """A workbook cannot be appended to."""

    def __init__(self, path: Path, design: Design) -> None:
        super().__init__(path)
        import_extra("openpyxl", "excel")
        self._log_path = path.with_name(f"{path.name}.partial.csv")
        longest = max(
            (len(column.values[k]) for column in design.carried for k in range(design.size)), default=0
        )
        if design.size >= workbook.MOST_ROWS or longest > workbook.LONGEST_TEXT:
            raise OptionError(
                f"a sheet holds under {workbook.MOST_ROWS:,} points, and a cell {workbook.LONGEST_TEXT:,} "
                "characters; write this sweep to a .csv file"
            )

    def keep_edits(self) -> Path | None:
        if not workbook.is_edited(self.path):
            return None
        write_atomically(copy := aside(self.path, ".xlsx"), self.path.read_bytes())
        return copy

    def finish(self, rows: Iterable[Row]) -> None:
        with replacing(self.path) as file:
            workbook.write_workbook(file, rows)
        self._log_path.unlink(missing_ok=True)


def _rows_of(path: Path) -> Iterator[Row]:
    """By its content, since format 1 was CSV under any name. Raises csv.Error if it is nothing of ours."""
    with opened(path) as file:
        if workbook.is_workbook(file, path):
            book = workbook.Workbook(file, path)
            if not book.has_one_sheet:
                raise csv.Error
            yield from (row for _, row in book.rows(book.sheets[0]))
            return
        file.seek(0)
        text = io.TextIOWrapper(file, "utf-8-sig", "replace", newline="")
        delimiter = "\t" if "failure\trun" in text.read(1 << 16) and path.suffix.lower() == ".tsv" else ","
        text.seek(0)
        ended = False

        def lines() -> Iterator[str]:
            nonlocal ended
            for line in text:
                ended = not line.endswith(("\n", "\r"))
                yield line
            ended = True  # the reader asks for more within a row only if a quote is open

        for row in filter(None, csv.reader(lines(), delimiter=delimiter)):
            yield Cut(row) if ended else row
