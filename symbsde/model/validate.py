"""Check the keywords of a declaration and build its Spec."""

import dataclasses
import keyword
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from symbsde.errors import ModelError
from symbsde.labels import in_order, name_of
from symbsde.model import shapes
from symbsde.model.arrays import is_variable
from symbsde.model.consistency import check_consistent
from symbsde.model.defaults import read_defaults
from symbsde.model.graph import depends, room_to_recurse
from symbsde.model.names import safe_identifiers
from symbsde.model.reader import Reader
from symbsde.model.shapes import is_sequence, symbols_in
from symbsde.model.spec import Interval, Matrix, Spec, Vector

MAX_DIMENSION = 200
MAX_EVENTS = 40  # each nests within the one before


class _Unknowns(NamedTuple):
    """The user's symbols for the solution, as far as they were given; one component after another."""

    components: Vector  # of a system
    y: Vector
    z: Vector
    gradient: Vector
    hessian: Matrix


def _unknowns(model: Any, d: int) -> _Unknowns:
    is_system = isinstance(shapes.nested(model.y, "y"), list)
    y = symbols_in(model.y, "y") if is_system else tuple(_single(model.y, "y"))

    def each(name: str) -> list[Any]:
        value = getattr(model, name)
        return [] if value is None else shapes.by_component(value, name, len(y)) if is_system else [value]

    z = [symbols_in(own, "z") for own in each("z")]
    if len(set(map(len, z))) > 1:
        raise ModelError("z has rows of different lengths; give each component a symbol for each noise")
    return _Unknowns(
        y * is_system,
        y,
        sum(z, ()),
        sum((shapes.gradient_symbols(own, d) for own in each("gradient")), ()),
        sum((shapes.hessian_symbols(own, d) for own in each("hessian")), ()),
    )


