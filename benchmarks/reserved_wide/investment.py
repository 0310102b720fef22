"""Portfolio choice and utility: drivers that are quadratic in z."""

import math

import numpy as np
import sympy as sp
from scipy.special import logsumexp, ndtr

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Values,
    amount,
    normal_rule,
    one_factor,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import dot, flow, one_factor_z, split, squared

STATIONS, ASSETS, SECTORS = 40, 12, 10


def _weather() -> Keywords:
    x, z = row("x", STATIONS), row("z", STATIONS + 1)
    layers = zip(x, row("strike", STATIONS), row("limit", STATIONS), strict=True)
    return {
        "x": x,
        "z": z,
        "drift": [-P.reversion * anomaly for anomaly in x],
        "diffusion": one_factor(row("common", STATIONS), row("own", STATIONS)),
        "driver": P.aversion * squared(z) / 2,
        "terminal": dot(row("tick", STATIONS), [sp.Min(sp.Max(s - k, 0), limit) for s, k, limit in layers]),
    }


def _weather_value(p: Values, start: Array) -> list[Estimate]:
    """exp(aY) is a martingale. Given the common noise it is a product of means that have closed forms."""
    root = math.sqrt(-math.expm1(-2 * p.reversion * p.H) / (2 * p.reversion))
    decay, own = math.exp(-p.reversion * p.H), p.own * root
    tilt = p.aversion * p.tick * own

    def estimate(count: int) -> Estimate:
        nodes, weights = normal_rule(count, 14)
        low = (p.strike - decay * start - root * np.outer(nodes, p.common)) / own
        high = low + p.limit / own
        inside = np.exp(tilt**2 / 2 - tilt * low) * (ndtr(high - tilt) - ndtr(low - tilt))
        means = ndtr(low) + inside + np.exp(tilt * (high - low)) * ndtr(-high)
        logs = np.log(weights) + np.log(means).sum(axis=1)
        total = logsumexp(logs)
        slopes = decay * p.tick * (np.exp(logs - total) @ (inside / means))
        return total / p.aversion, one_factor_z(slopes, p.common, p.own)

    return [estimate(301), estimate(451)]


@wide(_weather, _weather_value)
def premium_for_a_weather_book(random: Random) -> Posed:
    """The exponential premium for capped calls on the temperature anomalies of forty stations."""
    H, reversion = spread(random, 1 / 12, 1), spread(random, 0.5, 8)
    usual = spreads(random, 0.7, 2.5, STATIONS)  # the stationary deviations, in degrees
    ahead = usual * math.sqrt(-math.expm1(-2 * reversion * H))
    tick = amount(random) * spreads(random, 0.2, 5, STATIONS)
    risk = 0.25 * tick @ ahead  # roughly the deviation of the book
    p = Values(
        H=H,
        reversion=reversion,
        tick=tick,
        aversion=spread(random, 0.1, 2) / risk,
        strike=ahead * random.uniform(0, 1.2, STATIONS),
        limit=ahead * random.uniform(1, 2.5, STATIONS),
        **split(random, usual * math.sqrt(2 * reversion), 0.15, 0.7),
    )
    return p, usual * random.normal(random.normal(0, 0.3), 0.5, STATIONS)


def _predictable() -> Keywords:
    x, z = row("x", ASSETS), row("z", 2 * ASSETS + 1)
    untraded = sp.Matrix(one_factor(row("common", ASSETS), row("own", ASSETS)))
    gain = squared(ratio + hedge for ratio, hedge in zip(x, z[:ASSETS], strict=True)) / (2 * P.aversion)
    return {
        "x": x,
        "z": z,
        "drift": [k * (m - s) for k, m, s in zip(row("speed", ASSETS), row("mean", ASSETS), x, strict=True)],
        "diffusion": sp.diag(*row("traded", ASSETS)).row_join(untraded).tolist(),
        "driver": (1 - P.aversion) * (P.r + gain) + squared(z) / 2,
        "terminal": 0,
    }


