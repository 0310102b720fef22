"""Obstacles that hold at all times, beside dated events."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate, optimize

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.formulas import black_scholes
from symbsde import Event, Table

K, r, s, coupon, first = sp.symbols("K r s coupon first")
cash, accrues_from = sp.symbols("cash accrues_from", cls=sp.Function)


def call_with_a_dividend(
    strike: float, rate: float, vol: float, T: float, date: float, amount: float
) -> float:
    """The American call at a spot of 100. Under a rate of 0 or more it is exercised only on the date."""

    def spot(score: float) -> float:
        return 100 * math.exp((rate - vol**2 / 2) * date + vol * math.sqrt(date) * score)

    def kept(score: float) -> float:
        left = spot(score) - amount
        if date >= T or left <= 0:
            return max(left - strike, 0.0)
        return black_scholes(left, strike, rate, vol, T - date)

    def gain(score: float) -> float:
        return spot(score) - strike - kept(score)

    def weighted(score: float) -> float:
        return (kept(score) + max(gain(score), 0.0)) * math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)

    kink = optimize.brentq(gain, -10, 10, xtol=1e-14) if gain(-10) < 0 < gain(10) else 0.0
    halves = (
        integrate.quad(weighted, *ends, epsabs=1e-13, limit=200)[0] for ends in ((-10, kink), (kink, 10))
    )
    return math.exp(-rate * date) * sum(halves)


def _dividend_call() -> dict[str, Any]:
    payoff = sp.Max(x - K, 0)
    return {
        "drift": r * x,
        "diffusion": s * x,
        "driver": -r * y,
        "terminal": payoff,
        "obstacle": payoff,
        "events": [Event(cash, x={x: sp.Max(x - cash(t), 0)})],
        "parameters": {cash: Table([0.5], [1])},
    }


@family(_dividend_call, tightest=1e-5)
def call_on_a_cash_dividend(random: Random) -> Draw:
    """Exercise makes a kink on the obstacle, at another place among the nodes on every level."""
    T, vol, rate = spread(random, 0.05, 2), random.uniform(0.1, 0.6), random.choice([0, 0.02, 0.06])
    date, amount = T * random.choice([random.uniform(0.2, 0.9), 0.5, 1]), random.uniform(1, 10)
    strike = 100 * math.exp(vol * math.sqrt(T) * random.uniform(-0.7, 0.7))
    params = {"K": strike, "r": rate, "s": vol, "cash": Table([date], [amount])}
    return Draw(params, 100, T, call_with_a_dividend(strike, rate, vol, T, date, amount), 1e-10)


_COUPON_DATES = [0.5, 1.0, 1.5, 2.0]


def _callable_bond() -> dict[str, Any]:
    starts = np.subtract(_COUPON_DATES, 0.5)
    return {
        "drift": -x / 10,
        "diffusion": s,
        "driver": -(r + x) * y,
        "terminal": 100,
        "upper_obstacle": sp.Piecewise((1000, t < first), (100 + coupon * (t - accrues_from(t)), True)),
        "events": [Event(_COUPON_DATES, y=y + coupon / 2)],
        "T": 2,
        "parameters": {accrues_from: Table(starts, starts, kind="step")},
    }


@family(_callable_bond, tightest=1e-5)
def bond_callable_with_accrued_interest(random: Random) -> Draw:
    """The coupon is so far above the short rate that the bond is called on the first day that it may be."""
    p = {"coupon": random.uniform(9, 14), "r": random.uniform(0, 0.02), "s": random.uniform(0.002, 0.008)}
    day = random.uniform(0.1, 0.45)
    # The variance of the integral of an Ornstein-Uhlenbeck process that reverts at the rate 1/10.
    variance = 100 * p["s"] ** 2 * (day + 20 * math.expm1(-day / 10) - 5 * math.expm1(-day / 5))
    return Draw(p | {"first": day}, 0, 2, (100 + p["coupon"] * day) * math.exp(variance / 2 - p["r"] * day))
