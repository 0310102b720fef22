"""The formulas behind interface.equation.EquationCode."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.jets import Jet, control, covariance, generator, symbolic_jet
from symbsde.derive.kinks import branch_switches
from symbsde.derive.tensors import Tensor
from symbsde.interface.equation import MOST_STATES, MOST_STATIONARY_STATES
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class EquationFormulas:
    jet: Vector
    terms: Formulas  # by (row, what it holds)
    switches: Tensor
    switch_axes: tuple[int, ...]
    terminal_switches: int
    makes_fronts: bool


def distinct_entries(jet: Jet) -> Vector:
    return tuple(dict.fromkeys(jet.entries()))


def right_hand_side(spec: Spec, u: Jet) -> sp.Expr:
    """F = b . Du + trace(sigma sigma' D^2 u) / 2 + f, with y = u and z = Du sigma wherever they occur."""
    named = {spec.y: u.value} | dict(zip(spec.gradient, u.gradient, strict=False))
    for symbols, row in zip(spec.hessian, u.hessian, strict=False):
        named |= dict(zip(symbols, row, strict=True))
    diffusion = tuple(tuple(substitute(entry, named) for entry in row) for row in spec.diffusion)
    named |= dict(zip(spec.z, control(u.gradient, diffusion), strict=True))
    drift = tuple(substitute(entry, named) for entry in spec.drift)
    return generator(drift, covariance(diffusion), u) + substitute(spec.driver, named)


def equation_formulas(spec: Spec) -> EquationFormulas | None:
    """None if the monotone method would never be asked for the model, or could not take it."""
    may_be_stationary = not (depends(spec.in_time(), [spec.t]) or spec.exercise_times)
    most = MOST_STATIONARY_STATES * may_be_stationary if spec.is_semilinear else MOST_STATES
    if spec.d > most or spec.events or spec.reflecting or not spec.is_local:
        return None
    u = symbolic_jet(spec.d, "u", "du", "ddu")
    jet, whole = distinct_entries(u), right_hand_side(spec, u)
    rows = {(0, "F"): whole} | {
        (k, f"dF/d{entry}"): derivative(whole, entry) for k, entry in enumerate(jet, 1)
    }

    at_maturity = branch_switches(spec.terminal, spec.x)
    always = [
        g
        for part in (*spec.coefficients(), spec.driver, *spec.obstacles)
        for g in branch_switches(part, spec.x)
        if not depends([g], spec.solution)
    ]
    found = [*at_maturity, *dict.fromkeys(always)]

    def axis(k: int) -> int:
        states = [i for i, state in enumerate(spec.x) if depends([found[k]], [state])]
        moves = k >= len(at_maturity) and depends([found[k]], [spec.t])
        return states[0] if len(states) == 1 and not moves else -1

    switches = Tensor.of(
        "[k]: its zeros are kinks or jumps", (len(found),), {(k,): g for k, g in enumerate(found)}
    )
    drifts = [rows[k, f"dF/d{entry}"] for k, entry in enumerate(u.gradient, 2)]
    return EquationFormulas(
        jet,
        share(rows),
        switches,
        tuple(map(axis, range(len(found)))),
        len(at_maturity),
        spec.is_coupled or depends(drifts, [u.value]),
    )
