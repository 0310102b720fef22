"""Check the keywords of a declaration and build its Spec."""

import dataclasses
import keyword
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp

from symbsde.errors import ModelError, OptionError
from symbsde.interface.table import Table, as_table
from symbsde.labels import by_index, in_order, name_of, refuse_units
from symbsde.model.aliases import warn_of_namesakes
from symbsde.model.arrays import explicit, is_function, is_variable
from symbsde.model.canonical import Canonicaliser
from symbsde.model.consistency import check_consistent
from symbsde.model.graph import depends, room_to_recurse, symbols_of
from symbsde.model.names import safe_identifiers
from symbsde.model.spec import EventSpec, Interval, Spec, Vector

MAX_DIMENSION = 200
MAX_SUBEXPRESSIONS = 100_000
MAX_EVENTS = 40  # each nests within the one before


@room_to_recurse()
def validate(model: Any) -> Spec:
    """`model` has the keywords of a BSDE as attributes, each as the user gave it."""
    _check_name(model.name)
    x = _symbols(model.x, "x")
    z = _symbols(model.z, "z") if model.z is not None else None
    _check_dimension(len(x), "states")
    states = list(map(name_of, x))
    rows = _diffusion_rows(_rows_in_order(model.diffusion, states), len(x), None if z is None else len(z))
    _check_dimension(len(rows[0]), "Brownian motions")
    defaults = _defaults(model.parameters)
    gradient, hessian = _gradient(model.gradient, len(x)), _hessian(model.hessian, len(x))
    derivatives = [*gradient, *(entry for i, row in enumerate(hessian) for entry in row[i:])]
    given = [*x, *(z or ()), *defaults, *(_single(model.t, "t")), *(_single(model.y, "y")), *derivatives]
    _check_distinct(given)
    t = model.t if model.t is not None else _spare("t", given)
    y = model.y if model.y is not None else _spare("y", given)
    z = z or tuple(_spare(f"z{j + 1}", given) for j in range(len(rows[0])))
    declared = [t, *x, y, *z, *defaults, *derivatives]
    own = dict(zip(declared, map(sp.Symbol, safe_identifiers(list(map(name_of, declared)))), strict=True))
    read = _Reader(own, given, defaults)

    forward, constant = {t, *x, *defaults}, set(defaults)
    stationary = isinstance(model.T, float | sp.Expr) and model.T in (math.inf, sp.oo)
    spec = Spec(
        name=model.name,
        labels={own[symbol]: name_of(symbol) for symbol in declared},
        t=own[t],
        x=tuple(own[state] for state in x),
        y=own[y],
        z=tuple(own[control] for control in z),
        parameters={own[symbol]: value for symbol, value in defaults.items()},
        drift=read.vector(
            in_order(model.drift, states, "drift", ModelError), "drift", {y, *z, *forward}, len(x)
        ),
        diffusion=tuple(read.vector(row, "diffusion", {y, *forward}) for row in rows),
        driver=read.scalar(model.driver, "driver", declared),
        terminal=read.scalar(model.terminal, "terminal", forward),
        x0=read.vector(in_order(model.x0, states, "x0", ModelError), "x0", constant, len(x)),
        T=read.scalar(1 if stationary else model.T, "T", constant),
        domain=read.intervals(model.domain, "domain", x, constant),
        obstacle=read.optional(model.obstacle, "obstacle", forward),
        upper_obstacle=read.optional(model.upper_obstacle, "upper_obstacle", forward),
        exercise_times=None
        if model.exercise_times is None
        else read.vector(model.exercise_times, "exercise_times", constant),
        barriers=_closed(read.intervals(model.barriers, "barriers", x, {t, *constant})),
        rebate=read.scalar(model.rebate, "rebate", forward),
        events=tuple(
            read.event(event, f"events[{k}]", t, x, y) for k, event in enumerate(_events(model.events))
        ),
        reflecting=_closed(read.intervals(model.reflecting, "reflecting", x, constant)),
        flux=read.scalar(model.flux, "flux", {y, *forward}),
        gradient=tuple(own[symbol] for symbol in gradient),
        hessian=tuple(tuple(own[symbol] for symbol in row) for row in hessian),
        stationary=stationary,
    )
    if derivatives and not depends([spec.driver], spec.controls[spec.m :]):
        labels = {
            symbol: label for symbol, label in spec.labels.items() if symbol not in spec.controls[spec.m :]
        }
        spec = dataclasses.replace(spec, labels=labels, gradient=(), hessian=())
    check_consistent(spec)
    warn_of_namesakes(spec)
    return spec


