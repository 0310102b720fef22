"""Walk an expression as the graph that it is.

sympy's own methods visit a shared subexpression each time that it occurs, which doubles with each step of an
iteration. These visit it once.
"""

import contextlib
import functools
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import sympy as sp

_REMEMBERED = 1 << 16
_FRAMES = 3000  # about ten for each of the 200 brackets that Python lets an expression nest
_READABLE = 500  # nodes, when written out: a larger formula has its shared parts named
_WORTH_A_NAME = 6  # nodes
_MOSTLY = 10  # times its distinct nodes


@functools.lru_cache(_REMEMBERED)
def symbols_of(expression: sp.Expr) -> frozenset[sp.Symbol]:
    """free_symbols, but linear in the number of distinct subexpressions."""
    if expression.is_Symbol:
        return frozenset([expression])
    return frozenset().union(*map(symbols_of, expression.args))


@functools.lru_cache(_REMEMBERED, typed=True)
def interned(expression: sp.Expr) -> sp.Expr:
    """One object for equal expressions. Comparing two copies would visit their parts each time they occur."""
    return expression


@contextlib.contextmanager
def room_to_recurse() -> Iterator[None]:
    """So that how deep a model may be does not depend on how deep its caller is."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _FRAMES))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def subexpressions(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Each once, after its own parts. Atoms are left out."""
    found: dict[sp.Expr, None] = {}

    def visit(node: sp.Expr) -> None:
        if node.args and node not in found:
            for arg in node.args:
                visit(arg)
            found[node] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def depends(expressions: Iterable[sp.Expr], symbols: Iterable[sp.Symbol]) -> bool:
    wanted = frozenset(symbols)
    return any(not wanted.isdisjoint(symbols_of(expression)) for expression in expressions)


def substitute(expression: sp.Expr, values: Mapping[sp.Expr, sp.Expr]) -> sp.Expr:
    """xreplace that visits a shared subexpression once."""
    done = dict(values)

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in done:
            args = tuple(map(visit, node.args))
            done[node] = node if args == node.args else interned(node.func(*args))
        return done[node]

    return visit(sp.sympify(expression))


@functools.lru_cache(_REMEMBERED)
def written_size(expression: sp.Expr) -> int:
    """Its nodes, with a shared one counted each time."""
    return 1 + sum(map(written_size, expression.args))


def parts_to_name(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The shared parts of those that are large mostly by repeating themselves, inner ones first."""
    large = [
        e
        for e in expressions
        if written_size(e) > _READABLE and written_size(e) > _MOSTLY * len(subexpressions([e]))
    ]
    nodes = subexpressions(large)
    uses = Counter([*large, *(arg for node in nodes for arg in node.args)])
    for node in nodes:  # a reciprocal is written as a division by its base
        if node.is_Pow:
            uses[node.base] += uses.pop(node) - 1
    return [node for node in nodes if uses[node] > 1 and written_size(node) >= _WORTH_A_NAME]
