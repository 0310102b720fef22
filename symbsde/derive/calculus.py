"""Exact derivatives, almost everywhere: a jump contributes nothing here, and kinks.py finds it."""

import functools
from collections.abc import Iterable, Mapping

import sympy as sp

from symbsde.model import functions as real
from symbsde.model.graph import interned, symbols_of
from symbsde.model.tables import Lookup, Place, change_of

_REMEMBERED = 1 << 16


def dot(left: Iterable[sp.Expr], right: Iterable[sp.Expr]) -> sp.Expr:
    return sp.Add(*(a * b for a, b in zip(left, right, strict=True) if a != 0 and b != 0))


def along(expression: sp.Expr, direction: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The directional derivative."""
    return dot(direction.values(), (derivative(expression, symbol) for symbol in direction))


def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return interned(_derivative(expression, symbol)) if symbol in symbols_of(expression) else sp.S.Zero


@functools.lru_cache(_REMEMBERED)
def _derivative(node: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    if node == symbol:
        return sp.S.One
    args = node.args
    slopes = [derivative(arg, symbol) for arg in args]
    if node.is_Add:
        return sp.Add(*slopes)
    if node.is_Mul:
        return sp.Add(*(sp.Mul(s, *args[:k], *args[k + 1 :]) for k, s in enumerate(slopes) if s != 0))
    if node.is_Pow:
        return _power_rule(node, *slopes)
    if isinstance(node, Lookup):
        return _of_a_table(node, slopes)
    if isinstance(node, Place):
        return Place(*args[:3], 1) * slopes[2]
    if isinstance(node, real.Where):
        return node.func(args[0], *slopes[1:])
    if isinstance(node, real.Remainder):
        return slopes[0] - slopes[1] * (args[0] - node) / args[1]
    # At a tie one operand takes the whole weight, so that a gradient always sums rightly.
    if isinstance(node, real.Larger):
        return real.Where(args[0] - args[1], *slopes)
    if isinstance(node, real.Smaller):
        return real.Where(args[1] - args[0], *slopes)
    return _outer_slope(node) * slopes[0]


def _of_a_table(node: Lookup, slopes: list[sp.Expr]) -> sp.Expr:
    """It is linear in its values, so its derivative by itself is the same look-up in their change."""
    table, (i, j) = node.args[0], node.orders
    by_arguments = [Lookup(table, i + 1, j, *node.arguments), Lookup(table, i, j + 1, *node.arguments)]
    by_values = Lookup(change_of(table), i, j, *node.arguments)
    return by_values * slopes[0] + dot(by_arguments[: len(node.arguments)], slopes[3:])


def _outer_slope(node: sp.Expr) -> sp.Expr:
    inner = node.args[0]
    match node:
        case real.Magnitude():
            return real.sign(inner)
        case real.Erfc():
            return -2 / sp.sqrt(sp.pi) * sp.exp(-(inner**2))
        case real.Logistic():
            return node * real.Logistic(-inner)
        case real.Softplus():
            return real.Logistic(inner)
        case real.Sinc():
            return (sp.cos(inner) - node) / inner
        case real.Expm1():
            return sp.exp(inner)
    return node.fdiff()


def _power_rule(node: sp.Pow, base_slope: sp.Expr, exponent_slope: sp.Expr) -> sp.Expr:
    base, exponent = node.args
    result = exponent * base ** (exponent - 1) * base_slope
    if not exponent.is_Integer and not exponent.is_negative and can_rest_at_zero(base):
        result = real.Where(base, result, 0)
    if exponent_slope != 0:
        result += real.Where(base, node * sp.log(base), 0) * exponent_slope
    return result


@functools.lru_cache(_REMEMBERED)
def can_rest_at_zero(base: sp.Expr) -> bool:
    """A clipped value or a sum of squares: where it is zero so is its slope, and 0 * inf is NaN."""
    if isinstance(base, real.Larger | real.Smaller | real.Magnitude | real.Where):
        return True
    if base.is_Add:
        return all(map(can_rest_at_zero, base.args))
    if base.is_Mul:
        return any(map(can_rest_at_zero, base.args))
    return bool(base.is_Pow and base.exp.is_even and base.exp > 0)
