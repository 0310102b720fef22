"""Working coordinates: which states are taken in logarithms, and where each one lives."""

import functools
import math
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import dot
from symbsde.model import functions as real
from symbsde.model.graph import depends, subexpressions, substitute, symbols_of
from symbsde.model.spec import Matrix, Spec, Vector


@dataclass(frozen=True)
class Axis:
    """x = low + exp(w) if `log`, else x = w, on [low, high]."""

    log: bool
    low: sp.Expr | None
    high: sp.Expr | None


@dataclass(frozen=True)
class Coordinates:
    """The coefficients of w by Ito's formula, still as functions of the declared states."""

    axes: tuple[Axis, ...]
    drift: Vector
    diffusion: Matrix

    @property
    def logarithmic(self) -> tuple[int, ...]:
        return tuple(i for i, axis in enumerate(self.axes) if axis.log)

    def is_constant(self, spec: Spec) -> bool:
        entries = [*self.drift, *(entry for row in self.diffusion for entry in row)]
        return not (depends(entries, (spec.t, *spec.x)) or spec.mapped or spec.reflecting)


def working_coordinates(spec: Spec, logarithms: bool = True) -> Coordinates:
    axes, drift, diffusion = [], [], []
    for i, state in enumerate(spec.x):
        axis = _axis(spec, i)
        b, row = spec.drift[i], spec.diffusion[i]
        if axis.log and logarithms:
            b, *entries = (_per_distance(spec, entry, state, axis.low) for entry in (b, *row))
            row = tuple(entries)
            b -= dot(row, row) / 2
        axes.append(Axis(axis.log and logarithms, axis.low, axis.high))
        drift.append(b)
        diffusion.append(row)
    return Coordinates(tuple(axes), tuple(drift), tuple(diffusion))


def _axis(spec: Spec, i: int) -> Axis:
    """Which side of zero a state lives on is read from the default start and parameters.

    A solve checks that its own start is inside, and that the state cannot leave.
    """
    state = spec.x[i]
    if state in spec.periodic:
        return Axis(False, None, None)
    declared = state in spec.domain
    low, high = spec.domain[state] if declared else (sp.S.Zero, None)
    if low is None or high is not None:
        return Axis(False, low, high)
    drift, *noise = (substitute(e, {state: state + low}) for e in (spec.drift[i], *spec.diffusion[i]))
    noise_order = min(_order_at_zero(spec, entry, state) for entry in noise)
    drift_order = _order_at_zero(spec, drift, state)
    distance = spec.at_defaults(spec.x0[i] - low)
    scales = 1 <= noise_order < math.inf and drift_order >= 1
    repelled = declared and drift_order < 0  # as a Bessel process is
    if distance > 0 and (scales or repelled):
        return Axis(True, low, None)
    start = {other: spec.at_defaults(value) for other, value in zip(spec.x, spec.x0, strict=True)}
    inflow = spec.at_defaults(drift, {**start, spec.t: 0.0, state: 0.0})
    held = distance >= 0 and 0 < noise_order < math.inf and inflow >= 0
    return Axis(False, low if declared or held else None, None)


def _order_at_zero(spec: Spec, node: sp.Expr, state: sp.Symbol) -> float:
    """A lower bound on p such that the expression is O(state^p) near zero, logarithms aside."""
    orders = {state: 1.0, sp.S.Zero: math.inf}
    for part in subexpressions([node]):
        if state in symbols_of(part):
            orders[part] = _order_of(spec, part, [orders.get(arg, 0.0) for arg in part.args])
    return orders.get(node, 0.0)


def _order_of(spec: Spec, node: sp.Expr, orders: list[float]) -> float:
    if node.is_Mul:
        return sum(orders)
    if node.is_Pow:
        if node.exp.is_number:
            return orders[0] * float(node.exp)
        # The exponent is a parameter, which may take values that are not its default.
        return orders[0] * (0.5 if spec.at_defaults(node.exp) > 0 else -0.5)
    if isinstance(node, real.Where):
        return min(orders[1:])
    if node.is_Add or isinstance(node, real.Larger | real.Smaller | real.Magnitude):
        return min(orders)
    return 0.0


def _per_distance(spec: Spec, expression: sp.Expr, state: sp.Symbol, low: sp.Expr) -> sp.Expr:
    """expression / (state - low), cancelled wherever the distance is a factor."""

    @functools.cache
    def divide(node: sp.Expr) -> sp.Expr:
        if node.is_Add:
            return sp.Add(*map(divide, node.args))
        if isinstance(node, real.Where):
            return node.func(node.args[0], *map(divide, node.args[1:]))
        if isinstance(node, real.Larger | real.Smaller | real.Magnitude):
            return node.func(*map(divide, node.args))
        if node.is_Mul and state not in node.args:
            for k, factor in enumerate(node.args):
                if depends([factor], [state]) and _order_at_zero(spec, factor, state) >= 1:
                    return sp.Mul(divide(factor), *node.args[:k], *node.args[k + 1 :])
        return node / state

    if low == 0:
        return divide(expression)
    return substitute(divide(substitute(expression, {state: state + low})), {state: state - low})
