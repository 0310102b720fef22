"""The model as plain data, which model/stored.py reads back.

A sweep's file carries the digest of this, so the same model must give the same text in every release.
"""

from typing import Any

from symbsde.emit.printer import Printer
from symbsde.model.spec import Spec


def declaration(spec: Spec) -> dict[str, Any]:
    printer = Printer("stored")

    def text(value: Any) -> Any:
        if isinstance(value, dict):
            return {key.name: text(entry) for key, entry in value.items()}
        if isinstance(value, tuple):
            return [text(entry) for entry in value]
        return None if value is None else printer(value)

    optional = ("domain", "obstacle", "upper_obstacle", "exercise_times", "barriers")
    return {
        "name": spec.name,
        "labels": {symbol.name: label for symbol, label in spec.labels.items() if label != symbol.name},
        **{key: text(getattr(spec, key)) for key in ("t", "x", "y", "z")},
        "parameters": {symbol.name: value for symbol, value in spec.parameters.items()},
        "drift": text(spec.drift),
        "diffusion": [
            {j: text(entry) for j, entry in enumerate(row) if entry != 0} for row in spec.diffusion
        ],
        **{key: text(getattr(spec, key)) for key in ("driver", "terminal", "x0", "T", "rebate")},
        **{key: text(getattr(spec, key)) for key in optional if getattr(spec, key) not in (None, {})},
    }
