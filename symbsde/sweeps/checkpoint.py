"""A sweep's results in an SQLite database beside its output, which one sweep at a time may hold."""

import contextlib
import json
import sqlite3
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from symbsde.errors import OptionError, SymbsdeError
from symbsde.storage import FORMAT
from symbsde.sweeps.design import Point
from symbsde.sweeps.job import Result

# The lock is taken by the first transaction, and held until the process closes the database or dies.
# With a write-ahead log a commit does not wait for the disk, and a crash of the machine loses only the last.
_OPEN = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value);
CREATE TABLE IF NOT EXISTS results (point BLOB PRIMARY KEY, failed INTEGER, result TEXT) WITHOUT ROWID;
COMMIT;
"""


class Checkpoint:
    """A result for each point, and some facts by name. With no path it is temporary."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        with self._reporting():
            self._database = sqlite3.connect(path or "", timeout=0, isolation_level=None)
        try:
            with self._reporting():
                self._database.executescript(_OPEN)
            if (stored := self.fact("format") or FORMAT) > FORMAT:
                raise OptionError(f"{path} has format {stored}, from a newer symbsde; upgrade symbsde")
        except BaseException:
            self._database.close()
            raise

    def fact(self, name: str) -> Any:
        return self._first("SELECT value FROM facts WHERE name = ?", name)

    def set_fact(self, name: str, value: str | bytes | int) -> None:
        self._first("REPLACE INTO facts VALUES (?, ?)", name, value)

    @contextlib.contextmanager
    def starting_afresh(self) -> Iterator[None]:
        """What is stored within takes the place of all that was there, unless an error intervenes."""
        with self._reporting(), self._database:
            for statement in ("BEGIN", "DELETE FROM facts", "DELETE FROM results"):
                self._database.execute(statement)
            self.set_fact("format", FORMAT)
            yield

    def record(self, point: Point, result: Result) -> None:
        self._first(
            "REPLACE INTO results VALUES (?, ?, ?)",
            _key(point),
            bool(result.failure),
            json.dumps(vars(result)),
        )

    def result(self, point: Point) -> Result | None:
        stored = self._first("SELECT result FROM results WHERE point = ?", _key(point))
        return None if stored is None else Result(**json.loads(stored))

    def has_succeeded(self, point: Point) -> bool:
        return bool(self._first("SELECT NOT failed FROM results WHERE point = ?", _key(point)))

    def is_empty(self) -> bool:
        return not self._first("SELECT 1 FROM results")

    def points(self) -> Iterator[Point]:
        with self._reporting():
            yield from (
                tuple(array("d", key)) for (key,) in self._database.execute("SELECT point FROM results")
            )

    def close(self) -> None:
        """One that has never belonged to a sweep is deleted."""
        with contextlib.closing(self._database), contextlib.suppress(SymbsdeError, OSError):
            if self.path and self.fact("format") is None:
                self._first("PRAGMA journal_mode = OFF")  # which removes the log
                self.path.unlink()

    def _first(self, statement: str, *values: Any) -> Any:
        try:
            row = self._database.execute(statement, values).fetchone()
        except sqlite3.Error as error:
            raise self._explained(error) from None
        return row[0] if row else None

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def _explained(self, error: sqlite3.Error) -> SymbsdeError:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            return OptionError(
                f"another sweep is writing to this output, and holds {self.path}; "
                "wait for it, or choose another file with -o"
            )
        if name.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
            return OptionError(
                f"{self.path} is damaged ({error}); delete it, and the points are solved again"
            )
        is_full = name.startswith(("SQLITE_FULL", "SQLITE_IOERR"))
        fix = "make room, and run again to resume" if is_full else "choose a writable place"
        return SymbsdeError(f"cannot write {self.path}: {error}; {fix}")


def _key(point: Point) -> bytes:
    """Adding zero makes -0.0 the same as 0.0."""
    return array("d", [value + 0.0 for value in point]).tobytes()
