"""The file that a sweep's command writes. It is only ever written: results are kept in the checkpoint."""

import hashlib
import itertools
import math
import os
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from symbsde.results.export import claim_name
from symbsde.sheets.numerals import Number
from symbsde.sheets.saving import check_format, save_rows
from symbsde.sweeps.checkpoint import Checkpoint
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.job import Job, Result
from symbsde.writing import check_replaceable, is_stream, replacing, write_atomically


def result_columns(job: Job) -> dict[str, list[str]]:
    """The headings of each field of a Result."""
    names = {
        "y0": ["y0"],
        "error": ["error"],
        "z0": [f"z0_{j + 1}" for j in range(job.model.m)],
        "sensitivities": [f"dy0/d{name}" for name in job.sensitivities],
        "sensitivity_errors": [f"dy0/d{name}_error" for name in job.sensitivities],
    }
    suffixes = [f".{name}" for name in job.model.components] or [""]
    return {field: [name + suffix for suffix in suffixes for name in names[field]] for field in names}


class Output:
    """A row has the design's columns, the results, any failure, and the run's digest."""

    def __init__(self, path: Path, job: Job, design: Design, note: Callable[[str], None]) -> None:
        texts = (column.values[k] for column in design.carried for k in range(design.size))
        check_format(path, design.size + 1, texts)
        check_replaceable(path)
        self.path, self._design, self._note = path, design, note
        self._results, self._run = result_columns(job), job.digest
        own = [*itertools.chain(*self._results.values()), "failure", "run"]
        taken = list(own)
        varied = {name: claim_name(name, taken) for name in design.names}
        self._leading = [varied[c.name] if c.varied else claim_name(c.name, taken) for c in design.columns]
        self._heading = [*self._leading, *own]
        self.renamed = {name: heading for name, heading in varied.items() if name != heading}

    def write(self, rows: Iterable[tuple[int, Point, Result]], checkpoint: Checkpoint) -> None:
        """The old file is copied aside first if it was edited, or has rows that the new one lacks.

        The checkpoint knows both, by a checksum of the file as it was written and one of each row's inputs.
        """
        inputs = array("Q")

        def cells() -> Iterator[list[str]]:
            yield self._heading
            for number, point, result in rows:
                varied = map(_cell, point)
                leading = [next(varied) if c.varied else c.values[number] for c in self._design.columns]
                named = "\0".join(sorted(map("\0".join, zip(self._leading, leading, strict=True))))
                inputs.frombytes(hashlib.sha256(named.encode("utf-8", "backslashreplace")).digest()[:8])
                yield [*leading, *self._result_cells(result), " ".join(result.failure.split()), self._run]

        with replacing(self.path) as file:
            save_rows(file, self.path.suffix, cells())
            if is_stream(self.path):
                return
            file.flush()
            written = _checksum(Path(file.name))
            if self.path.exists() and self.path.stat().st_size:
                if checkpoint.fact("checksum") is None:
                    self._copy_aside("had no checkpoint")
                elif _checksum(self.path) != checkpoint.fact("checksum"):
                    self._copy_aside("is not as this sweep last wrote it")
                elif not np.isin(np.frombuffer(checkpoint.fact("inputs") or b"", np.uint64), inputs).all():
                    self._copy_aside("has rows that do not fit the table now")
        checkpoint.set_fact("checksum", written)
        checkpoint.set_fact("inputs", inputs.tobytes())

    def _result_cells(self, result: Result) -> Iterator[str]:
        for field, headings in self._results.items():
            yield from map(_cell, getattr(result, field) or [math.nan] * len(headings))

    def _copy_aside(self, reason: str) -> None:
        path = self.path
        names = (path.with_name(f"{path.stem}.removed-{k}{path.suffix}") for k in itertools.count(1))
        copy = next(name for name in names if not os.path.lexists(name))
        write_atomically(copy, path.read_bytes())
        self._note(f"{path} {reason}, and is written anew; what it held is in {copy}")


def _cell(value: float) -> str:
    """A workbook has no infinite numbers."""
    return Number(repr(value)) if math.isfinite(value) else "" if math.isnan(value) else repr(value)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
