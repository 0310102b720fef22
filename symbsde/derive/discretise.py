"""What one stage of the grid method computes at one node."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.equation import SOLUTION, Equation, jet_of
from symbsde.derive.formulas import Assignment
from symbsde.derive.stencils import Stencil, differences
from symbsde.derive.symbols import BASE, SPACING, VALUE, WEIGHT, S
from symbsde.model import functions as real
from symbsde.model.graph import depends, substitute

ORDER = 4  # of the differences: with a spacing of sqrt(h) it matches a step of second order
# The fifth-order upwind difference is the sixth-order central one, less a sixth difference over this.
_UPWIND_DIVISOR = 60
_CENTRAL_PECLET = 4  # up to this cell Peclet number, diffusion damps what central differences leave


@dataclass(frozen=True)
class NodeUpdate:
    stencils: dict[sp.Symbol, Stencil]
    named: list[Assignment]
    result: sp.Expr
    shifts: dict[int, sp.Expr]  # by axis: how many nodes away the stencils are centred


def weighted(rate: sp.Expr) -> sp.Expr:
    """weight * rate, with the weight on each coefficient, where it leaves the loop."""
    return sp.Add(*(WEIGHT * term for term in sp.Add.make_args(rate)))


def upwind_speeds(equation: Equation) -> dict[int, sp.Expr]:
    """By axis, how much of the drift is differenced upwind.

    Central differences alone never damp a sawtooth on an axis without noise. On a line, where it costs
    little, the same is done for whatever of the effective drift passes a cell Peclet number.
    """
    drift, covariance = equation.drift, equation.covariance
    speeds = {i: real.Magnitude(b) for i, b in enumerate(drift) if covariance[i][i] == 0 and b != 0}
    if len(drift) == 1 and not speeds:
        slope, named = jet_of(equation.field, 1).gradient[0], dict(equation.named)
        effective = drift[0] + derivative(equation.source, slope)
        for symbol, value in named.items():  # a truncated driver is linear in z at a given clipped value
            if depends([value], [slope]):
                effective += derivative(equation.source, symbol) * derivative(value, slope)
        # One that only switches between constants is left: it is the commonest, and steps cope with it.
        if any(derivative(equation.map.at_rest(effective), by) != 0 for by in (S[0], *named)):
            diffused = _CENTRAL_PECLET / 2 * covariance[0][0] / SPACING[0]
            speeds[0] = real.Larger(real.Magnitude(effective) - diffused, 0)
    return speeds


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
            speed * fields[equation.field].sixth[i] / (_UPWIND_DIVISOR * SPACING[i])
            for i, speed in upwind_speeds(equation).items()
        )
    )
    named = [(symbol, on_nodes(value)) for symbol, value in equation.named]
    result = BASE + weighted(on_nodes(equation.right_hand_side + upwind))
    if equation.constraint != VALUE:
        named, result = [*named, (VALUE, result)], on_nodes(equation.constraint)
    stencils = {symbol: stencil for field in fields.values() for symbol, stencil in field.stencils.items()}
    return NodeUpdate(stencils, named, result, {})
