"""The validated model that the rest of the compiler reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

from symbsde.interface.table import Table
from symbsde.model.functions import Larger, Smaller, Where
from symbsde.model.graph import depends, subexpressions, substitute
from symbsde.model.tables import Lookup

Vector = tuple[sp.Expr, ...]
Matrix = tuple[Vector, ...]
Interval = tuple[sp.Expr | None, sp.Expr | None]


class EventSpec(NamedTuple):
    """u(t-, x) is `y` of u(t+, `x`), at each of `times`, or else of the knots of the table `schedule`."""

    times: Vector
    schedule: sp.Symbol | None
    x: Mapping[sp.Symbol, sp.Expr]
    y: sp.Expr
    holds_obstacles: bool = True


class JumpSpec(NamedTuple):
    """See model.bsde.Jump. Without a mark the density is 1; without integrals there is no change."""

    rate: sp.Expr
    x: Mapping[sp.Symbol, sp.Expr]
    mark: sp.Symbol | None
    density: sp.Expr
    change: Vector
    integrals: Mapping[sp.Symbol, sp.Expr]

    @property
    def in_time(self) -> list[sp.Expr]:
        return [self.rate, *self.x.values(), *self.integrals.values()]


class ExerciseRule(NamedTuple):
    """Where the `holder` rests on its obstacle of that side, the other `component` is set to `value`."""

    side: int  # +1 for the lower obstacle, and -1 for the upper
    holder: int
    component: int
    value: sp.Expr


def parts(value: sp.Expr) -> Vector:
    """By component."""
    return tuple(value) if isinstance(value, sp.Tuple) else (value,)


@dataclass(frozen=True)
class Spec:
    """Symbols are named by safe identifiers and carry no assumptions; `labels` has the user's names.

    In a system, y and all that gives a value to it are sympy Tuples. The components' z, gradients and
    Hessians follow each other. A component without an obstacle has its own y for one, and
    likewise for a rebate or a value on exercise.
    """

    name: str
    labels: Mapping[sp.Symbol, str]
    t: sp.Symbol
    x: Vector
    y: sp.Symbol
    z: Vector
    parameters: Mapping[sp.Symbol, Any]  # a number or a Table
    drift: Vector
    diffusion: Matrix
    driver: sp.Expr
    terminal: sp.Expr
    x0: Vector
    T: sp.Expr
    domain: Mapping[sp.Symbol, Interval]
    obstacle: sp.Expr | None
    upper_obstacle: sp.Expr | None
    exercise_times: Vector | None
    barriers: Mapping[sp.Symbol, Interval]
    rebate: sp.Expr
    events: tuple[EventSpec, ...] = ()
    reflecting: Mapping[sp.Symbol, Interval] = field(default_factory=dict)
    flux: sp.Expr = sp.S.Zero
    gradient: Vector = ()  # the driver's symbols for it, if it has any
    hessian: Matrix = ()
    jumps: tuple[JumpSpec, ...] = ()
    on_exercise: sp.Expr | None = None
    on_upper_exercise: sp.Expr | None = None
    periodic: Mapping[sp.Symbol, Interval] = field(default_factory=dict)  # both ends are given
    stationary: bool = False  # T is infinite, and the field T only a stand-in
    flux_scales: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # see derive/straightening.py
    # The last parameters, if they stand for special functions of the others: see derive/lowering.py.
    derived: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)

    @property
    def d(self) -> int:
        return len(self.x)

    @property
    def m(self) -> int:
        return len(self.diffusion[0])

    @property
    def unknowns(self) -> Vector:
        return parts(self.y)

    @property
    def is_system(self) -> bool:
        return isinstance(self.y, sp.Tuple)

    @property
    def is_local(self) -> bool:
        """Whether the equation at a point involves one function, and at that point alone."""
        return not (self.is_system or self.jumps)

    @property
    def derivatives(self) -> Vector:
        """Any gradient, and any Hessian's upper triangle."""
        return (*self.gradient, *(entry for i, row in enumerate(self.hessian) for entry in row[i % self.d :]))

    @property
    def integrals(self) -> Vector:
        return tuple(symbol for jump in self.jumps for symbol in jump.integrals)

    @property
    def within_jumps(self) -> Vector:
        """The marks and the changes."""
        return tuple(symbol for jump in self.jumps for symbol in (jump.mark, *jump.change) if symbol)

    @property
    def controls(self) -> Vector:
        """The driver's arguments after y."""
        return (*self.z, *self.derivatives, *self.integrals)

    @property
    def solution(self) -> Vector:
        return *self.unknowns, *self.controls

    @property
    def is_coupled(self) -> bool:
        return depends(self.coefficients(), (*self.unknowns, *self.z))

    @property
    def is_semilinear(self) -> bool:
        return not (self.gradient or self.hessian or self.is_coupled)

    @property
    def tables(self) -> Vector:
        return tuple(symbol for symbol, default in self.parameters.items() if isinstance(default, Table))

    @property
    def mapped(self) -> Vector:
        """The states that an event moves."""
        return tuple(state for state in self.x if any(state in event.x for event in self.events))

    @property
    def bounded(self) -> Vector:
        """The states that have a barrier or a wall."""
        return tuple(state for state in self.x if state in self.barriers or state in self.reflecting)

    @property
    def levels(self) -> list[sp.Expr]:
        """Of every barrier and wall."""
        return [
            end
            for ends in (*self.barriers.values(), *self.reflecting.values())
            for end in ends
            if end is not None
        ]

    @property
    def obstacles(self) -> Vector:
        return tuple(bound for bound in (self.obstacle, self.upper_obstacle) if bound is not None)

    @property
    def standing_obstacles(self) -> list[tuple[int, sp.Expr]]:
        """Those that hold at all times, each with its side: +1 if Y stays above it, -1 if below."""
        sides = ((1, self.obstacle), (-1, self.upper_obstacle)) if self.exercise_times is None else ()
        return [(side, obstacle) for side, obstacle in sides if obstacle is not None]

    @property
    def has_chained_obstacles(self) -> bool:
        pairs = (pair for side in self.obstacles for pair in zip(parts(side), self.unknowns, strict=True))
        return depends([level for level, own in pairs if level != own], self.unknowns)

    def entries_given(self, value: sp.Expr | None) -> dict[int, sp.Expr]:
        """Return by component the entries of a list in which some may have been None."""
        pairs = () if value is None else zip(parts(value), self.unknowns, strict=True)
        return {k: entry for k, (entry, y) in enumerate(pairs) if entry != y}

    @property
    def going_on(self) -> tuple[int, ...]:
        """The components that go on through the barriers. If there are any, the model is a knock-in."""
        given = self.entries_given(self.rebate)
        return tuple(k for k in range(len(self.unknowns)) if k not in given)

    @property
    def exercise_rules(self) -> list[ExerciseRule]:
        """The lower obstacle's come last, and so prevail where the obstacles meet."""
        sides = ((-1, self.upper_obstacle, self.on_upper_exercise), (1, self.obstacle, self.on_exercise))
        return [
            ExerciseRule(side, holder, component, value)
            for side, levels, values in sides
            for component, value in self.entries_given(values).items()
            for holder in self.entries_given(levels)
        ]

    def within_obstacles(self, value: sp.Expr) -> sp.Expr:
        """Obstacles that use other components are passed along a chain of them, a link in each round."""
        held, is_chained = parts(value), self.has_chained_obstacles
        for _ in range(max(len(held) - 1, 1) if is_chained else 1):
            others, found = dict(zip(self.unknowns, held, strict=True)), list(parts(value))
            for binding, side in ((Larger, self.obstacle), (Smaller, self.upper_obstacle)):
                for k, level in enumerate(() if side is None else parts(side)):
                    if level != self.unknowns[k]:
                        found[k] = binding(found[k], substitute(level, others) if is_chained else level)
            held = tuple(found)
        for side, holder, k, given in self.exercise_rules:
            lifted = side * (held[holder] - parts(value)[holder])
            held = (*held[:k], Where(lifted, given, held[k]), *held[k + 1 :])
        return sp.Tuple(*held) if self.is_system else held[0]

    def expressions(self) -> Iterator[sp.Expr]:
        yield from (*self.coefficients(), self.driver, self.terminal, *self.x0, self.T, self.rebate)
        yield from (*self.obstacles, *(self.exercise_times or ()))
        yield from (rule.value for rule in self.exercise_rules)
        yield from (end for ends in self.domain.values() for end in ends if end is not None)
        yield from (end for ends in self.periodic.values() for end in ends)
        yield from (*self.levels, self.flux, *self.flux_scales.values())
        for event in self.events:
            yield from (*event.times, *event.x.values(), event.y)
        for jump in self.jumps:
            yield from (*jump.in_time, jump.density)

    def replaced(self, symbols: Mapping[sp.Expr, sp.Expr]) -> "Spec":
        def visit(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {visit(key): visit(entry) for key, entry in value.items()}
            if isinstance(value, EventSpec | JumpSpec):
                return type(value)(*map(visit, value))
            if isinstance(value, tuple):
                return tuple(map(visit, value))
            return substitute(value, symbols) if isinstance(value, sp.Basic) else value

        return Spec(**visit(vars(self))) if symbols else self

    def coefficients(self) -> Iterator[sp.Expr]:
        """Every entry of the drift and the diffusion."""
        yield from self.drift
        for row in self.diffusion:
            yield from row

    def in_time(self) -> list[sp.Expr]:
        """All that holds at every time."""
        own = [*self.coefficients(), self.driver, self.rebate, *self.obstacles, self.flux, *self.levels]
        own += [rule.value for rule in self.exercise_rules]
        return own + [part for jump in self.jumps for part in jump.in_time]

    def at_defaults(self, expression: sp.Expr, point: Mapping[sp.Symbol, float] | None = None) -> float:
        """The value with the default parameters; NaN if that is not a real number."""
        given = {**self.parameters, **(point or {})}
        values = {symbol: sp.Float(value) for symbol, value in given.items() if not isinstance(value, Table)}
        try:
            for node in subexpressions([sp.sympify(expression)]) if len(values) < len(given) else ():
                if isinstance(node, Lookup):
                    arguments = [float(substitute(argument, values)) for argument in node.arguments]
                    values[node] = sp.Float(given[node.args[0]]._pieces.derivative(*node.orders, *arguments))
            return float(substitute(expression, values))
        except (TypeError, ValueError, ZeroDivisionError):
            return float("nan")
