"""Formulas that reserved families share. None of it uses symbsde."""

import functools
import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import mpmath as mp
import numpy as np
from scipy import optimize

Real = Any  # a float or an mpmath number
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def partial_moment(power: Real, mean: Real, deviation: Real, low: Real, high: Real) -> Real:
    """E[exp(power W); low < W < high] for a normal W."""
    a, b = ((edge - mean) / deviation - power * deviation for edge in (low, high))
    mass = mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)
    return mp.exp(power * mean + (power * deviation) ** 2 / 2) * mass


def call(forward: Real, strike: Real, deviation: Real) -> Real:
    d1 = mp.log(forward / strike) / deviation + deviation / 2
    return forward * mp.ncdf(d1) - strike * mp.ncdf(d1 - deviation)


def touch(distance: Real, away: Real, vol: Real, rate: Real, T: Real) -> Real:
    """E[exp(-rate tau); tau < T] for a Brownian motion that drifts `away` from a level."""
    root, deviation = mp.sqrt(away**2 + 2 * rate * vol**2), vol * mp.sqrt(T)
    return sum(
        mp.exp(-distance * (away + speed) / vol**2) * mp.ncdf((speed * T - distance) / deviation)
        for speed in (root, -root)
    )


def corridor_moment(
    power: Real, start: Real, width: Real, drift: Real, vol: Real, T: Real, low: Real
) -> Real:
    """E[exp(power W_T); W_T > low, and W has stayed in (0, width)], by images."""
    tilt, deviation = drift / vol**2, vol * mp.sqrt(T)
    count = int(5 * deviation / width) + 2
    total = sum(
        sign * partial_moment(power + tilt, sign * start + 2 * n * width, deviation, low, width)
        for n in range(-count, count + 1)
        for sign in (1, -1)
        if abs(sign * start + (2 * n - 0.5) * width) < width / 2 + 14 * deviation
    )
    return mp.exp(-tilt * start - (tilt * deviation) ** 2 / 2) * total


def corridor_touch(start: Real, width: Real, drift: Real, vol: Real, rate: Real, T: Real) -> Real:
    """E[exp(-rate tau); W leaves (0, width) by the top at tau < T], by images."""
    root = mp.sqrt(drift**2 + 2 * rate * vol**2) / vol
    count = int(5 * vol * mp.sqrt(T) / width) + 1
    total = sum(
        sign * touch((2 * n + 1) * width - sign * start, 0, vol, root**2 / 2, T)
        for n in range(count)
        for sign in (1, -1)
    )
    return mp.exp(drift * (width - start) / vol**2) * total


def riccati(a: Real, b: Real, c: Real, start: Real, T: Real) -> tuple[Real, Real]:
    """g(T) and the integral of g, where g' = a g^2 + b g + c, g(0) = start and b^2 > 4ac."""
    root = mp.sqrt(b * b - 4 * a * c)
    rest = (-b - root) / (2 * a)
    below = 1 + a * (start - rest) * mp.expm1(-root * T) / root
    return rest + (start - rest) * mp.exp(-root * T) / below, rest * T - mp.log(below) / a


def rule(edges: Iterable[float]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on each panel."""
    ends = np.unique(list(edges))
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def time_rule(T: float) -> tuple[np.ndarray, np.ndarray]:
    """Graded towards zero."""
    return rule([0, *T * np.geomspace(1e-14, 1, 120), *np.linspace(0, T, 40)])


def density(n: np.ndarray) -> np.ndarray:
    return np.exp(-n * n / 2) / math.sqrt(2 * math.pi)


def bermudan(
    payoff: Callable[[np.ndarray], np.ndarray],
    kinks: list[float],
    drift: float,
    discount: float,
    dates: int,
    barrier: float = math.inf,
    reach: float = 9.0,
) -> Callable[[complex], complex]:
    """The value by the start, near 0, of stopping drift * t + W_t at t = 1/dates, 2/dates, ... 1.

    It is killed at an upper `barrier`, and `discount` is the rate. Each integral is split where exercise
    begins.
    """
    step, shift = dates**-0.5, drift / dates

    def mean(nodes: np.ndarray, masses: np.ndarray, start: Any) -> Any:
        start = np.asarray(start)[..., None]
        kernel = density((nodes - start - shift) / step) / step
        if barrier < math.inf:
            kernel = kernel * -np.expm1(-2 * (barrier - start) * (barrier - nodes) / step**2)
        return math.exp(-discount / dates) * (kernel @ masses)

    held: Callable[[Any], Any] | None = None
    for date in range(dates, 0, -1):
        centre, width = shift * date, reach * math.sqrt(date / dates)
        low, high = min(centre, barrier) - width, min(centre + width, barrier)
        edges = [*np.linspace(low, high, int((high - low) / step / 1.2) + 2)]
        edges += [kink for kink in kinks if low < kink < high]
        if held is not None:
            probes = np.unique([*edges, *np.linspace(low, high, 100)])

            def gain(point: Any, held: Callable[[Any], Any] = held) -> Any:
                return payoff(point) - held(point)

            for (a, at_a), (b, at_b) in pairwise(zip(probes, gain(probes), strict=True)):
                if at_a * at_b < 0 and gain(a) * gain(b) < 0:
                    edges.append(optimize.brentq(gain, a, b, xtol=1e-10))
        nodes, weights = rule(edges)
        values = payoff(nodes) if held is None else np.maximum(payoff(nodes), held(nodes))
        held = functools.partial(mean, nodes, weights * values)
    assert held is not None
    return held
