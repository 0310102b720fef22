"""The declaration that users write."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import sympy as sp

from symbsde.interface.table import as_table
from symbsde.model.arrays import is_function
from symbsde.model.spec import Spec
from symbsde.model.typeset import equations
from symbsde.model.validate import validate


@dataclass(frozen=True, eq=False)
class Event:
    """At each of `times`, the states jump to `x`, and Y just before is `y` of Y just after.

    times: a list, or a table's function, whose knots are then the dates.
    x: {state: its new value}, in t and the states before.
    y: an expression in t, the states before, and y; in a system, one for each component.
    """

    times: Any
    x: Any = None
    y: Any = None

    def __post_init__(self) -> None:
        for name in ("times", "x", "y"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Event, (self.times, dict(self.x) if isinstance(self.x, Mapping) else self.x, self.y)


@dataclass(frozen=True, eq=False)
class Jump:
    """At the rate `rate`, the states jump to `state_map`. The generator gains rate * E[U].

    rate: an expression in t and the states.
    state_map: {state: its new value}, in t, the states before, and the mark.
    mark, density: a symbol for the jump's random size, and its density on the whole line.
    change: a symbol for U = u(t, new x) - u(t, x); in a system, one for each component.
    integrals: {symbol: an expression in U, the mark, t and x}. In the driver, it is rate * E[expression].
    """

    rate: Any
    state_map: Any
    mark: Any = None
    density: Any = None
    change: Any = None
    integrals: Any = None

    def __post_init__(self) -> None:
        for name in ("state_map", "change", "integrals"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Jump, tuple(dict(v) if isinstance(v, Mapping) else v for v in vars(self).values())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BSDE:
    """dX = drift dt + diffusion dW,  Y_t = terminal(X_T) + int_t^T driver ds - int_t^T Z dW.

    Y = u(t, X) and Z = grad(u) diffusion, so `z` has one symbol for each Brownian motion.
    Parameters stay symbolic in the generated code. docs/models.md describes every keyword.
    """

    name: str
    x: Any
    drift: Any
    diffusion: Any
    terminal: Any
    x0: Any
    T: Any
    t: Any = None
    y: Any = None
    z: Any = None
    driver: Any = 0
    parameters: Any = None
    domain: Any = None
    obstacle: Any = None
    upper_obstacle: Any = None
    exercise_times: Any = None
    barriers: Any = None
    rebate: Any = 0
    events: Any = None
    reflecting: Any = None
    flux: Any = 0
    gradient: Any = None
    hessian: Any = None
    jumps: Any = None
    on_exercise: Any = None
    on_upper_exercise: Any = None
    periodic: Any = None
    _spec: Spec = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_spec", validate(self))
        for name, value in self._keywords().items():
            object.__setattr__(self, name, _frozen(value))

    def _keywords(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.init}

    def __reduce__(self) -> tuple[Any, ...]:
        plain: dict[str, Any] = {
            k: dict(v) if isinstance(v, Mapping) else v for k, v in self._keywords().items()
        }
        return functools.partial(BSDE, **plain), ()

    def __repr__(self) -> str:
        components = f", n={len(self._spec.unknowns)}" * self._spec.is_system
        return f"<BSDE {self.name}: d={self._spec.d}, m={self._spec.m}{components}>"

    def _repr_latex_(self) -> str:
        return f"$${equations(self._spec)}$$"


def _frozen(value: Any) -> Any:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if isinstance(value, Mapping):
        return MappingProxyType(
            {key: as_table(entry) if is_function(key) else _frozen(entry) for key, entry in value.items()}
        )
    if getattr(getattr(value, "dtype", None), "kind", "") in (
        "m",
        "M",
    ):  # as a list it might pass for numbers
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
