"""Obstacles and barriers on stiff models."""

import math
from types import SimpleNamespace
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy import interpolate, linalg

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real
from benchmarks.reserved.posing import P, Problem, correlated, either, reserved, size, v
from benchmarks.reserved.stiff_answers import inverse_laplace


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


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol * sp.sqrt(x * (1 - x)),
        "domain": {x: (0, 1)},
        "driver": P.coupon * x - P.r * y,
        "terminal": P.face * x,
        "barriers": {x: (None, P.trigger)},
        "rebate": P.refund,
        "x0": 0.25,
        "parameters": {P.trigger: 0.75},
    }
)
def triggered_note_on_a_fast_jacobi_share(random: Random) -> Problem:
    """Up to 300 times of reversion, with an edge at zero that the share may reach.

    The Laplace transform in the horizon is linear in x, plus the Gauss function that is regular at zero.
    """
    H, k, mean = spread(random, 0.25, 10), spread(random, 1, 30), random.uniform(0.03, 0.7)
    concentration, face = spread(random, 0.7, 40), size(random)
    deviation = math.sqrt(mean * (1 - mean) / (1 + concentration))
    trigger = mean + (1 - mean) * -math.expm1(-random.uniform(0.5, 5) * deviation / (1 - mean))

    def value(p: Any, x: Real) -> Real:
        total = 2 * p.k / p.vol**2

        def transform(s: Real) -> Real:
            half = (total - 1) / 2
            root = mp.sqrt(half**2 - 2 * (s + p.r) / p.vol**2)
            here, wall = (mp.hyp2f1(half + root, half - root, total * p.mean, at) for at in (x, p.trigger))
            free, lost = (
                (p.face + p.coupon / s) * (p.mean / (s + p.r) + (at - p.mean) / (s + p.r + p.k))
                for at in (x, p.trigger)
            )
            return free + (p.refund / s - lost) * here / wall

        return inverse_laplace(transform, p.H, 32)

    params = {"H": H, "k": k, "mean": mean, "vol": math.sqrt(2 * k / concentration), "trigger": trigger}
    params |= {"face": face, "coupon": face * spread(random, 0.02, 1), "r": spread(random, 0.005, 0.15)}
    params |= {"refund": face * either(random, 0.05, 2)}
    return Problem(params, trigger * random.uniform(0.02, 0.98), value)
