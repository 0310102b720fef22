"""A sweep's CSV file, written as results come so that an interrupted sweep can resume."""

import csv
import io
import math
from pathlib import Path

from symbsde.errors import OptionError, SymbsdeError
from symbsde.results.export import unused
from symbsde.storage import digest, write_atomically
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.job import Job, Result

_LIMITS = ("max_seconds", "max_bytes", "threads", "progress")


class Journal:
    """The last column of each row is a digest of the model and options, so that runs are never mixed."""

    def __init__(self, path: Path, job: Job, design: Design) -> None:
        self._path, self._design = path, design
        settings = {name: value for name, value in job.options.items() if name not in _LIMITS}
        self._run = (
            "r"
            + digest(repr((job.model.declaration, sorted(job.params.items()), sorted(settings.items()))))[:10]
        )
        own = [
            "y0",
            "error",
            *(f"z0_{j + 1}" for j in range(job.model.m)),
            *(f"dy0/d{name}" for name in job.sensitivities),
        ]
        taken = [*own, "failure", "run"]
        self._heading = [
            _as_text(name)
            for name in (*(unused(name, taken) for name in design.names), *own, "failure", "run")
        ]
        self._results = len(own)
        self._rows = self._read()
        # A point that failed is tried again: its limits, or the workers, may be better now.
        self.pending = [
            (k, point) for k, point in enumerate(design.points()) if self._rows.get(point, "??")[-2]
        ]

    def _read(self) -> dict[Point, list[str]]:
        try:
            text = self._path.read_bytes().decode("utf-8-sig", "replace")
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise OptionError(
                f"cannot read {self._path}: {error.strerror}; choose another file with -o"
            ) from None
        foreign = OptionError(
            f"{self._path} holds something other than this sweep (another model, options or names), "
            "so it is left alone; choose another file with -o, or delete it"
        )
        try:
            # A last line without its end was cut off in the writing.
            heading, *rows = [*csv.reader(io.StringIO(text[: text.rfind("\n") + 1] or text, newline=""))] or [
                self._heading
            ]
            rows = [row for row in rows if row]
            if heading != self._heading or any(
                len(row) != len(heading) or row[-1] != self._run for row in rows
            ):
                raise foreign
            return {tuple(map(float, row[: len(self._design.names)])): row for row in rows}
        except (csv.Error, ValueError):
            raise foreign from None

    def __enter__(self) -> "Journal":
        self._rewrite()
        self._file = self._path.open("a", encoding="utf-8", newline="")
        return self

    def record(self, point: Point, result: Result) -> None:
        numbers = [result.y0, result.error, *result.z0, *result.sensitivities] + [math.nan] * self._results
        cells = ["" if math.isnan(value) else repr(value) for value in (*point, *numbers[: self._results])]
        self._rows[point] = row = [*cells, _as_text(" ".join(result.failure.split())), self._run]
        try:
            csv.writer(self._file).writerow(row)
            self._file.flush()
        except OSError as error:
            raise SymbsdeError(
                f"cannot write {self._path}: {error.strerror}; make room, and run again to resume"
            ) from None

    def __exit__(self, *_: object) -> None:
        self._file.close()
        self._rewrite()

    def _rewrite(self) -> None:
        """In the sweep's order, followed by any rows that an earlier, different range left."""
        points = list(self._design.points())
        others = self._rows.keys() - set(points)
        rows = [self._rows[point] for point in (*points, *sorted(others)) if point in self._rows]
        text = io.StringIO()
        csv.writer(text).writerows([self._heading, *rows])
        write_atomically(self._path, text.getvalue())

    @property
    def failures(self) -> list[str]:
        return [
            reason for point in self._design.points() if (reason := self._rows.get(point, "  ")[-2].strip())
        ]


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r") else text
