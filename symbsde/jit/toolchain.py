"""All that decides what machine code a kernel becomes. It is read without importing numba, which is slow."""

import functools
import importlib.util
import os
import re
import sys
from pathlib import Path
from typing import Any

from symbsde.storage import digest

# numba's settings that leave the code alone. Any other may not.
_HARMLESS = re.compile(r"NUMBA_(CACHE_DIR|NUM_THREADS|THREADING_LAYER.*|DISABLE_JIT|CUDA_.*)")


def target_machine(processor: tuple[str, str] | None = None) -> Any:
    """For a processor's name and features; by default this machine's own."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*(processor or _host()), opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _host() -> tuple[str, str]:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _numba_version() -> str:
    if "numba" in sys.modules:
        return str(sys.modules["numba"].__version__)
    spec = importlib.util.find_spec("numba")
    try:
        stamp = Path(spec.origin if spec and spec.origin else "").with_name("_version.py").read_text()
        return str(re.findall(r'"version": "(.+)"', stamp)[0])
    except (OSError, ValueError, IndexError):
        return str(importlib.import_module("numba").__version__)


@functools.cache
def toolchain() -> str:
    import llvmlite

    sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
    settings = sorted(
        pair
        for pair in os.environ.items()
        if pair[0].startswith("NUMBA_") and not _HARMLESS.fullmatch(pair[0])
    )
    settings_file = Path(".numba_config.yaml")
    from_file = settings_file.read_bytes() if os.path.isfile(settings_file) else b""
    versions = _numba_version(), llvmlite.__version__, sys.platform
    return digest(repr((sources, versions, settings, from_file, _host())))