def _predictable_value(p: Values, start: Array) -> list[Estimate]:
    """u is half a quadratic form in (x, 1), whose matrix solves a Riccati equation."""
    bottom = ((0, 1), (0, 0))
    sigma = np.pad(np.column_stack([np.diag(p.traded), p.common, np.diag(p.own)]), bottom)
    drift = np.pad(np.column_stack([-np.diag(p.speed), p.speed * p.mean]), bottom)
    covariance = sigma @ sigma.T

    def rate(form: Array) -> Array:
        demand = np.eye(ASSETS, ASSETS + 1) + sigma[:, :ASSETS].T @ form
        found = (
            drift.T @ form
            + form @ drift
            + form @ covariance @ form
            + (1 / p.aversion - 1) * demand.T @ demand
        )
        found[-1, -1] += np.trace(covariance @ form) + 2 * (1 - p.aversion) * p.r
        return (found + found.T) / 2

    form, point = flow(rate, np.zeros_like(drift), p.H), np.append(start, 1)
    return [(point @ form @ point / 2, point @ form @ sigma)]


@wide(_predictable, _predictable_value)
def portfolio_with_predictable_returns(random: Random) -> Posed:
    """Power utility of final wealth, which is scaled by exp(Y). Twelve Sharpe ratios revert to their means,
    and the assets hedge them only in part, so no exponential makes the equation linear.
    """
    speed, usual = spreads(random, 0.1, 2, ASSETS), spreads(random, 0.03, 0.2, ASSETS)
    vol, rho = usual * np.sqrt(2 * speed), random.uniform(-0.95, 0.2, ASSETS)
    p = Values(
        H=spread(random, 0.5, 20),
        r=random.uniform(0, 0.04),
        aversion=spread(random, 1.5, 10),
        speed=speed,
        mean=random.uniform(0.02, 0.25, ASSETS),
        traded=rho * vol,
        **split(random, vol * np.sqrt(1 - rho**2), 0.1, 0.7),
    )
    return p, random.normal(p.mean, usual)


def _long_run() -> Keywords:
    growth, variance, z = row("g", SECTORS), row("v", SECTORS), row("z", 2 * SECTORS)
    share, roots = row("share", SECTORS), [sp.sqrt(v) for v in variance]
    loadings = row("news", SECTORS) + row("nu", SECTORS)
    risk = squared(z) + dot([w**2 for w in share], variance)
    return {
        "x": growth + variance,
        "z": z,
        "drift": [-k * g for k, g in zip(row("fading", SECTORS), growth, strict=True)]
        + [
            k * (m - v) for k, m, v in zip(row("speed", SECTORS), row("mean", SECTORS), variance, strict=True)
        ],
        "diffusion": sp.diag(*(a * root for a, root in zip(loadings, 2 * roots, strict=True))).tolist(),
        "driver": P.trend + dot(share, growth) - P.impatience * y + (1 - P.aversion) * risk / 2,
        "terminal": 0,
    }


def _long_run_value(p: Values, start: Array) -> list[Estimate]:
    """u is affine in the states, with coefficients that solve Riccati equations."""

    def rate(state: Array) -> Array:
        by_growth, by_variance = state[1:].reshape(2, -1)
        risk = p.share**2 + (p.news * by_growth) ** 2 + (p.nu * by_variance) ** 2
        level = p.trend + p.speed * p.mean @ by_variance
        parts = [[level], p.share - p.fading * by_growth, (1 - p.aversion) * risk / 2 - p.speed * by_variance]
        return np.concatenate(parts) - p.impatience * state

    state = flow(rate, np.zeros(2 * SECTORS + 1), p.H)
    loadings = np.append(p.news, p.nu) * np.tile(np.sqrt(start[SECTORS:]), 2)
    return [(state[0] + state[1:] @ start, state[1:] * loadings)]


@wide(_long_run, _long_run_value)
def recursive_utility_with_long_run_risk(random: Random) -> Posed:
    """The logarithm of utility over consumption, at a unit elasticity of substitution. Each of ten sectors
    has a persistent growth rate and a square-root variance.
    """
    share, mean = spreads(random, 1, 3, SECTORS), spreads(random, 0.02, 0.05, SECTORS) ** 2
    fading, speed = spreads(random, 0.1, 1, SECTORS), spreads(random, 0.3, 2, SECTORS)
    p = Values(
        H=spread(random, 2, 40),
        trend=random.uniform(0.01, 0.025),
        impatience=spread(random, 0.01, 0.06),
        aversion=spread(random, 2, 10),
        share=share / share.sum(),
        mean=mean,
        fading=fading,
        speed=speed,
        news=fading * random.uniform(0.5, 2.5, SECTORS),
        nu=np.sqrt(2 * speed * mean) * random.uniform(0.3, 1.1, SECTORS),
    )
    growth = random.normal(0, p.news * np.sqrt(mean / (2 * fading)))
    return p, np.append(growth, mean * spreads(random, 0.4, 2.5, SECTORS))
