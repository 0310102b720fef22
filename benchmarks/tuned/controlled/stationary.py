"""Infinite horizons."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.posing import Keywords, P, correlated, either, v, z, z2
from benchmarks.tuned.controlled.shared import Posed, exact, gamma, p, sourced
from symbsde import Table


def _uncertain_put() -> Keywords:
    """McKean's put, which is convex, at the upper volatility."""
    a = (P.r - P.dividend) / P.high**2 - sp.S.Half
    power = -a - sp.sqrt(a**2 + 2 * P.r / P.high**2)
    level, put = P.K * power / (power - 1), sp.Max(P.K - x, 0)
    return {
        "T": sp.oo,
        "hessian": gamma,
        "drift": (P.r - P.dividend) * x,
        "diffusion": P.low * x,
        "driver": (P.high**2 - P.low**2) / 2 * x**2 * sp.Max(gamma, 0) - P.r * y,
        "terminal": put,
        "obstacle": put,
        "solution": sp.Piecewise(((P.K - level) * (x / level) ** power, x > level), (P.K - x, True)),
    }


@exact(_uncertain_put, 1e-6)
def perpetual_uncertain_put(random: Random) -> Posed:
    high, K = spread(random, 0.08, 0.9), spread(random, 0.1, 1e3)
    params = {"high": high, "low": high * random.uniform(0.3, 1), "K": K, "r": spread(random, 0.005, 0.2)}
    return params | {"dividend": random.uniform(0, 0.08)}, [K * math.exp(random.uniform(-1, 1.5) * high)]


def _exit() -> Keywords:
    """No discount: exp(a u) is affine in the scale function."""
    k = -2 * P.mu / P.vol**2
    chance = (sp.exp(k * x) - 1) / (sp.exp(k * P.width) - 1)
    return {
        "T": sp.oo,
        "z": z,
        "drift": P.mu,
        "diffusion": P.vol,
        "driver": P.a * z**2 / 2,
        "terminal": 0,
        "barriers": {x: (0, P.width)},
        "rebate": P.prize * x / P.width,
        "solution": sp.log(1 + (sp.exp(P.a * P.prize) - 1) * chance) / P.a,
    }


@exact(_exit, 1e-7)
def risk_sensitive_exit(random: Random) -> Posed:
    width, vol, prize = spread(random, 0.01, 100), spread(random, 0.05, 5), spread(random, 0.1, 100)
    params = {"width": width, "vol": vol, "prize": prize, "a": either(random, 0.1, 5) / prize}
    return params | {"mu": either(random, 0.05, 6) * vol**2 / width}, [random.uniform(0.03, 0.97) * width]


def _consumption() -> Keywords:
    """Merton's consumer, whose discount is set so that the share consumed is `share`."""
    discount = P.R * P.share + (1 - P.R) * (P.r + P.sharpe**2 / (2 * P.R))
    investing = -(P.sharpe**2) * p**2 / (2 * gamma) - P.vol**2 * x**2 * gamma / 2
    utility = x ** (1 - P.R) / (1 - P.R)
    return {
        "T": sp.oo,
        "gradient": p,
        "hessian": gamma,
        "drift": P.r * x,
        "diffusion": P.vol * x,
        "driver": investing + P.R / (1 - P.R) * p ** (1 - 1 / P.R) - discount * y,
        "terminal": P.guess**-P.R * utility,
        "solution": P.share**-P.R * utility,
    }


@exact(_consumption, 1e-6)
def lifetime_consumption(random: Random) -> Posed:
    while True:
        R = spread(random, 1.2, 6) if random.random() < 0.6 else random.uniform(0.4, 0.9)
        r, sharpe, discount = random.uniform(0, 0.05), spread(random, 0.1, 0.5), spread(random, 0.02, 0.2)
        share = (discount - (1 - R) * (r + sharpe**2 / (2 * R))) / R
        if share > 0.01:
            params = {"R": R, "r": r, "sharpe": sharpe, "share": share, "vol": spread(random, 0.1, 0.4)}
            return params | {"guess": share * spread(random, 0.4, 2.5)}, [spread(random, 0.1, 100)]


def _resting_pair() -> Keywords:
    """Manufactured. The driver falls strictly in y, so there is one bounded solution."""
    keywords = {
        "T": sp.oo,
        "x": [x, v],
        "z": [z, z2],
        "drift": [-P.kappa * x, -P.kappa2 * v],
        "diffusion": correlated(P.vol, P.vol2),
        "driver": -P.r * (y + y**3 / 4) + P.a * sp.sqrt(P.r + z**2 + z2**2),
        "terminal": 0,
    }
    return sourced(keywords, 2 + sp.sin(P.k * x + P.phase) * sp.cos(P.k2 * v))


@exact(_resting_pair, 1e-4, 1e-2)
def resting_pair(random: Random) -> Posed:
    kappa, kappa2, vol, vol2 = (spread(random, 0.1, 3) for _ in range(4))
    length, length2 = vol / math.sqrt(2 * kappa), vol2 / math.sqrt(2 * kappa2)
    params = {"kappa": kappa, "kappa2": kappa2, "vol": vol, "vol2": vol2, "rho": random.uniform(-0.8, 0.8)}
    params |= {"r": spread(random, 0.02, 1), "a": random.uniform(-0.3, 0.3), "phase": random.uniform(0, 6)}
    params |= {"k": spread(random, 0.2, 1.5) / length, "k2": spread(random, 0.2, 1.5) / length2}
    return params, [random.uniform(-2, 2) * length, random.uniform(-2, 2) * length2]


def _income() -> Keywords:
    income = sp.Function("income")
    return {
        "T": sp.oo,
        "drift": P.mu,
        "diffusion": P.vol,
        "driver": income(x) - P.r * y,
        "terminal": 0,
        "parameters": {income: Table([0, 1], [0, 1])},
    }


@family(_income, 1e-6)
def tabled_income(random: Random) -> Draw:
    """A linear table is a constant plus ramps, and a ramp's resolvent is a line and two exponentials."""
    r, vol = spread(random, 0.01, 2), spread(random, 0.05, 20)
    length = vol / math.sqrt(2 * r)
    mu, start = random.uniform(-3, 3) * r * length, random.uniform(-2, 2) * length
    knots = np.cumsum(random.uniform(0.1, 1, random.integers(2, 12))) * length
    knots -= knots.mean()
    values = random.uniform(0.2, 3, len(knots))
    bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
    root = math.sqrt(mu**2 + 2 * r * vol**2)
    up, down = (root - mu) / vol**2, -(root + mu) / vol**2
    gap = start - knots
    power = np.where(gap > 0, down, up)
    tail = np.exp(power * gap) / (root * power**2)
    y0 = values[0] / r + bends @ (tail + (gap > 0) * (gap + mu / r) / r)
    z0 = vol * bends @ (power * tail + (gap > 0) / r)
    params = {"r": r, "vol": vol, "mu": mu, "income": Table(knots, values)}
    return Draw(params, start, math.inf, float(y0), 1e-11, [float(z0)], 1e-11 * y0 * vol / length)
