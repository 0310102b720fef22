"""Free boundaries whose error the levels' differences do not show: they hardly move, or pass the start."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp
from scipy import interpolate, linalg

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    correlated,
    either,
    manufactured,
    market,
    reserved,
    size,
    v,
    z,
)


def _call_on_a_ratio(p: Any, noise: float, start: float, cells: int) -> np.ndarray:
    """The American call on exp(L) and its slope, for dL = -(k L + noise^2 / 2) dt + noise dW and the rate q.

    There are `cells` central differences to a deviation, and the strike is midway between two nodes.
    The steps are two-step backward ones, each with policy iteration.
    """
    deviation = noise * math.sqrt(-math.expm1(-2 * p.k * p.H) / (2 * p.k))
    strike, centre, h = math.log(p.K), -(noise**2) / (2 * p.k), deviation / cells
    low, high = min(start, centre, strike) - 6 * deviation, max(start, centre, strike) + 6 * deviation
    nodes = strike + h * (np.arange(int((low - strike) / h), int((high - strike) / h)) + 0.5)
    diffusion, flow = noise**2 / (2 * h * h), p.k * (centre - nodes) / (2 * h)
    down, up = diffusion - flow, diffusion + flow
    down[0] = up[-1] = 0
    payoff = np.maximum(np.exp(nodes) - p.K, 0)
    older, values, stopped, previous = payoff, payoff, np.zeros(len(nodes), dtype=bool), math.inf
    for step in np.diff(p.H * np.linspace(0, 1, 4 * cells + 1) ** 3):
        ratio = step / previous
        known = ((1 + ratio) * values - ratio**2 / (1 + ratio) * older) / step
        middle = (1 + 2 * ratio) / ((1 + ratio) * step) + p.q + down + up
        older, previous = values, step
        for _ in nodes:
            above, below = np.roll(-up * ~stopped, 1), np.roll(-down * ~stopped, -1)
            bands = np.array([above, middle, below])
            values = linalg.solve_banded((1, 1), bands, np.where(stopped, middle * payoff, known))
            held = (known + up * np.roll(values, -1) + down * np.roll(values, 1)) / middle
            wanted = (held < payoff) & (payoff > 0)
            if np.array_equal(wanted, stopped):
                break
            stopped = wanted
    curve = interpolate.CubicSpline(nodes, values)
    return np.array([curve(start), curve(start, 1)])


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [(P.r - P.q) * x, (P.r - P.q + P.k * (sp.log(x) - sp.log(v))) * v],
        "diffusion": correlated(P.vol * x, P.eta * v),
        "driver": -P.r * y,
        "terminal": sp.Max(v - P.K * x, 0),
        "obstacle": sp.Max(v - P.K * x, 0),
    },
    tightest=1e-3,
    loosest=1e-2,
)
def american_exchange_of_a_cointegrated_pair(random: Random) -> Problem:
    """The second price is pulled fast to the first. In units of the first, only their ratio is left.

    The uncertainty is twice the change from a grid that is half as fine.
    """
    params = {"H": spread(random, 0.2, 3), "k": spread(random, 2, 40), "rho": random.uniform(-0.3, 0.9)}
    params |= {"vol": spread(random, 0.1, 0.6), "eta": spread(random, 0.15, 1)}
    params |= {"r": spread(random, 0.005, 0.1), "q": spread(random, 0.005, 0.15)}
    p = SimpleNamespace(**params)
    noise = math.sqrt(p.vol**2 + p.eta**2 - 2 * p.rho * p.vol * p.eta)
    deviation = noise / math.sqrt(2 * p.k)
    p.K, start = math.exp(deviation * random.uniform(-1, 1.5)), deviation * random.uniform(-2, 1.5)
    coarse, fine = (_call_on_a_ratio(p, noise, start, cells) for cells in (80, 160))
    spot, (level, slope), change = size(random), fine, np.abs(fine - coarse)

    def value(_: Any, x: complex, v: complex) -> complex:
        return x * (level + slope * (np.log(v / x) - start))

    error = 2 * spot * max(change[0], change[1] * noise * math.sqrt(p.H) / 10, 1e-6 * level)
    return Problem(params | {"K": p.K}, [spot, spot * math.exp(start)], value, error)


def _trial() -> Keywords:
    """The loss from either verdict is the tangent at `low` or `high`, and vanishes if the verdict is sure."""
    pace = sp.exp(P.growth * t)
    bend = 2 * P.cost / P.signal**2 * (1 - 2 * x) * sp.log(x / (1 - x))
    at_zero = (bend - x * bend.diff(x)).subs(x, P.low)
    at_one = (bend + (1 - x) * bend.diff(x)).subs(x, P.high)
    held = bend - at_zero * (1 - x) - at_one * x
    reject, accept = held.subs(x, P.low) / P.low, held.subs(x, P.high) / (1 - P.high)
    outside = reject * sp.Min(x - P.low, 0) - accept * sp.Max(x - P.high, 0)
    return {
        "drift": 0,
        "diffusion": P.signal * sp.sqrt(pace) * x * (1 - x),
        "domain": {x: (0, 1)},
        "driver": P.cost * pace,
        "upper_obstacle": sp.Min(reject * x, accept * (1 - x)),
        "solution": held.subs(x, sp.Max(sp.Min(x, P.high), P.low)) + outside,
        "x0": 0.5,
        "parameters": {P.low: 0.2, P.high: 0.8},
    }


@reserved(_trial, 1e-5)
def verdict_of_a_trial_with_changing_enrolment(random: Random) -> Problem:
    """Shiryaev's Bayes risk for two drifts. Evidence and cost share a clock, so the thresholds stay put."""
    H, evidence = spread(random, 1 / 365, 50), spread(random, 0.3, 4)
    low, high = -spread(random, 0.3, 4), spread(random, 0.3, 4)
    start = low + (high - low) * random.uniform(0.03, 0.97)
    low, high, start = (1 / (1 + math.exp(-odds)) for odds in (low, high, start))
    trial = {"H": H, "signal": evidence / math.sqrt(H), "growth": either(random, 0.1, 2) / H}
    return Problem(trial | {"cost": size(random) / H, "low": low, "high": high}, start)


def _swaying() -> Keywords:
    floor = P.height * sp.cos(x / P.length) * sp.exp(-t / P.H)
    driver = P.k * y * (1 - (y / P.height) ** 2) + P.a * z**2 / (2 * P.height)
    model = {"z": z, "drift": -P.pull * x, "diffusion": P.vol, "driver": driver, "obstacle": floor}
    return manufactured(model, floor, x / P.length - P.sway * sp.sin(P.omega * t), P.gap * P.height)


@reserved(_swaying, 1e-4)
def swaying_boundary_under_a_cubic_driver(random: Random) -> Problem:
    H, vol, sd = market(random)
    length = sd * spread(random, 0.5, 3)
    rates = {name: spread(random, 0.1, top) / H for name, top in (("k", 2), ("pull", 3), ("omega", 10))}
    shape = {
        "height": size(random),
        "length": length,
        "sway": random.uniform(-1, 1),
        "gap": spread(random, 0.1, 1.5),
    }
    return Problem(
        rates | shape | {"H": H, "vol": vol, "a": either(random, 0.1, 2)}, length * spread(random, 0.05, 2)
    )
