"""Values that the grid is given from outside the equation: at maturity, on a date and at a boundary."""

import dataclasses
from dataclasses import dataclass

import sympy as sp

from symbsde.derive import events
from symbsde.derive.calculus import derivative
from symbsde.derive.formulas import Formulas, Lazy, share
from symbsde.derive.kinks import branch_switches, switches
from symbsde.derive.symbols import D_PARAMETER, D_X, D_Y, ON_DATE
from symbsde.derive.tables import knot_switches
from symbsde.derive.tensors import fluxes
from symbsde.model import functions as real
from symbsde.model.graph import depends, subexpressions, symbols_of
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class PointFormulas:
    """See interface.kernels.PointValue. Result 0 is the value, and the others are its switches."""

    value: Formulas
    derivative: Lazy[Formulas]
    switch_axes: tuple[tuple[int, ...], ...]
    axes: tuple[int, ...]
    uses_y: bool
    uniform: bool


def terminal_value(spec: Spec) -> PointFormulas:
    value = spec.terminal
    if any(obstacle != value for obstacle in spec.obstacles):
        held = spec.within_obstacles(value)
        value = held if spec.standing_obstacles else real.Where(ON_DATE, held, value)
    return _formulas(spec, value, branch_switches(value, spec.x) + knot_switches(value, spec.x))


def event_value(spec: Spec) -> PointFormulas | None:
    """On a date that has both, exercise comes before the events."""
    if spec.exercise_times is None and not spec.events:
        return None
    value = events.value_before(spec)
    if spec.exercise_times is not None:
        held = spec.within_obstacles(value)
        value = real.Where(ON_DATE, held, value) if spec.events else held
    kinks = switches([value, *events.states_after(spec)], (*spec.x, spec.y))
    return _formulas(
        spec, value, kinks + knot_switches(sp.Tuple(value, *events.states_after(spec)), (*spec.x, spec.y))
    )


def event_map(spec: Spec) -> PointFormulas | None:
    return _by_axis(spec, events.states_after(spec)) if spec.mapped else None


def flux_value(spec: Spec) -> PointFormulas | None:
    return _by_axis(spec, fluxes(spec)) if spec.reflecting else None


def _by_axis(spec: Spec, entries: Vector) -> PointFormulas:
    return dataclasses.replace(_formulas(spec, entries[0], entries[1:]), switch_axes=(), uniform=False)


def barrier_value(spec: Spec) -> PointFormulas | None:
    """Whoever may stop at any time does so just short of a barrier, if the rebate is worse."""
    if not spec.barriers:
        return None
    return _formulas(spec, spec.within_obstacles(spec.rebate) if spec.standing_obstacles else spec.rebate, ())


def _along(value: sp.Expr, change: dict[sp.Symbol, sp.Symbol]) -> sp.Expr:
    """A slope may be infinite, as a root's is on an edge, along a symbol that does not change."""
    terms = []
    for symbol, rate in change.items():
        slope = derivative(value, symbol)
        has_pole = any(part.is_Pow and not part.exp.is_positive for part in subexpressions([slope]))
        terms.append(real.Where(real.Magnitude(rate), rate * slope, 0) if has_pole else rate * slope)
    return sp.Add(*terms)


def _formulas(spec: Spec, value: sp.Expr, kinks: Vector) -> PointFormulas:
    change = {spec.y: D_Y} | {x: D_X[i] for i, x in enumerate(spec.x)}
    change |= {p: D_PARAMETER[k] for k, p in enumerate(spec.parameters)}
    results = dict(enumerate((value, *kinks)))
    return PointFormulas(
        share(results),
        lambda: share({k: _along(result, change) for k, result in results.items()}),
        tuple(tuple(i for i, x in enumerate(spec.x) if {x, spec.y} & symbols_of(kink)) for kink in kinks),
        axes=tuple(i for i, x in enumerate(spec.x) if depends([value], [x, spec.y])),
        uses_y=depends([value], [spec.y]),
        uniform=not depends([value], (spec.t, *spec.x)),
    )
