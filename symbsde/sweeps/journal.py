"""A sweep that can resume: each result goes to the checkpoint, and the output is written from that."""

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.interface.functions import Array
from symbsde.sweeps.checkpoint import Checkpoint
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.job import Job, Result
from symbsde.sweeps.output import Output
from symbsde.writing import cannot_write, is_stream

_REFRESH_SECONDS = 5.0  # at least, between two writings of the output while the sweep runs
_WRITING_SHARE = 0.02  # of the time, at most, that those may take


class Journal:
    """First `resume`, then `record` the `pending` points within `writing`. It holds a lock until `close`."""

    def __init__(self, output: Output, job: Job, design: Design) -> None:
        self._output, self._job, self._design = output, job, design
        self._order = sorted(range(len(design.names)), key=design.names.__getitem__)
        self._refresh_at = 0.0
        if is_stream(output.path):
            self.checkpoint = Checkpoint(None)
            return
        target = Path(os.path.realpath(output.path))
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(output.path, error) from None
        self.checkpoint = Checkpoint(target.with_name(f"{target.name}.checkpoint"))

    def resume(self, results_in_output: Callable[[], Iterable[tuple[Point, Result]]]) -> None:
        """The output is read only if the checkpoint is not this sweep's."""
        checkpoint, design = self.checkpoint, self._design
        if checkpoint.fact("run") != self._job.digest:
            with checkpoint.starting_afresh():
                for point, result in results_in_output():
                    checkpoint.record(self._sorted(point), result)
                checkpoint.set_fact("run", self._job.digest)
                # So that a release that prints models otherwise can still tell whose results these are.
                checkpoint.set_fact("description", self._job.description)
        # A point that failed is tried again: its limits, or the workers, may be better now.
        unsolved = np.arange(design.size)
        if not checkpoint.is_empty():
            solved = (checkpoint.has_succeeded(self._sorted(point)) for _, point in design.points(unsolved))
            unsolved = unsolved[~np.fromiter(solved, bool, design.size)]
        self.already_solved = design.size - len(unsolved)
        self.pending: Array = design.distinct(unsolved)
        self.others = sorted(self._of_other_ranges()) if design.is_product else []
        self._unsolved = unsolved

    def _sorted(self, point: Point) -> Point:
        """The checkpoint has the coordinates in the order of their names, so that columns may be moved."""
        return tuple(point[k] for k in self._order)

    def _of_other_ranges(self) -> Iterator[Point]:
        if self.checkpoint.is_empty():
            return
        ranges, places = [set(values.tolist()) for values in self._design.values], np.argsort(self._order)
        for stored in self.checkpoint.points():
            point = tuple(stored[k] for k in places)
            if not all(map(set.__contains__, ranges, point)):
                yield point

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """The output is written before the work, to find any fault early, and after it, however it ends."""
        if self.checkpoint.path and len(self.pending):
            self._write()
        try:
            yield
        except BaseException:
            with contextlib.suppress(SymbsdeError):  # the first error is the one to report
                self._write()
            raise
        self._write()

    def record(self, number: int, result: Result) -> None:
        ((_, point),) = self._design.points(np.array([number]))
        self.checkpoint.record(self._sorted(point), result)
        if self.checkpoint.path and time.monotonic() > self._refresh_at:
            # A spreadsheet may have the file open just now. Only the last writing has to succeed.
            with contextlib.suppress(SymbsdeError):
                self._write()

    def _write(self) -> None:
        started = time.monotonic()
        try:
            self._output.write(self._rows(), self.checkpoint)
        finally:
            now = time.monotonic()
            self._refresh_at = now + max(_REFRESH_SECONDS, (now - started) / _WRITING_SHARE)

    def _rows(self) -> Iterator[tuple[int, Point, Result]]:
        numbers = np.arange(0 if self.checkpoint.is_empty() else self._design.size)
        for points in (self._design.points(numbers), ((-1, point) for point in self.others)):
            for number, point in points:
                if result := self.checkpoint.result(self._sorted(point)):
                    yield number, point, result

    def failures(self) -> tuple[int, str]:
        """How many, and the first one's reason."""
        count, first = 0, ""
        for _, point in self._design.points(self._unsolved):
            if (result := self.checkpoint.result(self._sorted(point))) and result.failure:
                count, first = count + 1, first or " ".join(result.failure.split())
        return count, first

    def close(self) -> None:
        self.checkpoint.close()
