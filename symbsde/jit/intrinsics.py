"""What kernels need beyond numba's Python. lowering.py gives each its machine code."""

from typing import Any, TypeVar

from symbsde.jit.records import Floats, Ints

P = TypeVar("P")
VECTOR = 4  # numbers
_KERNELS_ONLY = "this works only inside a compiled kernel"


def at(pointer: P, offset: int) -> P:
    """The pointer, moved on by `offset` numbers."""
    raise RuntimeError(_KERNELS_ONLY)


def call(address: int, arguments: tuple[Any, ...]) -> None:
    """Call the kernel, or C function, at `address`."""
    raise RuntimeError(_KERNELS_ONLY)


def subtract_rows(row: Floats, others: Floats, stride: int, factors: tuple[float, ...]) -> None:
    """Take each factor times its row of `others` from VECTOR numbers. LLVM's own loops need long rows."""
    raise RuntimeError(_KERNELS_ONLY)


def acquire(pointer: Ints) -> int:
    """Read atomically, seeing all that the writer did before its `release`."""
    raise RuntimeError(_KERNELS_ONLY)


def release(pointer: Ints, value: int) -> None:
    """Write atomically, after all of this thread's earlier writes."""
    raise RuntimeError(_KERNELS_ONLY)
