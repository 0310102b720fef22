"""symbsde.Table: a curve or a surface as data."""

import functools
import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, unknown_name
from symbsde.interface.functions import Array
from symbsde.interface.pieces import Pieces, polynomials, pulled_back
from symbsde.interface.splines import by_rises, natural_slopes
from symbsde.labels import refuse_row_numbers, refuse_units

MAX_VALUES = 1_000_000
TERMS = {"linear": 2, "step": 1, "cubic": 4}  # of each kind's polynomials
_CLOSEST = 1e-13  # relative: knots that are nearer to each other differ by rounding alone
_SHOWN = 12  # values


class Table:
    """A function of one argument, or of two, given by its values on knots. It is constant outside them.

    knots: rising numbers, or a pair of such lists. A pandas Series or DataFrame stands for both arguments.
    values: values[i], or values[i][j], on those knots.
    kind: "linear"; "step", in which values[i] holds from knots[i]; or "cubic", a natural spline.
    """

    def __init__(self, knots: Any, values: Any = None, kind: str = "linear") -> None:
        if not isinstance(kind, str) or kind not in TERMS:
            raise OptionError(unknown_name("kind of table", kind, TERMS))
        if values is None:
            knots, values = _from_pandas(knots)
        is_pair = isinstance(knots, list | tuple) and len(knots) == 2 and all(map(np.ndim, knots))
        self._axes = tuple(map(_knots, knots)) if is_pair else (_knots(knots),)
        self._values, self._kind, shape = _numbers(values, "values"), kind, tuple(map(len, self._axes))
        if self._values.shape != shape:
            turned = len(shape) == 2 and self._values.shape == shape[::-1]
            fix = (
                "transpose them"
                if turned
                else "give one for each, and for a surface a pair of lists of knots"
            )
            raise OptionError(
                f"the table's values have shape {self._values.shape}, but its knots {shape}; {fix}"
            )
        if self._values.size > MAX_VALUES:
            raise OptionError(f"the table has {self._values.size:,} values; the most is {MAX_VALUES:,}")

    @property
    def knots(self) -> Any:
        return self._axes if len(self._axes) == 2 else self._axes[0]

    @property
    def values(self) -> Array:
        return self._values

    @property
    def kind(self) -> str:
        return self._kind

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != len(self._axes):
            raise OptionError(f"the table takes {len(self._axes)} argument(s), not {len(arguments)}")
        try:
            return self._pieces(*(np.asarray(argument, dtype=float) for argument in arguments))
        except TypeError:
            raise OptionError(
                "a Table takes numbers; in a formula, apply a sympy.Function, and give the Table as its "
                "value in parameters"
            ) from None

    @functools.cached_property
    def _pieces(self) -> Pieces:
        coefficients = self._values
        for knots in reversed(self._axes):
            coefficients = along_knots(self._kind, knots, np.moveaxis(coefficients, -1, 0))
        return Pieces(self._axes, np.ascontiguousarray(coefficients))

    def _pulled_back(self, by_coefficients: Array) -> Array:
        """A gradient by its values, from one by its pieces' coefficients."""
        gradient = by_coefficients if len(self._axes) == 2 else by_coefficients[..., 0, 0]
        for knots in self._axes:
            if gradient.shape[1] > 2:  # a spline is given by its values and its rises, as a line is
                as_for_lines = gradient[:, :2].copy()
                as_for_lines[1:-1, 1] = by_rises(knots, gradient)
                gradient = as_for_lines
            gradient = np.moveaxis(pulled_back(gradient), 0, -1)
        return gradient

    def _as_data(self) -> dict[str, Any]:
        knots = [along.tolist() for along in self._axes]
        return {
            "knots": knots if len(knots) == 2 else knots[0],
            "values": self._values.tolist(),
            "kind": self._kind,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.knots, self._values, self._kind)

    @functools.cached_property
    def _digest(self) -> str:
        parts = [np.array(self._values.shape), *self._axes, self._values]
        return hashlib.sha256(b"".join((part + 0.0).astype("<f8").tobytes() for part in parts)).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and (self._kind, self._digest) == (other._kind, other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        if self._values.size <= _SHOWN:
            return "Table({knots}, {values}, kind={kind!r})".format(**self._as_data())
        return (
            f"<Table of {' x '.join(map(str, self._values.shape))} values, {self._kind}, {self._digest[:16]}>"
        )


def along_knots(kind: str, knots: Array, values: Array) -> Array:
    """(cell, power, ...) from values (knot, ...)."""
    if kind != "cubic" or len(knots) < 3:
        return polynomials(knots, values, min(TERMS[kind], 2))
    return polynomials(knots, values, TERMS[kind], natural_slopes(knots, values))


def as_table(value: Any, like: Table | None = None) -> Table:
    """Whatever does not say its kind has that of `like`; and a number is a flat table on its knots."""
    if isinstance(value, Table):
        return value
    kind = like.kind if like else "linear"
    if like and isinstance(value, numbers.Real):
        return Table(like.knots, np.full(like.values.shape, value), kind)
    if isinstance(value, Mapping):
        return Table(list(value), list(value.values()), kind)
    return Table(value, kind=kind)


def _from_pandas(data: Any) -> tuple[Any, Any]:
    if hasattr(data, "to_pandas") and hasattr(data, "dims"):  # xarray
        if bare := [name for name in data.dims if name not in data.coords]:
            raise OptionError(f"the dimension {bare[0]!r} has no coordinates; give it the knots as such")
        data = data.to_pandas()
    if not hasattr(data, "iloc"):
        raise OptionError(
            f"a {type(data).__name__} is no table; give Table(knots, values), or a pandas Series or DataFrame"
        )
    data = (
        data.iloc[:, 0]
        if data.ndim == 2 and data.shape[1] == 1 and isinstance(data.columns[0], str)
        else data
    )
    refuse_row_numbers(data, OptionError)
    labels = [
        [float(label) if _is_numeral(label) else label for label in axis.to_numpy()] for axis in data.axes
    ]  # read_csv leaves a heading's numbers as text
    return labels if data.ndim == 2 else labels[0], data.to_numpy()


def _is_numeral(label: Any) -> bool:
    return isinstance(label, str) and label.strip().lstrip("+-").replace(".", "", 1).isdecimal()


def _numbers(given: Any, what: str) -> Array:
    if not isinstance(given, np.ndarray) or given.dtype != float or np.ma.is_masked(given):
        refuse_units(given, f"the table's {what}: an entry", OptionError)
    try:
        if np.asarray(given).dtype.kind in "USc":
            raise TypeError
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(
            f"the table's {what} are not all numbers, in rows of one length; correct them"
        ) from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise OptionError(
            f"the table's {what} have {np.atleast_1d(array)[*index]} at {index}; fill or drop it"
        )
    array.flags.writeable = False
    return array


def _knots(given: Any) -> Array:
    knots = _numbers(given, "knots")
    if knots.ndim != 1 or not len(knots):
        raise OptionError(
            f"the table's knots have shape {knots.shape}; give a list of one or more, or a pair of lists"
        )
    gaps, rounding = np.diff(knots), _CLOSEST * np.abs(knots[1:])
    if (gaps <= rounding).any():
        k = int((gaps <= rounding).argmax())
        cause = (
            "is repeated; keep one"
            if gaps[k] >= -rounding[k]
            else f"follows {knots[k]:g}; sort the knots, with their values"
        )
        raise OptionError(f"the table's knot {knots[k + 1]:g} {cause}")
    return knots
