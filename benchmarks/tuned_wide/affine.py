"""Square-root states, whose references come from Fourier inversion."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Values,
    amount,
    geometric_mean,
    horizon_and_vol,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P

FACTORS, STOCKS = 8, 10


def _contour(real: float, step: float, reach: float) -> tuple[Any, Array]:
    """Trapezoid nodes and weights on the upper half of a vertical line; the lower half is the conjugate."""
    heights = np.arange(0, reach, step)
    return real + 1j * heights, np.where(heights > 0, 1, 0.5) * step / math.pi


def _declare_bond_call() -> Keywords:
    rates, speed, mean, vol, duration = (row(n, FACTORS) for n in ("x", "speed", "mean", "vol", "duration"))
    bond = sp.exp(-P.carry - sum(b * rate for b, rate in zip(duration, rates, strict=True)))
    return {
        "x": rates,
        "drift": [speed[i] * (mean[i] - rate) for i, rate in enumerate(rates)],
        "diffusion": sp.diag(*(vol[i] * sp.sqrt(rate) for i, rate in enumerate(rates))).tolist(),
        "driver": -sum(rates) * y,
        "terminal": P.notional * sp.Max(bond - P.K, 0),
    }


def _discounted_laplace(p: Values, span: float, weights: Any) -> tuple[Any, Any]:
    """a and b in E exp(-integral of the short rate - weights . X) = exp(-a - b . x)."""
    root = np.sqrt(p.speed**2 + 2 * p.vol**2)
    decay = np.exp(-root * span)
    below = (root + p.speed + p.vol**2 * weights) * (1 - decay) + 2 * root * decay
    b = (weights * ((root + p.speed) * decay + root - p.speed) + 2 * (1 - decay)) / below
    a = 2 * p.speed * p.mean / p.vol**2 * (np.log(below / (2 * root)) + (root - p.speed) * span / 2)
    return a.sum(axis=-1), b


def _exponent_moments(p: Values, start: Array) -> tuple[float, float]:
    """The mean and deviation of duration . X at expiry."""
    decay = np.exp(-p.speed * p.H)
    variance = p.vol**2 / p.speed * (1 - decay) * (start * decay + p.mean * (1 - decay) / 2)
    return p.duration @ (p.mean + (start - p.mean) * decay), math.sqrt(p.duration**2 @ variance)


def _bond_call(p: Values, start: Array) -> list[Estimate]:
    deviation, edge = _exponent_moments(p, start)[1], -math.log(p.K) - p.carry

    def invert(step: float, reach: float) -> Estimate:
        w, weights = _contour(1 + 1 / deviation, step / deviation, reach / deviation)
        a, b = _discounted_laplace(p, p.H, w[:, None] * p.duration)
        terms = p.notional * p.K * weights * np.exp(w * edge - a - b @ start) / (w * (w - 1))
        return terms.sum().real, -(terms @ b).real * p.vol * np.sqrt(start)

    return [invert(0.2, 300), invert(0.15, 900)]


@wide(_declare_bond_call, _bond_call)
def bond_call_on_cir_factors(random: Random) -> Posed:
    """The short rate is the sum of the factors, some of which can reach zero."""
    speed, mean = spreads(random, 0.05, 3, FACTORS), spreads(random, 0.3, 2, FACTORS)
    mean *= spread(random, 0.01, 0.12) / mean.sum()
    feller = spread(random, 0.6, 5) * spreads(random, 0.5, 2, FACTORS)
    p = Values(H=spread(random, 0.1, 10), speed=speed, mean=mean, vol=np.sqrt(2 * speed * mean / feller))
    p.carry, p.duration = _discounted_laplace(p, spread(random, 0.25, 10), 0)
    start = mean * spreads(random, 0.3, 2.5, FACTORS)
    centre, deviation = _exponent_moments(p, start)
    edge = max(centre + deviation * random.uniform(-1.2, 1.5), centre / 2)
    p.K, p.notional = math.exp(-p.carry - edge), 100 * amount(random)
    return p, start


def _declare_heston_index() -> Keywords:
    prices, beta = row("S", STOCKS), row("beta", STOCKS)
    count = STOCKS + 1  # the market's variance comes first
    variances, speed, mean, xi, rho = (row(name, count) for name in ("v", "speed", "mean", "xi", "rho"))
    sigma = sp.zeros(STOCKS + count, 2 * count)
    for i, price in enumerate(prices):
        sigma[i, 0] = beta[i] * price * sp.sqrt(variances[0])
        sigma[i, i + 1] = price * sp.sqrt(variances[i + 1])
    for j, variance in enumerate(variances):
        sigma[STOCKS + j, j] = rho[j] * xi[j] * sp.sqrt(variance)
        sigma[STOCKS + j, count + j] = sp.sqrt(1 - rho[j] ** 2) * xi[j] * sp.sqrt(variance)
    return {
        "x": prices + variances,
        "drift": [P.r * price for price in prices]
        + [speed[j] * (mean[j] - variance) for j, variance in enumerate(variances)],
        "diffusion": sigma.tolist(),
        "driver": -P.r * y,
        "terminal": sp.Max(P.K - geometric_mean(prices), 0),
    }


def _index_loadings(p: Values) -> tuple[Array, Array]:
    """The log index's exposure to each factor's noise, and twice the drift that each variance costs it."""
    own = np.full(STOCKS, 1 / STOCKS)
    return np.r_[p.beta.mean(), own], np.r_[np.mean(p.beta**2), own]


def _index_deviation(p: Values, variances: Array) -> float:
    integrated = p.mean * p.H - (variances - p.mean) * np.expm1(-p.speed * p.H) / p.speed
    return math.sqrt(_index_loadings(p)[0] ** 2 @ integrated)


def _heston_index(p: Values, start: Array) -> list[Estimate]:
    """The put is K - min(index, K), whose transform needs no moment that could explode."""
    variances, (exposure, drag) = start[STOCKS:], _index_loadings(p)
    moneyness = np.log(start[:STOCKS]).mean() + p.r * p.H - math.log(p.K)
    strike, deviation = p.K * math.exp(-p.r * p.H), _index_deviation(p, variances)

    def invert(step: float, reach: float) -> Estimate:
        w, weights = _contour(0.5, step, reach / deviation)
        column = w[:, None]
        pull = p.speed - p.rho * p.xi * exposure * column
        root = np.sqrt(pull**2 - p.xi**2 * column * (column * exposure**2 - drag))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * p.H)
        b = (pull - root) / p.xi**2 * (1 - decay) / (1 - ratio * decay)
        a = (pull - root) * p.H - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        exponent = w * moneyness + a @ (p.speed * p.mean / p.xi**2) + b @ variances
        terms = strike * weights * np.exp(exponent) / (w * (w - 1))
        by_index, by_variance = (terms @ w).real, (terms @ b).real * p.xi
        shared, own = by_index * exposure + by_variance * p.rho, by_variance * np.sqrt(1 - p.rho**2)
        return strike + terms.sum().real, np.r_[shared, own] * np.tile(np.sqrt(variances), 2)

    return [invert(0.13, 25), invert(0.11, 40)]


@wide(_declare_heston_index, _heston_index)
def index_put_under_factor_heston(random: Random) -> Posed:
    """Each stock has a variance of its own, and shares the market's."""
    (H, vol), count = horizon_and_vol(random, 0.9), STOCKS + 1
    speed, mean = spreads(random, 0.5, 5, count), vol**2 * np.r_[1, spreads(random, 0.3, 2, STOCKS)]
    xi = np.minimum(np.sqrt(2 * speed * mean / spreads(random, 0.4, 4, count)), 1.5)
    rho = np.r_[random.uniform(-0.9, -0.2), random.uniform(-0.6, 0.2, STOCKS)]
    beta = random.uniform(0.6, 1.4, STOCKS)
    p = Values(H=H, r=random.uniform(-0.01, 0.08), speed=speed, mean=mean, xi=xi, rho=rho, beta=beta)
    prices, variances = (
        amount(random) * spreads(random, 0.5, 2, STOCKS),
        mean * spreads(random, 0.5, 2, count),
    )
    offset = _index_deviation(p, variances) * random.uniform(-1.5, 1)
    p.K = math.exp(np.log(prices).mean() + p.r * H + offset)
    return p, np.r_[prices, variances]
