"""Numbers and names as users give them, checked."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.functions import Parameters
from symbsde.interface.model import Model
from symbsde.labels import by_index, labelled, name_of, refuse_units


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


def given_parameters(model: Model, params: Mapping[Any, Any] | None) -> dict[str, float]:
    if params is None:
        return {}
    pairs, given = labelled(params), dict[str, float]()
    if pairs is None and not hasattr(params, "items"):
        raise OptionError(f"params must be a dict from name to value, got {params!r}")
    for key, value in params.items() if pairs is None else pairs:
        for entry_key, entry in _entries(model, key, value):
            name = parameter_name(model, entry_key)
            number = finite_number(entry, f"the parameter {name!r}")
            if given.setdefault(name, number) != number:
                raise OptionError(f"params gives {name!r} two values; keep one")
    return given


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


def parameter_values(model: Model, params: Mapping[Any, Any] | None) -> Parameters:
    return with_derived(model, model.defaults | given_parameters(model, params))


def with_derived(model: Model, values: Mapping[str, float]) -> Parameters:
    """The declared parameters, then the special functions of them."""
    declared = tuple(map(np.float64, values.values()))
    if model.code.derived_parameters is None:
        return declared
    with np.errstate(all="ignore"):
        derived = model.code.derived_parameters(declared)
    for formula, value in derived.items():
        if not np.isfinite(value) or np.imag(value):
            raise OptionError(f"with these parameters {formula} is {value}; it must be finite and real")
    return (*declared, *(np.float64(np.real(value)) for value in derived.values()))
