"""The parameters as generated code takes them. In order, they are

the declared ones           numbers, and the Pieces of tables
a change of each table      along which a sensitivity varies it
a flag for each event       1 if it happens at T
another for each event      1 if it happens on the date in hand
special functions           of the declared ones
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array, Parameters
from symbsde.interface.model import Model
from symbsde.interface.pieces import Pieces
from symbsde.interface.table import Table
from symbsde.solve.arguments import given_parameters


class Variation(NamedTuple):
    """What one sensitivity differentiates by: a parameter, or one value of a table."""

    name: str
    position: int
    size: float  # of the parameter, or 1
    bucket: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        return self.name + str(list(self.bucket) or "")

    def change_of(self, table: Table) -> Table:
        unit = np.zeros(table.values.shape)
        unit[self.bucket] = 1.0
        return Table(table.knots, unit, table.kind)

    def moved(self, value: Any, change: float) -> Any:
        if not self.bucket:
            return value + change
        return Table(value.knots, value.values + change * self.change_of(value).values, value.kind)


def variations(name: str, position: int, value: float | Table) -> list[Variation]:
    if not isinstance(value, Table):
        return [Variation(name, position, abs(value) or 1.0)]
    size = float(np.abs(value.values).max()) or 1.0
    return [Variation(name, position, size, bucket) for bucket in np.ndindex(value.values.shape)]


def parameter_values(model: Model, params: Mapping[Any, Any] | None) -> Parameters:
    return for_code(model, model.defaults | given_parameters(model, params))


def for_code(
    model: Model, values: Mapping[str, Any], at_maturity: Collection[int] = (),
    happening: Collection[int] = (), variation: Variation | None = None,
) -> Parameters:  # fmt: skip
    """Events are given by their numbers."""
    found = [value._pieces if type(value) is Table else np.float64(value) for value in values.values()]
    for name in model.tables:  # a change that is not the variation's is multiplied by zero
        found.append(
            (
                variation.change_of(values[name]) if variation and variation.name == name else values[name]
            )._pieces
        )
    for flagged in (at_maturity, happening):
        found += [np.float64(k in flagged) for k in range(len(model.code.structure.mapped_states))]
    if model.code.derived_parameters is None:
        return tuple(found)
    with np.errstate(all="ignore"):
        derived = model.code.derived_parameters(tuple(found))
    for formula, value in derived.items():
        if not np.isfinite(value) or np.imag(value):
            raise OptionError(f"with these parameters {formula} is {value}; it must be finite and real")
    return (*found, *(np.float64(np.real(value)) for value in derived.values()))


def change_position(model: Model, position: int) -> int:
    """Of the change of the table at `position`."""
    return len(model.defaults) + model.tables.index(list(model.defaults)[position])


def packed(parameters: Parameters) -> Array:
    """For kernels: see interface.pieces.table_at."""
    starts, end = dict[Pieces, int](), len(parameters)
    for value in parameters:
        if type(value) is Pieces and value not in starts:
            starts[value], end = end, end + len(value.packed)
    if not starts:
        return np.array(parameters, dtype=float)
    return np.concatenate(
        [
            np.array([starts.get(value, value) for value in parameters], dtype=float),
            *(table.packed for table in starts),
        ]
    )
