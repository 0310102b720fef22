"""The validated model that the rest of the compiler reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symbsde.model.functions import Larger, Smaller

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

    def renamed(self, symbols: Mapping[sp.Symbol, sp.Symbol]) -> "Spec":
        def visit(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {visit(key): visit(entry) for key, entry in value.items()}
            if isinstance(value, tuple):
                return tuple(map(visit, value))
            return value.xreplace(symbols) if isinstance(value, sp.Basic) else value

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
            return float(expression.xreplace(values))
        except (TypeError, ValueError, ZeroDivisionError):
            return float("nan")
