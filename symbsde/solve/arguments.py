"""Numbers and names as users give them, checked."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.functions import Parameters
from symbsde.interface.model import Model


def finite_number(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bytes | complex) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise OptionError(f"{what} is {value!r}; give a finite number")
    return number


def whole_number(value: Any, what: str, most: int) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not 1 <= value <= most:
        raise OptionError(f"{what} is {value!r}; give a whole number from 1 to {most:,}")
    return int(value)


def parameter_name(model: Model, key: Any) -> str:
    name = getattr(key, "name", key)
    if not isinstance(name, str) or name not in model.defaults:
        hint = f" ({name} is an option of solve)" if name in ("x0", "T") else ""
        raise OptionError(unknown_name("parameter", name, model.defaults) + hint)
    return name


def parameter_values(model: Model, params: Mapping[Any, Any] | None) -> Parameters:
    if params is not None and not hasattr(params, "items"):
        raise OptionError(f"params must be a dict from name to value, got {params!r}")
    values = dict(model.defaults)
    for key, value in () if params is None else params.items():
        name = parameter_name(model, key)
        values[name] = finite_number(value, f"the parameter {name!r}")
    return tuple(map(np.float64, values.values()))
