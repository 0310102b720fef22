"""The cache directory, atomic writes, and importing generated source from the cache."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import uuid
from pathlib import Path
from types import ModuleType

from symbsde.errors import SymbsdeError

# Raise this whenever interface/ changes so that a released module's code can no longer run.
FORMAT = 2


class ForkSafeLock:
    """A child gets a fresh lock, since the thread that held its parent's is not there to release it."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self.lock = threading.RLock()


_importing = ForkSafeLock()


def digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:20]


def cache_directory(part: str) -> Path:
    """A writable folder of the user's cache, or of a private temporary one if there is no other."""
    root = os.environ.get("SYMBSDE_CACHE_DIR")
    if not root:
        import platformdirs

        root = platformdirs.user_cache_dir("symbsde")
    folder = Path(root).absolute() / part
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = _private_directory() / part
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@functools.cache
def _private_directory() -> Path:
    # Cached machine code is executed, so it must never sit where another user can write.
    folder = Path(tempfile.mkdtemp(prefix="symbsde-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SymbsdeError(f"cannot write {path}: {error.strerror}; choose a writable place") from error


def write_to_cache(path: Path, content: str | bytes) -> None:
    """The cache only saves time, so a full disk must not stop a solve."""
    with contextlib.suppress(SymbsdeError):
        write_atomically(path, content)


def import_source(name: str, source: str) -> ModuleType:
    """Import generated source under a name made from its content, so that no two models collide."""
    unique = f"symbsde_{name}_{digest(source)}"
    with _importing.lock:
        if unique not in sys.modules:
            path = cache_directory("modules") / f"{unique}.py"
            # The copy on disk is for people and tracebacks; what runs is the text in hand.
            if not path.is_file() or path.read_bytes() != source.encode():
                write_to_cache(path, source)
            module = ModuleType(unique)
            module.__dict__.update(__file__=str(path), __source__=source)
            exec(compile(source, path, "exec"), module.__dict__)
            sys.modules[unique] = module
        return sys.modules[unique]
