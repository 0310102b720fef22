"""These families have a single Y and no jumps, and all their coefficients are curves in time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array
from symbsde import Table

pull, level, vol, credit = sp.symbols("pull level vol credit", cls=sp.Function)
K, bonus = sp.symbols("K bonus")
NAMES = ("pull", "level", "vol", "credit")
Reader = Callable[[Array], Array]


def _curve(random: Random, T: float, size: float) -> tuple[Table, Reader]:
    """Returns a table of any kind, and a function that reads it without the solver's help."""
    count, kind = int(random.integers(3, 13)), str(random.choice(["linear", "step", "cubic"]))
    knots = np.cumsum(np.append(0, random.uniform(0.2, 1, count - 1)))
    knots *= T * random.uniform(0.7, 1.3) / knots[-1]
    values = size * (1 + random.uniform(0.05, 0.5) * random.uniform(-1, 1, count))
    spline = CubicSpline(knots, values, bc_type="natural")
    readers = {
        "linear": lambda s: np.interp(s, knots, values),
        "step": lambda s: values[np.searchsorted(knots, s, side="right") - 1],
        "cubic": lambda s: spline(np.minimum(s, knots[-1])),
    }
    return Table(knots, values, kind=kind), readers[kind]


def caplet(
    curves: dict[str, Reader], edges: Array, start: float, strike: float, extra: float, order: int
) -> Array:
    """Returns u and its slope. The rate and its integral are jointly normal, with moments by quadrature."""
    points = chebyshev.chebpts1(order)
    primitives = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(points, order - 1)), lbnd=-1)
    partial, whole = chebyshev.chebval(points, primitives), chebyshev.chebval(1, primitives)
    halves = np.diff(edges)[:, None] / 2
    a, target, s, charge = (curves[name](edges[:-1, None] + halves * (1 + points)) for name in NAMES)

    def total(f: Array) -> float:
        return float(np.sum(f * halves @ whole))

    def running(f: Array) -> Array:
        pieces = f * halves @ whole
        return np.asarray(f * halves @ partial + (np.cumsum(pieces) - pieces)[:, None])

    decay, last = np.exp(-running(a)), math.exp(-total(a))
    on_rate, on_integral = last / decay, (total(decay) - running(decay)) / decay
    deviation = math.sqrt(total((s * on_rate) ** 2))
    forward = start * last + total(on_rate * (a * target - s**2 * on_integral))
    bond = math.exp(
        -start * total(decay) - total(charge + on_integral * (a * target - s**2 * on_integral / 2))
    )
    d = (forward - strike) / deviation
    density = math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    value = bond * ((forward - strike + extra) * ndtr(d) + deviation * density)
    return np.array([value, bond * last * (ndtr(d) + extra * density / deviation) - total(decay) * value])


def _hull_white() -> dict[str, Any]:
    return {
        "drift": pull(t) * (level(t) - x),
        "diffusion": vol(t),
        "driver": -(x + credit(t)) * y,
        "terminal": sp.Piecewise((x - K + bonus, x > K), (0, True)),
        "parameters": dict.fromkeys((pull, level, vol, credit), Table([0], [0.1])),
    }


@family(_hull_white, 1e-8)
def gap_caplet_in_arrears_on_four_curves(random: Random) -> Draw:
    """Hull and White's reversion, level and volatility are curves, and so is the seller's credit spread."""
    T, a, s = spread(random, 0.1, 30), spread(random, 0.01, 1.5), spread(random, 0.002, 0.025)
    usual, charge = spread(random, 0.005, 0.08), spread(random, 0.001, 0.05)
    made = {name: _curve(random, T, size) for name, size in zip(NAMES, (a, usual, s, charge), strict=True)}
    tables, curves = ({name: pair[i] for name, pair in made.items()} for i in (0, 1))
    deviation, start = s * math.sqrt(-math.expm1(-2 * a * T) / (2 * a)), usual + random.uniform(-0.02, 0.02)
    strike = usual + (start - usual) * math.exp(-a * T) + deviation * random.uniform(-2, 1.5)
    extra = deviation * random.uniform(0, 2) * int(random.integers(2))
    knots = np.concatenate([table.knots for table in tables.values()])
    edges = np.union1d(knots[knots < T], np.linspace(0, T, 60))
    best, rough = (caplet(curves, edges, start, strike, extra, order) for order in (20, 14))
    doubt, now = 2 * np.abs(best - rough) + 1e-11 * np.abs(best), tables["vol"].values[0]
    params = tables | {"K": strike, "bonus": extra}
    return Draw(params, start, T, best[0], doubt[0] / best[0], [now * best[1]], now * doubt[1], {"atol": 0})
