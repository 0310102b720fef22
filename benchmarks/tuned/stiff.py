"""Obstacles and barriers beside the edge of a square-root state."""

import functools
import math
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import Real
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    interest,
    manufactured,
    reserved,
    size,
    v,
    z,
    z2,
)
from benchmarks.reserved.stiff_answers import inverse_laplace
from benchmarks.reserved.stiff_edges import reverting, square_root
from benchmarks.reserved.stiff_volatility import heston_keywords, wild_variance


def _shepp() -> Keywords:
    excess = x / (P.speed * (t + P.age)) - P.K
    weight = P.face * (1 + t / P.age) ** (-P.dimension / 2)
    return {
        "drift": P.dimension * P.speed,
        "diffusion": 2 * sp.sqrt(P.speed * x),
        "obstacle": weight * sp.Max(excess, 0),
        "solution": weight * (2 * sp.exp(sp.Min(excess / 2 - 1, 0)) + sp.Max(excess - 2, 0)),
    }


@reserved(_shepp)
def stopping_a_squared_bessel_average(random: Random) -> Problem:
    """A call on X over its age, of Shepp's self-similar kind. Exercise begins at K + 2."""
    H, speed, K = spread(random, 0.1, 30), spread(random, 1e-3, 10), spread(random, 0.2, 6)
    age = H * spread(random, 0.03, 3)
    params = {"H": H, "speed": speed, "K": K, "age": age, "dimension": spread(random, 0.1, 5)}
    return Problem(params | {"face": size(random)}, speed * age * (K + 2) * spread(random, 0.02, 1.1))


@reserved(
    lambda: (
        square_root()
        | {
            "driver": -P.r * y,
            "terminal": 0,
            "barriers": {x: (None, P.high)},
            "rebate": P.face,
            "parameters": {P.high: 2},
        }
    )
)
def one_touch_on_a_fast_variance(random: Random) -> Problem:
    """The passage time's transform is a ratio of Kummer's functions."""
    params, deviation = reverting(random)
    start = params["mean"] * spread(random, 0.05, 2)

    @functools.cache
    def rising(rate: Real, level: Real) -> Real:
        k, mean, vol = (mp.mpf(params[name]) for name in ("k", "mean", "vol"))
        return mp.hyp1f1(rate / k, 2 * k * mean / vol**2, 2 * k * level / vol**2)

    def value(p: Any, x: Real) -> Real:
        return p.face * inverse_laplace(lambda s: rising(s + p.r, x) / rising(s + p.r, p.high) / s, p.H)

    high = max(start, params["mean"]) + deviation * spread(random, 0.5, 7)
    params |= {"high": high, "face": size(random), "r": interest(random, params["H"])}
    return Problem(params, start, value)


def _stopping() -> Keywords:
    payoff = P.K**2 / (P.K + x)
    edge = (sp.log(x / P.K) + P.sink * LEFT / P.H + P.lean * v / (v + P.mean)) / P.width
    keywords = heston_keywords(P.r) | {"z": [z, z2], "driver": -P.r * y, "obstacle": payoff}
    return manufactured(keywords, payoff, edge, P.gap * P.K)


@reserved(_stopping, tightest=1e-4, loosest=1e-2)
def boundary_that_leans_on_a_wild_variance(random: Random) -> Problem:
    """A manufactured exercise boundary that falls with the variance and with the time left."""
    params, start, deviation = wild_variance(random, longest=5)
    K, lean, sink = size(random), deviation * random.uniform(0, 1), deviation * random.uniform(0, 1)
    params |= {"K": K, "lean": lean, "sink": sink, "width": deviation * spread(random, 0.7, 3)}
    params |= {"gap": spread(random, 0.03, 0.5), "rho": random.uniform(-0.9, 0.3)}
    boundary = -sink - lean * start / (start + params["mean"])
    spot = K * math.exp(boundary + deviation * random.uniform(-0.2, 1.5))
    return Problem(params | {"r": interest(random, params["H"], deviation)}, [spot, start])
