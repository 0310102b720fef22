"""Read keywords into canonical expressions, each restricted to the symbols that it may use."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp

from symbsde.errors import ModelError
from symbsde.interface.table import Table
from symbsde.labels import name_of
from symbsde.model.arrays import explicit, is_function
from symbsde.model.canonical import Canonicaliser
from symbsde.model.graph import symbols_of
from symbsde.model.shapes import by_component, flat, is_sequence, symbols_in
from symbsde.model.spec import EventSpec, Interval, JumpSpec, Vector

MAX_SUBEXPRESSIONS = 100_000


class Reader:
    """`own` has the compiler's symbol for each of the user's. A system has its `components`."""

    def __init__(
        self,
        own: Mapping[sp.Symbol, sp.Symbol],
        given: list[sp.Symbol],
        parameters: Mapping[Any, Any],
        components: Vector,
    ) -> None:
        self._own, self._parameters, self._components = own, parameters, components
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
                + "; only a system's obstacles and rebates other components, and a jump its mark"
                * (len(self._components) > 0 or "jumps" in name)
            )
        return expression

    def optional(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr | None:
        return None if value is None else self.scalar(value, name, allowed)

    def value(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr:
        """Of Y: in a system, one for each component. A plain 0 stands for them all."""
        if not (n := len(self._components)):
            if is_sequence(value):
                raise ModelError(f"{name} is a list, but y is not; for a system, give y a list of symbols")
            return self.scalar(value, name, allowed)
        entries = (
            [0] * n
            if isinstance(value, int) and value == 0
            else by_component(
                flat(value, name) if is_sequence(value) or hasattr(value, "shape") else value, name, n
            )
        )
        return sp.Tuple(*(self.scalar(entry, f"{name}[{k}]", allowed) for k, entry in enumerate(entries)))

    def obstacle(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr | None:
        if value is None or not (ys := self._components):
            return None if value is None else self.value(value, name, allowed)
        entries = by_component(value, name, len(ys))
        levels = [
            self._own[y] if entry is None else self.scalar(entry, f"{name}[{k}]", {*allowed, *ys} - {y})
            for k, (y, entry) in enumerate(zip(ys, entries, strict=True))
        ]
        return None if all(entry is None for entry in entries) else sp.Tuple(*levels)

    def rebate(self, value: Any, allowed: Collection[sp.Symbol]) -> sp.Expr:
        """In a system, a component whose rebate is None goes on, and the others' may use it."""
        ys = self._components
        if not ys and value is None:
            raise ModelError(
                "rebate is None, but only a system's component can go on through a barrier; for a knock-in, "
                "give y=[knock_in, plain] and rebate=[plain, None], and for no rebate give 0"
            )
        if not ys or not (is_sequence(value) or hasattr(value, "shape")):
            return self.value(value, "rebate", allowed)
        entries = by_component(flat(value, "rebate"), "rebate", len(ys))
        found = self._each_or_own(entries, "rebate", {*allowed, *ys})
        for k, (entry, y) in enumerate(zip(entries, ys, strict=True)):
            if entry is not None and found[k] == self._own[y]:
                raise ModelError(f"rebate[{k}] is {name_of(y)!r} itself; for it to go on, give None")
        return found

    def on_exercise(self, value: Any, name: str, allowed: Collection[sp.Symbol]) -> sp.Expr | None:
        if value is not None and not self._components:
            raise ModelError(
                f"{name} sets one component where another rests on its obstacle, so y must be a list"
            )
        entries = [] if value is None else by_component(value, name, len(self._components))
        return None if all(entry is None for entry in entries) else self._each_or_own(entries, name, allowed)

    def _each_or_own(self, entries: list[Any], name: str, allowed: Collection[sp.Symbol]) -> sp.Expr:
        """Return a system's entries, with a component's own y in place of None."""
        return sp.Tuple(
            *(
                self._own[y] if entry is None else self.scalar(entry, f"{name}[{k}]", allowed)
                for k, (y, entry) in enumerate(zip(self._components, entries, strict=True))
            )
        )

    def vector(
        self, value: Any, name: str, allowed: Collection[sp.Symbol], size: int | None = None
    ) -> Vector:
        entries = flat(value, name)
        if size is not None and len(entries) != size:
            raise ModelError(f"{name} has length {len(entries)}, but x has {size} states; give one for each")
        return tuple(self.scalar(entry, name, allowed) for entry in entries)

    def event(self, event: Any, name: str, t: sp.Symbol, x: Vector, y: Vector) -> EventSpec:
        if event.x is None and event.y is None:
            raise ModelError(f"{name} does nothing; give it x={{state: new value}} or y=an expression in y")
        forward, times, schedule = {t, *x, *self._parameters}, event.times, None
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
            self._moves({} if event.x is None else event.x, name, "x", x, forward),
            self.unknown(y) if event.y is None else self.value(event.y, f"{name}.y", {*y, *forward}),
        )

    def unknown(self, y: Vector) -> sp.Expr:
        return sp.Tuple(*(self._own[one] for one in y)) if self._components else self._own[y[0]]

    def _moves(
        self, moves: Any, name: str, field: str, x: Vector, allowed: Collection[sp.Symbol]
    ) -> dict[sp.Symbol, sp.Expr]:
        if not isinstance(moves, Mapping) or not set(moves) <= set(x):
            raise ModelError(
                f"{name}: {field} must be a dict from some of the states to their new values, got {moves!r}"
            )
        return {self._own[s]: self.scalar(moves[s], f"{name}.{field}", allowed) for s in x if s in moves}

    def jump(self, jump: Any, name: str, t: sp.Symbol, x: Vector) -> JumpSpec:
        if (jump.mark is None) != (jump.density is None):
            raise ModelError(f"{name} needs both a mark and its density, or neither")
        if not jump.state_map:
            raise ModelError(f"{name} moves nothing; give its state_map as {{state: new value}}")
        forward, mark = {t, *x, *self._parameters}, [] if jump.mark is None else [jump.mark]
        change = symbols_in(jump.change, f"{name}.change") if jump.change is not None else ()
        if change and len(change) != max(len(self._components), 1):
            raise ModelError(f"{name}.change has {len(change)} symbols; give one for each component of y")
        density = self.scalar(jump.density, f"{name}.density", {*mark, *forward}) if mark else sp.S.One
        if {self._user[symbol] for symbol in symbols_of(density)} & {t, *x}:
            raise ModelError(
                f"{name}.density may use only the mark and parameters; take a standard mark, and let "
                "state_map scale it by t and the states"
            )
        return JumpSpec(
            self.scalar(jump.rate, f"{name}.rate", forward),
            self._moves(jump.state_map, name, "state_map", x, {*mark, *forward}),
            self._own[jump.mark] if mark else None,
            density,
            tuple(self._own[symbol] for symbol in change),
            {
                self._own[symbol]: self.scalar(integrand, f"{name}.integrals", {*change, *mark, *forward})
                for symbol, integrand in (jump.integrals or {}).items()
            },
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
            if not is_sequence(ends) or len(ends) != 2:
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
