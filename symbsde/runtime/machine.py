"""Machine code for kernels: compiled by numba once, kept on disk, and called through ctypes.

numba's own cache needs numba to be imported and initialised, which takes longer than most solves.
Kernels take only numbers and pointers, so their object code stands alone and llvmlite can load it.
"""

import contextlib
import ctypes
import functools
import gc
import hashlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from symbsde.storage import ForkSafeLock, cache_directory, digest, write_to_cache

# A signature has a letter for each argument: a float, an integer, or (capital) an array of them.
_C_TYPES: dict[str, Any] = {
    "f": ctypes.c_double,
    "i": ctypes.c_int64,
    "F": ctypes.c_void_p,
    "I": ctypes.c_void_p,
}
_DTYPES = {"F": np.dtype(np.float64), "I": np.dtype(np.int64)}
_Bytes = ctypes.c_char * 0
SWEEP, DATUM = "FFFFFFFIIfff", "FFF"

_KERNELS = Path(__file__).with_name("kernels")
_loaded: dict[str, tuple[int, object]] = {}  # the address, and the object that keeps it valid
_compiling = ForkSafeLock()
_waited = threading.local()


def working_clock() -> float:
    """Seconds, on a clock that stands still while this thread waits for machine code."""
    return time.perf_counter() - getattr(_waited, "seconds", 0.0)


class Kernel:
    """A function of the kernels package, named 'module.function'. Calls release the GIL."""

    def __init__(self, name: str, signature: str) -> None:
        self._name, self._signature = name, signature
        self._arrays = [(k, _DTYPES[letter]) for k, letter in enumerate(signature) if letter in _DTYPES]

    @functools.cached_property
    def address(self) -> int:
        module, function = self._name.split(".")
        return _address(
            self._name,
            self._signature,
            lambda: getattr(import_module(f"{__package__}.kernels.{module}"), function),
        )

    @functools.cached_property
    def function(self) -> Callable[..., None]:
        return ctypes.CFUNCTYPE(None, *(_C_TYPES[letter] for letter in self._signature))(self.address)

    def __call__(self, *arguments: Any) -> None:
        plain = list(arguments)
        for k, dtype in self._arrays:
            array = plain[k]
            if array is not None:
                if array.dtype != dtype:
                    raise TypeError(f"argument {k} of {self._name} is not of type {dtype}")
                # Several times faster than array.ctypes, and it refuses an array that is not contiguous.
                plain[k] = ctypes.addressof(_Bytes.from_buffer(array))
        self.function(*plain)


def address_of(function: Any, signature: str) -> int:
    """Where a generated kernel's machine code is. Equal kernels of different models share it."""
    code = function.__code__
    identity = repr((code.co_code, code.co_consts, code.co_names, sys.version_info[:2]))
    return _address(identity, signature, lambda: function)


def _address(identity: str, signature: str, find: Callable[[], Callable[..., None]]) -> int:
    started = time.perf_counter()
    try:
        with _compiling.lock:
            key = digest(identity + signature + _toolchain())
            if key not in _loaded:
                _loaded[key] = _load_or_compile(cache_directory("kernels") / f"{key}.o", signature, find)
            return _loaded[key][0]
    finally:
        _waited.seconds = getattr(_waited, "seconds", 0.0) + time.perf_counter() - started


def _load_or_compile(
    path: Path, signature: str, find: Callable[[], Callable[..., None]]
) -> tuple[int, object]:
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    code = stored[32:]
    if stored[:32] != hashlib.sha256(code).digest():
        with _without_collection():
            from symbsde.runtime.kernels.build import compile_kernel, standalone_module

            compiled = compile_kernel(find(), signature)
        module = standalone_module(compiled)
        if module is None:
            return compiled.address, compiled
        code = _target_machine().emit_object(module)
        # Racing writers store equal code, and a reader sees a whole file or none: no lock is needed.
        write_to_cache(path, hashlib.sha256(code).digest() + code)
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("kernel"), engine


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """numba makes millions of objects, and scanning them for cycles adds a tenth to the wait."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def _target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = _processor()
    return target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)


def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def _toolchain() -> str:
    import llvmlite

    sources = [path.read_text(encoding="utf-8") for path in sorted(_KERNELS.glob("*.py"))]
    return digest(repr((sources, llvmlite.__version__, sys.platform, _processor())))
