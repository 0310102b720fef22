"""Exotic payoffs on one state."""

import math
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import (
    Real,
    partial_moment,
    touch,
)
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    interest,
    lognormal,
    market,
    reserved,
    size,
)


@reserved(
    lambda: (
        lognormal(P.r - P.q)
        | {
            "driver": -P.r * y,
            "terminal": 0,
            "rebate": P.cash,
            "barriers": {x: (None, P.B)},
            "parameters": {P.B: 2},
        }
    ),
    1e-5,
)
def one_touch_paid_at_hit(random: Random) -> Problem:
    (H, vol, sd), start = market(random), size(random)

    def value(p: Any, x: Real) -> Real:
        return p.cash * touch(mp.log(p.B / x), p.q - p.r + p.vol**2 / 2, p.vol, p.r, p.H)

    rates = {"r": interest(random, H, 3 * sd), "q": interest(random, H, sd / 2)}
    B = start * math.exp(sd * spread(random, 0.02, 3))
    return Problem(rates | {"H": H, "vol": vol, "B": B, "cash": size(random)}, start, value)


@reserved(
    lambda: lognormal() | {"driver": -P.r * y, "terminal": sp.Min(sp.Max(x - P.K, 0) ** 2 / P.K, P.cap)}
)
def capped_squared_call(random: Random) -> Problem:
    (H, vol, sd), start = market(random), size(random)
    r = interest(random, H)
    K = start * math.exp(r * H + sd * random.uniform(-2, 2))

    def value(p: Any, x: Real) -> Real:
        law = mp.log(x / p.K) + (p.r - p.vol**2 / 2) * p.H, p.vol * mp.sqrt(p.H)
        top = mp.log1p(mp.sqrt(p.cap / p.K))
        square = sum(c * partial_moment(k, *law, 0, top) for k, c in enumerate((1, -2, 1)))
        return mp.exp(-p.r * p.H) * (p.K * square + p.cap * mp.ncdf((law[0] - top) / law[1]))

    cap = K * math.expm1(sd * spread(random, 0.03, 2)) ** 2
    return Problem({"H": H, "vol": vol, "r": r, "K": K, "cap": cap}, start, value)


def _event_ladder() -> Keywords:
    vol = sp.Piecewise((P.burst, (t > P.begin) & (t < P.end)), (P.vol, True))
    rungs = sum(P.cash * sp.Heaviside(x - P.K - n * P.rung) for n in range(3))
    return {
        "drift": 0,
        "diffusion": vol * (x + P.shift),
        "domain": {x: (-P.shift, None)},
        "driver": -P.r * y,
        "terminal": rungs,
        "parameters": {P.begin: 0.1, P.end: 0.2},
    }


@reserved(_event_ladder, 1e-5)
def digital_ladder_over_an_event(random: Random) -> Problem:
    (H, vol, sd), level = market(random, 1), size(random)
    share, shift = spread(random, 4e-3, 0.3), level * random.uniform(0.05, 1.5)
    begin, burst = H * random.uniform(0.02, 0.98 - share), vol * math.sqrt(1 + spread(random, 0.1, 3) / share)

    def value(p: Any, x: Real) -> Real:
        total = mp.sqrt(p.vol**2 * p.H + (p.burst**2 - p.vol**2) * (p.end - p.begin))
        logs = (mp.log((x + p.shift) / (p.K + n * p.rung + p.shift)) for n in range(3))
        return p.cash * mp.exp(-p.r * p.H) * sum(mp.ncdf(log / total - total / 2) for log in logs)

    event = {"H": H, "vol": vol, "burst": burst, "begin": begin, "end": begin + share * H, "shift": shift}
    ladder = {
        "K": level * math.exp(sd * random.uniform(-2, 2)) - shift,
        "rung": level * sd * spread(random, 0.05, 1.5),
    }
    return Problem(event | ladder | {"cash": size(random), "r": interest(random, H)}, level - shift, value)
