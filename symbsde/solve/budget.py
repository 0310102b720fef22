"""The time and memory that a solve may use, the work it has done, and its progress bar."""

import functools
import math
import os
import sys
from typing import Any

from symbsde.jit.cache import working_clock
from symbsde.solve.options import Options

_QUIET_SECONDS = 1.0


class GiveUp(Exception):
    """A method can go no further. The message completes 'stopped because ...'."""


class Budget:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._started = working_clock()
        self._bar: Any = None
        self._shows_bar = options.progress
        self._label = ""
        self.max_seconds = options.max_seconds
        self.max_bytes = options.max_bytes or default_bytes()
        self.node_updates = 0

    @property
    def elapsed(self) -> float:
        return working_clock() - self._started

    def reserve(self, label: str, seconds: float, size: float) -> None:
        """Refuse a run, before anything is allocated, if it is not expected to fit."""
        if size > self.max_bytes:
            raise GiveUp(
                f"a run of {label} needs {math.ceil(size / 1e6):,} MB, "
                f"past max_bytes = {self.max_bytes:.3g}; raise max_bytes"
            )
        if self.elapsed + seconds > self.max_seconds:
            raise GiveUp(
                f"a run of {label} needs about {seconds:.2g} s, which max_seconds = "
                f"{self.options.max_seconds:g} does not leave it; raise max_seconds"
            )
        self._label = label

    def tick(self, fraction: float) -> None:
        """Called between short pieces of work, with the part of the current run that is done."""
        elapsed = self.elapsed
        if elapsed > self.max_seconds and fraction < 1:
            raise GiveUp(
                f"max_seconds = {self.options.max_seconds:g} ran out at {self._label}; raise max_seconds"
            )
        if elapsed > _QUIET_SECONDS and self._shows_bar is not False:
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
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar() -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal, auto_refresh=False, redirect_stdout=False)


@functools.cache
def default_bytes() -> float:
    """Half of the machine's memory, and at most 8 GiB."""
    try:
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2, 8.0 * 2**30)
    except (AttributeError, ValueError, OSError):
        return 4.0 * 2**30
