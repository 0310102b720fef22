"""What one stage of the grid method computes at one node."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import substitute
from symbsde.derive.equation import SOLUTION, Equation, jet_of
from symbsde.derive.formulas import Assignment
from symbsde.derive.stencils import Stencil, differences
from symbsde.derive.symbols import BASE, SPACING, VALUE, WEIGHT
from symbsde.model import functions as real

ORDER = 4  # of the differences: with a spacing of sqrt(h) it matches a step of second order
# The fifth-order upwind difference is the sixth-order central one, less a sixth difference over this.
_UPWIND_DIVISOR = 60


@dataclass(frozen=True)
class NodeUpdate:
    stencils: dict[sp.Symbol, Stencil]
    named: list[Assignment]
    result: sp.Expr
    shifts: dict[int, sp.Expr]  # by axis: how many nodes away the stencils are centred


def weighted(rate: sp.Expr) -> sp.Expr:
    """weight * rate, with the weight on each coefficient, where it leaves the loop."""
    return sp.Add(*(WEIGHT * term for term in sp.Add.make_args(rate)))


def upwinded_axes(equation: Equation) -> list[int]:
    """Central differences alone never damp a sawtooth on an axis without noise."""
    return [i for i, b in enumerate(equation.drift) if equation.covariance[i][i] == 0 and b != 0]


def discretise(equation: Equation) -> NodeUpdate:
    """base + weight * (right-hand side), within the constraint."""
    d = equation.map.spec.d
    fields = {name: differences(name, d, ORDER) for name in (SOLUTION, equation.field)}
    by_differences = {
        symbol: difference
        for name, field in fields.items()
        for symbol, difference in zip(jet_of(name, d).entries(), field.jet.entries(), strict=True)
    }

    def on_nodes(expression: sp.Expr) -> sp.Expr:
        return equation.map.at_rest(substitute(expression, by_differences))

    upwind = sp.Add(
        *(
            real.Magnitude(equation.drift[i])
            * fields[equation.field].sixth[i]
            / (_UPWIND_DIVISOR * SPACING[i])
            for i in upwinded_axes(equation)
        )
    )
    named = [(symbol, on_nodes(value)) for symbol, value in equation.named]
    result = BASE + weighted(on_nodes(equation.right_hand_side + upwind))
    if equation.constraint != VALUE:
        named, result = [*named, (VALUE, result)], on_nodes(equation.constraint)
    stencils = {symbol: stencil for field in fields.values() for symbol, stencil in field.stencils.items()}
    return NodeUpdate(stencils, named, result, {})
