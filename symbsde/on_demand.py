"""Source that is derived from a module's DECLARATION when it is needed.

It is kept in the cache, so that only the first process to need it loads sympy and Jinja2.
"""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from symbsde import __version__
from symbsde.errors import SymbsdeError
from symbsde.jit.cache import compiling_status, off_the_clock
from symbsde.storage import FORMAT, ForkSafeLock, canonical_text, digest, read_from_cache, write_to_cache

_COMPILER = ("compiler.py", "derive/*.py", "emit/*.py", "interface/*.py", "model/*.py")
_TEMPLATES = ("templates/*.j2", "../templates/*.j2")  # as installed, and in a checkout

_deriving = ForkSafeLock()


def complete_source(declaration: Mapping[str, Any]) -> str:
    """Return today's module for the declaration, with nothing deferred."""
    return _cached(declaration, "complete", lambda compiler: compiler.regenerate(declaration, complete=True))


def part_source(declaration: Mapping[str, Any], module_digest: str, name: str) -> str:
    """Return the source of a deferred part. It is empty if today's module would have another digest."""
    return _cached(
        declaration,
        f"{module_digest} {name}",
        lambda compiler: compiler.generate_part(declaration, module_digest, name),
    )


def _cached(declaration: Mapping[str, Any], what: str, generate: Callable[[ModuleType], str]) -> str:
    with off_the_clock(), _deriving.lock:
        # Canonical text sorts keys, but the order of the parameters matters.
        key = [what, declaration, list(declaration["parameters"]), FORMAT, _compiler_digest()]
        entry = f"derived/{digest(canonical_text('source', key))}.txt"
        checksum, _, source = read_from_cache(entry).decode("utf-8", "replace").partition("\n")
        if checksum != digest(source):
            with compiling_status(f"deriving more of {declaration['name']}; this is done once"):
                source = generate(_compiler(declaration["name"]))
            write_to_cache(entry, f"{digest(source)}\n{source}".encode())
        return source


def _compiler(model: str) -> ModuleType:
    try:
        import symbsde.compiler as compiler
    except ModuleNotFoundError as error:
        raise SymbsdeError(
            f"this needs code that the module of {model!r} does not hold, and {error.name} to derive it; "
            "install that, or write the module with `symbsde compile --complete`"
        ) from error
    return compiler


@functools.cache
def _compiler_digest() -> str:
    """Installations that share a cache may have one version number and yet differ."""
    package = Path(__file__).parent
    files = [path for pattern in (*_COMPILER, *_TEMPLATES) for path in sorted(package.glob(pattern))]
    return digest(__version__ + "".join(path.read_text(encoding="utf-8") for path in files))
