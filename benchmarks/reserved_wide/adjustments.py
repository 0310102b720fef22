"""Valuation adjustments: drivers with a kink in y or in z."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    GRID,
    Array,
    Estimate,
    Line,
    Posed,
    Values,
    amount,
    one_factor,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import (
    COARSENESS,
    dot,
    extrapolated,
    one_factor_z,
    split,
    stock_diffusion,
)

TRADES, STOCKS = 100, 12


def _netting() -> Keywords:
    x = row("x", TRADES)
    return {
        "x": x,
        "drift": [0] * TRADES,
        "diffusion": one_factor(row("common", TRADES), row("own", TRADES)),
        "driver": -P.r * y - P.theirs * sp.Max(y, 0) - P.ours * sp.Min(y, 0),
        "terminal": dot(row("position", TRADES), x) - P.agreed,
    }


def _netting_value(p: Values, start: Array) -> list[Estimate]:
    """The net mark of the trades is a Brownian motion, and u depends on it alone."""
    loadings = one_factor_z(p.position, p.common, p.own)
    vol, mark = float(np.linalg.norm(loadings)), p.position @ start - p.agreed
    deviation = vol * math.sqrt(p.H)
    line = Line(
        vol,
        mark - 7 * deviation,
        mark + 7 * deviation,
        lambda s, u, slope: -(p.r + np.where(u > 0, p.theirs, p.ours)) * u,
        lambda s: s,
    )
    return line.estimates(mark, p.H, deviation / 90, loadings)


@wide(_netting, _netting_value, floor=GRID)
def netted_forwards_with_default_risk(random: Random) -> Posed:
    """A hundred long and short forwards on normal prices, closed out at their risky value if either side
    defaults. So the discount depends on who owes whom.
    """
    H, prices = spread(random, 0.5, 10), spreads(random, 20, 200, TRADES)
    sides = np.where(random.random(TRADES) < random.uniform(0.4, 0.8), 1, -1)
    p = Values(
        H=H,
        r=random.uniform(0, 0.05),
        theirs=spread(random, 0.005, 0.1),
        ours=spread(random, 0.002, 0.03),
        position=amount(random) * sides * spreads(random, 0.1, 10, TRADES) / prices,
        **split(random, prices * spreads(random, 0.06, 0.25, TRADES), 0.1, 0.6),
    )
    deviation = math.sqrt(H) * np.linalg.norm(one_factor_z(p.position, p.common, p.own))
    p.agreed = p.position @ prices - deviation * random.uniform(-1.5, 1.5)
    return p, prices


def _lending() -> Keywords:
    x, z = row("x", STOCKS), row("z", STOCKS + 1)
    shorts = [sp.Max(-hedge / own, 0) for hedge, own in zip(z[1:], row("own", STOCKS), strict=True)]
    straddles = [sp.Abs(s - strike) for s, strike in zip(x, row("strike", STOCKS), strict=True)]
    return {
        "x": x,
        "z": z,
        "drift": [P.r * s for s in x],
        "diffusion": stock_diffusion(x),
        "driver": -P.r * y + dot(row("fee", STOCKS), shorts),
        "terminal": dot(row("size", STOCKS), straddles),
    }


def _straddle(r: float, fee: float, vol: float, H: float, moneyness: float) -> list[tuple[float, float]]:
    """The value and its slope in the log price, for a strike of one, at each coarseness."""
    deviation = vol * math.sqrt(H)
    reach = 6 * deviation + deviation**2 + (r + fee) * H
    line = Line(
        vol,
        moneyness - reach,
        moneyness + reach,
        lambda s, u, slope: (r - vol**2 / 2) * slope - r * u - fee * np.minimum(slope, 0),
        lambda s: np.abs(np.expm1(s)),
    )
    return [line.solve(moneyness, H, deviation / 30 * factor) for factor in COARSENESS]


def _lending_value(p: Values, start: Array) -> list[Estimate]:
    """Each fee falls on one stock's hedge, so u is a sum of solutions in one state, at any correlation."""
    stocks = zip(p.fee, np.hypot(p.common, p.own), np.log(start / p.strike), strict=True)
    each = np.array([_straddle(p.r, fee, vol, p.H, moneyness) for fee, vol, moneyness in stocks])
    levels = each.transpose(1, 2, 0) * p.size * p.strike
    return extrapolated([(values.sum(), one_factor_z(slopes, p.common, p.own)) for values, slopes in levels])


@wide(_lending, _lending_value, floor=GRID)
def straddles_with_stock_lending_fees(random: Random) -> Posed:
    """The cost of replicating twelve straddles, if a stock that is sold short must be borrowed for a fee."""
    H, prices, vols = (
        spread(random, 1 / 12, 2),
        spreads(random, 5, 500, STOCKS),
        spreads(random, 0.2, 0.7, STOCKS),
    )
    p = Values(
        H=H,
        r=random.uniform(0, 0.06),
        fee=spreads(random, 0.003, 0.25, STOCKS),
        strike=prices * np.exp(vols * math.sqrt(H) * random.uniform(-0.7, 0.7, STOCKS)),
        size=amount(random) * spreads(random, 0.3, 3, STOCKS) / prices,
        **split(random, vols, 0.15, 0.6),
    )
    return p, prices
