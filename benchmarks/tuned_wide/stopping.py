"""Early exercise, where u depends on one or two combinations of the states."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    GRID,
    Array,
    Estimate,
    Line,
    Posed,
    Values,
    amount,
    bell,
    geometric_mean,
    horizon_and_vol,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P

STOCKS, SECTOR, WEIGHTS = 40, 5, 15
QUARTERS = 12


def _declare_american() -> Keywords:
    prices, vol = row("S", STOCKS), row("vol", STOCKS)
    put, fresh = sp.Max(P.K - geometric_mean(prices), 0), [1] + [sp.sqrt(1 - P.rho**2)] * (STOCKS - 1)
    return {
        "x": prices,
        "drift": [(P.r - P.dividend) * price for price in prices],
        "diffusion": [
            [price * vol[i] * P.rho ** (i - j) * fresh[j] if j <= i else 0 for j in range(STOCKS)]
            for i, price in enumerate(prices)
        ],
        "driver": -P.r * y,
        "terminal": put,
        "obstacle": put,
    }


def _index_loadings(p: Values) -> Array:
    lags = np.abs(np.subtract.outer(np.arange(STOCKS), np.arange(STOCKS)))
    return p.vol @ np.linalg.cholesky(p.rho**lags) / STOCKS


def _american(p: Values, start: Array) -> list[Estimate]:
    loadings, drift = _index_loadings(p), p.r - p.dividend - np.mean(p.vol**2) / 2
    vol, centre = math.hypot(*loadings), np.log(start).mean()
    deviation = vol * math.sqrt(p.H)
    reach = 6.5 * deviation + abs(drift) * p.H
    line = Line(
        vol,
        centre - reach,
        centre + reach,
        lambda _, u, slope: drift * slope - p.r * u,
        lambda s: np.maximum(p.K - np.exp(s), 0),
        np.maximum,
    )
    return line.estimates(centre, p.H, deviation / 64, loadings)


@wide(_declare_american, _american, GRID, early_exercise=True)
def american_index_put(random: Random) -> Posed:
    """The correlation of two stocks falls geometrically with their distance in the list."""
    while True:
        H, vol = horizon_and_vol(random, 0.8)
        p = Values(H=H, vol=vol * spreads(random, 0.7, 1.4, STOCKS), rho=1 - spread(random, 0.01, 0.5))
        index_vol = math.hypot(*_index_loadings(p))
        p.r, deviation = spread(random, 0.02, 0.15), index_vol * math.sqrt(H)
        p.dividend = p.r * random.uniform(0, 0.4)
        # Dispersion acts on the index as a dividend. Too much of it makes early exercise worthless.
        payout = p.dividend + (np.mean(p.vol**2) - index_vol**2) / 2
        if payout < 0.7 * p.r and p.r * H < 1.5 * deviation:
            break
    start = amount(random) * spreads(random, 0.5, 2, STOCKS)
    p.K = math.exp(np.log(start).mean() + deviation * random.uniform(-0.8, 0.7))
    return p, start


def _declare_bermudan() -> Keywords:
    count = 2 * SECTOR
    prices, vol, dividend = (row(name, count) for name in ("S", "vol", "dividend"))
    own = sp.sqrt(1 - P.rho)
    root = own * sp.eye(count) + (sp.sqrt(1 + (count - 1) * P.rho) - own) / count * sp.ones(count)
    call = sp.Max(geometric_mean(prices[:SECTOR]) - P.K, geometric_mean(prices[SECTOR:]) - P.K, 0)
    return {
        "x": prices,
        "drift": [(P.r - dividend[i]) * price for i, price in enumerate(prices)],
        "diffusion": (sp.diag(*np.multiply(vol, prices)) * root).tolist(),
        "driver": -P.r * y,
        "terminal": call,
        "obstacle": call,
        "exercise_times": [quarter / 4 for quarter in range(1, QUARTERS + 1)],
        "parameters": {P.H: QUARTERS / 4},
    }


def _bermudan(p: Values, start: Array) -> list[Estimate]:
    """Backward induction on the two independent noises that span the log indices."""
    sizes, axes = np.linalg.eigh(p.rho + (1 - p.rho) * np.eye(2 * SECTOR))
    means = np.kron(np.eye(2), np.full(SECTOR, 1 / SECTOR))
    loadings = means * p.vol @ (axes * np.sqrt(sizes)) @ axes.T
    centre, drift = means @ np.log(start), means @ (p.r - p.dividend - p.vol**2 / 2)
    # A kink along the grid would add up its errors instead of averaging them.
    turn = np.array([[math.cos(0.4), -math.sin(0.4)], [math.sin(0.4), math.cos(0.4)]])
    basis = np.linalg.qr(loadings.T)[0] @ turn
    deviation, discount = math.sqrt(1 / 4), math.exp(-p.r / 4)

    def induct(count: int) -> Estimate:
        nodes, step = np.linspace(-7 * math.sqrt(p.H), 7 * math.sqrt(p.H), count, retstep=True)
        growth = np.array([np.exp(a * nodes[:, None] + b * nodes) for a, b in loadings @ basis])
        scores = (nodes[:, None] - nodes) / deviation
        kernel, held = np.where(np.abs(scores) < 10, bell(scores), 0) * step / deviation, 0.0
        for quarter in range(round(4 * p.H), 0, -1):
            indices = np.exp(centre + drift * quarter / 4)[:, None, None] * growth
            value = discount * np.maximum(indices.max(axis=0) - p.K, held)
            held = kernel @ value @ kernel
        chances = bell(nodes / deviation) * step / deviation
        scored = chances * nodes / deviation**2
        return chances @ value @ chances, basis @ [scored @ value @ chances, chances @ value @ scored]

    return [induct(count) for count in (171, 240, 371)]


@wide(_declare_bermudan, _bermudan, GRID, early_exercise=True)
def bermudan_call_on_the_better_sector(random: Random) -> Posed:
    H, vol, count = random.integers(2, QUARTERS + 1) / 4, spread(random, 0.12, 0.55), 2 * SECTOR
    p = Values(H=H, vol=vol * spreads(random, 0.7, 1.4, count), rho=random.uniform(0, 0.7))
    p.r, p.dividend = random.uniform(0, 0.07), spread(random, 0.03, 0.12) * spreads(random, 0.6, 1.4, count)
    p.K, deviation = amount(random), vol * math.sqrt(H * (p.rho + (1 - p.rho) / SECTOR))
    moneyness = deviation * np.repeat(random.uniform(-0.8, 1, 2), SECTOR)
    return p, p.K * np.exp(moneyness + deviation * random.uniform(-0.5, 0.5, count))


def _declare_rebalancing() -> Keywords:
    gaps = row("x", WEIGHTS)
    squares = sum(gap**2 for gap in gaps)
    cost = P.fee + P.impact * sp.Max(sp.sqrt(squares) - P.band, 0)
    return {
        "x": gaps,
        "drift": [-P.speed * gap for gap in gaps],
        "diffusion": (P.vol * sp.eye(WEIGHTS)).tolist(),
        "driver": P.penalty * squares - P.r * y,
        "terminal": cost,
        "upper_obstacle": cost,
    }


def _gap_deviation(p: Values) -> float:
    return p.vol * math.sqrt(-math.expm1(-2 * p.speed * p.H) / (2 * p.speed))


def _rebalancing(p: Values, start: Array) -> list[Estimate]:
    """The norm is a radial Ornstein-Uhlenbeck process, which in this dimension keeps well away from zero."""
    radius, deviation, outward = math.hypot(*start), _gap_deviation(p), (WEIGHTS - 1) * p.vol**2 / 2
    line = Line(
        p.vol,
        0.5 * deviation,
        max(radius, deviation * math.sqrt(WEIGHTS)) + 6 * deviation,
        lambda s, u, slope: (outward / s - p.speed * s) * slope + p.penalty * s**2 - p.r * u,
        lambda s: p.fee + p.impact * np.maximum(s - p.band, 0),
        np.minimum,
        kink=p.band,
    )
    return line.estimates(radius, p.H, p.vol * math.sqrt(p.H) / 72, p.vol * start / radius)


@wide(_declare_rebalancing, _rebalancing, GRID, early_exercise=True)
def cheapest_time_to_rebalance(random: Random) -> Posed:
    """A portfolio must be traded back into a band by the horizon, and pays for tracking error until then."""
    H = spread(random, 0.05, 5)
    p = Values(
        H=H, vol=spread(random, 0.005, 0.5), speed=spread(random, 0.5, 3) / H, r=random.uniform(0, 0.08)
    )
    deviation, scale = _gap_deviation(p), amount(random)
    typical = deviation * math.sqrt(WEIGHTS)
    p.impact, p.band = scale / deviation, typical * random.uniform(0, 0.9)
    p.fee, p.penalty = scale * spread(random, 0.05, 2), scale * spread(random, 0.05, 1.5) / (H * typical**2)
    direction = random.standard_normal(WEIGHTS)
    return p, direction / math.hypot(*direction) * typical * random.uniform(1, 1.7)
