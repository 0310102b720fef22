"""The offsets of a formula: the quantities that it squares, or whose sign or size it takes.

A spike in many directions lies where many offsets vanish at once, like the x_i - c_i of a normal density, of
a ball or of a box. The generated function is run on arrays that note them. Offsets that meet in one term of
the formula, or in the argument of one operation, form a *group*.

A quadratic that is multiplied out squares the states themselves, and so hides its centre. The run therefore
keeps each group's *polynomial* too: the argument of its operation, or the exponent of its product.
"""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symbsde.interface.functions import Array, Parameters
from symbsde.interface.pieces import Pieces
from symbsde.solve.unsampled.law import Arguments
from symbsde.solve.unsampled.splitting import ModelFunction

_SUMS = ("add", "subtract", "negative")
_WITHOUT_A_CENTRE = ("exp", "log", "sqrt", "divide")  # nothing happens to these where their argument is 0


class Offsets:
    """Those of one run: their `values` by (offset, point), and their `groups`, the largest first."""

    def __init__(self, function: ModelFunction, arguments: Arguments, parameters: Parameters) -> None:
        self._values, self._groups = list[Array](), dict[frozenset[int], None]()
        self._polynomials = dict[frozenset[int], Array]()

        def noting(values: Array | None) -> Any:
            if values is None or values.ndim > 1:
                return None if values is None else list(map(noting, values))
            return _Noting(self, values)

        tables = tuple(_Table(each) if isinstance(each, Pieces) else each for each in parameters)
        x, y, z = map(noting, arguments[1:])
        for entry in function.formulas(arguments.t, x, y, z, tables).values():
            if isinstance(entry, _Noting):
                self.close(entry.offsets, entry.exponent)

    @property
    def values(self) -> Array:
        return np.array(self._values)

    @property
    def groups(self) -> list[list[int]]:
        return sorted(map(sorted, self._groups), key=len, reverse=True)

    def add(self, values: Array) -> frozenset[int]:
        self._values.append(values)
        return frozenset([len(self._values) - 1])

    def polynomial(self, group: list[int]) -> Array | None:
        """Its values, if the group has one."""
        return self._polynomials.get(frozenset(group))

    def close(self, group: frozenset[int], polynomial: Array | None) -> None:
        self._groups[group] = None
        if polynomial is not None:
            self._polynomials[group] = polynomial


class _Noting(NDArrayOperatorsMixin):
    """Values with the numbers of the `offsets` in them.

    The factors of a product are offsets too, as in a quadratic form. But they are `tentative`, and give way
    if the product is itself part of one. A value `is_bent` once it has been through more than a polynomial.
    If it has exponentials of polynomials among its factors, then `exponent` is the sum of those polynomials.
    """

    exponent: Array | None = None

    def __init__(
        self,
        run: Offsets,
        values: Array,
        offsets: frozenset[int] = frozenset(),
        tentative: bool = True,
        is_bent: bool = False,
    ) -> None:
        self.run, self.values, self.offsets, self.tentative, self.is_bent = (
            run,
            values,
            offsets,
            tentative,
            is_bent,
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "_Noting":
        return _noted(ufunc.__name__, ufunc(*map(_values, operands)), operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "_Noting":
        return _noted(function.__name__, function(*map(_values, arguments)), arguments)


class _Table:
    def __init__(self, table: Pieces) -> None:
        self._table = table

    def __call__(self, *arguments: Any) -> Any:
        return self.derivative(0, 0, *arguments)

    def derivative(self, by_first: int, by_second: int, *arguments: Any) -> Any:
        values = self._table.derivative(by_first, by_second, *map(_values, arguments))
        return (
            _noted("table", values, arguments) if any(isinstance(a, _Noting) for a in arguments) else values
        )


def _values(operand: Any) -> Any:
    return operand.values if isinstance(operand, _Noting) else operand


def _noted(name: str, values: Array, operands: tuple[Any, ...]) -> _Noting:
    """The result of an operation, with the offsets that it inherits or makes."""
    varying = [operand for operand in operands if isinstance(operand, _Noting)]
    run, last = varying[0].run, operands[-1]
    is_square = name == "square" or (
        name == "power" and isinstance(last, int | float) and last > 0 and last % 2 == 0
    )
    is_polynomial = (
        is_square or name in _SUMS or name == "multiply" or (name == "divide" and last is not varying[-1])
    )
    is_product = name == "multiply" and len(varying) == 2
    has_centre = is_square or not (is_polynomial or name in (*_WITHOUT_A_CENTRE, "power", "where", "table"))

    offsets, tentative = frozenset[int](), not has_centre
    for operand in varying:
        if (name in _SUMS and operand.is_bent) or not is_polynomial:
            run.close(operand.offsets, operand.exponent if operand.is_bent else _argument(varying))
        is_offset = (
            operand.tentative if has_centre and (is_square or name == "absolute") else not operand.offsets
        )
        offsets |= run.add(operand.values) if is_offset and (has_centre or is_product) else operand.offsets
        tentative &= operand.tentative
    is_bent = any(each.is_bent for each in varying)
    result = _Noting(run, values, offsets, tentative, is_bent or not is_polynomial)
    if name == "exp" and not is_bent:
        result.exponent = varying[0].values
    elif is_polynomial and name in ("multiply", "divide", "negative"):
        exponents = [each.exponent for each in varying if each.exponent is not None]
        result.exponent = np.sum(exponents, axis=0) if exponents else None
    return result


def _argument(varying: list[_Noting]) -> Array:
    """An operation on two values, such as a comparison or a Max, turns on their difference."""
    return varying[0].values - varying[1].values if len(varying) == 2 else varying[0].values
