"""Rewrite a user's expression in the compiler's own symbols and functions, or say why it cannot be."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions

from symbsde.errors import ModelError
from symbsde.interface.table import Table
from symbsde.labels import name_of, refuse_units
from symbsde.model import functions as real
from symbsde.model.arrays import is_function, is_variable, written_out
from symbsde.model.graph import interned, symbols_of, written_size
from symbsde.model.special import translation
from symbsde.model.tables import lookup

_REWRITES: dict[Any, Any] = {
    sp.Abs: real.Magnitude,
    sp.sign: real.sign,
    sp.erfc: real.Erfc,
    sp.Heaviside: lambda g, at_zero=sp.S.Half: real.Where(g, 1, real.Where(-g, 0, at_zero)),
    sp.Max: lambda *args: real.balanced(real.Larger, _numbers_last(args)),
    sp.Min: lambda *args: real.balanced(real.Smaller, _numbers_last(args)),
    sp.sinc: real.Sinc,
    sp.cot: lambda g: sp.cos(g) / sp.sin(g),
    sp.sec: lambda g: 1 / sp.cos(g),
    sp.csc: lambda g: 1 / sp.sin(g),
    sp.coth: lambda g: 1 / sp.tanh(g),
    sp.sech: lambda g: 1 / sp.cosh(g),
    sp.csch: lambda g: 1 / sp.sinh(g),
    cfunctions.expm1: real.Expm1,
    cfunctions.log1p: lambda g: _logarithm(1 + g),
    sp.log: lambda g: _logarithm(g),
    sp.Pow: lambda base, exponent: _power(base, exponent),
    sp.Add: lambda *terms: _sum(terms),
    sp.Mul: lambda *factors: _product(factors),
}
_SUPPORTED = "powers, exp, log, (inverse) trigonometric and hyperbolic functions, erf, erfc, sinc, Max, Min, Abs, sign, Heaviside, Piecewise, Sum and Product"  # noqa: E501
# Branches of a Piecewise that nest one within another. More would pass Python's limits, and form a tree.
_LONGEST_CHAIN = 190
_LARGEST_SORTED = 100_000  # nodes, when written out: sympy's sort key has them all


class Canonicaliser:
    def __init__(self, symbols: Mapping[sp.Symbol, sp.Symbol], parameters: Mapping[Any, Any]) -> None:
        self._symbols, self._parameters = symbols, frozenset(symbols[parameter] for parameter in parameters)
        self._tables = {key: default for key, default in parameters.items() if is_function(key)}
        self._done: dict[sp.Basic, sp.Expr] = dict(symbols)

    @property
    def size(self) -> int:
        """Distinct subexpressions met so far."""
        return len(self._done)

    def __call__(self, value: object, keyword: str) -> sp.Expr:
        try:
            return self._rewrite(_as_expression(value))
        except ModelError as error:
            raise ModelError(f"{keyword}: {error}") from None
        except RecursionError:
            raise ModelError(f"{keyword} is nested too deeply; write it in a flatter form") from None

    def _rewrite(self, node: sp.Basic) -> sp.Expr:
        if node not in self._done:
            self._done[node] = interned(self._translate(node))
        return self._done[node]

    def _translate(self, node: sp.Basic) -> sp.Expr:
        if is_variable(node) or isinstance(node, sp.Indexed):
            raise ModelError(self._undeclared(node))
        if (plainer := written_out(node)) is not None:
            return self._rewrite(plainer)
        if node.is_Atom:
            return _finite_real(node)
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if node.func in self._tables:
            return self._lookup(node)
        if node.func not in _REWRITES and node.func not in real.SMOOTH:
            if node.is_number and node.is_comparable:
                return _finite_real(node.evalf(17))
            return self._special(node)
        result = _REWRITES.get(node.func, node.func)(*map(self._rewrite, node.args))
        return _finite_real(result) if result.is_number else result

    def _lookup(self, node: sp.Basic) -> sp.Expr:
        if len(node.args) != (count := self._tables[node.func].values.ndim):
            raise ModelError(f"{node} does not fit the table {node.func}, which takes {count} argument(s)")
        return lookup(self._symbols[node.func], *map(self._rewrite, node.args))

    def _special(self, node: sp.Basic) -> sp.Expr:
        name, found = node.func.__name__, translation(node)
        if found is None and is_function(node.func):
            raise ModelError(
                f"{name} is not supported, in {node}, unless parameters gives it a symbsde.Table"
            )
        if found is None:
            raise ModelError(f"{name} is not supported, in {node}; use {_SUPPORTED}")
        function, arguments = found[0], [self._rewrite(argument) for argument in found[1]]
        if not all(symbols_of(argument) <= self._parameters for argument in arguments):
            raise ModelError(
                f"{name} is not supported, in {node}, except of parameters alone; use {_SUPPORTED}"
            )
        result = function(*arguments)
        return _finite_real(result) if result.is_number else result

    def _undeclared(self, symbol: sp.Symbol) -> str:
        name = name_of(symbol)
        if any(name_of(declared) == name for declared in self._symbols):
            return (
                f"the symbol {name!r} is not the declared {name!r}: it has the same name "
                "but other assumptions; create it once and use that object throughout"
            )
        if name == "T":
            return "the symbol 'T' is not declared; if it is the horizon, add it to parameters and give T=T"
        return f"the symbol {name!r} is not declared; add it to parameters, or pass it as t, x, y or z"

    def _piecewise(self, node: sp.Piecewise) -> sp.Expr:
        *branches, (last, condition) = node.args
        if condition != sp.true:
            raise ModelError(f"{node} has no value outside its conditions; end it with (value, True)")
        result = self._rewrite(last)
        if len(branches) >= _LONGEST_CHAIN:
            if _each_implies_the_next([condition for _, condition in branches]):
                return self._bisected(node.args)
            holds, value = self._first_of(branches)
            return real.Seamless(holds, value, result)
        for value, condition in reversed(branches):
            result = self._select(condition, self._rewrite(value), result)
        return result

    def _bisected(self, branches: Sequence[tuple[sp.Expr, sp.Basic]]) -> sp.Expr:
        if len(branches) == 1:
            return self._rewrite(branches[0][0])
        half = len(branches) // 2
        return self._select(
            branches[half - 1][1], self._bisected(branches[:half]), self._bisected(branches[half:])
        )

    def _first_of(self, branches: Sequence[tuple[sp.Expr, sp.Basic]]) -> tuple[sp.Expr, sp.Expr]:
        """1 where any of their conditions holds and else 0; and there, the value of the first that does."""
        if len(branches) == 1:
            value, condition = branches[0]
            return self._select(condition, sp.S.One, sp.S.Zero), self._rewrite(value)
        half = len(branches) // 2
        (early, first), (late, second) = self._first_of(branches[:half]), self._first_of(branches[half:])
        return real.Seamless(early, 1, late), real.Seamless(early, first, second)

    def _select(self, condition: sp.Basic, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
        if condition in (sp.true, sp.false):
            return then if condition else otherwise
        if isinstance(condition, sp.Not):
            return self._select(condition.args[0], otherwise, then)
        if isinstance(condition, sp.And):
            for part in condition.args:
                then = self._select(part, then, otherwise)
            return then
        if isinstance(condition, sp.Or):
            for part in condition.args:
                otherwise = self._select(part, then, otherwise)
            return otherwise
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies):
            return self._select(condition.to_nnf(), then, otherwise)
        if not condition.is_Relational:
            raise ModelError(f"the condition {condition} is not supported; compare two expressions")
        gap = self._rewrite(condition.lhs) - self._rewrite(condition.rhs)
        switch = {">": gap, "<=": gap, "<": -gap, ">=": -gap}.get(condition.rel_op, real.Magnitude(gap))
        if condition.rel_op in (">", "<", "!="):
            return real.Where(switch, then, otherwise)
        return real.Where(switch, otherwise, then)


def _each_implies_the_next(conditions: list[sp.Basic]) -> bool:
    """As t < 1, t < 2, ... do."""
    if not all(getattr(condition, "rel_op", "") in ("<", "<=", ">", ">=") for condition in conditions):
        return False
    margins = [condition.gts - condition.lts for condition in conditions]
    return all((gain := b - a).is_Number and gain > 0 for a, b in itertools.pairwise(margins))


def _as_expression(value: object) -> sp.Expr:
    if not isinstance(value, sp.Basic):
        refuse_units(value, "it", ModelError)
    if isinstance(value, sp.Expr) and not value.is_Matrix:
        return value
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return sp.sympify(value)
    hint = "; text is never parsed" if isinstance(value, str) else ""
    if is_function(value) or isinstance(value, Table):
        hint = "; a table is a parameter that is applied, as in vol(t) with parameters={vol: Table(...)}"
    raise ModelError(f"expected one number or sympy expression, got {value!r}{hint}")


def _finite_real(number: sp.Expr) -> sp.Expr:
    value = number if number.is_Number else number.evalf()
    if not (value.is_Number and value.is_finite):
        raise ModelError(f"{number} is not a finite real number")
    if math.isinf(float(value)) or (float(value) == 0 and value.is_Float and not value.is_zero):
        raise ModelError(
            f"the number {sp.Float(value, 3)} is outside double precision. sympy splits a float off an "
            "exponential, as in exp((x - 100) / 0.1); make that float a parameter or a Rational"
        )
    if number.is_Float:
        double = float(number)
        return sp.Integer(int(double)) if double.is_integer() and abs(double) < 2**53 else sp.Float(double)
    return number


def _numbers_last(operands: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    if sum(map(written_size, operands)) > _LARGEST_SORTED:
        return sorted(operands, key=written_size, reverse=True)
    return sorted(operands, key=lambda operand: (operand.is_number, sp.default_sort_key(operand)))


def _exponent_of_one_plus(expression: sp.Expr) -> sp.Expr | None:
    """g, if the expression is 1 + exp(g)."""
    constant, rest = expression.as_coeff_Add()
    factor, power = rest.as_coeff_Mul()
    if constant == 1 and factor > 0 and isinstance(power, sp.exp):
        return power.args[0] + sp.log(factor)
    return None


def _logarithm(argument: sp.Expr) -> sp.Expr:
    exponent = _exponent_of_one_plus(argument)
    return sp.log(argument) if exponent is None else real.Softplus(exponent)


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if exponent.is_Float and (2 * float(exponent)).is_integer():
        exponent = sp.Rational(int(2 * float(exponent)), 2)
    if base.is_Pow and base.exp.is_even and not exponent.is_Integer:
        return real.Magnitude(base.base) ** (base.exp * exponent)
    inner = _exponent_of_one_plus(base)
    if inner is not None and exponent.is_negative:
        return real.Logistic(-inner) ** -exponent
    return base**exponent


def _sum(terms: tuple[sp.Expr, ...]) -> sp.Expr:
    """Add, folding the pairs that would cancel: 1 + erf, 2 - erfc and exp - 1."""
    total = sp.Add(*terms)
    constant, rest = total.as_coeff_Add()
    factor, function = rest.as_coeff_Mul()
    if constant == 0 or not function.is_Function:
        return total
    ratio, argument = float(constant / factor), function.args[0]
    if isinstance(function, sp.erf) and abs(ratio) == 1:
        return constant * real.Erfc(-int(ratio) * argument)
    if isinstance(function, real.Erfc) and ratio == -2:
        return -factor * real.Erfc(-argument)
    if isinstance(function, sp.exp) and ratio == -1:
        return factor * real.Expm1(argument)
    return total


def _product(factors: tuple[sp.Expr, ...]) -> sp.Expr:
    """Multiply, turning a mask into a selection, since 0 * NaN is not 0."""
    for position, factor in enumerate(factors):
        if isinstance(factor, real.Where) and _is_mask(factor):
            return _masked(factor, _product(factors[:position] + factors[position + 1 :]))
    return sp.Mul(*factors)


def _is_mask(node: sp.Expr) -> bool:
    return node == 0 or (isinstance(node, real.Where) and any(map(_is_mask, node.args[1:])))


def _masked(node: sp.Expr, factor: sp.Expr) -> sp.Expr:
    if isinstance(node, real.Where):
        return node.func(node.args[0], *(_masked(branch, factor) for branch in node.args[1:]))
    return node * factor
