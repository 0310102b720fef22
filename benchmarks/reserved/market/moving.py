"""Barriers that move, smoothly or by steps."""

import functools
import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array
from benchmarks.reserved.market.schemes import (
    DEGREES,
    ORDERS,
    Differences,
    Elements,
    Function,
    crossings,
    extrapolated,
    greater,
    rolled,
)
from benchmarks.reserved.market.shared import (
    Curve,
    Estimate,
    F,
    backwards,
    cuts,
    declared,
    drawn,
    flat,
    how_many,
    term,
    uneven,
    with_slope,
)
from benchmarks.reserved.posing import Keywords, P, z


def _bands() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "driver": P.accrual - P.r * y - P.doubt * (sp.sqrt(1 + z**2) - 1),
        "terminal": 1,
        "barriers": {x: (F.low(t), F.high(t))},
    }
    return declared(keywords, low=flat(0.5), high=flat(2))


@family(_bands, 1e-6)
def no_touch_between_tabulated_bands(random: Random) -> Draw:
    """Both levels are linear or cubic tables. By elements in the share of the way between their logs."""
    H, vol, start = spread(random, 0.1, 3), spread(random, 0.06, 0.4), spread(random, 0.5, 200)
    deviation, mu, r = vol * math.sqrt(H), random.uniform(-0.05, 0.05), random.uniform(0, 0.08)
    accrual, doubt = spread(random, 0.05, 2) / H, spread(random, 0.05, 1) / math.sqrt(H)
    low, high = (
        term(
            random, H, start * math.exp(side * deviation * random.uniform(0.6, 2)), 0.3 * deviation, 5, kinds
        )
        for side, kinds in [(-1, ("linear", "cubic")), (1, ("linear", "cubic"))]
    )

    @functools.cache
    def frame(time: float) -> tuple[float, float, float]:
        bottom, top = float(low(time)), float(high(time))
        return math.log(top / bottom), low.slope(time) / bottom, high.slope(time) / top

    def estimate(degree: int) -> Estimate:
        mesh = Elements(np.array([0, 0.01, 0.05, 0.15, 0.35, 0.65, 0.85, 0.95, 0.99, 1]), degree)

        def terms(time: float, u: Array, slope: Array) -> tuple[float, Array]:
            width, fall, rise = frame(time)
            b, slope = mu - vol**2 / 2 - fall - mesh.x * (rise - fall), slope / width
            return (vol / width) ** 2 / 2, b * slope + accrual - r * u - doubt * (
                np.hypot(1, vol * slope) - 1
            )

        u, width = np.ones_like(mesh.x), math.log(high(0) / low(0))
        for period in backwards(cuts(0, H, [*low.knots, *high.knots])):
            u = mesh.march(u, *period, terms, (0, 0))
        return mesh.estimate(u, math.log(start / low(0)) / width, vol / width)

    params = {"H": H, "mu": mu, "vol": vol, "r": r, "accrual": accrual, "doubt": doubt}
    return drawn(random, params | {"low": low, "high": high}, start, [*map(estimate, DEGREES)], 2e-8)


def _stairs() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "driver": -P.gamma * z**2 / 2,
        "terminal": sp.Max(x - P.K, 0),
        "barriers": {x: (F.level(t), None)},
        "rebate": P.R,
    }
    return declared(keywords, level=flat(0.5))


