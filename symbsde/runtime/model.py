"""A generated module, as the runtime sees it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symbsde.errors import SymbsdeError
from symbsde.runtime import machine
from symbsde.storage import import_source

Array = NDArray[Any]


class Model:
    def __init__(self, namespace: Mapping[str, Any], source: str | None) -> None:
        # A copy, so that reloading the module cannot mix new functions with old facts.
        self.functions = {
            name[1:]: value for name, value in namespace.items() if callable(value) and name[0] == "_"
        }
        self.source = source
        self.facts: dict[str, Any] = namespace["_FACTS"]
        self.declaration = declaration = namespace["DECLARATION"]
        labels = declaration["labels"]
        self.name: str = declaration["name"]
        self.time: str = labels.get(declaration["t"], declaration["t"])
        self.states: list[str] = [labels.get(name, name) for name in declaration["x"]]
        self.defaults: dict[str, float] = {labels.get(k, k): v for k, v in declaration["parameters"].items()}
        self.no_sensitivity = {labels.get(k, k): why for k, why in self.facts["no_sensitivity"].items()}
        self.d, self.m = len(self.states), len(declaration["z"])
        self.obstacles = [name for name in ("obstacle", "upper_obstacle") if name in declaration]
        self.has_barriers = "barriers" in declaration
        self.has_dates = "exercise_times" in declaration
        self._addresses: dict[str, int] = {}

    def address(self, kernel: str) -> int:
        if kernel not in self._addresses:
            signature = machine.SWEEP if kernel.endswith("_sweep") else machine.DATUM
            self._addresses[kernel] = machine.address_of(self.functions[kernel], signature)
        return self._addresses[kernel]

    def __reduce__(self) -> tuple[Any, ...]:
        if self.source is None:
            raise SymbsdeError(
                f"the source of {self.name!r} is needed to send it to another process; import its .py"
            )
        return _from_source, (self.name, self.source)


def _from_source(name: str, source: str) -> Model:
    model: Model = import_source(name, source)._solver.model
    return model


def dense(entries: Mapping[tuple, Any], shape: tuple[int, ...], points: tuple[int, ...] = ()) -> Array:
    """A generated function's non-zero entries as an array, with the points last."""
    result = np.zeros(shape + points)
    for index, value in entries.items():
        result[index] = value
    return result


def dense_part(
    entries: Mapping[tuple, Any], name: str, shape: tuple[int, ...], points: tuple[int, ...] = ()
) -> Array:
    """One of several arrays returned together, whose keys start with its name."""
    return dense({key[1:]: value for key, value in entries.items() if key[0] == name}, shape, points)
