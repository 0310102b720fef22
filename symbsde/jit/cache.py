"""Machine code for kernels: compiled by numba once, kept on disk, and loaded by llvmlite.

numba's own cache needs numba to be imported and initialised, which takes longer than most solves.
Kernels take only numbers and pointers, so their object code stands alone.
"""

import contextlib
import gc
import hashlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

from symbsde.jit.source import fingerprint
from symbsde.jit.toolchain import target_machine, toolchain
from symbsde.storage import ForkSafeLock, digest, read_from_cache, write_to_cache
from symbsde.terminal import status

_CHECKSUM = hashlib.sha256().digest_size  # bytes at the head of a cached file

_loaded: dict[str, tuple[int, object]] = {}  # the address, and the object that keeps it valid
_compiling = ForkSafeLock()
_waited = threading.local()


def working_clock() -> float:
    """Seconds, on a clock that stands still while this thread waits for code to be made."""
    return time.perf_counter() - getattr(_waited, "seconds", 0.0)


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Stop this thread's `working_clock` for a while."""
    started = time.perf_counter()
    try:
        yield
    finally:
        _waited.seconds = getattr(_waited, "seconds", 0.0) + time.perf_counter() - started


def announce_compiling(wanted: bool) -> None:
    """Whether this thread tells a terminal why it waits."""
    _waited.announces = wanted


def compiling_status(text: str) -> contextlib.AbstractContextManager[None]:
    return status(text, getattr(_waited, "announces", True))


def machine_code(function: Callable[..., None], vectorised: bool) -> int:
    """The address of the function's machine code, which stays valid for the life of the process."""
    with _waiting():
        entry = _entry(function, vectorised)
        if entry not in _loaded:
            _loaded[entry] = _from_cache(entry) or _compile(entry, function, vectorised)
        return _loaded[entry][0]


def is_compiled(function: Callable[..., None], vectorised: bool) -> bool:
    with _waiting():
        entry = _entry(function, vectorised)
        return entry in _loaded or bool(read_from_cache(entry))


@contextlib.contextmanager
def _waiting() -> Iterator[None]:
    with off_the_clock(), _compiling.lock, _interrupts_deferred():
        yield


def _entry(function: Callable[..., None], vectorised: bool) -> str:
    return f"kernels/{digest(f'{fingerprint(function)} {vectorised} {toolchain()}')}.o"


def _from_cache(entry: str) -> tuple[int, object] | None:
    stored = read_from_cache(entry)
    code = stored[_CHECKSUM:]
    return _load(code) if stored[:_CHECKSUM] == hashlib.sha256(code).digest() else None


def _compile(entry: str, function: Callable[..., None], vectorised: bool) -> tuple[int, object]:
    with compiling_status("compiling; this is done once"), _without_collection():
        from symbsde.jit.build import chosen_processor, compile_kernel, standalone_module

        compiled, loaded = compile_kernel(function, vectorised), None
        # Whatever another platform or another llvmlite does here, numba's own copy of the code will serve.
        with contextlib.suppress(Exception):
            if (module := standalone_module(compiled)) is not None:
                code = target_machine(chosen_processor()).emit_object(module)
                if loaded := _load(code):
                    # Racing writers store equal code, and a reader sees a whole file or none.
                    write_to_cache(entry, hashlib.sha256(code).digest() + code)
    return loaded or (compiled.address, compiled)


def _load(code: bytes) -> tuple[int, object] | None:
    import llvmlite.binding as llvm

    try:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())  # which it then owns
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    except Exception:  # as above
        return None
    return (address, engine) if address else None


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C takes effect when the kernel is done.

    Within numba it would leave a module half imported, or be swallowed by one of LLVM's callbacks.
    """
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    pressed = []
    signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if pressed:
            usual(*pressed[0])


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
