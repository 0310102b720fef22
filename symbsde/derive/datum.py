"""Values imposed on the grid from outside the equation: at maturity, on exercise and at a barrier."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import along, symbols_of
from symbsde.derive.formulas import Formulas, indexed, share
from symbsde.derive.kinks import switches
from symbsde.derive.steps import clamp
from symbsde.model import functions as real
from symbsde.model.spec import Spec, Vector

EXERCISED = sp.Symbol("exercised")


@dataclass(frozen=True)
class Datum:
    """Result 0 is the value and the others are its switches; `tangent` differentiates each of them."""

    name: str
    inputs: Vector
    value: Formulas
    tangent: Formulas
    switch_axes: tuple[tuple[int, ...], ...]


def data(spec: Spec) -> Iterator[Datum]:
    terminal = spec.terminal
    if any(bound != terminal for bound in spec.obstacles):
        terminal = real.Where(EXERCISED, clamp(spec, terminal), terminal)
    yield _datum(spec, "terminal", terminal)
    if spec.exercise_times is not None:
        yield _datum(spec, "exercise", clamp(spec, spec.y))
    if spec.barriers:
        yield _datum(spec, "rebate", barrier_value(spec))


def barrier_value(spec: Spec) -> sp.Expr:
    """Whoever may stop at any time does so just short of a barrier, if the rebate is worse."""
    return clamp(spec, spec.rebate) if spec.exercise_times is None else spec.rebate


def _datum(spec: Spec, name: str, value: sp.Expr) -> Datum:
    inputs = (spec.t, spec.y, EXERCISED, *spec.x, *spec.parameters)
    direction = {s: indexed("direction", k) for k, s in enumerate(inputs) if s not in (spec.t, EXERCISED)}
    found = () if name == "rebate" else switches([value], (*spec.x, spec.y))
    results = dict(enumerate((value, *found)))
    return Datum(
        name,
        inputs,
        share(results),
        share({k: along(result, direction) for k, result in results.items()}),
        tuple(tuple(i for i, x in enumerate(spec.x) if {x, spec.y} & symbols_of(switch)) for switch in found),
    )
