"""Tell someone at a terminal why they are waiting."""

import contextlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def status(text: str, wanted: bool = True) -> Iterator[None]:
    """A line on standard error that is wiped afterwards. A file or a pipe gets nothing."""
    shown = wanted and sys.stderr and sys.stderr.isatty()
    line = f"symbsde: {text} ..."
    if shown:
        print(line, end="\r", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        if shown:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


def in_notebook() -> bool:
    """Other libraries import ipykernel too, so it is the running shell that tells."""
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
