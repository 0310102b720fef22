"""Recognise a formula that is one Max of planes, or one Min, however it is written.

Max(Max(x1, x2) - K, 0) is Max(x1 - K, x2 - K, 0), and Max(K - Min(x1, x2), 0) is of that kind too. Such a
function is convex or concave, so it has no band or spike. Max(Min(x1, x2) - K, 0) is not: it may be a tent.
The generated function is run on stand-ins for the states, which follow only the shape of each result.
"""

import enum
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symbsde.solve.problem import Problem
from symbsde.solve.unsampled.splitting import ModelFunction

_TIMES = 64  # at which a factor that varies with time must have one sign


class Shape(enum.Enum):
    PLANE = enum.auto()
    MAX_OF_PLANES = enum.auto()
    MIN_OF_PLANES = enum.auto()
    OTHER = enum.auto()


_EXTREMES = {"maximum": Shape.MAX_OF_PLANES, "minimum": Shape.MIN_OF_PLANES}
_NEGATED = {Shape.MAX_OF_PLANES: Shape.MIN_OF_PLANES, Shape.MIN_OF_PLANES: Shape.MAX_OF_PLANES}


class _Shaped(NDArrayOperatorsMixin):
    """A value that depends on the states."""

    def __init__(self, shape: Shape) -> None:
        self.kind = shape

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "_Shaped":
        return _Shaped(_shape_of_operation(ufunc.__name__, operands))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "_Shaped":
        return _Shaped(Shape.OTHER)


def _shape(value: Any) -> Shape:
    return value.kind if isinstance(value, _Shaped) else Shape.PLANE


def _shape_of_operation(name: str, operands: tuple[Any, ...]) -> Shape:
    first, last = operands[0], operands[-1]
    if name == "negative":
        return _scaled(first, -1.0)
    if name == "multiply" and not isinstance(first, _Shaped):
        return _scaled(last, first)
    if name in ("multiply", "divide") and not isinstance(last, _Shaped):
        return _scaled(first, last)
    if name in ("add", "subtract"):
        terms = (_shape(first), _shape(last) if name == "add" else _scaled(last, -1.0))
        kinked = [shape for shape in terms if shape is not Shape.PLANE]
        return Shape.OTHER if len(kinked) > 1 else kinked[0] if kinked else Shape.PLANE
    if name in _EXTREMES and {_shape(first), _shape(last)} <= {Shape.PLANE, _EXTREMES[name]}:
        return _EXTREMES[name]
    return Shape.OTHER


def _scaled(value: Any, factor: Any) -> Shape:
    shape = _shape(value)
    if shape is Shape.PLANE or np.all(factor >= 0):
        return shape
    return _NEGATED.get(shape, shape) if np.all(factor <= 0) else Shape.OTHER


def shape_of(problem: Problem, function: ModelFunction) -> Shape:
    """For a function of the time and the states alone, with no table of the states."""
    dates = function.inputs.dates
    t = np.linspace(0.0, problem.T, _TIMES) if dates is None else dates
    entries = function.formulas(t, [_Shaped(Shape.PLANE)] * problem.d, None, None, problem.parameters)
    shapes = {_shape(entry) for entry in entries.values()}
    return shapes.pop() if len(shapes) == 1 else Shape.OTHER
