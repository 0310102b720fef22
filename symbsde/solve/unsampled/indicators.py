"""Find the boxes on which an operation of a formula is far from linear, by interval arithmetic.

Sums and products of the states make no narrow feature. That needs an operation that is far from linear over a
small box: a switch or a kink within it, a knot of a table, or an exponential of a steep argument. Like a
refinement indicator of an adaptive mesh, such an operation's *indicator* is a number for every box: how far
the operation departs from a straight line there, or 0 if it hardly does.

The model's generated function is run on `TracedInterval`s in place of arrays. They record the indicators.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symbsde.interface.functions import Array, Parameters
from symbsde.interface.intervals import Interval
from symbsde.interface.pieces import Pieces

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "negative": lambda a: -a,
    "square": lambda a: a**2,
    "greater": lambda a, b: a > b,
}
# An operation whose second difference over an interval is below this share of its range is nearly linear.
_NEARLY_LINEAR = 0.1
LOW_POWERS = (2, 3, 4)  # count as products, which have no indicator
_LARGEST = 1e100  # stands for an infinite departure
_MOST_COINCIDING = 8  # the most switches in one box that are told from fewer


class Indicators:
    """Those of one run of a function on `count` boxes, each under the number of its operation.

    `switches` counts, for each box, the operations that have two branches in it.
    """

    def __init__(self, count: int) -> None:
        self._count, self._indicators, self.switches = count, dict[int, Array](), np.zeros(count)
        self._of_switches: set[int] = set()
        self.operations = 0

    def add(self, departure: Any, switches: Any = None) -> int:
        """Record one and return its number. `switches` marks the boxes that hold two branches."""
        self._indicators[self.operations] = np.fmin(np.fmax(departure, np.zeros(self._count)), _LARGEST)
        if switches is not None:
            self.switches += switches
            self._of_switches.add(self.operations)
        return self.operations

    def of(self, number: int | None, remove: bool = False) -> Any:
        """The indicator with this number, or 0 if there is none."""
        indicator = self._indicators.get(number, 0.0) if number is not None else 0.0
        if remove and number is not None:
            self._indicators.pop(number, None)
        return indicator

    @property
    def of_operations(self) -> Array:
        """All of them, by (indicator, box)."""
        return np.reshape(list(self._indicators.values()), (-1, self._count))

    @property
    def switch_count(self) -> int:
        """The operations that have branches. A Max of n terms has n - 1 of them."""
        return len(self._of_switches)

    @property
    def are_switches(self) -> Array:
        """Which rows of `of_operations` belong to an operation that has branches."""
        return np.array([number in self._of_switches for number in self._indicators], bool)

    @property
    def of_coincidences(self) -> Array:
        """Further rows: whether a box holds two switches or more, three or more, and so on.

        They lead to the corners of a small rectangle, where no single switch is rare.
        """
        return self.switches >= np.arange(2, _MOST_COINCIDING + 1)[:, None]

    def trace(self, bounds: Interval, varies: bool = True) -> "TracedInterval":
        """An argument of the function. Unless it `varies`, operations on it alone have no indicator."""
        return TracedInterval(self, bounds, varies)

    def with_tables(self, parameters: Parameters) -> Parameters:
        return tuple(_TracedTable(self, each) if isinstance(each, Pieces) else each for each in parameters)


class TracedInterval(NDArrayOperatorsMixin):
    """An Interval, or a condition on one, whose operations record their indicators.

    It `varies` if it depends on x, y or z, and not on the time alone. If it is the result of a maximum, a
    minimum or a `where`, then `made_by` has that name and the number of the indicator.
    """

    def __init__(
        self, indicators: Indicators, bounds: Any, varies: bool, made_by: tuple[str, int | None] = ("", None)
    ) -> None:
        self._indicators, self.bounds, self.varies, self.made_by = indicators, bounds, varies, made_by
        indicators.operations += 1

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "TracedInterval":
        name, indicators, varies = ufunc.__name__, self._indicators, any(map(_varies, operands))
        plain = [_untraced(operand) for operand in operands]
        if name in _ARITHMETIC:
            return TracedInterval(indicators, _ARITHMETIC[name](*plain), varies)
        if name == "divide":
            return operands[0] * (
                operands[1] ** -1.0
                if isinstance(operands[1], TracedInterval)
                else np.divide(1.0, operands[1])
            )
        if name in ("maximum", "minimum"):
            return self._extreme(ufunc, *operands)
        if name == "power" and all(isinstance(operand, TracedInterval) for operand in operands):
            return np.exp(np.log(operands[0]) * operands[1])

        def apply(value: Any) -> Any:
            arguments = [value if isinstance(operand, TracedInterval) else operand for operand in operands]
            if name == "power":
                return arguments[0] ** arguments[1]
            return abs(value) if name == "absolute" else ufunc(*arguments)

        low, high, result = self.bounds.low, self.bounds.high, apply(self.bounds)
        is_polynomial = name == "power" and operands[0] is self and _is_low(operands[1])
        if varies and name == "absolute":
            indicators.add(np.fmin(high, -low), (low < 0) & (high > 0))
        elif varies and not is_polynomial:
            at_low, at_middle, at_high = (apply(np.asarray(at)) for at in (low, (low + high) / 2, high))
            # The ends and the middle may all miss a crest or a pole, which the bounds then show.
            reach = result.high - result.low
            departure = np.fmax(np.abs(at_low - 2 * at_middle + at_high), reach - np.abs(at_high - at_low))
            if name in ("sin", "cos", "cosh"):  # a crest is never nearly linear, but it is a radian wide
                departure = departure * (high - low > 1)
            indicators.add(np.where(departure >= _NEARLY_LINEAR * reach, departure, 0.0))
        return TracedInterval(indicators, result, varies)

    def _extreme(self, ufunc: np.ufunc, one: Any, other: Any) -> "TracedInterval":
        """A Max of many terms is a tree of pairs. They share one indicator.

        It leaves out the kinks within an operand that cannot be the larger, since those do not show.
        """
        indicators, name, varies = self._indicators, ufunc.__name__, _varies(one) or _varies(other)
        a, b = Interval.of(_untraced(one)), Interval.of(_untraced(other))
        if not varies:
            return TracedInterval(indicators, ufunc(a, b), False)
        lead = a - b if name == "maximum" else b - a
        departure = overlap = np.fmax(np.fmin(lead.high, -lead.low), 0.0)
        for operand, may_win in ((one, lead.high > 0), (other, lead.low < 0)):
            departure = departure + may_win * indicators.of(_indicator_from(name, operand), remove=True)
        return TracedInterval(indicators, ufunc(a, b), True, (name, indicators.add(departure, overlap > 0)))

    def __array_function__(
        self, function: Any, types: Any, arguments: Any, keywords: Any
    ) -> "TracedInterval":
        """np.where. Its indicator includes those of the branches that may be taken in the box."""
        (condition, then, otherwise), indicators = arguments, self._indicators
        holds = _untraced(condition)
        bounds = function(holds, bounds_of(then), bounds_of(otherwise))
        sure, possible = holds if isinstance(condition, TracedInterval) else (np.bool_(holds),) * 2
        inner = [_indicator_from("where", branch) for branch in (then, otherwise)]
        if not _varies(condition) and inner == [None, None]:
            return TracedInterval(indicators, bounds, _varies(then) or _varies(otherwise))
        switches = possible & ~sure & _varies(condition)
        departure = np.where(switches, bounds.high - bounds.low, 0.0)
        departure = departure + possible * indicators.of(inner[0]) + ~sure * indicators.of(inner[1])
        return TracedInterval(indicators, bounds, True, ("where", indicators.add(departure, switches)))


class _TracedTable:
    """A table whose indicator is its range over each box that holds a knot."""

    def __init__(self, indicators: Indicators, table: Pieces) -> None:
        self._indicators, self._table = indicators, table

    def __call__(self, *arguments: Any) -> Any:
        return self.derivative(0, 0, *arguments)

    def derivative(self, by_first: int, by_second: int, *arguments: Any) -> Any:
        result = self._table.derivative(by_first, by_second, *map(_untraced, arguments))
        if not isinstance(result, Interval):
            return result
        holds_a_knot = [
            knots.searchsorted(argument.bounds.low) != knots.searchsorted(argument.bounds.high)
            for knots, argument in zip(self._table.knots, arguments, strict=True)
            if _varies(argument)
        ]
        if holds_a_knot:
            self._indicators.add(np.any(holds_a_knot, axis=0) * (result.high - result.low))
        return self._indicators.trace(result, bool(holds_a_knot))


def _is_low(exponent: Any) -> bool:
    return exponent in LOW_POWERS if np.isscalar(exponent) else bool(np.isin(exponent, LOW_POWERS).all())


def bounds_of(value: Any) -> Interval:
    return Interval.of(_untraced(value))


def _untraced(value: Any) -> Any:
    return value.bounds if isinstance(value, TracedInterval) else value


def _varies(value: Any) -> bool:
    return isinstance(value, TracedInterval) and value.varies


def _indicator_from(name: str, value: Any) -> int | None:
    return value.made_by[1] if isinstance(value, TracedInterval) and value.made_by[0] == name else None
