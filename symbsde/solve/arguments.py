"""Numbers and names as users give them, checked."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.model import Model
from symbsde.interface.table import Table, as_table
from symbsde.labels import by_index, labelled, name_of, refuse_units
from symbsde.solve.table_axes import read_by_labels


def finite_number(value: Any, what: str) -> float:
    refuse_units(value, what, OptionError)
    try:
        number = math.nan if isinstance(value, str | bytes | complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise OptionError(f"{what} is {value!r}; give a finite number")
    return number


def whole_number(value: Any, what: str, most: int) -> int:
    refuse_units(value, what, OptionError)
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not 1 <= value <= most:
        raise OptionError(f"{what} is {value!r}; give a whole number from 1 to {most:,}")
    return int(value)


def parameter_name(model: Model, key: Any) -> str:
    name = name_of(key)
    if isinstance(name, str) and name in model.defaults:
        return name
    if name in ("x0", "T"):
        raise OptionError(f"{name} is not a parameter but an option of solve, as in solve({name}=...)")
    if name in model.states:
        raise OptionError(f"{name!r} is a state, not a parameter; set its start with x0")
    raise OptionError(unknown_name("parameter", name, model.defaults))


def given_parameters(model: Model, params: Mapping[Any, Any] | None) -> dict[str, Any]:
    if params is None:
        return {}
    pairs, given = labelled(params), dict[str, Any]()
    if pairs is None and not hasattr(params, "items"):
        raise OptionError(f"params must be a dict from name to value, got {params!r}")
    for key, value in params.items() if pairs is None else pairs:
        for entry_key, entry in _entries(model, key, value):
            name = parameter_name(model, entry_key)
            checked = _checked(model, name, entry)
            if given.setdefault(name, checked) != checked:
                raise OptionError(f"params gives {name!r} two values; keep one")
    return given


def _checked(model: Model, name: str, value: Any) -> float | Table:
    default = model.defaults[name]
    if not isinstance(default, Table):
        if isinstance(value, Table):
            raise OptionError(
                f"the parameter {name!r} was declared as a number; for a Table, declare it as a "
                "sympy.Function"
            )
        return finite_number(value, f"the parameter {name!r}")
    try:
        table = as_table(value, default)
        if table.values.ndim == default.values.ndim:
            return read_by_labels(model, name, value, table)
    except OptionError as error:
        raise OptionError(f"the parameter {name!r}: {error}") from None
    wanted = "a pair of lists of knots" if default.values.ndim == 2 else "one list of knots"
    raise OptionError(f"the table {name!r} takes {default.values.ndim} argument(s); give it {wanted}")


def _entries(model: Model, key: Any, value: Any) -> list[tuple[Any, Any]]:
    """An array stands for parameters that were declared as A[0], A[1], ..."""
    names = [] if key in model.defaults else [name for name in model.defaults if name.startswith(f"{key}[")]
    if not names:
        return [(key, value)]
    refuse_units(value, f"the parameter {key!r}", OptionError)
    indices = [tuple(map(int, re.findall(r"-?\d+", name[len(key) :]))) for name in names]
    shape, array = tuple(np.max(indices, axis=0) + 1), np.asarray(by_index(value), dtype=object)
    if np.squeeze(array).shape != tuple(size for size in shape if size > 1) or np.min(indices) != 0:
        raise OptionError(f"the parameter {key!r} has shape {array.shape}; name its entries, as {names[0]!r}")
    return [(name, array.reshape(shape)[index]) for name, index in zip(names, indices, strict=True)]
