"""What users' containers say besides numbers: labels, which are followed, and units, which are refused."""

import datetime
import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symbsde.errors import SymbsdeError, unknown_name

_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date)
_COMPACT_DATE = re.compile(r"(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_FIRST_YEAR = 1900
_FAR_BEYOND = 30  # horizons: the year 2000 is beyond it for a model of up to 66 years
_ROUND = 5  # strikes are its multiples, and a ladder of tenors ends on one
_DENSEST_TENORS = 0.7  # of the whole numbers that they span, as in 1, 2, 3, 4, 5, 7, 10
ROW_LABEL = re.compile(r"|#|id|index|row|no\.?|unnamed: 0", re.I)  # headings of what only counts rows


def name_of(key: Any) -> Any:
    """A sympy symbol, or an entry such as X[0], stands for its name."""
    return getattr(key, "name", None) or (str(key) if hasattr(key, "free_symbols") else key)


def refuse_units(value: Any, what: str, error: type[SymbsdeError]) -> None:
    """numpy would read six months as 6, and a masked entry as whatever lies beneath."""
    if isinstance(value, float | int):
        return
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, _TIMES) or kind in ("m", "M"):
        raise error(
            f"{what} is a date or a duration, and the model's unit of time is not known; "
            "give a plain number, such as days / 365 if rates are yearly"
        )
    if hasattr(type(value), "unit") or hasattr(type(value), "units"):  # a quantity of astropy or pint
        raise error(f"{what} has a unit, and the model's units are not known; give a plain number")
    if kind and hasattr(value, "filled") and np.ma.is_masked(value):
        raise error(f"{what} has masked entries; fill or drop them")
    if isinstance(value, list | tuple) or kind == "O":
        for entry in np.ravel(value) if kind else value:
            refuse_units(entry, what, error)


def refuse_dates(values: Any, what: str, error: type[SymbsdeError], horizon: float = math.inf) -> None:
    """Refuse numbers that stand for dates.

    Those like 20270331 are known by their form. Years and spreadsheets' day numbers are known only
    as times far beyond the model's own `horizon`.
    """
    values = np.asarray(values, dtype=float)
    dates = [
        value for value in values[values > _FIRST_YEAR * 1e4] if _COMPACT_DATE.fullmatch(f"{value:.15g}")
    ]
    if not dates and len(values) and values.min() > max(_FIRST_YEAR, _FAR_BEYOND * horizon):
        dates = [values[0]]
    if dates:
        raise error(
            f"{what} {dates[0]:.15g} looks like a date, and the model's unit of time is not known; "
            "give the time from the start, such as days / 365 if rates are yearly"
        )


def refuse_row_numbers(data: Any, error: type[SymbsdeError]) -> None:
    """Refuse a Series or a frame, given as a table, whose labels may be what is left of its row numbers.

    Floats are knots, and so are whole numbers whose axis has a name, as after set_index.
    """
    is_column = data.ndim == 1 and data.name is not None
    for axis, labels in enumerate(data.axes):
        if labels.dtype.kind in "iuf":
            refuse_dates(labels, "the table's knot", error)
        is_named = labels.name is not None and not ROW_LABEL.fullmatch(str(labels.name))
        if labels.dtype.kind not in "iu" or is_named or not len(labels):
            continue
        if axis == 1 and labels.min() > len(labels):  # unlike rows, most columns are not filtered out
            continue
        if _may_count_rows(labels, is_column):
            what, fix = ("index", '"t"') if axis == 0 else ("heading", 'columns="x"')
            raise error(
                f"the table's {what} may only count its {'columns' if axis else 'rows'}. If it does hold the "
                f"knots, name it, as with .rename_axis({fix}); otherwise make the knots the index with "
                "set_index, or give Table(knots, values)"
            )


