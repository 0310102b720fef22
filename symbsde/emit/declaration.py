"""The model as plain data, which model/stored.py reads back.

Stored sweeps are recognised by this data: see migrations.py before changing how a model is printed.
"""

from typing import Any

import sympy as sp

from symbsde.emit.printer import Printer
from symbsde.interface.table import Table
from symbsde.model.graph import parts_to_name
from symbsde.model.spec import EventSpec, JumpSpec, Spec


def declaration(spec: Spec, shares: bool = True) -> dict[str, Any]:
    printer = Printer("stored")
    shared = printer.name(parts_to_name(spec.expressions())) if shares else {}

    def text(value: Any) -> Any:
        if isinstance(value, EventSpec):
            return {key: text(getattr(value, key)) for key in ("times", "schedule", "x", "y")}
        if isinstance(value, JumpSpec):
            return {key: text(entry) for key, entry in value._asdict().items()}
        if isinstance(value, dict):
            return {key.name: text(entry) for key, entry in value.items()}
        if isinstance(value, tuple | sp.Tuple):
            return [text(entry) for entry in value]
        return None if value is None else printer(value)

    def obstacle(levels: sp.Tuple) -> list[str | None]:
        return [None if level == y else text(level) for level, y in zip(levels, spec.unknowns, strict=True)]

    optional = ("domain", "obstacle", "upper_obstacle", "exercise_times", "barriers", "reflecting", "events")
    obstacles = {key: getattr(spec, key) for key in ("obstacle", "upper_obstacle") if spec.is_system}
    obstacles |= {key: getattr(spec, key) for key in ("on_exercise", "on_upper_exercise")}
    obstacles |= {"rebate": spec.rebate} if spec.going_on else {}
    return {
        "name": spec.name,
        "labels": {symbol.name: label for symbol, label in spec.labels.items() if label != symbol.name},
        **{key: text(getattr(spec, key)) for key in ("t", "x", "y", "z")},
        "parameters": {
            p.name: v._as_data() if isinstance(v, Table) else v for p, v in spec.parameters.items()
        },
        "drift": text(spec.drift),
        "diffusion": [
            {j: text(entry) for j, entry in enumerate(row) if entry != 0} for row in spec.diffusion
        ],
        **{key: text(getattr(spec, key)) for key in ("driver", "terminal", "x0", "T", "rebate")},
        **{key: text(getattr(spec, key)) for key in optional if getattr(spec, key) not in (None, {}, ())},
        **{key: obstacle(levels) for key, levels in obstacles.items() if levels is not None},
        **({"flux": text(spec.flux)} if spec.reflecting else {}),
        **{key: text(getattr(spec, key)) for key in ("gradient", "hessian", "jumps") if getattr(spec, key)},
        **({"periodic": text(spec.periodic)} if spec.periodic else {}),
        **({"stationary": True} if spec.stationary else {}),
        **({"shared": shared} if shared else {}),
    }
