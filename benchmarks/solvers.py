"""The solver of every example, compiled when it is first asked for: `from benchmarks.solvers import sabr`."""

import functools
from pathlib import Path
from types import ModuleType

import symbsde
from symbsde.model.files import load_models

EXAMPLES = Path(__file__).parents[1] / "examples"


@functools.cache
def models() -> dict[str, symbsde.BSDE]:
    return {model.name: model for path in sorted(EXAMPLES.glob("*.py")) for model in load_models(path)}


@functools.cache
def solver_of(name: str) -> ModuleType:
    return symbsde.compile(models()[name])


def __getattr__(name: str) -> ModuleType:
    if name.startswith("_") or name not in models():
        raise AttributeError(f"no example declares a model called {name!r}")
    return solver_of(name)
