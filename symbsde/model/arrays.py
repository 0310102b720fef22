"""Indexed symbols, matrix expressions and finite sums, written out entry by entry."""

import itertools
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from symbsde.errors import ModelError

_MOST_TERMS = 100_000


def is_variable(value: Any) -> bool:
    """A symbol, or an entry such as X[0] of an IndexedBase or a MatrixSymbol."""
    if isinstance(value, sp.Indexed):
        return isinstance(value.base, sp.IndexedBase) and all(index.is_Integer for index in value.indices)
    if isinstance(value, MatrixElement):
        return isinstance(value.parent, sp.MatrixSymbol) and all(index.is_Integer for index in value.args[1:])
    return isinstance(value, sp.Symbol)


def is_function(value: Any) -> bool:
    """As sympy.Function("vol") is."""
    return isinstance(value, UndefinedFunction)


def explicit(value: Any) -> Any:
    """A matrix expression, or an IndexedBase with a shape, as an array of its entries; else `value`."""
    if not isinstance(value, sp.MatrixExpr | sp.IndexedBase) or isinstance(value, sp.MatrixBase):
        return value
    if value.shape is None or not all(sp.sympify(size).is_Integer for size in value.shape):
        raise ModelError(f"{value} has no fixed shape; give it one in whole numbers, or list its entries")
    if isinstance(value, sp.IndexedBase):
        return sp.Array([value[index] for index in itertools.product(*map(range, value.shape))], value.shape)
    entries = {symbol: symbol.as_explicit() for symbol in value.atoms(sp.MatrixSymbol)}
    return value.xreplace(entries).doit().as_explicit()


def written_out(node: sp.Basic) -> sp.Expr | None:
    """In plainer terms, if it is a sum, a product, or a number taken from a matrix expression."""
    if isinstance(node, sp.Sum | sp.Product):
        *inner, (index, low, high) = node.limits
        if not (low.is_Integer and high.is_Integer and -1 <= high - low < _MOST_TERMS):
            raise ModelError(
                f"the {type(node).__name__} over {index} runs from {low} to {high}; "
                f"its limits must be rising whole numbers, at most {_MOST_TERMS:,} apart"
            )
        term = node.func(node.function, *inner) if inner else node.function
        terms = [term.subs(index, k) for k in range(low, high + 1)]
        return sp.Add(*terms) if isinstance(node, sp.Sum) else sp.Mul(*terms)
    if isinstance(node, MatrixElement) and all(index.is_Integer for index in node.args[1:]):
        return None if is_variable(node) else explicit(node.parent)[node.i, node.j]
    if isinstance(node, sp.Trace | sp.Determinant):
        matrix = explicit(node.arg)
        return matrix.trace() if isinstance(node, sp.Trace) else matrix.det()
    return None
