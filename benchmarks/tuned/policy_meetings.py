"""A short rate whose every coefficient is a curve in time."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.systems.shared import Array, Keywords, P, Pair, settled
from symbsde import Table

Curves = dict[str, tuple[Array, Array]]  # knots and values
KINDS = {"target": "step", "pull": "linear", "vol": "step", "credit": "cubic"}


def _caplet() -> Keywords:
    target, pull, vol, credit = functions = [sp.Function(name) for name in KINDS]
    flat = [Table([0, 1, 2], [0.1] * 3, kind=kind) for kind in KINDS.values()]
    return {
        "drift": pull(t) * (target(t) - x),
        "diffusion": vol(t),
        "driver": -(x + credit(t)) * y,
        "terminal": sp.Max(x - P.K, 0),
        "parameters": dict(zip(functions, flat, strict=True)),
    }


def _caplet_answer(curves: Curves, K: float, x0: float, T: float, rtol: float) -> Pair:
    """The rate and its integral are jointly normal. Their moments are integrated from knot to knot."""
    spline = CubicSpline(*curves["credit"], bc_type="natural")

    def held(name: str, time: float) -> float:
        knots, values = curves[name]
        return float(values[np.searchsorted(knots, time, "right") - 1])

    def slope_from(start: float) -> Callable[[float, Array], list[float]]:
        target, vol = held("target", start), held("vol", start)

        def slope(time: float, moments: Array) -> list[float]:
            mean, variance, covariance, memory = moments[:4]
            pull = np.interp(time, *curves["pull"])
            credit = spline(min(time, spline.x[-1]))
            rate = [pull * (target - mean), vol**2 - 2 * pull * variance, variance - pull * covariance]
            return [*rate, -pull * memory, memory, mean + credit - covariance]

        return slope

    moments = np.array([x0, 0, 0, 1, 0, 0])
    times = np.unique(np.minimum(np.concatenate([[T], *(knots for knots, _ in curves.values())]), T))
    for span in pairwise(times):
        moments = solve_ivp(slope_from(span[0]), span, moments, "DOP853", rtol=rtol, atol=rtol / 1e7).y[:, -1]
    mean, variance, covariance, memory, duration, discount = moments
    d = (mean - covariance - K) / math.sqrt(variance)
    value = math.sqrt(variance) * (d * ndtr(d) + math.exp(-(d**2) / 2) / math.sqrt(2 * math.pi))
    z0 = held("vol", 0) * (memory * ndtr(d) - duration * value)
    return np.exp(-discount) * value, np.exp(-discount) * z0


@family(_caplet)
def risky_caplet_across_policy_meetings(random: Random) -> Draw:
    """The target steps at meetings, and the volatility bursts briefly at each. Curves may end before T."""
    T, vol, level = spread(random, 0.1, 30), spread(random, 0.002, 0.02), random.uniform(-0.005, 0.08)
    pull = spread(random, 0.05, 20) / T
    deviation = vol * math.sqrt(-math.expm1(-2 * pull * T) / (2 * pull))

    def knots(most: int) -> Array:
        gaps = random.uniform(0.2, 1, round(spread(random, 2, most)))
        return np.append(0, gaps.cumsum()) / gaps.sum() * T * random.uniform(0.7, 1.3)

    meetings, pillars, tenors = knots(40), knots(8), knots(12)
    brief = spread(random, 0.003, 0.5)
    bursts = np.sort(np.append(meetings, meetings[1:] - brief * np.diff(meetings)))
    heights = np.where(np.arange(len(bursts)) % 2, spread(random, 0.5, 1.5) / math.sqrt(brief), 1)
    path = random.normal(size=len(meetings)).cumsum() / math.sqrt(len(meetings))
    curves = {
        "target": (meetings, level + deviation * path),
        "pull": (pillars, pull * random.lognormal(0, 0.5, len(pillars))),
        "vol": (bursts, vol * heights * random.lognormal(0, 0.2, len(bursts))),
        "credit": (tenors, spread(random, 0.001, 0.08) * random.lognormal(0, 0.4, len(tenors))),
    }
    K, x0 = level + deviation * random.uniform(-1.5, 1.5, 2)
    p = {"K": K} | {name: Table(*curves[name], kind=kind) for name, kind in KINDS.items()}
    return settled(p, x0, T, _caplet_answer(curves, K, x0, T, 1e-10), _caplet_answer(curves, K, x0, T, 1e-12))
