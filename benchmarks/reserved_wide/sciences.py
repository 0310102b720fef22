"""Problems from molecular dynamics and population biology."""

import math

import numpy as np
import sympy as sp
from scipy.linalg import expm

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import GRID, Array, Estimate, Line, Posed, Values, row, spreads, wide
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import COARSENESS, dot, extrapolated, squared

WELLS, TRAITS = 10, 30


def _wells() -> Keywords:
    x, z = row("x", WELLS), row("z", WELLS)
    return {
        "x": x,
        "z": z,
        "drift": [4 * height * s * (1 - s**2) for height, s in zip(row("height", WELLS), x, strict=True)],
        "diffusion": (P.vol * sp.eye(WELLS)).tolist(),
        "driver": -squared(z) / 2,
        "terminal": dot(row("penalty", WELLS), [(s - 1) ** 2 for s in x]),
    }


def _well(p: Values, i: int, start: float, coarseness: float) -> tuple[float, float]:
    """One state's cost and its slope, from a reversible chain on a grid, which is exact in time."""
    reach = math.sqrt(1 + p.vol * math.sqrt(15 / p.height[i]))  # the density has fallen by e^30 there
    spacing = coarseness * reach / 100
    below = int((start + reach) / spacing)
    s = start + spacing * np.arange(-below, int((reach - start) / spacing) + 1)
    climbs = np.diff(p.height[i] * (s**2 - 1) ** 2) / p.vol**2
    rates = (np.diag(np.exp(-climbs), 1) + np.diag(np.exp(climbs), -1)) * (p.vol / spacing) ** 2 / 2
    chances = expm(p.H * (rates - np.diag(rates.sum(axis=1))))[below - 1 : below + 2]
    left, middle, right = -np.log(chances @ np.exp(-p.penalty[i] * (s - 1) ** 2))
    return middle, (right - left) / (2 * spacing)


def _wells_value(p: Values, start: Array) -> list[Estimate]:
    """exp(-Y) is a martingale, and a product over the independent states."""
    levels = np.array([[_well(p, i, s, factor) for i, s in enumerate(start)] for factor in COARSENESS])
    return extrapolated([(level[:, 0].sum(), p.vol * level[:, 1]) for level in levels])


@wide(_wells, _wells_value, floor=1e-6)
def steering_across_double_wells(random: Random) -> Posed:
    """The least cost of pushing ten particles from their left wells towards their right ones. Z gives the
    best importance sampler of that transition.
    """
    p = Values(
        H=spread(random, 0.3, 3),
        vol=spread(random, 0.7, 1.5),
        height=spreads(random, 0.3, 4, WELLS),
        penalty=spread(random, 0.1, 1.5) * spreads(random, 0.5, 2, WELLS),
    )
    return p, random.uniform(-1.2, -0.6, WELLS)


def _lineage() -> Keywords:
    x = row("x", TRAITS)
    birth = P.birth * sp.exp(-squared(x) / (2 * P.width**2))
    return {
        "x": x,
        "drift": [0] * TRAITS,
        "diffusion": (P.mutation * sp.eye(TRAITS)).tolist(),
        "driver": birth * y * (1 - y) - P.death * y,
        "terminal": 1,
    }


def _lineage_value(p: Values, start: Array) -> list[Estimate]:
    """u depends on the distance from the optimum alone, and that is a Bessel process."""
    radius, deviation = float(np.linalg.norm(start)), p.mutation * math.sqrt(p.H)

    def rest(s: Array, u: Array, slope: Array) -> Array:
        birth = p.birth * np.exp(-((s / p.width) ** 2) / 2)
        return (TRAITS - 1) * p.mutation**2 / (2 * s) * slope + (birth * (1 - u) - p.death) * u

    high = math.sqrt(radius**2 + TRAITS * deviation**2) + 7 * deviation
    line = Line(p.mutation, max(radius - 7 * deviation, 0.4 * radius), high, rest, np.ones_like)
    found = [line.solve(radius, p.H, deviation / 60 * factor) for factor in COARSENESS]
    return extrapolated([(value, slope * p.mutation * start / radius) for value, slope in found])


@wide(_lineage, _lineage_value, floor=GRID)
def survival_of_a_mutating_lineage(random: Random) -> Posed:
    """The chance that a branching diffusion in thirty traits is still alive at the horizon. Births are
    fewer away from the best traits, as in Fisher's geometric model.
    """
    birth, scale = spread(random, 0.1, 10), spread(random, 0.01, 10)
    H, start = spread(random, 1, 10) / birth, random.normal(0, scale, TRAITS)
    radius = np.linalg.norm(start)
    p = Values(
        H=H,
        birth=birth,
        death=birth * random.uniform(0.2, 0.9),
        width=radius / math.sqrt(2 * spread(random, 0.03, 0.5)),
        mutation=radius / math.sqrt(TRAITS * H) * spread(random, 0.3, 2),
    )
    return p, start
