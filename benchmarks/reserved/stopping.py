"""Optimal stopping, crossed with barriers and nonlinear drivers."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import (
    Real,
    corridor_moment,
    corridor_touch,
)
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    interest,
    lognormal,
    manufactured,
    market,
    reserved,
    size,
    z,
)


def _capped() -> Keywords:
    payoff = sp.Max(sp.Min(x, P.cap) - P.K, 0)
    return lognormal() | {
        "driver": -P.r * y,
        "terminal": payoff,
        "obstacle": payoff,
        "barriers": {x: (P.B, None)},
        "parameters": {P.K: 1, P.cap: 2},
    }


@reserved(_capped, 1e-3, 1e-2)
def capped_american_knock_out(random: Random) -> Problem:
    """Without dividends it is exercised on first reaching the cap."""
    (H, vol, sd), B = market(random, 1.5), size(random)
    width = sd * spread(random, 1, 5)
    K, start = B * np.exp(width * random.uniform([0.05, 0.05], [0.9, 0.95]))

    def value(p: Any, x: Real) -> Real:
        law, low = (mp.log(x / p.B), mp.log(p.cap / p.B), p.r - p.vol**2 / 2, p.vol), mp.log(p.K / p.B)
        kept = p.B * corridor_moment(1, *law, p.H, low) - p.K * corridor_moment(0, *law, p.H, low)
        return mp.exp(-p.r * p.H) * kept + (p.cap - p.K) * corridor_touch(*law, p.r, p.H)

    params = {"H": H, "vol": vol, "r": interest(random, H, sd), "B": B, "K": K, "cap": B * math.exp(width)}
    return Problem(params, start, value)


def _funded_call() -> Keywords:
    tilt = (P.R - P.q) / P.vol**2 - sp.S.Half
    power = sp.sqrt(tilt**2 + 2 * P.R / P.vol**2) - tilt
    edge = P.K * power / (power - 1)
    u = (edge - P.K) * sp.Min(x / edge, 1) ** power + sp.Max(x - edge, 0)
    driver = -P.r * y + (P.R - P.r) * sp.Max(z / P.vol - y, 0)
    return lognormal(P.r - P.q) | {"z": z, "driver": driver, "obstacle": sp.Max(x - P.K, 0), "solution": u}


@reserved(_funded_call, 1e-5)
def perpetual_call_on_borrowed_money(random: Random) -> Problem:
    """The hedge always borrows, so this is McKean's call at the higher rate."""
    (H, vol, sd), K = market(random, 2), size(random)
    R, q = interest(random, H, sd), interest(random, H, sd)
    tilt = (R - q) / vol**2 - 0.5
    power = math.sqrt(tilt**2 + 2 * R / vol**2) - tilt
    start = K * power / (power - 1) * math.exp(-min(sd, 3 / power) * random.uniform(-0.05, 2))
    return Problem({"H": H, "vol": vol, "K": K, "R": R, "r": R * random.uniform(0, 0.9), "q": q}, start)


def _called() -> Keywords:
    ceiling = P.face * (1 + LEFT / (4 * P.H) + sp.tanh(sp.log(x / P.B) / P.length) / 2)
    edge = P.room * (1 - P.closing * t / P.H) - sp.log(x / P.B) / P.length
    driver = -P.r * y - P.hazard * sp.Max(y - P.face, 0) - P.doubt * sp.Abs(z)
    model = lognormal() | {"z": z, "driver": driver, "upper_obstacle": ceiling, "barriers": {x: (P.B, None)}}
    return manufactured(model, ceiling, edge, -P.gap * P.face)


@reserved(_called, 1e-4)
def call_boundary_that_meets_default(random: Random) -> Problem:
    """When `closing` exceeds one, the free boundary runs into the barrier."""
    (H, vol, sd), B = market(random, 2), size(random)
    length, room = sd * spread(random, 0.5, 2), spread(random, 0.5, 2.5)
    rates = {
        "r": interest(random, H, sd),
        "hazard": spread(random, 0.05, 3) / H,
        "doubt": spread(random, 0.05, 1.5) / math.sqrt(H),
    }
    shape = {
        "length": length,
        "room": room,
        "closing": random.uniform(-0.5, 1.6),
        "gap": spread(random, 0.1, 0.9),
    }
    start = B * math.exp(length * room * random.uniform(0.05, 0.95))
    return Problem(rates | shape | {"H": H, "vol": vol, "B": B, "face": size(random)}, start)
