"""One state that meets a threshold: an exit, a stopping rule, a change of regime or the edge of a band."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy import optimize
from scipy.special import ndtr

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real, corridor_moment, corridor_touch, density, rule
from benchmarks.reserved.posing import (
    P,
    Problem,
    either,
    interest,
    lognormal,
    market,
    reserved,
    size,
    z,
)


@reserved(
    lambda: {
        "z": z,
        "drift": P.current,
        "diffusion": P.vol,
        "driver": P.cost - z**2 / (2 * P.price),
        "terminal": P.toll * x / P.width,
        "rebate": P.toll * x / P.width,
        "barriers": {x: (0, P.width)},
        "parameters": {P.width: 2},
    },
    1e-5,
)
def cheapest_escape_from_a_channel(random: Random) -> Problem:
    """Time and steering both cost. By Cole-Hopf the running cost is a rate of killing, and images follow."""
    (H, vol, sd), price = market(random), size(random)
    width = sd * spread(random, 0.7, 6)

    def value(p: Any, x: Real) -> Real:
        rate, toll = p.cost / p.price, p.toll / p.price
        near = corridor_touch(p.width - x, p.width, -p.current, p.vol, rate, p.H)
        far = corridor_touch(x, p.width, p.current, p.vol, rate, p.H)
        inside = corridor_moment(-toll / p.width, x, p.width, p.current, p.vol, p.H, 0)
        return -p.price * mp.log(near + mp.exp(-toll) * far + mp.exp(-rate * p.H) * inside)

    channel = {"H": H, "vol": vol, "width": width, "current": either(random, 0.05, 2) * sd / H}
    costs = {"cost": price * spread(random, 0.1, 12) / H, "toll": price * spread(random, 0.1, 5)}
    return Problem(channel | costs | {"price": price}, width * random.uniform(0.03, 0.97), value)


def _jacobi(a: Real, b: Real, point: Real, count: int) -> list[Real]:
    """The first Jacobi polynomials, by their recurrence."""
    found = [mp.mpf(1), (a - b + (a + b + 2) * point) / 2]
    for n in range(2, count):
        c = 2 * n + a + b
        last = (c - 1) * (c * (c - 2) * point + a * a - b * b) * found[-1]
        before = 2 * (n + a - 1) * (n + b - 1) * c * found[-2]
        found.append((last - before) / (2 * n * (c - n) * (c - 2)))
    return found


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol * sp.sqrt(x * (1 - x)),
        "domain": {x: (0, 1)},
        "driver": -P.r * y,
        "terminal": P.face * sp.Max(x - P.K, 0),
        "x0": 0.5,
    },
    1e-5,
)
def call_on_a_recovery_rate(random: Random) -> Problem:
    """A Jacobi process that may reach neither edge, one or both.

    In the series of eigenfunctions, Rodrigues' formula gives every coefficient after the second.
    """
    H, clock = spread(random, 0.02, 30), spread(random, 0.01, 3)
    up, down, start = spread(random, 0.15, 6), spread(random, 0.15, 6), random.uniform(0.02, 0.98)
    k, mean = (up + down) * clock / (2 * H), up / (up + down)
    forward = mean + (start - mean) * math.exp(-k * H)
    sd = math.sqrt(forward * (1 - forward) * -math.expm1(-(1 + up + down) * clock) / (1 + up + down))
    K = random.uniform(max(forward - 1.5 * sd, 0.01), min(forward + 1.5 * sd, 0.99))

    def value(p: Any, x: Real) -> Real:
        total, count = 2 * p.k / p.vol**2, int(math.sqrt(100 / clock)) + 3
        up, down = total * p.mean, total * (1 - p.mean)
        mass, tail = mp.beta(up, down), p.K**up * (1 - p.K) ** down
        above = mp.betainc(up, down, p.K, 1) / mass
        found = (p.mean - p.K) * above + tail / (total * mass)
        modes = _jacobi(down - 1, up - 1, 2 * x - 1, count)
        at_strike = _jacobi(down + 1, up + 1, 2 * p.K - 1, count)
        slope = mp.betainc(up + 1, down + 1, p.K, 1) / mp.beta(up + 1, down + 1)
        found += slope * (x - p.mean) * mp.exp(-p.k * p.H)
        norm = mp.gamma(up + 1) * mp.gamma(down + 1) / mp.gamma(total)
        for n in range(2, count):
            norm *= (n + up - 1) * (n + down - 1) / (n * (n + total - 2))
            weight = tail * p.K * (1 - p.K) * at_strike[n - 2] * (2 * n + total - 1) / (n * (n - 1) * norm)
            found += weight * modes[n] * mp.exp(-n * (n + total - 1) * p.vol**2 * p.H / 2)
        return p.face * mp.exp(-p.r * p.H) * found

    motion = {"H": H, "vol": math.sqrt(clock / H), "k": k, "mean": mean}
    return Problem(motion | {"r": interest(random, H), "K": K, "face": size(random)}, start, value)


@reserved(
    lambda: (
        lognormal()
        | {
            "driver": -P.r * y - P.fee,
            "terminal": sp.Max(x - P.K, 0),
            "obstacle": 0,
            "exercise_times": [P.first, P.second],
            "parameters": {P.first: 0.2, P.second: 0.4},
        }
    ),
    1e-5,
)
def instalment_call_with_two_break_dates(random: Random) -> Problem:
    """A running fee, which the holder may stop paying on two uneven dates.

    Black's formula is integrated back over each, from the spot at which going on is worth nothing.
    """
    (H, vol, sd), start = market(random, 1.5), size(random)
    r, first = interest(random, H, sd), spread(random, 0.03, 0.7)
    second = first + (1 - first) * random.uniform(0.1, 0.95)
    K = start * math.exp(r * H + sd * random.uniform(-1, 0.7))
    fee = start * sd * spread(random, 0.02, 0.4) / H

    def paid(begin: float, end: float) -> float:
        """Like every value here, it is discounted to time 0."""
        return -fee * math.exp(-r * H * begin) * math.expm1(-r * H * (end - begin)) / r

    def last(n: Any) -> Any:
        """`n` is the Brownian motion over the root of the horizon."""
        forward, strike = start * np.exp(sd * n - sd**2 * second / 2), K * math.exp(-r * H)
        left = sd * math.sqrt(1 - second)
        d1 = np.log(forward / strike) / left + left / 2
        return forward * ndtr(d1) - strike * ndtr(d1 - left) - paid(second, 1)

    def earlier(later: Any, begin: float, end: float) -> Any:
        step, edge = math.sqrt(end - begin), optimize.brentq(later, -10, 10, xtol=1e-13)
        nodes, weights = rule(np.linspace(edge, 12, 90))
        masses = weights * later(nodes) / step
        return lambda n: density(np.subtract.outer(n, nodes) / step) @ masses - paid(begin, end)

    held = earlier(earlier(last, first, second), 0, first)
    params = {"H": H, "vol": vol, "r": r, "K": K, "fee": fee, "first": first * H, "second": second * H}
    return Problem(params, start, lambda _, x: held(np.log(x / start) / sd), (1e-12 * sd + 1e-15) * start)
