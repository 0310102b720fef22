"""The validated model that the rest of the compiler reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

from symbsde.interface.table import Table
from symbsde.model.functions import Larger, Smaller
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


@dataclass(frozen=True)
class Spec:
    """Symbols are named by safe identifiers and carry no assumptions; `labels` has the user's names."""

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
    stationary: bool = False  # T is infinite, and the field T only a stand-in
    flux_scales: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # see derive/straightening.py
    # The last parameters, if they stand for special functions of the others: see derive/lowering.py.
    derived: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)

    @property
    def d(self) -> int:
        return len(self.x)

    @property
    def m(self) -> int:
        return len(self.z)

    @property
    def controls(self) -> Vector:
        """The driver's arguments after y: z, any gradient, and any Hessian's upper triangle."""
        return (*self.z, *self.gradient, *(entry for i, row in enumerate(self.hessian) for entry in row[i:]))

    @property
    def solution(self) -> Vector:
        return self.y, *self.controls

    @property
    def is_coupled(self) -> bool:
        return depends(self.coefficients(), (self.y, *self.z))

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

    def within_obstacles(self, value: sp.Expr) -> sp.Expr:
        value = value if self.obstacle is None else Larger(value, self.obstacle)
        return value if self.upper_obstacle is None else Smaller(value, self.upper_obstacle)

    def expressions(self) -> Iterator[sp.Expr]:
        yield from (*self.coefficients(), self.driver, self.terminal, *self.x0, self.T, self.rebate)
        yield from (*self.obstacles, *(self.exercise_times or ()))
        yield from (end for ends in self.domain.values() for end in ends if end is not None)
        yield from (*self.levels, self.flux, *self.flux_scales.values())
        for event in self.events:
            yield from (*event.times, *event.x.values(), event.y)

    def replaced(self, symbols: Mapping[sp.Expr, sp.Expr]) -> "Spec":
        def visit(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {visit(key): visit(entry) for key, entry in value.items()}
            if isinstance(value, EventSpec):
                return EventSpec(*map(visit, value))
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
        return [*self.coefficients(), self.driver, self.rebate, *self.obstacles, self.flux, *self.levels]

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
