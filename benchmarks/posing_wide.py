"""How a family of many states is posed, and the one-state grid that some of them reduce to."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from benchmarks.family import Draw, Family, Random, spread
from benchmarks.reserved.posing import Keywords, P

Array = NDArray[np.float64]
Values = SimpleNamespace  # of the parameters: an array stands for a `row` of symbols
Posed = tuple[Values, Array]  # with the start
Estimate = tuple[float, Array]  # Y0 and Z0
# The least relative uncertainty of Y0; Z0 gets ten times as much. Grids can agree by accident.
SMOOTH, GRID = 1e-9, 2e-5

# It gives estimates from coarse to fine, or just one if that is exact.
Reference = Callable[[Values, Array], Sequence[Estimate]]


def row(name: str, count: int) -> list[sp.Symbol]:
    return [sp.Symbol(f"{name}_{i}") for i in range(count)]


def flattened(p: Values) -> dict[str, float]:
    found = {}
    for name, value in vars(p).items():
        if np.ndim(value):
            found |= {f"{name}_{i}": float(entry) for i, entry in enumerate(value)}
        else:
            found[name] = float(value)
    return found


def _draw(pose: Callable[[Random], Posed], reference: Reference, floor: float, random: Random) -> Draw:
    p, start = pose(random)
    *coarse, (y0, z0) = reference(p, start)
    # Kinks make convergence erratic, so the widest gap is doubled instead of extrapolated away.
    y_gap = max((abs(other - y0) for other, _ in coarse), default=0.0)
    z_gap = max((np.abs(other - z0).max() for _, other in coarse), default=0.0)
    return Draw(
        flattened(p),
        start.tolist(),
        float(p.H),
        float(y0),
        uncertainty=float(floor + 2 * y_gap / abs(y0)),
        z0=z0.tolist(),
        z_uncertainty=float(10 * floor * np.abs(z0).max() + 2 * z_gap),
        options={"atol": 0} if random.random() < 1 / 3 else {},
    )


def wide(
    declare: Callable[[], Keywords], reference: Reference, floor: float = SMOOTH, early_exercise: bool = False
) -> Callable[[Callable[[Random], Posed]], Family]:
    """Turns a function that draws parameters and a start into the Family of that name."""
    tolerances = (1e-2, 1e-1) if early_exercise else (1e-3, 1e-2)
    return lambda pose: Family(
        pose.__name__,
        lambda: {"T": P.H} | declare(),
        functools.partial(_draw, pose, reference, floor),
        *tolerances,
    )


def spreads(random: Random, low: float, high: float, count: int) -> Array:
    return np.exp(random.uniform(math.log(low), math.log(high), count))


def amount(random: Random) -> float:
    """A price or a notional."""
    return spread(random, 1e-3, 1e6) if random.random() < 0.5 else spread(random, 1, 200)


def horizon_and_vol(random: Random, widest: float) -> tuple[float, float]:
    while True:
        H, vol = spread(random, 1 / 24, 10), spread(random, 0.08, 0.7)
        if vol * math.sqrt(H) < widest:
            return H, vol


def geometric_mean(prices: Sequence[sp.Symbol]) -> sp.Expr:
    return sp.exp(sp.Add(*map(sp.log, prices)) / len(prices))


def one_factor(common: Sequence[Any], own: Sequence[Any]) -> list[list[Any]]:
    """A diffusion whose first noise is shared, and in which each state has one more to itself."""
    return sp.Matrix(common).row_join(sp.diag(*own)).tolist()


def bell(at: Any) -> Any:
    return np.exp(-(at**2) / 2) / math.sqrt(2 * math.pi)


def normal_rule(count: int, reach: float = 9.0) -> tuple[Array, Array]:
    """The trapezoid rule, which copes with steep integrands better than Gauss-Hermite does."""
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    return nodes, step * bell(nodes)


@dataclass(frozen=True)
class Line:
    """u_t + vol^2 u_ss / 2 + rest(s, u, u_s) = 0 on (low, high), with the drift term inside `rest`."""

    vol: float
    low: float
    high: float
    rest: Callable[[Array, Array, Array], Array]
    payoff: Callable[[Array], Array]
    exercise: np.ufunc | None = None  # np.maximum makes the payoff a lower obstacle, np.minimum an upper
    kink: float | None = None  # gets a node, since exercise that stops there is otherwise of first order

    def solve(self, start: float, H: float, spacing: float) -> tuple[float, float]:
        """The value and slope, by explicit steps, which need no iteration at a kink or an obstacle."""
        if self.kink is not None:
            spacing = abs(start - self.kink) / math.ceil(abs(start - self.kink) / spacing)
        below, above = int((start - self.low) / spacing), int((self.high - start) / spacing)
        s = start + spacing * np.arange(-below, above + 1)
        steps = math.ceil(1.5 * H * (self.vol / spacing) ** 2)
        dt, inner, obstacle = H / steps, s[1:-1], self.payoff(s)
        weight = dt * (self.vol / spacing) ** 2 / 2
        # Averages over cells keep the error smooth in the position of a strike.
        u = self.payoff(s[:, None] + spacing * (np.arange(32) - 15.5) / 32).mean(axis=1)
        for _ in range(steps):
            left, middle, right = u[:-2], u[1:-1], u[2:]
            rest = self.rest(inner, middle, (right - left) / (2 * spacing))
            middle += weight * (left + right - 2 * middle) + dt * rest
            u[0], u[-1] = 2 * u[1] - u[2], 2 * u[-2] - u[-3]
            if self.exercise is not None:
                self.exercise(u, obstacle, out=u)
        return u[below], (u[below + 1] - u[below - 1]) / (2 * spacing)

    def estimates(self, start: float, H: float, finest: float, loadings: Array) -> list[Estimate]:
        """`loadings` is the reduced state's own row of diffusion at the start."""
        found = [self.solve(start, H, finest * factor) for factor in (2.3, 1.6, 1)]
        return [(value, slope * loadings) for value, slope in found]
