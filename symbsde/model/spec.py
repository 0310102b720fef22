"""The validated model that the rest of the compiler reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from symbsde.model.functions import Larger, Smaller
from symbsde.model.graph import substitute

Vector = tuple[sp.Expr, ...]
Matrix = tuple[Vector, ...]
Interval = tuple[sp.Expr | None, sp.Expr | None]


@dataclass(frozen=True)
class Spec:
    """Symbols are named by safe identifiers and carry no assumptions; `labels` has the user's names."""

    name: str
    labels: Mapping[sp.Symbol, str]
    t: sp.Symbol
    x: Vector
    y: sp.Symbol
    z: Vector
    parameters: Mapping[sp.Symbol, float]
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
    # The last parameters, if they stand for special functions of the others: see derive/lowering.py.
    derived: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)

    @property
    def d(self) -> int:
        return len(self.x)

    @property
    def m(self) -> int:
        return len(self.z)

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
        for ends in (*self.domain.values(), *self.barriers.values()):
            yield from (end for end in ends if end is not None)

    def replaced(self, symbols: Mapping[sp.Expr, sp.Expr]) -> "Spec":
        def visit(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {visit(key): visit(entry) for key, entry in value.items()}
            if isinstance(value, tuple):
                return tuple(map(visit, value))
            return substitute(value, symbols) if isinstance(value, sp.Basic) else value

        return Spec(**visit(vars(self))) if symbols else self

    def coefficients(self) -> Iterator[sp.Expr]:
        """Every entry of the drift and the diffusion."""
        yield from self.drift
        for row in self.diffusion:
            yield from row

    def at_defaults(self, expression: sp.Expr, point: Mapping[sp.Symbol, float] | None = None) -> float:
        """The value with the default parameters; NaN if that is not a real number."""
        values = {symbol: sp.Float(value) for symbol, value in {**self.parameters, **(point or {})}.items()}
        try:
            return float(substitute(expression, values))
        except (TypeError, ValueError, ZeroDivisionError):
            return float("nan")