def _over_stairs(random: Random, exercises: int) -> Draw:
    """-exp(-gamma u) is an expectation, rolled back over each step by the kernel of a bridge."""
    H, vol, start = spread(random, 0.1, 4), spread(random, 0.1, 0.4), spread(random, 1, 500)
    mu, deviation = random.uniform(-0.06, 0.06), vol * math.sqrt(H)
    count, dates = how_many(random, 2, 16 if exercises else 50), np.linspace(0, H, exercises + 2)[1:-1]
    knots = uneven(random, 0, H, count + 1)[:-1]
    if exercises:  # on a lattice, between the dates of exercise
        knots = np.append(0, H * np.sort(random.choice(np.arange(1, 32, 2), count - 1, replace=False)) / 32)
    logs = -deviation * random.uniform(0.1, 1.5, count)
    logs = [logs, np.sort(logs), np.sort(logs)[::-1]][random.integers(3)]
    level, strike, size = Curve(knots, logs, "step"), deviation * random.uniform(-1, 1), start * deviation
    gamma, R = spread(random, 0.05, 1) / size, size * random.uniform(0, 0.3)
    periods, rebate = backwards(cuts(0, H, [*knots, *dates])), -math.exp(-gamma * R)
    narrowest = vol * math.sqrt(min(b - a for a, b in periods))

    def payoff(s: Array) -> Array:
        return -np.exp(-gamma * start * np.maximum(np.exp(s) - math.exp(strike), 0))

    def estimate(order: int) -> Estimate:
        value: Function = payoff
        for earlier, date in periods:
            low, dt = float(level((earlier + date) / 2)), date - earlier
            edges = cuts(low, 8 * deviation, [strike, level(date)], min(2 * narrowest, deviation / 3))
            if date in dates:
                edges = cuts(low, edges[-1], [*edges, *crossings(value, payoff, edges)])
                value = greater(value, payoff)
            value = rolled(
                value, edges, order, (mu - vol**2 / 2) * dt, vol * math.sqrt(dt), rebate, (low, low)
            )
        found, slope = with_slope(value, 0, narrowest)
        return -math.log(-found) / gamma, -vol * slope / (gamma * found)

    params = {"H": H, "mu": mu, "vol": vol, "gamma": gamma, "R": R, "K": start * math.exp(strike)}
    params["level"] = Curve(knots, start * np.exp(logs), "step")
    return drawn(random, params, start, [*map(estimate, ORDERS)])


@family(_stairs, 1e-6)
def call_over_a_staircase_by_utility(random: Random) -> Draw:
    """A knock-out level of up to 50 steps, which rise, fall or do both."""
    return _over_stairs(random, 0)


def _stairs_with_exercise() -> Keywords:
    return _stairs() | {"obstacle": sp.Max(x - P.K, 0), "exercise_times": [P.H * k / 4 for k in (1, 2, 3)]}


@family(_stairs_with_exercise, 1e-5)
def bermudan_over_a_staircase_by_utility(random: Random) -> Draw:
    """Three dates of exercise fall between the steps of a knock-out level."""
    return _over_stairs(random, 3)


def _ceiling() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.r * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y + P.doubt * sp.Abs(z),
        "terminal": sp.Max(P.K - x, 0),
        "obstacle": sp.Max(P.K - x, 0),
        "barriers": {x: (None, P.K * sp.exp(P.last + P.extra * (1 - t / P.H) ** 2))},
    }
    return declared(keywords, K=1)


@family(_ceiling, 1e-5)
def american_put_under_a_curved_ceiling(random: Random) -> Draw:
    """The put falls with the price, so ambiguity is a drift. By differences that follow the barrier."""
    H, vol, K = spread(random, 0.1, 3), spread(random, 0.12, 0.45), spread(random, 5, 500)
    r, doubt, deviation = spread(random, 0.01, 0.08), spread(random, 0.01, 0.2), vol * math.sqrt(H)
    last = deviation * random.uniform(0.3, 1.5)
    extra = random.uniform(-0.6 * last, deviation)
    start = random.uniform(-0.4 * deviation, 0.9 * (last + extra))

    def estimate(refinement: int) -> Estimate:
        h = last / math.ceil(30 * last / deviation)
        grid = Differences(last - h / refinement * np.arange(int(9 * deviation / h) * refinement)[::-1])

        def terms(time: float) -> tuple[float, float, float, Array]:
            left = 1 - time / H
            drift = r - doubt * vol - vol**2 / 2 + 2 * extra * left / H
            return vol**2 / 2, drift, r, np.maximum(1 - np.exp(grid.s + extra * left**2), 0)

        return grid.estimate(K * grid.march(terms(H)[3], 0, H, 100 * refinement, terms), start - extra, vol)

    params = {"H": H, "K": K, "r": r, "vol": vol, "doubt": doubt, "last": last, "extra": extra}
    return drawn(random, params, K * math.exp(start), extrapolated(estimate), 2e-6)
