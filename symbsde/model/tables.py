"""A table within a formula. Its first argument is the parameter that holds it."""

from typing import Any

import sympy as sp


class Lookup(sp.Function):
    """Lookup(table, i, j, *arguments) is its i-th derivative by the first, and j-th by any second."""

    @property
    def orders(self) -> tuple[int, int]:
        return int(self.args[1]), int(self.args[2])

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[3:])

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        orders = f"^{{{self.orders[: len(self.arguments)]}}}".replace(",)", ")") * any(self.orders)
        arguments = ", ".join(map(printer._print, self.arguments))
        text = rf"{printer._print(self.args[0])}{orders}\left({arguments}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


class Place(sp.Function):
    """Place(table, axis, argument, differentiated): see interface/pieces.py."""


class AtPlaces(sp.Function):
    """As Lookup, from its arguments' places."""


class Knots(sp.Function):
    """Knots(table) are those of a curve."""


def lookup(table: sp.Symbol, *arguments: sp.Expr) -> sp.Expr:
    return Lookup(table, 0, 0, *arguments)


def at_places(node: Lookup) -> sp.Expr:
    table = node.args[0]
    return AtPlaces(table, *node.orders, *(Place(table, k, a, 0) for k, a in enumerate(node.arguments)))


def change_of(table: sp.Symbol) -> sp.Symbol:
    """The table along which a sensitivity varies it. No user's symbol begins with an underscore."""
    return sp.Symbol(f"_{table}_change")
