"""Write a file so that readers see the old one or the new, and what the user has set up around it stays."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from symbsde.errors import SymbsdeError

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def cannot_write(path: Path | str, error: OSError) -> SymbsdeError:
    fix = "make room, or choose another place" if error.errno in FULL else "choose a writable place"
    return SymbsdeError(f"cannot write {path}: {error.strerror or error}; {fix}")


def is_stream(path: Path) -> bool:
    """A pipe or a device, which is written to but never read back or replaced."""
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    # /dev/stdout may lead to a plain file, which the shell has open.
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)) or path.parent in (Path("/dev"), Path("/dev/fd"))


def check_replaceable(path: Path) -> None:
    """Before the work, so that none is wasted."""
    if os.path.isdir(path):
        raise SymbsdeError(f"cannot write {path}: it is a folder; name a file")
    # Renaming would succeed over a read-only file, and a superuser has access to any.
    if os.path.isfile(path) and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise SymbsdeError(f"cannot write {path}: it is read-only; make it writable, or choose another place")


@contextlib.contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """A draft that takes the file's place if all goes well; through any link, and with its permissions."""
    is_only_copy = False
    try:
        check_replaceable(path)
        if is_stream(path):
            with path.open("ab") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                stands_in = _inherit(draft, target)
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            if stands_in:
                os.replace(draft, target)
            else:
                is_only_copy = True
                shutil.copyfile(draft, target)
                is_only_copy = False
        finally:
            if not is_only_copy:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(f"{path} (its content is in {draft})" if is_only_copy else path, error) from error


def _inherit(draft: Path, target: Path) -> bool:
    """Whether the draft can stand for the file: not if that has another name, or an owner we cannot give."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return True
    new = draft.stat()
    with contextlib.suppress(OSError):  # some file systems have no permissions
        shutil.copymode(target, draft)
    try:
        if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
    except PermissionError:
        return False
    return old.st_nlink == 1


def write_atomically(path: Path, content: str | bytes, durable: bool = True) -> None:
    with replacing(path, durable) as file:
        file.write(content.encode() if isinstance(content, str) else content)
