"""Machine code for kernels: compiled by numba once, kept on disk, and loaded by llvmlite.

numba's own cache needs numba to be imported and initialised, which takes longer than most solves.
Kernels take only numbers and pointers, so their object code stands alone.
"""

import contextlib
import functools
import gc
import hashlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from symbsde.jit.source import fingerprint
from symbsde.storage import ForkSafeLock, cache_directory, digest, write_to_cache

_CHECKSUM = hashlib.sha256().digest_size  # bytes at the head of a cached file

_loaded: dict[str, tuple[int, object]] = {}  # the address, and the object that keeps it valid
_compiling = ForkSafeLock()
_waited = threading.local()


def working_clock() -> float:
    """Seconds, on a clock that stands still while this thread waits for machine code."""
    return time.perf_counter() - getattr(_waited, "seconds", 0.0)


def machine_code(function: Callable[..., None], vectorised: bool) -> int:
    """The address of the function's machine code, which stays valid for the life of the process."""
    started = time.perf_counter()
    try:
        with _compiling.lock:
            key = digest(f"{fingerprint(function)} {vectorised} {_toolchain()}")
            if key not in _loaded:
                _loaded[key] = _load_or_compile(cache_directory("kernels") / f"{key}.o", function, vectorised)
            return _loaded[key][0]
    finally:
        _waited.seconds = getattr(_waited, "seconds", 0.0) + time.perf_counter() - started


def _load_or_compile(path: Path, function: Callable[..., None], vectorised: bool) -> tuple[int, object]:
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    code = stored[_CHECKSUM:]
    if stored[:_CHECKSUM] != hashlib.sha256(code).digest():
        with _without_collection():
            from symbsde.jit.build import compile_kernel, standalone_module

            compiled = compile_kernel(function, vectorised)
        module = standalone_module(compiled)
        if module is None:
            return compiled.address, compiled
        code = _target_machine().emit_object(module)
        # Racing writers store equal code, and a reader sees a whole file or none: no lock is needed.
        write_to_cache(path, hashlib.sha256(code).digest() + code)
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())  # which it then owns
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


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def _toolchain() -> str:
    import llvmlite

    sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
    return digest(repr((sources, llvmlite.__version__, sys.platform, _processor())))
