"""Interval arithmetic. Given Intervals in place of arrays, a generated function bounds its own range.

Where a function is defined on part of an interval, that part is bounded. Ends are not rounded outwards.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class _Condition(NamedTuple):
    sure: Any
    possible: Any

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "Interval":
        return _where(*arguments)


class Interval:
    __slots__ = ("high", "low")

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    @classmethod
    def of(cls, value: Any) -> "Interval":
        return value if type(value) is cls else cls(value, value)

    @classmethod
    def between(cls, one: Any, other: Any) -> "Interval":
        return cls(np.minimum(one, other), np.maximum(one, other))

    @property
    def magnitude(self) -> Any:
        return np.maximum(-self.low, self.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        return Interval(self.low + other.low, self.high + other.high)

    def __sub__(self, other: Any) -> "Interval":
        other = Interval.of(other)
        return Interval(self.low - other.high, self.high - other.low)

    def __rsub__(self, other: Any) -> "Interval":
        return Interval(other - self.high, other - self.low)

    def __mul__(self, other: Any) -> "Interval":
        if isinstance(other, float):
            low, high = (self.low * other, self.high * other) if other else (0.0, 0.0)
            return Interval(high, low) if other < 0 else Interval(low, high)
        other = Interval.of(other)
        # fmin and fmax pass over 0 * inf.
        products = [a * b for a in (self.low, self.high) for b in (other.low, other.high)]
        return Interval(functools.reduce(np.fmin, products), functools.reduce(np.fmax, products))

    def __truediv__(self, other: Any) -> "Interval":
        return self * (other.reciprocal() if isinstance(other, Interval) else np.divide(1.0, other))

    def __rtruediv__(self, other: Any) -> "Interval":
        return self.reciprocal() * other

    def reciprocal(self) -> "Interval":
        low = np.where((self.low < 0) & (self.high >= 0), -np.inf, np.divide(1.0, self.high))
        return Interval(low, np.where((self.low <= 0) & (self.high > 0), np.inf, np.divide(1.0, self.low)))

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), self.magnitude)

    def __pow__(self, exponent: Any) -> "Interval":
        if isinstance(exponent, Interval) or np.ndim(exponent):
            return _FUNCTIONS["exp"](_FUNCTIONS["log"](self) * exponent)
        if exponent < 0:
            return (self**-exponent).reciprocal()
        base = abs(self) if exponent % 2 == 0 else self if exponent % 1 == 0 else _within(self, 0.0, math.inf)
        return Interval(np.power(base.low, exponent), np.power(base.high, exponent))

    def __rpow__(self, base: Any) -> "Interval":
        return Interval.between(np.power(base, self.low), np.power(base, self.high))

    def __gt__(self, other: float) -> _Condition:
        return _Condition(self.low > other, self.high > other)

    __radd__, __rmul__ = __add__, __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any) -> "Interval":
        return _FUNCTIONS[ufunc.__name__](*arguments)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "Interval":
        return _where(*arguments)


def _where(condition: Any, then: Any, otherwise: Any) -> Interval:
    sure, possible = condition if isinstance(condition, _Condition) else (condition, condition)
    a, b = Interval.of(then), Interval.of(otherwise)
    if isinstance(sure, bool | np.bool_) and isinstance(possible, bool | np.bool_):  # it spares four passes
        return a if sure else Interval(np.fmin(a.low, b.low), np.fmax(a.high, b.high)) if possible else b
    return Interval(
        np.where(sure, a.low, np.where(possible, np.fmin(a.low, b.low), b.low)),
        np.where(sure, a.high, np.where(possible, np.fmax(a.high, b.high), b.high)),
    )


def _within(x: Interval, low: float, high: float) -> Interval:
    """The part in [low, high]. If there is none, one end stays outside, and a function of it is NaN."""
    return Interval(np.maximum(x.low, low), np.minimum(x.high, high))


def _monotone(name: str, low: float | None = None, high: float = math.inf) -> Callable[[Interval], Interval]:
    def bound(x: Interval) -> Interval:
        if name.startswith("erf"):
            from scipy import special

            return Interval.between(getattr(special, name)(x.low), getattr(special, name)(x.high))
        x, function = x if low is None else _within(x, low, high), getattr(np, name)
        return Interval.between(function(x.low), function(x.high))

    return bound


def _rising_in_both(function: Any) -> Callable[[Any, Any], Interval]:
    def bound(one: Any, other: Any) -> Interval:
        a, b = Interval.of(one), Interval.of(other)
        return Interval(function(a.low, b.low), function(a.high, b.high))

    return bound


def _holds_phase(x: Interval, phase: float, period: float) -> Any:
    return np.floor((x.high - phase) / period) >= np.ceil((x.low - phase) / period)


def _wave(function: Any, crest: float) -> Callable[[Interval], Interval]:
    def bound(x: Interval) -> Interval:
        ends = Interval.between(function(x.low), function(x.high))
        trough = _holds_phase(x, crest + math.pi, math.tau)
        return Interval(
            np.where(trough, -1.0, ends.low), np.where(_holds_phase(x, crest, math.tau), 1.0, ends.high)
        )

    return bound


def _tangent(x: Interval) -> Interval:
    pole = _holds_phase(x, math.pi / 2, math.pi)
    return Interval(np.where(pole, -np.inf, np.tan(x.low)), np.where(pole, np.inf, np.tan(x.high)))


def _remainder(x: Interval, length: float) -> Interval:
    low, high = np.mod(x.low, length), np.mod(x.high, length)
    is_unbroken = (low <= high) & (x.high - x.low < length)
    return Interval(np.where(is_unbroken, low, 0.0), np.where(is_unbroken, high, length))


# By the name of the ufunc. The first five are those of a numpy number with an Interval on its right.
_FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: b + a,
    "subtract": lambda a, b: b.__rsub__(a),
    "multiply": lambda a, b: b * a,
    "divide": lambda a, b: b.__rtruediv__(a),
    "power": lambda a, b: b.__rpow__(a),
    **{
        name: _monotone(name) for name in ("exp", "expm1", "sinh", "tanh", "arcsinh", "arctan", "erf", "erfc")
    },
    **{name: _monotone(name, 0.0) for name in ("log", "sqrt")},
    "square": lambda x: x**2,
    **{name: _monotone(name, -1.0, 1.0) for name in ("arcsin", "arccos", "arctanh")},
    "arccosh": _monotone("arccosh", 1.0),
    "cosh": lambda x: _monotone("cosh")(abs(x)),
    "sin": _wave(np.sin, math.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tangent,
    "remainder": _remainder,
    **{function.__name__: _rising_in_both(function) for function in (np.maximum, np.minimum, np.logaddexp)},
}
