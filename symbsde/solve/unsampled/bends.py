"""Where the operations of a formula bend, read by running its generated function on watched intervals.

Sums and products of the states make no narrow feature. One needs an operation that is far from linear over a
box: a switch or a kink within it, a knot of a table, or an exponential of a steep argument. Each such
operation gives a *trail*, a number for every box that says how much it bends there, and is 0 if it does not.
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
_LOW_POWERS = (2, 3, 4)  # are products
_LARGEST = 1e100  # stands for a bend without bound
_MOST_COINCIDING = 8  # switches, whose meeting in one box has a trail of its own


class Trails:
    """Of one run of a function, on `count` boxes."""

    def __init__(self, count: int) -> None:
        self._count, self._trails, self._switches = count, dict[int, Array](), np.zeros(count)
        self._of_switches: set[int] = set()
        self.operations = 0

    def add(self, bend: Any, switches: Any = None) -> int:
        """The new trail's number. `switches` marks the boxes in which the operation changes its branch."""
        self._trails[self.operations] = np.fmin(np.fmax(bend, np.zeros(self._count)), _LARGEST)
        if switches is not None:
            self._switches += switches
            self._of_switches.add(self.operations)
        return self.operations

    def of(self, number: int | None, remove: bool = False) -> Any:
        trail = self._trails.get(number, 0.0) if number is not None else 0.0
        if remove and number is not None:
            self._trails.pop(number, None)
        return trail

    @property
    def of_operations(self) -> Array:
        """(trail, box)."""
        return np.reshape(list(self._trails.values()), (-1, self._count))

    @property
    def has_one_switch(self) -> bool:
        return len(self._of_switches) == 1

    @property
    def are_switches(self) -> Array:
        """Which of those are of an operation that has branches."""
        return np.array([number in self._of_switches for number in self._trails], bool)

    @property
    def of_meetings(self) -> Array:
        """Whether a box holds at least two switches, three, and so on, as one on a narrow rectangle does."""
        return self._switches >= np.arange(2, _MOST_COINCIDING + 1)[:, None]

    def watch(self, bounds: Interval, varies: bool = True) -> "Watched":
        """What depends only on values that do not `vary`, such as the time, leaves no trail."""
        return Watched(self, bounds, varies)

    def with_tables(self, parameters: Parameters) -> Parameters:
        return tuple(_WatchedTable(self, each) if isinstance(each, Pieces) else each for each in parameters)


class Watched(NDArrayOperatorsMixin):
    """An Interval, or a condition on one. `made_by` names the choice that gave it, and its trail."""

    def __init__(
        self, trails: Trails, bounds: Any, varies: bool, made_by: tuple[str, int | None] = ("", None)
    ) -> None:
        self._trails, self.bounds, self.varies, self.made_by = trails, bounds, varies, made_by
        trails.operations += 1

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "Watched":
        name, trails, varies = ufunc.__name__, self._trails, any(map(_varies, operands))
        plain = [_plain(operand) for operand in operands]
        if name in _ARITHMETIC:
            return Watched(trails, _ARITHMETIC[name](*plain), varies)
        if name == "divide":
            return operands[0] * (
                operands[1] ** -1.0 if isinstance(operands[1], Watched) else np.divide(1.0, operands[1])
            )
        if name in ("maximum", "minimum"):
            return self._extreme(ufunc, *operands)
        if name == "power" and all(isinstance(operand, Watched) for operand in operands):
            return np.exp(np.log(operands[0]) * operands[1])

        def apply(value: Any) -> Any:
            arguments = [value if isinstance(operand, Watched) else operand for operand in operands]
            if name == "power":
                return arguments[0] ** arguments[1]
            return abs(value) if name == "absolute" else ufunc(*arguments)

        low, high, result = self.bounds.low, self.bounds.high, apply(self.bounds)
        is_polynomial = name == "power" and operands[0] is self and np.isin(operands[1], _LOW_POWERS).all()
        if varies and name == "absolute":
            trails.add(np.fmin(high, -low), (low < 0) & (high > 0))
        elif varies and not is_polynomial:
            at_low, at_middle, at_high = (apply(np.asarray(at)) for at in (low, (low + high) / 2, high))
            # The ends and the middle may all miss a crest or a pole, which the bounds then show.
            reach = result.high - result.low
            bend = np.fmax(np.abs(at_low - 2 * at_middle + at_high), reach - np.abs(at_high - at_low))
            if name in ("sin", "cos", "cosh"):  # a crest is never nearly linear, but it is a radian wide
                bend = bend * (high - low > 1)
            trails.add(np.where(bend >= _NEARLY_LINEAR * reach, bend, 0.0))
        return Watched(trails, result, varies)

    def _extreme(self, ufunc: np.ufunc, one: Any, other: Any) -> "Watched":
        """A wide Max is a tree of pairs. They share a trail, which has only the kinks of the winner."""
        trails, name, varies = self._trails, ufunc.__name__, _varies(one) or _varies(other)
        a, b = Interval.of(_plain(one)), Interval.of(_plain(other))
        if not varies:
            return Watched(trails, ufunc(a, b), False)
        lead = a - b if name == "maximum" else b - a
        bend = overlap = np.fmax(np.fmin(lead.high, -lead.low), 0.0)
        for operand, may_win in ((one, lead.high > 0), (other, lead.low < 0)):
            bend = bend + may_win * trails.of(_trail_by(name, operand), remove=True)
        return Watched(trails, ufunc(a, b), True, (name, trails.add(bend, overlap > 0)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "Watched":
        """np.where. Its trail includes its branches', so that of nested conditions is where they all hold."""
        (condition, then, otherwise), trails = arguments, self._trails
        holds = _plain(condition)
        bounds = function(holds, bounds_of(then), bounds_of(otherwise))
        sure, possible = holds if isinstance(condition, Watched) else (np.bool_(holds),) * 2
        inner = [_trail_by("where", branch) for branch in (then, otherwise)]
        if not _varies(condition) and inner == [None, None]:
            return Watched(trails, bounds, _varies(then) or _varies(otherwise))
        switches = possible & ~sure & _varies(condition)
        bend = np.where(switches, bounds.high - bounds.low, 0.0)
        bend = bend + possible * trails.of(inner[0]) + ~sure * trails.of(inner[1])
        return Watched(trails, bounds, True, ("where", trails.add(bend, switches)))


class _WatchedTable:
    def __init__(self, trails: Trails, table: Pieces) -> None:
        self._trails, self._table = trails, table

    def __call__(self, *arguments: Any) -> Any:
        return self.derivative(0, 0, *arguments)

    def derivative(self, by_first: int, by_second: int, *arguments: Any) -> Any:
        result = self._table.derivative(by_first, by_second, *map(_plain, arguments))
        if not isinstance(result, Interval):
            return result
        holds_a_knot = [
            knots.searchsorted(argument.bounds.low) != knots.searchsorted(argument.bounds.high)
            for knots, argument in zip(self._table.knots, arguments, strict=True)
            if _varies(argument)
        ]
        if holds_a_knot:
            self._trails.add(np.any(holds_a_knot, axis=0) * (result.high - result.low))
        return self._trails.watch(result, bool(holds_a_knot))


def bounds_of(value: Any) -> Interval:
    return Interval.of(_plain(value))


def _plain(value: Any) -> Any:
    return value.bounds if isinstance(value, Watched) else value


def _varies(value: Any) -> bool:
    return isinstance(value, Watched) and value.varies


def _trail_by(name: str, value: Any) -> int | None:
    return value.made_by[1] if isinstance(value, Watched) and value.made_by[0] == name else None