class _Reader:
    """Reads keywords into canonical expressions, each restricted to the symbols it may use."""

    def __init__(
        self, own: Mapping[sp.Symbol, sp.Symbol], given: list[sp.Symbol], parameters: Mapping[Any, Any]
    ) -> None:
        self._own, self._parameters = own, parameters
        self._user = {inner: outer for outer, inner in own.items()}
        self._canonical = Canonicaliser({symbol: own[symbol] for symbol in given}, parameters)

    def scalar(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr:
        value = explicit(value)
        if isinstance(value, sp.MatrixBase) and value.shape == (1, 1):
            value = value[0]
        expression = self._canonical(value, name)
        if self._canonical.size > MAX_SUBEXPRESSIONS:
            raise ModelError(f"{name} takes the model past {MAX_SUBEXPRESSIONS} subexpressions; simplify it")
        strays = sorted(
            name_of(self._user[s]) for s in symbols_of(expression) if self._user[s] not in allowed
        )
        if strays:
            raise ModelError(
                f"{name} may not depend on {strays[0]!r}: only the driver and the drift may use z, "
                "and those, the diffusion, an event's y and the flux y; only the driver the gradient and "
                "the Hessian; x0, T, domain, walls and times may use nothing but parameters, and barriers t "
                "too"
            )
        return expression

    def optional(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr | None:
        return None if value is None else self.scalar(value, name, allowed)

    def vector(
        self, value: Any, name: str, allowed: Collection[sp.Symbol], size: int | None = None
    ) -> Vector:
        entries = _flat(value, name)
        if size is not None and len(entries) != size:
            raise ModelError(f"{name} has length {len(entries)}, but x has {size} states; give one for each")
        return tuple(self.scalar(entry, name, allowed) for entry in entries)

    def event(self, event: Any, name: str, t: sp.Symbol, x: Vector, y: sp.Symbol) -> EventSpec:
        if event.x is None and event.y is None:
            raise ModelError(f"{name} does nothing; give it x={{state: new value}} or y=an expression in y")
        if not isinstance(event.x, Mapping | None) or not set(event.x or ()) <= set(x):
            raise ModelError(
                f"{name}: x must be a dict from some of the states to their new values, got {event.x!r}"
            )
        forward, moves, times, schedule = {t, *x, *self._parameters}, event.x or {}, event.times, None
        if is_function(times):
            if times not in self._parameters or self._parameters[times].values.ndim != 1:
                raise ModelError(
                    f"{name}: its times are {times}, so parameters must give that a Table of one argument"
                )
            times, schedule = (), self._own[times]
        elif is_function(getattr(times, "func", None)):
            raise ModelError(
                f"{name}: for a schedule, give {times.func} itself as its times, and not {times}"
            )
        elif isinstance(times, Table):
            raise ModelError(f"{name}: give the table's function as its times, and the Table in parameters")
        return EventSpec(
            self.vector(times, f"{name}.times", self._parameters),
            schedule,
            {self._own[s]: self.scalar(moves[s], f"{name}.x", forward) for s in x if s in moves},
            self._own[y] if event.y is None else self.scalar(event.y, f"{name}.y", {y, *forward}),
        )

    def intervals(
        self, value: Any, name: str, states: Vector, allowed: Collection[sp.Symbol]
    ) -> dict[sp.Symbol, Interval]:
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise ModelError(f"{name} must be a dict such as {{x: (low, high)}}, got {value!r}")
        for state, ends in value.items():
            if state not in states:
                raise ModelError(f"{name}: {state!r} is not one of the symbols in x")
            if not _is_sequence(ends) or len(ends) != 2:
                raise ModelError(f"{name}[{state}] must be (low, high), with None for an open end: {ends!r}")
        return {
            self._own[state]: (
                self.optional(
                    None if value[state][0] in (-sp.oo, -math.inf) else value[state][0], name, allowed
                ),
                self.optional(
                    None if value[state][1] in (sp.oo, math.inf) else value[state][1], name, allowed
                ),
            )
            for state in states
            if state in value
        }


def _closed(intervals: dict[sp.Symbol, Interval]) -> dict[sp.Symbol, Interval]:
    return {state: ends for state, ends in intervals.items() if ends != (None, None)}


def _events(value: Any) -> list[Any]:
    events = [] if value is None else list(value) if _is_sequence(value) else [value]
    if not all(hasattr(event, name) for event in events for name in ("times", "x", "y")):
        raise ModelError(f"events must be a list of symbsde.Event, got {value!r}")
    if len(events) > MAX_EVENTS:
        raise ModelError(
            f"there are {len(events)} events, and the most is {MAX_EVENTS}; "
            "give one many times, and its amounts as a Table"
        )
    return events


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range | sp.Tuple)


def _nested(value: Any, name: str) -> Any:
    if not isinstance(value, sp.Basic | list | tuple):
        refuse_units(value, name, ModelError)
    value = value.to_numpy() if hasattr(value, "columns") else explicit(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if not _is_sequence(value):
        return value
    return [_nested(entry, name) for entry in value]


def _rows_in_order(diffusion: Any, states: list[str]) -> Any:
    if hasattr(diffusion, "columns") and diffusion.index.dtype.kind not in "iu":
        diffusion = {label: list(row) for label, row in diffusion.iterrows()}
    return in_order(diffusion, states, "diffusion", ModelError)


def _flat(value: Any, name: str) -> list[Any]:
    entries = _nested(value, name)
    if not isinstance(entries, list):
        return [entries]
    if not any(isinstance(entry, list) for entry in entries):
        return entries
    if len(entries) == 1:
        return _flat(entries[0], name)
    if all(isinstance(entry, list) and len(entry) == 1 for entry in entries):
        return [entry[0] for entry in entries]
    raise ModelError(f"{name} must be a flat sequence, a row or a column, but it is a matrix")


def _diffusion_rows(value: Any, d: int, m: int | None) -> list[list[Any]]:
    rows = _nested(value, "diffusion")
    if not isinstance(rows, list):
        rows = [[rows]]
    elif not any(isinstance(row, list) for row in rows):
        if d > 1 and m != 1:
            raise ModelError(
                f"diffusion is a flat sequence, which is ambiguous for {d} states; "
                "give a d x m matrix, such as sympy.diag(...) for independent noises"
            )
        rows = [rows] if d == 1 else [[entry] for entry in rows]
    if not rows or not all(isinstance(row, list) and row and len(row) == len(rows[0]) for row in rows):
        raise ModelError("diffusion has empty rows or rows of different lengths; give a d x m matrix")
    if len(rows) != d or m not in (None, len(rows[0])):
        raise ModelError(
            f"diffusion has shape {len(rows)} x {len(rows[0])}, but needs {d} x {m or 'm'}: "
            "a row for each state in x and a column for each symbol in z"
        )
    return rows


def _symbols(value: Any, name: str) -> Vector:
    entries = _flat(value, name)
    if not entries or not all(is_variable(entry) for entry in entries):
        raise ModelError(f"{name} must be a sympy Symbol or a sequence of them, got {value!r}")
    return tuple(entries)


def _gradient(value: Any, d: int) -> Vector:
    symbols = () if value is None else _symbols(value, "gradient")
    if len(symbols) not in (0, d):
        raise ModelError(f"gradient has {len(symbols)} symbols, but x has {d} states; give one for each")
    return symbols


def _hessian(value: Any, d: int) -> tuple[Vector, ...]:
    if value is None:
        return ()
    rows = _nested(value, "hessian")
    rows = tuple(_symbols(row, "hessian") for row in (rows if isinstance(rows, list) else [rows]))
    if [len(row) for row in rows] != [d] * d:
        raise ModelError(f"hessian must be a {d} x {d} matrix of symbols, one row for each state")
    for i, j in np.ndindex(d, d):
        if rows[i][j] != rows[j][i]:
            raise ModelError(
                f"hessian is not symmetric: it has {rows[i][j]} and {rows[j][i]}; use one for both"
            )
    return rows


def _single(value: Any, name: str) -> list[sp.Symbol]:
    if value is not None and not isinstance(value, sp.Symbol):
        raise ModelError(f"{name} must be one sympy Symbol, got {value!r}")
    return [] if value is None else [value]


def _spare(name: str, given: list[sp.Symbol]) -> sp.Symbol:
    while any(name_of(symbol) == name for symbol in given):
        name += "_"
    return sp.Symbol(name)


def _defaults(parameters: Any) -> dict[Any, Any]:
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters must be a dict from symbol to default value, got {parameters!r}")
    defaults: dict[Any, Any] = {}
    for symbol, value in (pair for entry in (parameters or {}).items() for pair in _entrywise(*entry)):
        if is_function(symbol):
            defaults[symbol] = _table(symbol, value)
            continue
        if isinstance(value, Table):
            raise ModelError(
                f"parameters: a Table's key is a function such as sympy.Function('vol'), not {symbol!r}"
            )
        if not is_variable(symbol):
            raise ModelError(f"parameters: the key {symbol!r} must be the sympy Symbol itself")
        try:
            defaults[symbol] = math.nan if isinstance(value, str) else float(value)
        except (TypeError, ValueError, OverflowError):
            defaults[symbol] = math.nan
        if not math.isfinite(defaults[symbol]):
            raise ModelError(
                f"parameters: the default of {name_of(symbol)!r} is {value!r}; give a finite number"
            )
    return defaults


def _table(function: Any, value: Any) -> Table:
    try:
        return as_table(value)
    except OptionError as error:
        raise ModelError(f"parameters: the default of {name_of(function)!r}: {error}") from None


def _entrywise(key: Any, value: Any) -> list[tuple[Any, Any]]:
    """A MatrixSymbol or an IndexedBase takes an array of defaults."""
    refuse_units(value, f"parameters: the default of {name_of(key)!r}", ModelError)
    if not isinstance(key, sp.MatrixSymbol | sp.IndexedBase):
        return [(key, value)]
    array = np.array(_nested(by_index(value), "parameters"), dtype=object)
    shape = tuple(map(int, explicit(key).shape)) if key.shape else array.shape
    if not shape or np.squeeze(array).shape != tuple(size for size in shape if size > 1):
        raise ModelError(f"parameters: {key} has shape {shape}, but its default has {array.shape}")
    return [(key[index], entry) for index, entry in np.ndenumerate(array.reshape(shape))]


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
                f"the name {name_of(symbol)!r} is declared twice among t, x, y, z, gradient, hessian and "
                "parameters"
            )
        seen.add(name_of(symbol))
