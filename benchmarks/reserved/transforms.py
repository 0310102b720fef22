"""Problems that a change of variable, of measure or of unknown makes solvable."""

from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real, corridor_moment, corridor_touch, partial_moment
from benchmarks.reserved.posing import Keywords, P, Problem, either, interest, market, reserved, size, z


@reserved(
    lambda: {
        "drift": P.vol**2 * P.k * sp.tanh(P.k * x),
        "diffusion": P.vol,
        "driver": -P.r * y,
        "terminal": P.refund,
        "rebate": P.win * (x - P.low) / (P.high - P.low),
        "barriers": {x: (P.low, P.high)},
        "parameters": {P.low: -1, P.high: 2},
    },
    1e-5,
)
def sequential_test_with_a_deadline(random: Random) -> Problem:
    """The drift is one of two opposite constants, so this is a Brownian motion weighted by cosh."""
    (H, vol, sd), win = market(random), size(random)
    width = sd * spread(random, 1, 7)
    low = -width * random.uniform(0.1, 0.9)

    def value(p: Any, x: Real) -> Real:
        law, rate = (x - p.low, p.high - p.low, 0, p.vol), p.r + (p.k * p.vol) ** 2 / 2
        won = p.win * mp.cosh(p.k * p.high) * corridor_touch(*law, rate, p.H)
        undecided = sum(mp.exp(k * p.low) * corridor_moment(k, *law, p.H, 0) for k in (p.k, -p.k)) / 2
        return (won + p.refund * mp.exp(-rate * p.H) * undecided) / mp.cosh(p.k * x)

    motion = {"H": H, "vol": vol, "k": spread(random, 0.05, 3) / sd, "r": interest(random, H)}
    bet = {"low": low, "high": low + width, "win": win, "refund": win * spread(random, 0.02, 2)}
    return Problem(motion | bet, low + width * random.uniform(0.03, 0.97), value)


@reserved(
    lambda: {
        "drift": 0,
        "diffusion": P.vol,
        "driver": -((P.vol * P.k * sp.tanh(P.k * x)) ** 2) * y,
        "terminal": P.cash * sp.Heaviside(x - P.K) * sp.cosh(P.k * P.K) / sp.cosh(P.k * x),
    },
    1e-5,
)
def survival_near_a_refuge(random: Random) -> Problem:
    """The hazard is a Poschl-Teller well, so u is Darboux's transform of a solution of the heat equation."""
    H, vol, sd = market(random)
    k = spread(random, 0.1, 3) / sd
    K = min(sd, 2 / k) * random.uniform(-1.5, 1.5)

    def value(p: Any, x: Real) -> Real:
        law = x - p.K, p.vol * mp.sqrt(p.H), 0, mp.inf
        legs = sum((1 - mp.tanh(k * x)) * partial_moment(k, *law) for k in (p.k, -p.k))
        return p.cash * mp.exp(-((p.vol * p.k) ** 2) * p.H) * legs / 2

    params = {"H": H, "vol": vol, "k": k, "K": K, "cash": size(random)}
    return Problem(params, K + sd * random.uniform(-2, 2), value)


def _straddle() -> Keywords:
    """The worst drift points at zero. The payoff is the tangent at `edge`, so the fit there is smooth."""
    root = sp.sqrt(P.doubt**2 + 2 * P.r)
    up, down = (P.doubt + root) / P.vol, (P.doubt - root) / P.vol
    held = P.cash * (up * sp.exp(down * x) - down * sp.exp(up * x)) / (up - down)
    slope = held.diff(x).subs(x, P.edge)
    return {
        "z": z,
        "drift": 0,
        "diffusion": P.vol,
        "driver": -P.r * y - P.doubt * sp.Abs(z),
        "obstacle": sp.Max(held.subs(x, P.edge) + slope * (sp.Abs(x) - P.edge), 0),
        "solution": held.subs(x, sp.Min(sp.Abs(x), P.edge)) + slope * sp.Max(sp.Abs(x) - P.edge, 0),
    }


@reserved(_straddle, 1e-5)
def perpetual_straddle_under_ambiguity(random: Random) -> Problem:
    H, vol, sd = market(random)
    edge = sd * spread(random, 0.4, 4)
    rates = {
        "r": (spread(random, 0.3, 2) * vol / edge) ** 2 / 2,
        "doubt": spread(random, 0.03, 1.5) * vol / edge,
    }
    params = rates | {"H": H, "vol": vol, "edge": edge, "cash": size(random)}
    return Problem(params, edge * either(random, 0.05, 1.03))
