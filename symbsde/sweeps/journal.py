"""A sweep's results, saved as they come so that an interrupted sweep can resume."""

import csv
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from symbsde.errors import OptionError, SymbsdeError
from symbsde.interface.functions import Array
from symbsde.results.export import claim_name
from symbsde.storage import digest
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.job import Job, Result
from symbsde.sweeps.output import CsvOutput, Cut, Row, as_text, aside, output_for
from symbsde.sweeps.targets import HORIZON, targets
from symbsde.sweeps.texts import Texts
from symbsde.sweeps.workbook import Number

_LIMITS = ("max_seconds", "max_bytes", "threads", "progress")


def run_digest(declaration: Mapping[str, Any], job: Job) -> str:
    """Released files carry this, so the same sweep must give the same text in every release."""
    settings = {name: value for name, value in job.options.items() if name not in _LIMITS}
    text = repr((declaration, sorted(job.params.items()), sorted(settings.items())))
    return "r" + digest(text + "one T" * _parted_in_format_1(job))[:10]


def _parted_in_format_1(job: Job) -> bool:
    """Whether that moved the horizon or a start without the parameter that it is. Its rows are then wrong."""
    model, known = job.model, targets(job.model)
    given = {*job.names, *job.params}
    for place, position in model.code.structure.aliases.items():
        name, identifier = list(model.defaults)[position], list(model.declaration["parameters"])[position]
        target, option = (place, "x0") if isinstance(place, int) else (HORIZON, "T")
        declared = model.declaration["x0"][place] if isinstance(place, int) else model.declaration["T"]
        moved = job.options.get(option) is not None or any(known[other] == target for other in given - {name})
        if moved or (name in given and declared != identifier):
            return True
    return False


