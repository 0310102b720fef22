"""The work, time and memory that a solve may use, and its progress bar.

What to run next is decided by *work*: operations, counted in the seconds that they take one core of an
ordinary machine. So a busy machine gives the same answer as an idle one. The clock only stops a method
that is running out of time. Under the environment variable SYMBSDE_CLOCK=work the clock is the work itself,
and then no outcome depends on the machine.
"""

import contextvars
import math
import os
import sys
from typing import Any

from symbsde import machine
from symbsde.jit.cache import announce_compiling, working_clock
from symbsde.solve.options import Options
from symbsde.terminal import in_notebook

_QUIET_SECONDS = 1.0
_FASTEST = 0.05  # seconds for a unit of work until that is measured: many fast cores might manage it
_MEASURABLE, _OPTIMISM = 0.02, 0.8  # a run of this much work gives a pace; the next may be this much faster
_ALL_BUT_LAST = 0.75  # of the time that is left: a method stops there however little work that has bought
_MOST_BYTES = 8.0 * 2**30


class GiveUp(Exception):
    """A method can go no further. The message completes 'stopped because ...'."""


class Budget:
    """`work` has been done, and no run may begin that would take it past `allowance`."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._started = self._reserved_at = working_clock()
        self._bar: Any = None
        self._shows_bar = options.progress
        self._counts_work = os.environ.get("SYMBSDE_CLOCK") == "work"
        self._label, self._pace = "", _FASTEST
        self.max_bytes = options.max_bytes or default_bytes()
        self._deadline = options.max_seconds
        self.work, self.allowance, self.node_updates = 0.0, math.inf, 0

    @property
    def elapsed(self) -> float:
        return working_clock() - self._started

    @property
    def _used(self) -> float:
        """The part of max_seconds that is gone."""
        return self.work if self._counts_work else self.elapsed

    def share_among(self, methods: int) -> None:
        """Begin a method, which leaves work for those after it. The last has whatever time is left."""
        limit, self._pace = self.options.max_seconds, _FASTEST
        self.allowance, self._deadline = math.inf, limit
        if methods > 1:
            self.allowance = self.work + (limit - self.work) / methods
            self._deadline = self._used + _ALL_BUT_LAST * (limit - self._used)

    def reserve(self, label: str, work: float, size: float) -> None:
        """Refuse a run, before anything is allocated, if it is not expected to fit."""
        if size > self.max_bytes:
            raise GiveUp(
                f"a run of {label} needs {math.ceil(size / 1e6):,} MB, "
                f"past max_bytes = {self.max_bytes:.3g}; raise max_bytes"
            )
        self._reserved_at, past_allowance = working_clock(), self.work + work > self.allowance
        seconds = work if past_allowance or self._counts_work else work * self._pace
        if past_allowance or self._used + seconds > self._deadline:
            raise GiveUp(
                f"a run of {label} needs about {max(seconds, 0.01):.2g} s, more than is left of "
                f"max_seconds = {self.options.max_seconds:g}; raise max_seconds"
            )
        self._label = label

    def spend(self, work: float) -> None:
        """Count what has been done since the last `reserve`."""
        self.work += work
        if work > _MEASURABLE:
            self._pace = _OPTIMISM * (working_clock() - self._reserved_at) / work

    def tick(self, fraction: float) -> None:
        """Called between short pieces of work, with the part of the current run that is done."""
        if self._used > self._deadline and fraction < 1:
            raise GiveUp(
                f"max_seconds = {self.options.max_seconds:g} ran out at {self._label}; raise max_seconds"
            )
        if self._shows_bar is not False and self.elapsed > _QUIET_SECONDS:
            self._show(fraction)

    def _show(self, fraction: float) -> None:
        if self._bar is None:
            self._shows_bar = self._shows_bar or is_watched()
            if not self._shows_bar:
                return
            self._bar = progress_bar()
            self._bar.add_task("", total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=self._label, completed=fraction, refresh=True)

    def __enter__(self) -> "Budget":
        announce_compiling(self.options.progress is not False)
        self._entered = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._entered)
        if self._bar is not None:
            self._bar.stop()


_current: contextvars.ContextVar[Budget | None] = contextvars.ContextVar("budget", default=None)


def keep_to_the_deadline() -> None:
    """For a loop of the set-up whose length the user's data decide. Outside a solve it does nothing."""
    if (budget := _current.get()) and budget._used > budget._deadline:
        raise GiveUp(
            f"max_seconds = {budget.options.max_seconds:g} ran out in following the model's dates and "
            "tables; raise max_seconds"
        )


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def progress_bar() -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal, auto_refresh=False, redirect_stdout=False)


def default_bytes() -> float:
    """Half of the memory that this process may use."""
    return min(machine.memory() / 2, _MOST_BYTES)
