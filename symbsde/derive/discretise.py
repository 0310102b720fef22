"""What one stage of an explicit step of the grid method computes at one node."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.equation import SOLUTION, Equation, jet_of
from symbsde.derive.formulas import Assignment
from symbsde.derive.stencils import Stencil, differences
from symbsde.derive.symbols import BASE, SPACING, TIME, VALUE, WEIGHT, S
from symbsde.interface.kernels import FIVE_POINT_PECLET
from symbsde.interface.structure import Source, Structure
from symbsde.model import functions as real
from symbsde.model.graph import substitute
from symbsde.model.spec import Spec

# The fifth-order upwind difference is the sixth-order central one, less a sixth difference over this.
_UPWIND_DIVISOR = 60


@dataclass(frozen=True)
class NodeUpdate:
    stencils: dict[sp.Symbol, Stencil]
    named: list[Assignment]
    results: tuple[sp.Expr, ...]  # each goes to a slice of its own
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
        effective = equation.effective_drift(0)
        # One that only switches between constants is left: it is the commonest, and steps cope with it.
        arguments = (TIME, S[0], *dict(equation.named))
        if any(derivative(equation.map.at_rest(effective), by) != 0 for by in arguments):
            speeds[0] = undamped_drift(equation, 0, FIVE_POINT_PECLET)
    return speeds


def undamped_drift(equation: Equation, i: int, peclet: int) -> sp.Expr:
    """How far the effective drift along axis i passes a cell Peclet number."""
    diffused = peclet * equation.covariance[i][i] / (2 * SPACING[i])
    speed = real.Magnitude(equation.effective_drift(i))
    return real.Larger(speed - diffused, 0) if diffused != 0 else speed


class OnNodes:
    """An equation's formulas, with differences of this order in place of derivatives."""

    def __init__(self, equation: Equation, order: int) -> None:
        self._map, d = equation.map, equation.map.spec.d
        fields = {name: differences(name, d, order) for name in (SOLUTION, equation.field)}
        self._by_differences = {
            symbol: difference
            for name, field in fields.items()
            for symbol, difference in zip(jet_of(name, d).entries(), field.jet.entries(), strict=True)
        }
        self.stencils = {symbol: one for field in fields.values() for symbol, one in field.stencils.items()}
        self._named = [(symbol, self(value)) for symbol, value in equation.named]
        self.even = fields[equation.field].even

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        return self._map.at_rest(substitute(sp.sympify(expression), self._by_differences))

    def update(self, *results: sp.Expr, value: sp.Expr | None = None) -> NodeUpdate:
        """The results may use VALUE, if it is given."""
        named = self._named if value is None else [*self._named, (VALUE, value)]
        return NodeUpdate(self.stencils, named, results, {})


def gains_by_sixth_order(spec: Spec, structure: Structure, kinks: int) -> bool:
    """Only if nothing else lowers the order.

    That leaves constant coefficients with noise in every state, and at most one kink, under a linear driver.
    """
    noisy = all(any(entry != 0 for entry in row) for row in spec.diffusion)
    plain = structure.constant_coefficients and noisy and not (spec.obstacles or spec.barriers or spec.events)
    smooth = not (structure.partial_driver or structure.terminal_pole) and structure.smooth_equation
    smooth &= not any(use.states or use.source is Source.NONLINEARITY for use in structure.table_uses)
    return plain and smooth and (structure.smooth_terminal or (structure.linear and kinks == 1))


def explicit_rate(equation: Equation, on_nodes: OnNodes) -> sp.Expr:
    """weight * (right-hand side)."""
    upwind = sp.Add(
        *(
            speed * on_nodes.even[6][i] / (_UPWIND_DIVISOR * SPACING[i])
            for i, speed in upwind_speeds(equation).items()
        )
    )
    return weighted(on_nodes(equation.right_hand_side + upwind))


def discretise(equation: Equation, order: int) -> NodeUpdate:
    """base + weight * (right-hand side), within the constraint."""
    on_nodes = OnNodes(equation, order)
    result = BASE + explicit_rate(equation, on_nodes)
    if equation.constraint == VALUE:
        return on_nodes.update(result)
    return on_nodes.update(on_nodes(equation.constraint), value=result)
