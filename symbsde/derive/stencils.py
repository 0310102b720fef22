"""Central differences on a uniform grid."""

import functools
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.jets import Jet
from symbsde.derive.symbols import SPACING, indexed

Offset = tuple[int, ...]
_Samples = tuple[tuple[int, Offset], ...]  # each with its sign


@dataclass(frozen=True)
class Stencil:
    """The sum of weight * (signed samples of `field`). It is not yet divided by the spacing."""

    field: str
    groups: tuple[tuple[int, _Samples], ...]


@dataclass(frozen=True)
class Differences:
    jet: Jet
    even: dict[int, tuple[sp.Expr, ...]]  # the undivided differences that upwind, by order and then by axis
    stencils: dict[sp.Symbol, Stencil]


@functools.cache
def _weights(derivative: int, order: int) -> tuple[tuple[int, ...], int]:
    """Whole weights on the nodes 1, 2, ... places above the centre, and their common divisor."""
    radius = (derivative + order - 1) // 2
    weights = sp.finite_diff_weights(derivative, range(-radius, radius + 1), 0)[-1][-1]
    divisor = sp.ilcm(*(weight.q for weight in weights))
    return tuple(int(weight * divisor) for weight in weights[radius + 1 :]), int(divisor)


def differences(field: str, d: int, order: int) -> Differences:
    """The jet of `field` to this order of accuracy. A mixed derivative is taken along the two diagonals."""
    stencils: dict[sp.Symbol, Stencil] = {}

    def offset(*moves: tuple[int, int]) -> Offset:
        return tuple(dict(moves).get(axis, 0) for axis in range(d))

    def define(symbol: sp.Symbol, weights: tuple[int, ...], shape: _Samples, centre: int = 0) -> sp.Symbol:
        groups = [
            (weight, tuple((sign, tuple(distance * k for k in unit)) for sign, unit in shape))
            for distance, weight in enumerate(weights, 1)
        ]
        stencils[symbol] = Stencil(field, (*groups, *([(centre, ((1, offset()),))] if centre else [])))
        return symbol

    def pair(i: int, sign: int) -> _Samples:
        return (1, offset((i, 1))), (sign, offset((i, -1)))

    def even(symbol: sp.Symbol, weights: tuple[int, ...], i: int) -> sp.Symbol:
        return define(symbol, weights, pair(i, 1), -2 * sum(weights))

    def first(i: int) -> sp.Expr:
        weights, divisor = _weights(1, order)
        return define(indexed(f"d{field}", i), weights, pair(i, -1)) / (divisor * SPACING[i])

    def second(i: int, j: int) -> sp.Expr:
        weights, divisor = _weights(2, order)
        symbol = indexed(f"dd{field}", i, j)
        if i == j:
            return even(symbol, weights, i) / (divisor * SPACING[i] ** 2)
        diagonals = tuple((a * b, offset((i, a), (j, b))) for a in (1, -1) for b in (1, -1))
        return define(symbol, weights, diagonals) / (4 * divisor * SPACING[i] * SPACING[j])

    jet = Jet(
        define(sp.Symbol(field), (), (), 1),
        tuple(map(first, range(d))),
        tuple(tuple(second(*sorted((i, j))) for j in range(d)) for i in range(d)),
    )
    higher = {
        k: tuple(even(indexed(f"d{k}{field}", i), _weights(k, 2)[0], i) for i in range(d)) for k in (4, 6)
    }
    second_differences = tuple(jet.hessian[i][i] * SPACING[i] ** 2 for i in range(d))
    return Differences(jet, {2: second_differences, **higher}, stencils)
