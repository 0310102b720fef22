"""Central differences on a uniform grid."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.expansion import Jet
from symbsde.derive.formulas import indexed

Offset = tuple[int, ...]

# Weights on the nodes 1, 2, ... places away, and the common divisor, by order of accuracy.
_FIRST = {2: ((1,), 2), 4: ((8, -1), 12)}
_SECOND = {2: ((1,), 1), 4: ((16, -1), 12)}
_SIXTH = (15, -6, 1)


@dataclass(frozen=True)
class Stencil:
    """The sum of weight * (signed samples of `field`). It is not yet divided by the spacing."""

    field: str
    groups: tuple[tuple[int, tuple[tuple[int, Offset], ...]], ...]


@dataclass(frozen=True)
class Differences:
    jet: Jet
    roughness: tuple[sp.Expr, ...]  # sixth differences, undivided
    stencils: dict[sp.Symbol, Stencil]


def spacing(axis: int) -> sp.Symbol:
    return indexed("spacing", axis)


def differences(d: int, order: int, tangent: bool = False) -> Differences:
    field, letter = ("tangent", "v") if tangent else ("old", "u")
    stencils: dict[sp.Symbol, Stencil] = {}

    def offset(*moves: tuple[int, int]) -> Offset:
        return tuple(dict(moves).get(axis, 0) for axis in range(d))

    def define(symbol: sp.Symbol, weights: tuple[int, ...], shape: list, centre: int = 0) -> sp.Symbol:
        groups = [
            (weight, tuple((sign, tuple(reach * k for k in unit)) for sign, unit in shape))
            for reach, weight in enumerate(weights, 1)
        ]
        stencils[symbol] = Stencil(field, (*groups, *([(centre, ((1, offset()),))] if centre else [])))
        return symbol

    def pair(i: int, sign: int) -> list[tuple[int, Offset]]:
        return [(1, offset((i, 1))), (sign, offset((i, -1)))]

    def even(symbol: sp.Symbol, weights: tuple[int, ...], i: int) -> sp.Symbol:
        return define(symbol, weights, pair(i, 1), -2 * sum(weights))

    def second(i: int, j: int) -> sp.Expr:
        weights, divisor = _SECOND[order]
        symbol = indexed(f"dd{letter}", i, j)
        if i == j:
            return even(symbol, weights, i) / (divisor * spacing(i) ** 2)
        diagonals = [(a * b, offset((i, a), (j, b))) for a in (1, -1) for b in (1, -1)]
        return define(symbol, weights, diagonals) / (4 * divisor * spacing(i) * spacing(j))

    weights, divisor = _FIRST[order]
    jet = Jet(
        define(sp.Symbol("slope" if tangent else "centre"), (), [], 1),
        tuple(
            define(indexed(f"d{letter}", i), weights, pair(i, -1)) / (divisor * spacing(i)) for i in range(d)
        ),
        tuple(tuple(second(*sorted((i, j))) for j in range(d)) for i in range(d)),
    )
    roughness = tuple(even(indexed("roughv" if tangent else "rough", i), _SIXTH, i) for i in range(d))
    return Differences(jet, roughness, stencils)
