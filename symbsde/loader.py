"""The one function that generated modules import. Every release keeps its name and signature."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from symbsde.errors import ModelError
from symbsde.interface.model import Model
from symbsde.solver import Solver
from symbsde.storage import FORMAT, cache_directory, digest, import_source, write_to_cache


def bind(namespace: Mapping[str, Any]) -> Solver:
    """The solver for a generated module's globals. Of another format's module, only the data is read."""
    declaration, stored = namespace["DECLARATION"], namespace["FORMAT"]
    if stored > FORMAT:
        raise ModelError(
            f"{namespace.get('__file__', declaration['name'])} has format {stored}, from a newer symbsde; "
            f"this one reads formats up to {FORMAT}. Upgrade symbsde, or compile the model again"
        )
    if stored < FORMAT:
        solver: Solver = import_source(declaration["name"], _rebuilt(declaration))._solver
        return solver
    return Solver(Model(declaration, namespace["_define"](), _source_of(namespace)))


def _rebuilt(declaration: Mapping[str, Any]) -> str:
    """Kept in the cache, so that only the first import of an older file needs sympy."""
    key = digest(repr((declaration, FORMAT, sys.modules["symbsde"].__version__)))
    path = cache_directory("rebuilt") / f"{key}.txt"
    checksum, _, source = (path.read_text("utf-8", "replace") if path.is_file() else "").partition("\n")
    if checksum != digest(source):
        from symbsde.compiler import regenerate

        source = regenerate(declaration)
        write_to_cache(path, f"{digest(source)}\n{source}")
    return source


def _source_of(namespace: Mapping[str, Any]) -> str | None:
    """Read now rather than when a sweep ships it: the file may be compiled again meanwhile."""
    if "__source__" in namespace:
        return str(namespace["__source__"])
    try:
        return Path(namespace["__file__"]).read_text(encoding="utf-8-sig")
    except (KeyError, OSError):
        return None
