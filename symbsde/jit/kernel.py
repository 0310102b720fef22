"""Functions that run as machine code, compiled on first use."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from symbsde.jit import cache, records
from symbsde.jit.source import signature


class Kernel:
    """A function of numbers, pointers and records (see records.py) that returns nothing.

    Python calls it without the GIL; another kernel calls it by its `address`.
    """

    def __init__(self, function: Callable[..., None], vectorised: bool) -> None:
        self.function, self.vectorised = function, vectorised

    @functools.cached_property
    def address(self) -> int:
        return cache.machine_code(self.function, self.vectorised)

    @functools.cached_property
    def _entry(self) -> tuple[Callable[..., None], list[tuple[int, Any]]]:
        kinds = signature(self.function)
        pointers = [(k, kind.element) for k, kind in enumerate(kinds) if kind.is_pointer]
        return ctypes.CFUNCTYPE(None, *(kind.ctype for kind in kinds))(self.address), pointers

    def __call__(self, *arguments: Any) -> None:
        entry, pointers = self._entry
        plain = list(arguments)
        for k, element in pointers:
            plain[k] = records.address(plain[k], element)
        entry(*plain)


def numba_kernel(function: Callable[..., None]) -> Kernel:
    """numba compiles the function when a solve first needs it, and the machine code is kept on disk."""
    return Kernel(function, vectorised=False)


def numba_vectorised(function: Callable[..., None]) -> Kernel:
    """Likewise, with its inner loop in SIMD instructions.

    The caller promises that what is written through one argument is not read through another.
    """
    return Kernel(function, vectorised=True)