def _may_count_rows(labels: Any, is_column: bool) -> bool:
    """Whether dropna or a filter could plausibly have left these whole numbers of 0, 1, 2, ...

    A frame's column has its knots in another column, so it is doubted more than values without a name.
    """
    numbers = np.sort(np.asarray(labels, dtype=float))
    first, last, gaps = numbers[0], numbers[-1], np.diff(numbers)
    if first < 0 or not len(gaps):
        return bool(first >= 0 and is_column)
    is_even = (gaps == gaps[0]).all()
    # From pandas 3, evenly spaced rows stay a RangeIndex, while a list that was typed does not become one.
    is_typed = type(labels).__name__ != "RangeIndex" and int(sys.modules["pandas"].__version__[0]) >= 3
    if is_even and first == gaps[0] == 1:  # whole years, or all the rows but the first
        return is_column and not is_typed
    if is_even and is_typed and (not is_column or first == gaps[0]):  # a column's head() may be 0, 1, 2
        return False
    if last < (2 * _ROUND if is_column else _ROUND) or last % _ROUND:
        return True
    if (numbers % _ROUND == 0).all():  # strikes, unless they are every fifth or tenth row of a frame
        return bool(is_column and is_even and first == 0)
    are_tenors = not is_even and (np.diff(gaps) >= 0).all()
    return not (are_tenors and len(numbers) <= _DENSEST_TENORS * (last - first + 1))


def labelled(value: Any) -> list[tuple[Any, Any]] | None:
    """The (label, entry) pairs of a dict, a Series, or a frame's one row or column; else None."""
    if hasattr(value, "to_pandas") and getattr(value, "ndim", 0) > 0:  # xarray
        value = value.to_pandas()
    if hasattr(value, "iloc"):
        if value.ndim == 2 and 1 in value.shape:
            value = value.iloc[0] if len(value) == 1 else value.iloc[:, 0]
        if value.ndim == 2 or _is_positional(value.index):
            return None
    elif not isinstance(value, Mapping):
        return None
    return [(name_of(key), entry) for key, entry in value.items()]


def _is_positional(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and index.is_monotonic_increasing)


def by_state(
    value: Any, states: Sequence[str], what: str, error: type[SymbsdeError]
) -> dict[int, Any] | None:
    """The entries by axis if `value` has labels, which are the states' names; else None."""
    if set(states) <= set(getattr(value, "_fields", ())):  # a named tuple, as from itertuples
        value = {state: getattr(value, state) for state in states}
    pairs = labelled(value)
    if pairs is None or (
        len(pairs) == len(states) == 1 and not isinstance(value, Mapping) and not isinstance(pairs[0][0], str)
    ):
        return None  # no labels; or one number under a date, such as the last of a series of prices
    axes = {name: i for i, state in enumerate(states) for name in (f"x0.{state}", state)}
    found = {}
    for label, entry in pairs:
        if label not in axes:
            hint = "" if isinstance(value, Mapping) else ". To go by position, pass .to_numpy()"
            raise error(f"{what} is read by its labels: {unknown_name('state', label, states)}{hint}")
        if axes[label] in found:
            raise error(f"{what} names {label!r} twice; keep one")
        found[axes[label]] = entry
    return found


def in_order(value: Any, states: Sequence[str], what: str, error: type[SymbsdeError]) -> Any:
    """A list in the states' order if `value` has labels; else `value`."""
    found = by_state(value, states, what, error)
    if found is None:
        return value
    if missing := [state for i, state in enumerate(states) if i not in found]:
        raise error(f"{what} has nothing for {missing[0]!r}; give an entry for each state")
    return [found[i] for i in range(len(states))]


def points_in_order(value: Any, states: Sequence[str], what: str, error: type[SymbsdeError]) -> Any:
    """Likewise for many points, whose components come last. One state has no such axis."""
    if hasattr(value, "columns"):
        value = value.T if set(states) <= set(map(name_of, getattr(value, "index", ()))) else value
        if set(states) <= set(map(name_of, value.columns)):
            value = {key: value[key] for key in value.columns if name_of(key) in states}
        elif len(states) > 1 and not _is_positional(value.columns):
            value = dict(value.items())
    if len(states) == 1 and not isinstance(value, Mapping):
        return value
    if isinstance(value, list) and value and not isinstance(value[0], float | int):
        return [points_in_order(point, states, what, error) for point in value]
    if getattr(value, "ndim", 1) != 1 or (ordered := in_order(value, states, what, error)) is value:
        return value
    refuse_units(ordered, what, error)
    indices = [entry.index for entry in ordered if hasattr(entry, "iloc")]
    if not all(index.equals(indices[0]) for index in indices):
        raise error(f"{what} has Series whose indices differ; put them in one data frame")
    return ordered[0] if len(states) == 1 else np.stack(np.broadcast_arrays(*ordered), axis=-1)


def by_index(value: Any) -> Any:
    """A Series or a frame in the order of its numbered labels, as the entries of an array are."""
    for axis, labels in enumerate(value.axes if hasattr(value, "iloc") else ()):
        value = value.sort_index(axis=axis) if labels.dtype.kind in "iu" else value
    return value
