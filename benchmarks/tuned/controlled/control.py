"""Drivers in the gradient and the Hessian."""

import math

import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.posing import LEFT, Keywords, P, either, v
from benchmarks.tuned.controlled.shared import (
    Posed,
    black,
    exact,
    gamma,
    gamma12,
    gamma22,
    normal,
    p,
    sourced,
)


def _uncertain_call() -> Keywords:
    """A call stays convex, so a long one takes the upper volatility and a short one the lower."""
    vol = sp.Piecewise((P.high, P.units > 0), (P.low, True))
    return {
        "hessian": gamma,
        "drift": P.r * x,
        "diffusion": P.low * x,
        "driver": (P.high**2 - P.low**2) / 2 * x**2 * sp.Max(gamma, 0) - P.r * y,
        "terminal": P.units * sp.Max(x - P.K, 0),
        "solution": P.units * black(x, P.K * sp.exp(-P.r * LEFT), vol**2 * LEFT),
    }


@exact(_uncertain_call, 1e-7)
def uncertain_call(random: Random) -> Posed:
    H, high, K = spread(random, 0.01, 10), spread(random, 0.05, 0.8), spread(random, 0.01, 1e4)
    low = high * spread(random, 0.1, 0.95)
    params = {"H": H, "high": high, "low": low, "K": K, "r": random.uniform(-0.01, 0.08)}
    start = K * math.exp(random.uniform(-1.5, 1.5) * low * math.sqrt(H) - params["r"] * H)
    return params | {"units": either(random, 0.1, 10)}, [start]


def _uncertain_digital() -> Keywords:
    """Two normal tails, convex below the strike and concave above, that meet with one slope."""
    d, total = (x + P.mu * LEFT - P.K) / sp.sqrt(LEFT), P.high + P.low
    below, above = 2 * P.high / total * normal(d / P.high), 1 - 2 * P.low / total * normal(-d / P.low)
    return {
        "hessian": gamma,
        "drift": P.mu,
        "diffusion": P.low,
        "driver": (P.high**2 - P.low**2) / 2 * sp.Max(gamma, 0) - P.r * y,
        "terminal": sp.Piecewise((1, x > P.K), (0, True)),
        "solution": sp.exp(-P.r * LEFT) * sp.Piecewise((below, x + P.mu * LEFT < P.K), (above, True)),
    }


@exact(_uncertain_digital, 1e-4, 1e-2)
def uncertain_digital(random: Random) -> Posed:
    H, high, K = spread(random, 0.01, 10), spread(random, 0.02, 30), random.uniform(-5, 100)
    low, d = high * spread(random, 0.05, 0.95), random.uniform(-2, 2)
    mu = random.uniform(-1, 1) * low / math.sqrt(H)
    params = {"H": H, "high": high, "low": low, "K": K, "mu": mu, "r": random.uniform(0, 0.1)}
    return params, [K - mu * H + d * (high if d < 0 else low) * math.sqrt(H)]


def _portfolio() -> Keywords:
    """Merton's problem with a relative risk aversion R."""
    growth = (1 - P.R) * (P.r + P.sharpe**2 / (2 * P.R))
    return {
        "gradient": p,
        "hessian": gamma,
        "drift": P.r * x,
        "diffusion": P.vol * x,
        "driver": -(P.sharpe**2) * p**2 / (2 * gamma) - P.vol**2 * x**2 * gamma / 2,
        "solution": sp.exp(growth * LEFT) * x ** (1 - P.R) / (1 - P.R),
    }


@exact(_portfolio, 1e-7)
def power_portfolio(random: Random) -> Posed:
    R = spread(random, 1.2, 8) if random.random() < 0.6 else random.uniform(0.3, 0.9)
    params = {"H": spread(random, 0.1, 30), "R": R, "r": random.uniform(0, 0.06)}
    return params | {"sharpe": spread(random, 0.05, 0.6), "vol": spread(random, 0.05, 0.5)}, [
        spread(random, 0.1, 100)
    ]


