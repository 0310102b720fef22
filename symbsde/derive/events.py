"""All that may happen on one date, as one formula. Parameters that a solve sets to 0 or 1 say what does.

So a date's events are smoothed once, together, and those at T are part of the terminal value.
"""

import dataclasses

import sympy as sp

from symbsde.interface.structure import BESIDE_A_DATE
from symbsde.model import functions as real
from symbsde.model.graph import substitute
from symbsde.model.spec import Spec, Vector, parts

States = dict[sp.Expr, sp.Expr]


def _where(condition: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    chosen = [real.Where(condition, a, b) for a, b in zip(parts(then), parts(otherwise), strict=True)]
    return sp.Tuple(*chosen) if isinstance(then, sp.Tuple) else chosen[0]


def just_after_events(spec: Spec, obstacle: sp.Expr) -> sp.Expr:
    """Return the obstacle as a step that ends on a date must read it: after any jump that it makes then."""
    return substitute(obstacle, {spec.t: spec.t * (1 + BESIDE_A_DATE)}) if spec.events else obstacle


def _held_just_before(spec: Spec, value: sp.Expr) -> sp.Expr:
    """Hold u, as it is before an event, within the obstacles as they are before the date.

    A call price that includes accrued interest falls on a coupon's date, but not until the coupon is paid.
    """
    earlier = {spec.t: spec.t * (1 - BESIDE_A_DATE)}
    lower, upper = (
        None if side is None else substitute(side, earlier) for side in (spec.obstacle, spec.upper_obstacle)
    )
    return dataclasses.replace(spec, obstacle=lower, upper_obstacle=upper).within_obstacles(value)


def _flags(spec: Spec, stem: str) -> Vector:
    return tuple(sp.Symbol(f"_{stem}_{k}") for k in range(len(spec.events)))


def with_events_at_maturity(spec: Spec) -> Spec:
    """It gains the parameters for both T and any earlier date."""
    if not spec.events:
        return spec
    flags, terminal = _flags(spec, "at_maturity"), spec.terminal
    if any(obstacle != terminal for _, obstacle in spec.standing_obstacles):
        terminal = _where(sum(flags), spec.within_obstacles(terminal), terminal)
    added = (*flags, *_flags(spec, "happens"))
    return dataclasses.replace(
        spec,
        terminal=_before(spec, flags, substitute(terminal, _states(spec, flags)[-1])),
        parameters={**spec.parameters, **dict.fromkeys(added, 0.0)},
    )


def states_after(spec: Spec) -> Vector:
    return tuple(_states(spec, _flags(spec, "happens"))[-1].values())


def value_before(spec: Spec) -> sp.Expr:
    """With y for u at `states_after`."""
    return _before(spec, _flags(spec, "happens"), spec.y)


def _states(spec: Spec, flags: Vector) -> list[States]:
    """Before each event, and after the last."""
    found: list[States] = [{state: state for state in spec.x}]
    for flag, event in zip(flags, spec.events, strict=True):
        x = found[-1]
        found.append(
            x | {state: real.Where(flag, substitute(new, x), x[state]) for state, new in event.x.items()}
        )
    return found


def _before(spec: Spec, flags: Vector, value: sp.Expr) -> sp.Expr:
    states = _states(spec, flags)
    for k, event in reversed(list(enumerate(spec.events))):
        after, before = value, event.y
        for state in filter(spec.barriers.__contains__, event.x):  # a jump beyond a barrier pays the rebate
            for inward, level in zip((1, -1), spec.barriers[state], strict=True):
                if level is not None:
                    alive = inward * (states[k + 1][state] - level)
                    going_on = dict(zip(spec.unknowns, parts(after), strict=True))
                    after = _where(alive, after, substitute(spec.rebate, states[k + 1] | going_on))
        if spec.standing_obstacles and event.holds_obstacles:
            before = _held_just_before(spec, before)
        later = dict(zip(spec.unknowns, parts(after), strict=True))
        value = _where(flags[k], substitute(before, states[k] | later), value)
    return value