class Journal:
    """A row has the design's columns, the results, any failure, and a digest so that runs are never mixed.

    `earlier_digest` gives this sweep's digest in format 1, if that was another.
    """

    def __init__(
        self, path: Path, job: Job, design: Design, note: Callable[[str], None],
        earlier_digest: Callable[[], str | None],
    ) -> None:  # fmt: skip
        self._output, self._design, self._note = output_for(path, design), design, note
        self._run = run_digest(job.model.declaration, job)
        self._earlier_digest = functools.cache(earlier_digest)
        self._targets = {as_text(name).rstrip("_") for name in targets(job.model)}
        results = (
            ["y0"],
            ["error"],
            [f"z0_{j + 1}" for j in range(job.model.m)],
            [f"dy0/d{name}" for name in job.sensitivities],
        )
        suffixes = [f".{name}" for name in job.model.components] or [""]
        self._own = [
            *(name + suffix for names in results for suffix in suffixes for name in names),
            "failure",
            "run",
        ]
        taken = list(self._own)
        self._varied = [claim_name(name, taken) for name in design.names]
        varied = iter(self._varied)
        self._leading = [
            next(varied) if one.varied else claim_name(one.name, taken) for one in design.columns
        ]
        self._heading = [*self._leading, *self._own]
        self.renamed = {old: new for old, new in zip(design.names, self._varied, strict=True) if old != new}

        self._results = Texts()  # each is a row's results and failure, a line apiece
        self._result_of = np.full(design.size, -1, np.int32)
        self._succeeded = np.zeros(design.size, bool)
        self._others: dict[Point, int] = {}  # what other ranges left
        self._removed: list[Row] = []
        self._is_current = not self._output.is_unfinished()  # whether the file needs no rewriting
        try:
            for rows in self._output.stored():
                self._read(rows)
        except OptionError:
            raise
        except (csv.Error, ValueError):
            raise OptionError(
                f"{path} holds something other than this sweep (another model, options or names, or "
                "rows, columns or sheets that were added), so it is left alone; "
                "move any additions out of it, or choose another file with -o"
            ) from None
        # A point that failed is tried again: its limits, or the workers, may be better now.
        self.pending: Array = np.flatnonzero(~self._succeeded)
        self._is_current &= not len(self.pending) and len(self._results) == design.size
        self.resumes = len(self._results) > 0

    def _read(self, rows: Iterator[Row]) -> None:
        """Raises ValueError if they are not this sweep's."""
        if (heading := next(rows, None)) is None:
            return
        names, count = [as_text(name) for name in heading], len(heading) - len(self._own)
        lacking = set(names[:count]) - set(map(as_text, self._leading))
        if names[count:] != self._own or any(name.rstrip("_") in self._targets for name in lacking):
            raise ValueError
        if lacking and self._design.is_product:
            raise ValueError
        places, removed = [names.index(as_text(name), 0, count) for name in self._varied], []
        pairs = zip(map(as_text, self._leading), self._design.columns, strict=True)
        carried = [
            (names.index(name), column.values)
            for name, column in pairs
            if not column.varied and name in names
        ]
        self._is_current &= names == [as_text(name) for name in self._heading]
        for position, row in enumerate(rows):
            if len(row) != len(heading) or (row[-1] != self._run and row[-1] != self._earlier_digest()):
                if not isinstance(row, Cut):
                    raise ValueError
                self._is_current = False
                break
            point = tuple(float(row[k]) for k in places)
            numbers = self._numbers_of(point)
            self._keep(numbers, row[count:-1])
            # Its own place is tried first, since a book may hold the same point many times.
            candidates = itertools.chain([position] * (position in numbers), numbers)
            alike = next(
                (n for n in candidates if all(as_text(texts[n]) == as_text(row[k]) for k, texts in carried)),
                None,
            )
            self._is_current &= alike == position
            if self._design.is_product and not len(numbers):
                self._others[point] = len(self._results) - 1
            elif lacking or alike is None:
                removed.append(row)
        self._removed += [heading, *removed] if removed else []

    @functools.cached_property
    def _sorted_points(self) -> tuple[Array, Array]:
        keys = _keys(self._design.at(np.arange(self._design.size)))
        return keys, np.argsort(keys)

    def _numbers_of(self, point: Point) -> Array:
        (keys, order), key = self._sorted_points, _keys(np.array([point]))
        return order[keys.searchsorted(key, "left", order)[0] : keys.searchsorted(key, "right", order)[0]]

    def _keep(self, numbers: Array | int, cells: Row) -> None:
        self._result_of[numbers], self._succeeded[numbers] = len(self._results), not cells[-1]
        self._results.append("\n".join(cells))

    def __enter__(self) -> "Journal":
        path = self._output.path
        if self._is_current:
            return self
        if self._removed:
            CsvOutput(kept := aside(path, ".csv")).finish(self._removed)
            self._note(f"{len(self._removed) - 1:,} rows of {path} do not fit the table now; see {kept}")
        if self._others:
            self._note(f"{path} also keeps {len(self._others):,} points of earlier ranges, after these")
        if copy := self._output.keep_edits():
            self._note(f"{path} was edited, and is written anew; a copy is in {copy}")
        self._output.begin(self._rows())
        return self

    def record(self, number: int, result: Result) -> None:
        values = [*result.y0, *result.error, *result.z0, *result.sensitivities] + [math.nan] * len(self._own)
        cells = ["" if math.isnan(value) else repr(value) for value in values[: len(self._own) - 2]]
        self._keep(number, [*cells, " ".join(result.failure.split())])
        ((_, point),) = self._design.points(np.array([number]))
        self._output.append(self._row(number, point, self._result_of[number]))

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._output.close()
        # After an error such as a full disk, the rows stay as they were appended.
        if not self._is_current and not (kind and issubclass(kind, SymbsdeError)):
            self._output.finish(self._rows())

    def _row(self, number: int, point: Point, result: int) -> Row:
        varied, (*values, failure) = iter(point), self._results[result].split("\n", len(self._own) - 2)
        leading = [
            Number(repr(next(varied))) if one.varied else one.values[number] for one in self._design.columns
        ]
        return [*leading, *map(Number, values), failure, self._run]

    def _rows(self) -> Iterator[Row]:
        yield self._heading
        for number, point in self._design.points(np.flatnonzero(self._result_of >= 0)):
            yield self._row(number, point, self._result_of[number])
        for point, result in sorted(self._others.items()):
            yield self._row(-1, point, result)

    def failures(self) -> tuple[int, str]:
        """How many, and the first one's reason."""
        failed = self._result_of[~self._succeeded]
        return len(failed), self._results[failed[0]].split("\n")[-1] if len(failed) else ""


def _keys(points: Array) -> Array:
    """Each row as one item that can be sorted. Adding zero makes -0.0 the same as 0.0."""
    return np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()
