"""The few quantities through which the data depend on many states, read off their expression trees.

An atom is a function of one state. A basket, |x|^2 and the logarithm of a product are sums of atoms, and a
best-of option takes the largest of several. The method of paths builds its basis on these.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symbsde.model import functions as real
from symbsde.model.graph import depends, symbols_of
from symbsde.model.spec import Spec, parts

Combination = dict[sp.Expr, sp.Expr]  # each term, and its constant coefficient
_MOST_SUMS = 6  # a basis has no room for more


@dataclass(frozen=True)
class Ridges:
    sums: list[Combination]
    ranked: list[sp.Expr]  # the atoms of the widest Max or Min
    takes_least: bool


def split_factor(node: sp.Expr, variables: frozenset[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """A constant, and the rest of the product."""
    rest, constants = sp.sift(sp.Mul.make_args(node), lambda part: depends([part], variables), binary=True)
    return sp.Mul(*constants), sp.Mul(*rest)


def linear_combination(node: sp.Expr, variables: frozenset[sp.Symbol]) -> Combination:
    """With constants taken out of products, and multiplied into sums. What is constant multiplies 1."""
    total: Combination = {}
    for term in sp.Add.make_args(node):
        constant, rest = split_factor(term, variables)
        for part, weight in (linear_combination(rest, variables) if rest.is_Add else {rest: 1}).items():
            total[part] = total.get(part, sp.S.Zero) + constant * weight
    return {part: weight for part, weight in total.items() if weight != 0}


def find_ridges(
    data: Sequence[sp.Expr],
    axis_of: Mapping[sp.Symbol, int],
    logarithms: Mapping[sp.Expr, sp.Symbol],
    variables: frozenset[sp.Symbol],
) -> Ridges:
    """`logarithms` has the working coordinate of each log-normal state; `variables`, all but parameters."""
    reader = _Reader(axis_of, logarithms, variables)
    for expression in data:
        reader.visit(expression)
    # The sort is stable, so sums of several states keep the order of the data.
    sums = sorted(reader.sums, key=lambda found: len(found) == 1)[:_MOST_SUMS]
    return Ridges(sums, reader.ranked, reader.takes_least)


def data_ridges(spec: Spec) -> list[sp.Expr]:
    """Of a system's terminal values and drivers, written out in the declared states."""
    variables = frozenset([spec.t, *spec.x, *spec.solution])
    data = [*parts(spec.terminal), *parts(spec.driver)]
    found = find_ridges(data, {state: i for i, state in enumerate(spec.x)}, {}, variables)
    return [sp.Add(*(weight * atom for atom, weight in terms.items())) for terms in found.sums]


class _Reader:
    def __init__(
        self,
        axis_of: Mapping[sp.Symbol, int],
        logarithms: Mapping[sp.Expr, sp.Symbol],
        variables: frozenset[sp.Symbol],
    ) -> None:
        self._axis_of, self._logarithms, self._variables = axis_of, logarithms, variables
        self._seen: set[sp.Expr] = set()
        self.sums: list[Combination] = []
        self.ranked: list[sp.Expr] = []
        self.takes_least = False

    def _axes(self, node: sp.Expr) -> set[int]:
        return {self._axis_of[symbol] for symbol in symbols_of(node) if symbol in self._axis_of}

    def _is_atom(self, node: sp.Expr) -> bool:
        return len(self._axes(node)) == 1 and all(
            s in self._axis_of for s in symbols_of(node) & self._variables
        )

    def _add(self, found: Combination) -> None:
        if found and found not in self.sums:
            self.sums.append(found)

    def visit(self, node: sp.Expr) -> None:
        if node in self._seen or not self._axes(node):
            return
        self._seen.add(node)
        if self._is_atom(node):
            state = min((symbol for symbol in symbols_of(node) if symbol in self._axis_of), key=str)
            self._add({state: sp.S.One})
            return
        if node.is_Add:
            rest = self._take_sum(node)
        elif node.is_Mul:
            rest = self._take_product(node)
        elif isinstance(node, real.Larger | real.Smaller):
            rest = self._take_extreme(node)
        else:
            rest = list(node.args)
        for part in rest:
            self.visit(part)

    def _take_sum(self, node: sp.Expr) -> list[sp.Expr]:
        """Each of these three returns the parts that it has not used."""
        terms = linear_combination(node, self._variables)
        atoms = {term: weight for term, weight in terms.items() if self._is_atom(term)}
        if len(atoms) < 2:
            return list(terms)
        self._add(atoms)
        return [term for term in terms if term not in atoms]

    def _take_product(self, node: sp.Expr) -> list[sp.Expr]:
        """Powers of log-normal states, and exponentials, multiply as their exponents add."""
        exponent, rest = sp.S.Zero, []
        for factor in node.args:
            base, power = factor.as_base_exp()
            if base in self._logarithms and not depends([power], self._variables):
                exponent += power * self._logarithms[base]
            elif isinstance(factor, sp.exp):
                exponent += factor.args[0]
            else:
                rest.append(factor)
        return [exponent, *rest] if len(self._axes(exponent)) > 1 else list(node.args)

    def _take_extreme(self, node: sp.Expr) -> list[sp.Expr]:
        operands = [operand for operand in _operands(node, node.func) if self._axes(operand)]
        atoms = [operand for operand in operands if self._is_atom(operand)]
        if len(atoms) > max(len(self.ranked), 1):
            self.ranked, self.takes_least = atoms, isinstance(node, real.Smaller)
        rest = [operand for operand in operands if operand not in self.ranked]
        return [*rest, rest[0] - rest[1]] if len(rest) == 2 else rest  # the kink lies along the difference


def _operands(node: sp.Expr, kind: type) -> Iterator[sp.Expr]:
    for part in node.args:
        yield from _operands(part, kind) if isinstance(part, kind) else [part]
