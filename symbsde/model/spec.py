"""The validated model that the rest of the compiler reads."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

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
