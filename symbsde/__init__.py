"""Compile a backward SDE written in sympy into a fast solver with an error estimate.

The names in `__all__` are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from symbsde.errors import InstabilityError, ModelError, OptionError, SymbsdeError, ToleranceError

if TYPE_CHECKING:
    from symbsde.compiler import compile
    from symbsde.interface.table import Table
    from symbsde.model.bsde import BSDE, Event, Jump
    from symbsde.results.solution import Solution
    from symbsde.sweeps.dataset import sweep

__version__ = "0.1.0"
__all__ = [
    "BSDE",
    "Event",
    "InstabilityError",
    "Jump",
    "ModelError",
    "OptionError",
    "Solution",
    "SymbsdeError",
    "Table",
    "ToleranceError",
    "compile",
    "sweep",
]

# Loaded on first use, so that solving never imports sympy and `--help` imports nothing heavy.
_HOMES = {
    "BSDE": "model.bsde",
    "Event": "model.bsde",
    "Jump": "model.bsde",
    "Table": "interface.table",
    "Solution": "results.solution",
    "compile": "compiler",
    "sweep": "sweeps.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'symbsde' has no attribute {name!r}")
    return getattr(import_module(f"symbsde.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