def _steering() -> Keywords:
    """The Hopf-Lax formula: a convex corner opens into a fan, and a concave one stays a shock."""
    gap, reach = x + P.mu * LEFT - P.K, P.ease * LEFT
    distance = sp.Piecewise((gap, gap > 0), (-gap, True))
    fan, line = gap**2 / (2 * reach), P.slope * distance - P.slope**2 * reach / 2
    return {
        "gradient": p,
        "drift": P.mu,
        "diffusion": 0,
        "driver": -P.ease * p**2 / 2,
        "terminal": P.slope * abs(x - P.K),
        "solution": sp.Piecewise((fan, abs(gap) < P.slope * reach), (line, True)),
    }


@exact(_steering, 1e-4, 1e-2)
def noiseless_steering(random: Random) -> Posed:
    H, ease, slope = spread(random, 0.05, 10), spread(random, 0.1, 10), either(random, 0.1, 10)
    mu, K = random.uniform(-1, 1) * ease * slope, random.uniform(-3, 3)
    start = K - mu * H + either(random, 0.2, 2) * slope * ease * H
    return {"H": H, "ease": ease, "slope": slope, "mu": mu, "K": K}, [start]


def _uncertain_correlation() -> Keywords:
    """An exchange option's cross gamma is negative, so Margrabe's formula holds at the least correlation."""
    variance = P.vol**2 + P.vol2**2 - 2 * (P.rho - P.band) * P.vol * P.vol2
    return {
        "x": [x, v],
        "hessian": [[gamma, gamma12], [gamma12, gamma22]],
        "drift": [P.r * x, P.r * v],
        "diffusion": [[P.vol * x, 0], [P.rho * P.vol2 * v, sp.sqrt(1 - P.rho**2) * P.vol2 * v]],
        "driver": P.band * P.vol * P.vol2 * x * v * abs(gamma12) - P.r * y,
        "terminal": sp.Max(x - v, 0),
        "solution": black(x, v, variance * LEFT),
    }


@exact(_uncertain_correlation, 1e-4, 1e-2)
def uncertain_correlation(random: Random) -> Posed:
    H, vol, rho = spread(random, 0.05, 5), spread(random, 0.1, 0.5), random.uniform(-0.7, 0.7)
    params = {"H": H, "vol": vol, "vol2": spread(random, 0.1, 0.5), "rho": rho, "r": random.uniform(0, 0.08)}
    start = spread(random, 1, 500)
    other = start * math.exp(random.uniform(-1, 1) * vol * math.sqrt(H))
    return params | {"band": random.uniform(0.02, 0.25)}, [start, other]


def _uncertain_corridor() -> Keywords:
    """Manufactured, with a curvature that changes sign between the barriers."""
    keywords = {
        "gradient": p,
        "hessian": gamma,
        "drift": P.mu,
        "diffusion": P.low,
        "driver": (P.high**2 - P.low**2) / 2 * sp.Max(gamma, 0) - P.cost * sp.sqrt(1 + p**2) - P.r * y**3,
        "barriers": {x: (-P.width, P.width)},
    }
    return sourced(keywords, 2 + sp.exp(-P.decay * t) * sp.sin(P.k * x + P.phase))


@exact(_uncertain_corridor, 1e-6)
def uncertain_corridor(random: Random) -> Posed:
    H, width = spread(random, 0.05, 5), spread(random, 0.1, 10)
    high = width / math.sqrt(H) * spread(random, 0.2, 2)
    params = {"H": H, "width": width, "high": high, "low": high * spread(random, 0.2, 0.9)}
    params |= {"mu": random.uniform(-1, 1) * width / H, "cost": random.uniform(0, 1) * width / H}
    params |= {"r": spread(random, 0.01, 0.5), "decay": random.uniform(0, 2) / H}
    params |= {"k": spread(random, 0.5, 6) / width, "phase": random.uniform(0, 6)}
    return params, [random.uniform(-0.95, 0.95) * width]
