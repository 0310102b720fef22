"""Random tables with an interpolation of their own, and the step from estimates to a Draw."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline

from benchmarks.family import Draw, Random, spread
from benchmarks.posing_wide import Array
from benchmarks.reserved.posing import Keywords, P
from symbsde import Table

KINDS = ("linear", "step", "cubic")
Estimate = tuple[float, Any]  # Y0 and Z0


class _Functions:
    def __getattr__(self, name: str) -> Any:
        return sp.Function(name)


F = _Functions()  # F.vol is the function that the table vol stands for


@dataclass(frozen=True)
class Curve:
    """What the manual says that a Table means. Each value may itself be a row."""

    knots: Array
    values: Array
    kind: str = "linear"

    @functools.cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.knots, self.values, bc_type="natural")

    def __call__(self, at: Any) -> Any:
        at = np.minimum(np.maximum(at, self.knots[0]), self.knots[-1])
        i = self.knots.searchsorted(at, side="right") - 1
        if self.kind == "step" or len(self.knots) == 1:
            return self.values[i]
        if self.kind == "cubic":
            return self._spline(at)
        i = np.minimum(i, len(self.knots) - 2)
        share = (at - self.knots[i]) / (self.knots[i + 1] - self.knots[i])
        share = share if self.values.ndim == 1 else share[..., None]
        return self.values[i] + (self.values[i + 1] - self.values[i]) * share

    def slope(self, at: float) -> float:
        """Of a linear or cubic curve, away from its knots."""
        if not self.knots[0] < at < self.knots[-1]:
            return 0.0
        if self.kind == "cubic":
            return float(self._spline(at, 1))
        i = self.knots.searchsorted(at)
        return float((self.values[i] - self.values[i - 1]) / (self.knots[i] - self.knots[i - 1]))

    def integral(self, start: float, end: float, power: int = 1) -> float:
        """Exact up to the second power."""
        nodes, weights = gauss(cuts(start, end, self.knots), 4)
        return float(weights @ self(nodes) ** power)

    @property
    def table(self) -> Table:
        return Table(self.knots, self.values, kind=self.kind)


@dataclass(frozen=True)
class Surface:
    """The product of two interpolations, in time and in a state."""

    times: Array
    places: Array
    values: Array
    kind: str

    def along(self, places: Array) -> Curve:
        """The curve in time of the values at those places."""
        return Curve(self.times, Curve(self.places, self.values.T, self.kind)(places).T, self.kind)

    def at(self, time: float) -> Curve:
        return Curve(self.places, Curve(self.times, self.values, self.kind)(time), self.kind)

    @property
    def table(self) -> Table:
        return Table((self.times, self.places), self.values, kind=self.kind)


def cuts(low: float, high: float, breaks: Any = (), widest: float = math.inf) -> Array:
    """Edges from low to high that include the breaks between them."""
    margin = 1e-10 * (high - low)
    edges = [low, *sorted({float(at) for at in breaks if low + margin < at < high - margin}), high]
    pieces = [
        np.linspace(a, b, max(1, math.ceil((b - a) / widest)), endpoint=False)
        for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    return np.concatenate([*pieces, [high]])


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def backwards(edges: Array) -> list[tuple[float, float]]:
    """The start and end of each period, from the last."""
    return list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))[::-1]


def uneven(random: Random, low: float, high: float, count: int) -> Array:
    """Knots from low to high, whose gaps differ by a factor of up to three."""
    sums = np.append(0, np.cumsum(random.uniform(1, 3, count - 1)))
    return low + (high - low) * sums / sums[-1]


def schedule(random: Random, H: float, count: int) -> Array:
    """Dates in (0, H]; the last is H itself half of the time."""
    if random.random() < 0.5:
        return np.append(uneven(random, 0, H, count + 1)[1:-1], H)
    return uneven(random, 0, H, count + 2)[1:-1]


def how_many(random: Random, low: int, high: int) -> int:
    return int(spread(random, low, high + 1))


def any_kind(random: Random, kinds: Sequence[str] = KINDS) -> str:
    return kinds[random.integers(len(kinds))]


def wiggle(random: Random, knots: Array, level: float, by: float, kinds: Sequence[str] = KINDS) -> Curve:
    """Within a factor of exp(by) of the level at each knot."""
    return Curve(knots, level * np.exp(random.uniform(-by, by, len(knots))), any_kind(random, kinds))


def term(random: Random, H: float, level: float, by: float, most: int = 12, kinds: Any = KINDS) -> Curve:
    """A curve in time, which may start after 0 and may end on either side of H."""
    first = 0 if random.random() < 0.6 else H * random.uniform(0.02, 0.2)
    knots = uneven(random, first, H * random.uniform(0.7, 1.5), how_many(random, 2, most))
    return wiggle(random, knots, level, by, kinds)


def declared(keywords: Keywords, **defaults: Any) -> Keywords:
    """A default is a parameter's where the name is that of a symbol, and a table's where it is a Table."""
    parameters = {
        getattr(F if isinstance(value, Table) else P, name): value for name, value in defaults.items()
    }
    return {"T": P.H, "parameters": {P.H: 1} | parameters} | keywords


def flat(value: float) -> Table:
    return Table([0, 1], [value, value])


def once(value: float) -> Table:
    """A schedule of one date."""
    return Table([0.5], [value])


def drawn(
    random: Random, params: dict[str, Any], x0: Any, estimates: Sequence[Estimate], floor: float = 1e-9
) -> Draw:
    """The last estimate is the reference. It is uncertain by the floor and twice its gap to the others."""
    *coarse, (y0, z0) = [(float(value), np.atleast_1d(z)) for value, z in estimates]
    y_gap = max((abs(other - y0) for other, _ in coarse), default=0.0)
    z_gap = max((np.abs(other - z0).max() for _, other in coarse), default=0.0)
    H = float(params["H"])
    return Draw(
        {name: p.table if isinstance(p, Curve | Surface) else float(p) for name, p in params.items()},
        x0,
        H,
        y0,
        uncertainty=floor + 2 * y_gap / abs(y0),
        z0=z0.tolist(),
        z_uncertainty=float(floor * (10 * np.abs(z0).max() + abs(y0) / math.sqrt(H)) + 2 * z_gap),
        options={"atol": 0} if random.random() < 1 / 3 else {},
    )


def with_slope(function: Callable[[Array], Array], at: float, scale: float) -> tuple[float, float]:
    """Of a function that is smooth on that scale, by differences of fourth order."""
    step = scale / 500
    values = function(at + step * np.arange(-2.0, 3.0))
    return float(values[2]), float(values @ [1, -8, 0, 8, -1]) / (12 * step)
