"""A model whose barriers move, in coordinates that move with them.

A state is x = anchor(t) + scale(t) (x' - anchor(0)), so that its barriers, and any wall or edge, stand
still in x'. Ito's formula gives x' the drift (b - dx/dt) / scale and the diffusion sigma / scale. Y and Z are
unchanged, and at time 0 so is the state. A derivative of u by x is that by x', divided by the scale.

A level that is a table or a Piecewise may jump. It is then read at a time that is held within the current
stretch, and one more event takes x' across each jump. grid/moving_barriers.py supplies their tables.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Axis, working_coordinates
from symbsde.derive.kinks import jumps, linear_root, rough_nodes, switches
from symbsde.derive.tables import lookups
from symbsde.errors import ModelError
from symbsde.interface.model import STRETCH_TABLES
from symbsde.interface.table import Table
from symbsde.model.functions import Seamless
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import EventSpec, Spec
from symbsde.model.tables import lookup

_IN_THE_STATES = (
    "driver",
    "terminal",
    "obstacle",
    "upper_obstacle",
    "flux",
    "on_exercise",
    "on_upper_exercise",
)
_JUST_BEFORE = 1 - sp.Float(1e-13)  # times a jump's date: beyond a table's own allowance for rounding


class _Frame(NamedTuple):
    anchor: sp.Expr
    first_anchor: sp.Expr
    scale: sp.Expr

    def declared(self, state: sp.Expr) -> sp.Expr:
        return self.anchor + self.scale * (state - self.first_anchor)

    def straightened(self, state: sp.Expr) -> sp.Expr:
        return self.first_anchor + (state - self.anchor) / self.scale

    def at(self, t: sp.Symbol, time: sp.Expr) -> "_Frame":
        return _Frame(*(substitute(part, {t: time}) for part in self))


def has_moving_barriers(spec: Spec) -> bool:
    return depends(spec.levels, [spec.t])


def at_the_start(spec: Spec, level: sp.Expr | None) -> sp.Expr | None:
    return None if level is None else substitute(level, {spec.t: sp.S.Zero})


def _frame(spec: Spec, state: sp.Symbol, axis: Axis) -> _Frame:
    """With one level, the other fixed point is an edge; of two, that on the side where X is alive."""
    barriers, walls = spec.barriers[state], spec.reflecting.get(state, (None, None))
    edges = (axis.high, axis.low) if barriers[0] is not None else (axis.low, axis.high)
    level, *others = [end for end in (*barriers, *walls, *edges) if end is not None]
    # A knock-in's X goes on to the walls and edges. A log-normal state never reaches its own, which may move.
    reached = zip(walls, (None if axis.log else axis.low, axis.high), strict=True)
    held = [end for end in barriers if end is not None] + [ends for ends in reached if ends != (None, None)]
    if spec.going_on and len(held) > 2:
        raise ModelError(
            f"a knock-in's barrier of {spec.labels[state]!r} moves, and the nodes that follow it can keep to "
            "only one more barrier, wall or edge of that state; drop one, or let the barriers stand still"
        )
    if not others:
        return _Frame(level, at_the_start(spec, level), sp.S.One)
    width = level - others[0]
    return _Frame(others[0], at_the_start(spec, others[0]), width / at_the_start(spec, width))


def frames_of(spec: Spec) -> dict[sp.Symbol, _Frame]:
    """By state, for those that have a moving barrier."""
    axes, found = dict(zip(spec.x, working_coordinates(spec).axes, strict=True)), {}
    for state, ends in spec.barriers.items():
        if depends([end for end in ends if end is not None], [spec.t]):
            found[state] = _frame(spec, state, axes[state])
    return found


def _rebate(spec: Spec, rebate: sp.Expr, frames: dict[sp.Symbol, _Frame], clock: sp.Expr) -> sp.Expr:
    """In the straightened states, each measured from its nearer barrier.

    On a barrier the state is then the level itself, and cancels from a condition such as x >= level.
    """
    if isinstance(rebate, sp.Tuple):
        return sp.Tuple(*(_rebate(spec, part, frames, clock) for part in rebate))
    conditions = switches([rebate], tuple(frames))  # any level in them must be read at the same time
    on_the_clock = {side * g: substitute(side * g, {spec.t: clock}) for g in conditions for side in (1, -1)}
    rebate = substitute(rebate, on_the_clock)
    for state, frame in frames.items():
        levels = [level for level in spec.barriers[state] if level is not None]
        firsts = [at_the_start(spec, level) for level in levels]
        near = [
            substitute(rebate, {state: substitute(level, {spec.t: clock}) + frame.scale * (state - first)})
            for level, first in zip(levels, firsts, strict=True)
        ]
        rebate = Seamless(state - sp.Add(*firsts) / 2, near[1], near[0]) if len(near) == 2 else near[0]
    return rebate


def straightened(spec: Spec) -> Spec:
    t = clock = spec.t
    if any(depends([g], [t]) and linear_root(g, t) is None for g in jumps(spec.levels)):
        raise ModelError(
            "barriers: the time of a level's jump is not known; write its condition as t < a date"
        )
    frames = frames_of(spec)
    first, last, dates = tables = sp.symbols(STRETCH_TABLES)
    if may_jump := depends([*lookups(spec.levels), *rough_nodes(spec.levels)], [t]):
        clock = Seamless(
            lookup(first, t) - t, lookup(first, t), Seamless(t - lookup(last, t), lookup(last, t), t)
        )
    speeds = {s: substitute(derivative(frame.declared(s), t), {t: clock}) for s, frame in frames.items()}
    frames = {state: frame.at(t, clock) for state, frame in frames.items()}
    declared = {state: frame.declared(state) for state, frame in frames.items()}
    scales = [frames[state].scale if state in frames else sp.S.One for state in spec.x]
    declared |= {p: p / scales[k % spec.d] for k, p in enumerate(spec.gradient)}
    for k, row in enumerate(spec.hessian):
        declared |= {entry: entry / (scales[k % spec.d] * scales[j]) for j, entry in enumerate(row)}

    def inside(expression: sp.Expr | None) -> sp.Expr | None:
        return None if expression is None else substitute(expression, declared)

    def per_scale(state: sp.Symbol, rate: sp.Expr) -> sp.Expr:
        scale = frames[state].scale if state in frames else 1
        return sp.Add(*(term / scale for term in sp.Add.make_args(rate)))

    def mapped(new_states: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        return {
            state: frames[state].straightened(inside(new)) if state in frames else inside(new)
            for state, new in new_states.items()
        }

    events = [event._replace(x=mapped(event.x), y=inside(event.y)) for event in spec.events]
    across = {s: frame.straightened(frame.at(t, t * _JUST_BEFORE).declared(s)) for s, frame in frames.items()}
    formulas: dict[str, Any] = {name: inside(getattr(spec, name)) for name in _IN_THE_STATES}
    return dataclasses.replace(
        spec,
        parameters={**spec.parameters, **dict.fromkeys(tables * may_jump, Table([0], [0]))},
        drift=tuple(
            per_scale(s, inside(b) - speeds.get(s, 0)) for s, b in zip(spec.x, spec.drift, strict=True)
        ),
        diffusion=tuple(
            tuple(per_scale(s, inside(entry)) for entry in row)
            for s, row in zip(spec.x, spec.diffusion, strict=True)
        ),
        barriers={
            s: (at_the_start(spec, low), at_the_start(spec, high)) for s, (low, high) in spec.barriers.items()
        },
        events=(*events, *[EventSpec((), dates, across, spec.y, holds_obstacles=False)] * may_jump),
        rebate=_rebate(spec, spec.rebate, frames, clock),
        jumps=tuple(
            jump._replace(
                rate=inside(jump.rate),
                x=mapped(jump.x),
                integrals={G: inside(integrand) for G, integrand in jump.integrals.items()},
            )
            for jump in spec.jumps
        ),
        flux_scales={state: frame.scale for state, frame in frames.items()},
        **formulas,
    )
