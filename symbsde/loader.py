"""The one function that generated modules import. Every release keeps its name and signature."""

import functools
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from symbsde import on_demand
from symbsde.errors import ModelError
from symbsde.interface.deferred import Deferred, Outdated
from symbsde.interface.model import Code, Model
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
        return _complete_solver(declaration)
    parts = _DeferredParts(declaration, namespace.get("DIGEST", ""))
    return Solver(_BoundModel(declaration, namespace["_define"](parts), _source_of(namespace), parts))


def _complete_solver(declaration: Mapping[str, Any]) -> Solver:
    solver: Solver = import_source(declaration["name"], on_demand.complete_source(declaration))._solver
    return solver


class _DeferredParts:
    """What a module's `_define` calls, by the name `deferred`, for each part that it leaves out."""

    def __init__(self, declaration: Mapping[str, Any], module_digest: str) -> None:
        self._declaration, self._digest, self._is_outdated = declaration, module_digest, False
        self.names: list[str] = []

    def __call__(self, name: str) -> Deferred:
        self.names.append(name)
        return Deferred(functools.partial(self._derive, name))

    def _derive(self, name: str) -> Any:
        model = self._declaration["name"]
        if self._is_outdated or not (source := on_demand.part_source(self._declaration, self._digest, name)):
            self._is_outdated = True
            raise Outdated(f"the module of {model!r} is from another release; run `symbsde compile` again")
        return import_source(f"{model}_{name.replace('.', '_')}", source)._define()


class _BoundModel(Model):
    """A model that can have what it lacks derived from its declaration."""

    def __init__(
        self, declaration: Mapping[str, Any], code: Code, source: str | None, parts: _DeferredParts
    ) -> None:
        super().__init__(declaration, code, source)
        self._complete: Model | None = None if parts.names else self

    @property
    def complete(self) -> Model:
        self._complete = self._complete or _complete_solver(self.declaration).model
        return self._complete

    @property
    def name_and_source(self) -> tuple[str, str]:
        """A module that was imported from bytecode or an archive has no source until one is derived."""
        self.source = self.source or on_demand.complete_source(self.declaration)
        return self.name, self.source


def _source_of(namespace: Mapping[str, Any]) -> str | None:
    """Read now rather than when a sweep ships it: the file may be compiled again meanwhile."""
    if "__source__" in namespace:
        return str(namespace["__source__"])
    path = Path(namespace.get("__file__") or "")
    try:
        return path.read_text(encoding="utf-8-sig") if path.suffix == ".py" else None
    except OSError:
        return None
