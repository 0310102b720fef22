"""Early exercise: on dates, by the issuer, and under a nonlinear driver."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, t, y
from benchmarks.posing_wide import (
    GRID,
    Array,
    Estimate,
    Line,
    Posed,
    Values,
    amount,
    bell,
    geometric_mean,
    normal_rule,
    one_factor,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import one_factor_z, split, squared, stock_diffusion

DATES, SPREADS, STOCKS = 10, 7, 25


def _swaption() -> Keywords:
    bonds, period = row("bond", DATES), P.H / DATES
    dates = [period * (k + 1) for k in range(DATES)]

    def loading(date: sp.Expr, vol: sp.Symbol, speed: sp.Symbol) -> sp.Expr:
        """A bond that has matured is kept in the bank."""
        return vol * (sp.exp(-speed * sp.Max(date - t, 0)) - sp.exp(-speed * (P.H + period - t))) / speed

    factors = list(zip(row("vol", 2), row("speed", 2), strict=True))
    swaps = [bond - 1 - P.strike * period * sp.Add(1, *bonds[k + 1 :]) for k, bond in enumerate(bonds)]
    earlier = [(swap, t < date + period / 2) for swap, date in zip(swaps[:-1], dates[:-1], strict=True)]
    return {
        "x": bonds,
        "drift": [0] * DATES,
        "diffusion": [
            [bond * loading(date, *factor) for factor in factors]
            for bond, date in zip(bonds, dates, strict=True)
        ],
        "terminal": P.notional * sp.Max(swaps[-1], 0),
        "obstacle": P.notional * sp.Max(sp.Piecewise(*earlier, (swaps[-1], True)), 0),
        "exercise_times": dates,
    }


def _swaption_value(p: Values, start: Array) -> list[Estimate]:
    """Until it matures, each bond is an exponential of the same two independent Gaussian martingales. So
    the value goes from date to date by a quadrature along each of them.
    """
    period, speed = p.H / DATES, p.speed[:, None]
    dates = period * np.arange(1, DATES + 1)
    exposures = (np.exp(-speed * dates) - np.exp(-speed * (p.H + period))) / speed
    deviations = p.vol[:, None] * np.sqrt(np.expm1(2 * speed * dates) / (2 * speed))

    def estimate(count: int) -> Estimate:
        nodes, weights = normal_rule(count, 7)
        value = np.zeros((count, count))
        for k in reversed(range(DATES)):
            sizes = (exposures[:, k:] * deviations[:, k, None])[..., None]
            first, second = np.exp(sizes * nodes - sizes**2 / 2)
            flows = start[k:] * np.append(1, np.full(DATES - k - 1, -p.strike * period))
            value = np.maximum(value, (first.T * flows) @ second - 1 - p.strike * period)
            if k:
                kept = (deviations[:, k - 1] / deviations[:, k])[:, None, None]
                moves = bell(np.clip((nodes - kept * nodes[:, None]) / np.sqrt(1 - kept**2), -15, 15))
                moves /= moves.sum(axis=2, keepdims=True)
                value = moves[0] @ value @ moves[1].T
        slopes = np.array([weights * nodes @ value @ weights, weights @ value @ (weights * nodes)])
        return p.notional * (weights @ value @ weights), p.notional * slopes * p.vol / deviations[:, 0]

    return [estimate(count) for count in (261, 371, 501)]


@wide(_swaption, _swaption_value, floor=GRID, early_exercise=True)
def bermudan_swaption_on_a_bond_curve(random: Random) -> Posed:
    """The right to start paying fixed on one of ten dates, under two Gaussian factors. The states are
    discount bonds, and they and Y are in units of the bond that matures with the swap.
    """
    period, short = float(random.choice([0.25, 0.5, 1])), random.uniform(0.005, 0.06)
    forwards = np.linspace(short, short + random.uniform(-0.005, 0.02), DATES)
    vol = spread(random, 0.004, 0.014)
    p = Values(
        H=DATES * period,
        notional=amount(random),
        vol=vol * np.array([1, random.uniform(0.3, 1.2)]),
        speed=np.array([spread(random, 0.01, 0.1), spread(random, 0.2, 1)]),
        strike=forwards.mean() + vol * math.sqrt(period) * random.uniform(-1, 2),
    )
    return p, np.cumprod(1 + period * forwards[::-1], dtype=float)[::-1]


def _loan() -> Keywords:
    x = row("x", SPREADS)
    return {
        "x": x,
        "drift": [P.speed * (mean - s) for mean, s in zip(row("mean", SPREADS), x, strict=True)],
        "diffusion": one_factor(row("common", SPREADS), row("own", SPREADS)),
        "driver": P.coupon * P.par - sp.Add(*x) * y,
        "terminal": P.par,
        "upper_obstacle": P.par,
    }


def _loan_value(p: Values, start: Array) -> list[Estimate]:
    """The parts revert at one speed, so their sum is an Ornstein-Uhlenbeck process."""
    loadings = one_factor_z(np.ones(SPREADS), p.common, p.own)
    vol, rate, mean = float(np.linalg.norm(loadings)), start.sum(), p.mean.sum()
    deviation = vol * math.sqrt(-math.expm1(-2 * p.speed * p.H) / (2 * p.speed))
    line = Line(
        vol,
        min(rate, mean) - 6 * deviation,
        max(rate, mean) + 6 * deviation,
        lambda s, u, slope: p.speed * (mean - s) * slope + p.coupon * p.par - s * u,
        lambda s: np.full_like(s, p.par),
        np.minimum,
    )
    return line.estimates(rate, p.H, deviation / 55, loadings)


@wide(_loan, _loan_value, floor=GRID, early_exercise=True)
def prepayable_fixed_rate_loan(random: Random) -> Posed:
    """The borrower may repay at par at any time. The lender discounts at a base rate plus six spreads."""
    mean = np.append(random.uniform(0.01, 0.05), spreads(random, 0.001, 0.01, SPREADS - 1))
    vols = np.append(spread(random, 0.005, 0.015), mean[1:] * random.uniform(0.2, 0.5, SPREADS - 1))
    start = mean * spreads(random, 0.6, 1.4, SPREADS)
    p = Values(
        H=spread(random, 2, 15),
        speed=spread(random, 0.03, 0.3),
        par=amount(random),
        mean=mean,
        coupon=start.sum() + random.uniform(-0.02, 0.005),
        **split(random, vols, 0.05, 0.5),
    )
    return p, start


def _strangle() -> Keywords:
    x, z = row("x", STOCKS), row("z", STOCKS + 1)
    index = geometric_mean(x)
    payoff = sp.Max(P.lower - index, 0) + sp.Max(index - P.upper, 0)
    return {
        "x": x,
        "z": z,
        "drift": [(P.r - q) * s for q, s in zip(row("dividend", STOCKS), x, strict=True)],
        "diffusion": stock_diffusion(x),
        "driver": -P.r * y - P.charge * sp.sqrt(squared(z)),
        "terminal": payoff,
        "obstacle": payoff,
    }


def _strangle_value(p: Values, start: Array) -> list[Estimate]:
    """The log index is a Brownian motion with drift, and |Z| is its volatility times |slope|."""
    loadings = one_factor_z(np.full(STOCKS, 1 / STOCKS), p.common, p.own)
    vol, level = float(np.linalg.norm(loadings)), np.log(start).mean()
    drift = p.r - np.mean(p.dividend + (p.common**2 + p.own**2) / 2)
    deviation = vol * math.sqrt(p.H)
    reach = 7 * deviation + abs(drift) * p.H
    line = Line(
        vol,
        level - reach,
        level + reach,
        lambda s, u, slope: drift * slope - p.r * u - p.charge * vol * np.abs(slope),
        lambda s: np.maximum(p.lower - np.exp(s), 0) + np.maximum(np.exp(s) - p.upper, 0),
        np.maximum,
    )
    return line.estimates(level, p.H, deviation / 90, loadings)


@wide(_strangle, _strangle_value, floor=GRID, early_exercise=True)
def american_strangle_with_a_capital_charge(random: Random) -> Posed:
    """On a geometric index of 25 stocks. The holder pays for capital in proportion to the position's
    volatility: a little if it funds initial margin, and more if it must earn a Sharpe ratio.
    """
    H, prices = spread(random, 1 / 12, 3), amount(random) * spreads(random, 0.3, 3, STOCKS)
    noise = split(random, spreads(random, 0.15, 0.5, STOCKS), 0.2, 0.7)
    index, deviation = math.exp(np.log(prices).mean()), noise["common"].mean() * math.sqrt(H)
    centre, gap = random.uniform(-0.6, 0.6), random.uniform(0.1, 0.8)
    p = Values(
        H=H,
        r=random.uniform(0.005, 0.07),
        charge=spread(random, 0.01, 0.5),
        dividend=random.uniform(0, 0.05, STOCKS),
        lower=index * math.exp(deviation * (centre - gap)),
        upper=index * math.exp(deviation * (centre + gap)),
        **noise,
    )
    return p, prices
