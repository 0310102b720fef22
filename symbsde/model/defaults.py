"""The parameters of a declaration, each with its default: a number or a table."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from symbsde.errors import ModelError, OptionError
from symbsde.interface.table import Table, as_table
from symbsde.labels import by_index, name_of, refuse_units
from symbsde.model.arrays import explicit, is_function, is_variable
from symbsde.model.shapes import nested


def read_defaults(parameters: Any) -> dict[Any, Any]:
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters must be a dict from symbol to default value, got {parameters!r}")
    defaults: dict[Any, Any] = {}
    for symbol, value in (pair for entry in (parameters or {}).items() for pair in _entrywise(*entry)):
        if is_function(symbol):
            defaults[symbol] = _table(symbol, value)
            continue
        if isinstance(value, Table):
            raise ModelError(
                f"parameters: a Table's key is a function such as sympy.Function('vol'), not {symbol!r}"
            )
        if not is_variable(symbol):
            raise ModelError(f"parameters: the key {symbol!r} must be the sympy Symbol itself")
        try:
            defaults[symbol] = math.nan if isinstance(value, str) else float(value)
        except (TypeError, ValueError, OverflowError):
            defaults[symbol] = math.nan
        if not math.isfinite(defaults[symbol]):
            raise ModelError(
                f"parameters: the default of {name_of(symbol)!r} is {value!r}; give a finite number"
            )
    return defaults


def _table(function: Any, value: Any) -> Table:
    try:
        return as_table(value)
    except OptionError as error:
        raise ModelError(f"parameters: the default of {name_of(function)!r}: {error}") from None


def _entrywise(key: Any, value: Any) -> list[tuple[Any, Any]]:
    """A MatrixSymbol or an IndexedBase takes an array of defaults."""
    refuse_units(value, f"parameters: the default of {name_of(key)!r}", ModelError)
    if not isinstance(key, sp.MatrixSymbol | sp.IndexedBase):
        return [(key, value)]
    array = np.array(nested(by_index(value), "parameters"), dtype=object)
    shape = tuple(map(int, explicit(key).shape)) if key.shape else array.shape
    if not shape or np.squeeze(array).shape != tuple(size for size in shape if size > 1):
        raise ModelError(f"parameters: {key} has shape {shape}, but its default has {array.shape}")
    return [(key[index], entry) for index, entry in np.ndenumerate(array.reshape(shape))]
