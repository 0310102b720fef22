"""Compile on a second core what a solve is about to need.

numba holds the GIL, so that takes a process. It only fills the cache, and nothing waits for it: a kernel that
is not there in time is compiled as usual.
"""

import atexit
import contextlib
import os
import sys
import threading
from pathlib import Path

from symbsde.jit import cache
from symbsde.jit.kernel import Kernel

_SCRIPT = """
import importlib, sys
sys.path.insert(0, sys.argv[1])
for module, name in zip(sys.argv[2::2], sys.argv[3::2]):
    getattr(importlib.import_module(module), name).address
"""


_asked: set[Kernel] = set()


def compile_ahead(*kernels: Kernel) -> None:
    """Kernels of this package, in this order."""
    new = [kernel for kernel in kernels if kernel not in _asked]
    _asked.update(new)
    missing = [kernel.function for kernel in new if not cache.is_compiled(kernel.function, kernel.vectorised)]
    if not missing or os.name != "posix" or not Path(sys.executable or "").name.startswith("python"):
        return
    import subprocess

    names = [name for function in missing for name in (function.__module__, function.__name__)]
    with contextlib.suppress(OSError, RuntimeError):  # there may be no processes or threads to be had
        # -P: a file in the user's folder must not stand in for a library.
        command = [sys.executable, "-P", "-c", _SCRIPT, str(Path(__file__).parents[2]), *names]
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
        atexit.register(process.kill)
        threading.Thread(target=process.wait, daemon=True).start()
