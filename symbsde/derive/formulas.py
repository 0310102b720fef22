"""Straight-line programs with shared subexpressions."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import sympy as sp
from sympy.simplify.cse_main import tree_cse

from symbsde.derive.symbols import numbered
from symbsde.model.graph import substitute, symbols_of

Assignment = tuple[sp.Symbol, sp.Expr]
_T = TypeVar("_T")
Lazy = Callable[[], _T]  # formulas that are derived only if their code is written


@dataclass(frozen=True)
class Formulas:
    """Assignments in order of use, and results by key."""

    steps: tuple[Assignment, ...]
    results: Mapping[Any, sp.Expr]

    @property
    def inputs(self) -> frozenset[sp.Symbol]:
        used = frozenset().union(*map(symbols_of, [*dict(self.steps).values(), *self.results.values()]))
        return used - dict(self.steps).keys()


def is_negation(expression: sp.Expr) -> bool:
    return bool((-expression).is_Symbol)


def share(
    results: Mapping[Any, sp.Expr],
    named: Sequence[Assignment] = (),
    temporaries: Iterator[sp.Symbol] | None = None,
    trivial: Callable[[sp.Expr], bool] = is_negation,
) -> Formulas:
    """Name what is repeated and not `trivial`, and keep of `named` only what the results need."""
    expressions = [sp.sympify(value) for value in (*dict(named).values(), *results.values())]
    repeated, reduced = tree_cse(expressions, temporaries or numbered("tmp"), order="none")
    definitions: dict[sp.Symbol, sp.Expr] = {}
    inlined: dict[sp.Symbol, sp.Expr] = {}
    for symbol, value in repeated:
        (inlined if trivial(value) else definitions)[symbol] = (
            substitute(value, inlined) if inlined else value
        )
    reduced = [substitute(value, inlined) for value in reduced] if inlined else reduced
    definitions |= dict(zip(dict(named), reduced, strict=False))
    outputs = dict(zip(results, reduced[len(named) :], strict=True))
    return Formulas(needed(outputs.values(), definitions), outputs)


def needed(
    expressions: Iterable[sp.Expr], definitions: Mapping[sp.Symbol, sp.Expr]
) -> tuple[Assignment, ...]:
    rank: Callable[[sp.Symbol], int] = {symbol: k for k, symbol in enumerate(definitions)}.__getitem__
    ordered: dict[sp.Symbol, sp.Expr] = {}

    def visit(expression: sp.Expr) -> None:
        for symbol in sorted((s for s in symbols_of(expression) if s in definitions), key=rank):
            if symbol not in ordered:
                visit(definitions[symbol])
                ordered[symbol] = definitions[symbol]

    for expression in expressions:
        visit(expression)
    return tuple(ordered.items())
