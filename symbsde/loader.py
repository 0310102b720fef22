"""The one function that generated modules import. Every release keeps its name and signature."""

import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from symbsde.errors import ModelError
from symbsde.interface.model import Model
from symbsde.solver import Solver
from symbsde.storage import FORMAT, SolverModule, import_source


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
    source = _source_of(namespace)
    return Solver((Model if source else _ModelWithoutSource)(declaration, namespace["_define"](), source))


class _ModelWithoutSource(Model):
    """Imported from bytecode or an archive. Its source is generated again if another process needs it."""

    @property
    def name_and_source(self) -> tuple[str, str]:
        self.source = self.source or _rebuilt(self.declaration)
        return self.name, self.source


def _rebuilt(declaration: Mapping[str, Any]) -> str:
    from symbsde.migrations import rebuilt_source

    return rebuilt_source(declaration)


def _source_of(namespace: Mapping[str, Any]) -> str | None:
    """Read now rather than when a sweep ships it: the file may be compiled again meanwhile."""
    if "__source__" in namespace:
        return str(namespace["__source__"])
    path = Path(namespace.get("__file__") or "")
    try:
        return path.read_text(encoding="utf-8-sig") if path.suffix == ".py" else None
    except OSError:
        return None