@room_to_recurse()
def validate(model: Any) -> Spec:
    """`model` has the keywords of a BSDE as attributes, each as the user gave it."""
    _check_name(model.name)
    x = symbols_in(model.x, "x")
    _check_dimension(len(x), "states")
    components, y, z, gradient, hessian = _unknowns(model, len(x))
    _check_dimension(n := max(len(y), 1), "components")
    states, jumps = list(map(name_of, x)), _jumps(model.jumps)
    rows = shapes.diffusion_rows(shapes.rows_in_order(model.diffusion, states), len(x), len(z) // n or None)
    _check_dimension(len(rows[0]), "Brownian motions")
    defaults = read_defaults(model.parameters)
    derivatives = [*gradient, *(entry for i, row in enumerate(hessian) for entry in row[i % len(x) :])]
    integrals, within_jumps = _jump_symbols(jumps)
    extras = [*derivatives, *integrals, *within_jumps]
    given = [*x, *z, *defaults, *(_single(model.t, "t")), *y, *extras]
    _check_distinct(given)
    t = model.t if model.t is not None else _spare("t", given)
    y = y or (_spare("y", given),)
    z = z or tuple(_spare(f"z{j + 1}", given) for j in range(n * len(rows[0])))

    declared = [t, *x, *y, *z, *defaults, *extras]
    own = dict(zip(declared, map(sp.Symbol, safe_identifiers(list(map(name_of, declared)))), strict=True))
    read = Reader(own, given, defaults, components)
    forward, constant = {t, *x, *defaults}, set(defaults)
    stationary = isinstance(model.T, float | sp.Expr) and model.T in (math.inf, sp.oo)
    spec = Spec(
        name=model.name,
        labels={own[symbol]: name_of(symbol) for symbol in declared},
        t=own[t],
        x=tuple(own[state] for state in x),
        y=read.unknown(y),
        z=tuple(own[control] for control in z),
        parameters={own[symbol]: value for symbol, value in defaults.items()},
        drift=read.vector(
            in_order(model.drift, states, "drift", ModelError), "drift", {*y, *z, *forward}, len(x)
        ),
        diffusion=tuple(read.vector(row, "diffusion", {*y, *forward}) for row in rows),
        driver=read.value(model.driver, "driver", set(declared)),
        terminal=read.value(model.terminal, "terminal", forward),
        x0=read.vector(in_order(model.x0, states, "x0", ModelError), "x0", constant, len(x)),
        T=read.scalar(1 if stationary else model.T, "T", constant),
        domain=read.intervals(model.domain, "domain", x, constant),
        obstacle=read.obstacle(model.obstacle, "obstacle", forward),
        upper_obstacle=read.obstacle(model.upper_obstacle, "upper_obstacle", forward),
        exercise_times=None
        if model.exercise_times is None
        else read.vector(model.exercise_times, "exercise_times", constant),
        barriers=_closed(read.intervals(model.barriers, "barriers", x, {t, *constant})),
        rebate=read.rebate(model.rebate, forward),
        events=tuple(
            read.event(event, f"events[{k}]", t, x, y) for k, event in enumerate(_events(model.events))
        ),
        reflecting=_closed(read.intervals(model.reflecting, "reflecting", x, constant)),
        flux=read.value(model.flux, "flux", {*y, *forward}),
        gradient=tuple(own[symbol] for symbol in gradient),
        hessian=tuple(tuple(own[symbol] for symbol in row) for row in hessian),
        jumps=tuple(read.jump(jump, f"jumps[{k}]", t, x) for k, jump in enumerate(jumps)),
        on_exercise=read.on_exercise(model.on_exercise, "on_exercise", forward),
        on_upper_exercise=read.on_exercise(model.on_upper_exercise, "on_upper_exercise", forward),
        periodic=read.intervals(model.periodic, "periodic", x, constant),
        stationary=stationary,
    )
    if derivatives and not depends([spec.driver], spec.derivatives):
        labels = {symbol: label for symbol, label in spec.labels.items() if symbol not in spec.derivatives}
        spec = dataclasses.replace(spec, labels=labels, gradient=(), hessian=())
    check_consistent(spec)
    return spec


def _jumps(value: Any) -> list[Any]:
    jumps = [] if value is None else list(value) if is_sequence(value) else [value]
    if not all(hasattr(jump, "state_map") for jump in jumps):
        raise ModelError(f"jumps must be a list of symbsde.Jump, got {value!r}")
    return jumps


def _jump_symbols(jumps: list[Any]) -> tuple[list[sp.Symbol], list[sp.Symbol]]:
    """Those of the integrals; and the marks and changes, which several jumps may share."""
    integrals, marks, changes = [], [], list[sp.Symbol]()
    for k, jump in enumerate(jumps):
        if not isinstance(jump.integrals, Mapping | None) or not all(map(is_variable, jump.integrals or ())):
            raise ModelError(f"jumps[{k}].integrals must be a dict from a new symbol to an expression")
        integrals += list(jump.integrals or ())
        marks += _single(jump.mark, f"jumps[{k}].mark")
        changes += () if jump.change is None else symbols_in(jump.change, f"jumps[{k}].change")
    return integrals, [*dict.fromkeys(marks), *dict.fromkeys(changes)]


def _closed(intervals: dict[sp.Symbol, Interval]) -> dict[sp.Symbol, Interval]:
    return {state: ends for state, ends in intervals.items() if ends != (None, None)}


def _events(value: Any) -> list[Any]:
    events = [] if value is None else list(value) if is_sequence(value) else [value]
    if not all(hasattr(event, name) for event in events for name in ("times", "x", "y")):
        raise ModelError(f"events must be a list of symbsde.Event, got {value!r}")
    if len(events) > MAX_EVENTS:
        raise ModelError(
            f"there are {len(events)} events, and the most is {MAX_EVENTS}; "
            "give one many times, and its amounts as a Table"
        )
    return events


def _single(value: Any, name: str) -> list[sp.Symbol]:
    if value is not None and not isinstance(value, sp.Symbol):
        raise ModelError(f"{name} must be one sympy Symbol, got {value!r}")
    return [] if value is None else [value]


def _spare(name: str, given: list[sp.Symbol]) -> sp.Symbol:
    while any(name_of(symbol) == name for symbol in given):
        name += "_"
    return sp.Symbol(name)


def _check_name(name: Any) -> None:
    usable = isinstance(name, str) and name.isascii() and name.isidentifier() and len(name) <= 100
    if not usable or keyword.iskeyword(name) or name.startswith("__"):
        raise ModelError(f"name {name!r} cannot name a module; use ASCII letters, digits and underscores")


def _check_dimension(count: int, what: str) -> None:
    if count > MAX_DIMENSION:
        raise ModelError(f"the model has {count} {what}; the most that symbsde takes is {MAX_DIMENSION}")


def _check_distinct(symbols: list[sp.Symbol]) -> None:
    seen = set()
    for symbol in symbols:
        if name_of(symbol) in seen:
            raise ModelError(
                f"the name {name_of(symbol)!r} is declared twice among t, x, y, z, gradient, hessian, "
                "parameters and the jumps' symbols"
            )
        seen.add(name_of(symbol))
