"""First-passage problems, with linear and nonlinear drivers."""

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
        "drift": -P.k * x,
        "diffusion": P.vol,
        "driver": P.a * z**2 / 2,
        "terminal": 0,
        "rebate": P.cash,
        "barriers": {x: (0, None)},
    },
    1e-3,
    1e-2,
)
def entropic_convergence_trade(random: Random) -> Problem:
    """Cole-Hopf on the chance that an Ornstein-Uhlenbeck spread has not closed."""
    (H, vol, _), cash = market(random), size(random)
    k = spread(random, 0.03, 2.5) / H

    def value(p: Any, x: Real) -> Real:
        still = mp.erf(x / (p.vol * mp.sqrt(mp.expm1(2 * p.k * p.H) / p.k)))
        return mp.log(still + (1 - still) * mp.exp(p.a * p.cash)) / p.a

    start = vol * math.sqrt(math.expm1(2 * k * H) / (2 * k)) * spread(random, 0.05, 2.5)
    return Problem(
        {"H": H, "vol": vol, "k": k, "cash": cash, "a": either(random, 0.1, 4) / cash}, start, value
    )


def _covenant() -> Keywords:
    pace = 1 + P.swing * sp.cos(2 * sp.pi * t / P.H)
    return {
        "z": z,
        "drift": P.mu * pace * x,
        "diffusion": P.vol * sp.sqrt(pace) * x,
        "terminal": sp.Min(x, P.debt),
        "driver": -P.doubt * sp.sqrt(pace) * sp.Abs(z),
        "barriers": {x: (P.B, None)},
        "rebate": P.recovery * P.B,
    }


@reserved(_covenant, 1e-5)
def covenant_bond_under_ambiguity(random: Random) -> Problem:
    """Black and Cox on a seasonal clock. The value rises with the firm's, so the worst drift is constant."""
    (H, vol, sd), B = market(random, 2), size(random)

    def value(p: Any, x: Real) -> Real:
        drift, sd = p.mu - p.doubt * p.vol - p.vol**2 / 2, p.vol * mp.sqrt(p.H)
        start, top = mp.log(x / p.B), mp.log(p.debt / p.B)

        def free(mean: Real) -> Real:
            return p.B * partial_moment(1, mean, sd, 0, top) + p.debt * mp.ncdf((mean - top) / sd)

        alive = free(drift * p.H + start) - mp.exp(-2 * drift * start / p.vol**2) * free(drift * p.H - start)
        return alive + p.recovery * p.B * touch(start, drift, p.vol, 0, p.H)

    firm = {"H": H, "vol": vol, "mu": interest(random, H, sd), "swing": random.uniform(0, 0.9)}
    bond = {"B": B, "debt": B * math.exp(sd * spread(random, 0.1, 2)), "recovery": random.uniform(0.2, 1)}
    doubt = spread(random, 0.03, 2) / math.sqrt(H)
    return Problem(firm | bond | {"doubt": doubt}, B * math.exp(sd * spread(random, 0.05, 3)), value)


@reserved(
    lambda: {
        "drift": P.growth * x - P.harvest,
        "diffusion": P.vol * sp.sqrt(sp.Max(x, 0)),
        "terminal": 1,
        "barriers": {x: (0, None)},
    },
    1e-3,
    1e-2,
)
def survival_of_a_harvested_branching(random: Random) -> Problem:
    """A squared Bessel process of negative dimension on another clock, stopped at its degenerate edge."""
    H, start = spread(random, 0.02, 50), size(random)
    vol = math.sqrt(start / H * spread(random, 0.3, 10))

    def value(p: Any, x: Real) -> Real:
        clock = -mp.expm1(-p.growth * p.H) / p.growth
        return mp.gammainc(1 + 2 * p.harvest / p.vol**2, 0, 2 * x / (p.vol**2 * clock), regularized=True)

    rates = {"growth": either(random, 0.03, 2) / H, "harvest": vol**2 * spread(random, 0.01, 1)}
    return Problem(rates | {"H": H, "vol": vol}, start, value)


@reserved(
    lambda: (
        lognormal(P.mu)
        | {
            "driver": P.income * (x / P.B) ** P.power - P.cost - P.r * y,
            "terminal": 0,
            "barriers": {x: (P.B, None)},
        }
    )
)
def power_profit_until_closure(random: Random) -> Problem:
    """A profit that is a power of demand, less a fixed cost. Each is an annuity under its own numeraire."""
    (H, vol, sd), B, income = market(random, 1.5), size(random), size(random)

    def value(p: Any, x: Real) -> Real:
        start, drift = mp.log(x / p.B), p.mu - p.vol**2 / 2

        def flow(power: Real) -> Real:
            away, rate = drift + power * p.vol**2, p.r - power * drift - (power * p.vol) ** 2 / 2
            alive = 1 - touch(start, away, p.vol, 0, p.H)
            ended = touch(start, away, p.vol, rate, p.H) + mp.exp(-rate * p.H) * alive
            return mp.exp(power * start) * (1 - ended) / rate

        return p.income * flow(p.power) - p.cost * flow(0)

    demand = {"H": H, "vol": vol, "B": B, "mu": either(random, 0.02, 2) * sd / H, "r": interest(random, H)}
    profit = {
        "income": income,
        "cost": income * spread(random, 0.01, 3),
        "power": either(random, 0.03, 1) / sd,
    }
    return Problem(demand | profit, B * math.exp(sd * spread(random, 0.03, 3)), value)
