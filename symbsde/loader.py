"""The one function that generated modules import. Every release keeps its name and signature."""

import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from symbsde.errors import ModelError
from symbsde.interface.model import Model
from symbsde.solver import Solver
from symbsde.storage import FORMAT, SolverModule, digest, import_source, read_from_cache, write_to_cache


def bind(namespace: Mapping[str, Any]) -> Solver:
    """The solver for a generated module's globals. Of another format's module, only the data is read."""
    declaration, stored = namespace["DECLARATION"], namespace["FORMAT"]
    if stored > FORMAT:
        raise ModelError(
            f"{namespace.get('__file__', declaration['name'])} has format {stored}, from a newer symbsde; "
            f"this one reads formats up to {FORMAT}. Upgrade symbsde, or compile the model again"
        )
    module = sys.modules.get(namespace.get("__name__", ""))
    if type(module) is ModuleType and vars(module) is namespace:
        module.__class__ = SolverModule
    if stored < FORMAT:
        solver: Solver = import_source(declaration["name"], _rebuilt(declaration))._solver
        return solver
    return Solver(Model(declaration, namespace["_define"](), _source_of(namespace)))


def _rebuilt(declaration: Mapping[str, Any]) -> str:
    """Kept in the cache, so that only the first import of an older file needs sympy."""
    key = digest(repr((declaration, FORMAT, sys.modules["symbsde"].__version__)))
    entry = f"rebuilt/{key}.txt"
    checksum, _, source = read_from_cache(entry).decode("utf-8", "replace").partition("\n")
    if checksum != digest(source):
        from symbsde.compiler import regenerate

        source = regenerate(declaration)
        write_to_cache(entry, f"{digest(source)}\n{source}".encode())
    return source


def _source_of(namespace: Mapping[str, Any]) -> str | None:
    """Read now rather than when a sweep ships it: the file may be compiled again meanwhile."""
    if "__source__" in namespace:
        return str(namespace["__source__"])
    try:
        return Path(namespace["__file__"]).read_text(encoding="utf-8-sig")
    except (KeyError, OSError):
        return None
