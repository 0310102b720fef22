"""Payoffs that become simple once a few common factors are known, so that quadrature gives the reference."""

import math

import numpy as np
import sympy as sp
from scipy.special import log_ndtr, ndtr, ndtri, roots_legendre

from benchmarks.family import Random, spread, t, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Values,
    amount,
    bell,
    horizon_and_vol,
    normal_rule,
    one_factor,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import LEFT, Keywords, P

STOCKS, FIRMS, MONTHS = 30, 50, 48


def _declare_best_of() -> Keywords:
    prices, common, own, dividend = (row(name, STOCKS) for name in ("S", "common", "own", "dividend"))
    return {
        "x": prices,
        "drift": [(P.r - dividend[i]) * price for i, price in enumerate(prices)],
        "diffusion": one_factor(np.multiply(common, prices), np.multiply(own, prices)),
        "driver": -P.r * y,
        "terminal": sp.Max(sp.Max(*prices, evaluate=False) - P.K, 0, evaluate=False),
    }


def _best_of(p: Values, start: Array) -> list[Estimate]:
    """Integrates, over levels above the strike, the chance that some stock ends above the level."""
    variance, own = (p.common**2 + p.own**2) * p.H, p.own * math.sqrt(p.H)
    centre = np.log(start) + (p.r - p.dividend) * p.H - variance / 2
    low, high = math.log(p.K), (centre + variance + 8 * np.sqrt(variance)).max()

    def integrate(factors: int, levels: int) -> Estimate:
        (factor, chances), (nodes, weights) = normal_rule(factors), roots_legendre(levels)
        level = low + (high - low) * (nodes + 1) / 2
        weights = np.outer(chances, weights * np.exp(level - p.r * p.H)) * (high - low) / 2
        score = (level[:, None] - centre - factor[:, None, None] * p.common * math.sqrt(p.H)) / own
        each = log_ndtr(score)
        none = each.sum(axis=2)
        delta = np.tensordot(weights, bell(score) * np.exp(none[..., None] - each)) / own
        return -(weights * np.expm1(none)).sum(), np.r_[delta @ p.common, delta * p.own]

    return [integrate(101, 100), integrate(141, 140)]


@wide(_declare_best_of, _best_of)
def best_of_thirty_call(random: Random) -> Posed:
    H, vol = horizon_and_vol(random, 0.7)
    vols = vol * spreads(random, 0.6, 1.4, STOCKS)
    shared = random.uniform(0.05, 0.8) * random.uniform(0.6, 1, STOCKS)
    p = Values(H=H, r=random.uniform(0, 0.08), dividend=random.uniform(0, 0.05, STOCKS))
    p.common, p.own = vols * np.sqrt(shared), vols * np.sqrt(1 - shared)
    level, deviation = amount(random), vol * math.sqrt(H)
    p.K = level * math.exp(deviation * random.uniform(0, 2.7))
    return p, level * np.exp(deviation * random.uniform(0, 0.6) * random.standard_normal(STOCKS))


def _declare_tranche() -> Keywords:
    cushions, vol = row("x", FIRMS), np.array(row("vol", FIRMS))
    defaults = sum(sp.Piecewise((1, cushion < 0), (0, True)) for cushion in cushions)
    covered = sp.Min(sp.Max(defaults - P.attach, 0, evaluate=False), P.width, evaluate=False)
    return {
        "x": cushions,
        "drift": [P.speed * (target - x) for target, x in zip(row("target", FIRMS), cushions, strict=True)],
        "diffusion": one_factor(vol * sp.sqrt(P.rho), vol * sp.sqrt(1 - P.rho)),
        "driver": -P.r * y,
        "terminal": P.notional * covered / P.width,
    }


def _cushion_deviations(p: Values) -> Array:
    return p.vol * math.sqrt(-math.expm1(-2 * p.speed * p.H) / (2 * p.speed))


def _tranche(p: Values, start: Array) -> list[Estimate]:
    """Given the factor, defaults are independent: a pass over the firms each way gives every sensitivity."""
    decay, deviation, own = math.exp(-p.speed * p.H), _cushion_deviations(p), math.sqrt(1 - p.rho)
    distance = (p.target + (start - p.target) * decay) / deviation
    loss = p.notional * math.exp(-p.r * p.H) * np.clip((np.arange(FIRMS + 1) - p.attach) / p.width, 0, 1)

    def integrate(count: int) -> Estimate:
        factor, weights = normal_rule(count)
        score = -(distance[:, None] + math.sqrt(p.rho) * factor) / own
        chances, laws = ndtr(score), [np.ones((1, count))]
        for chance in chances[:-1]:
            law = np.pad(laws[-1], [(0, 1), (0, 0)])
            laws.append(law + chance * (np.roll(law, 1, axis=0) - law))
        value, by_chance = loss[:, None], np.empty_like(chances)
        for i in reversed(range(FIRMS)):
            rise = np.diff(value, axis=0)
            by_chance[i], value = (laws[i] * rise).sum(axis=0), value[:-1] + chances[i] * rise
        slopes = -(by_chance * bell(score)) @ weights * decay * p.vol / (own * deviation)
        return value[0] @ weights, np.r_[math.sqrt(p.rho) * slopes.sum(), own * slopes]

    return [integrate(301), integrate(451)]


@wide(_declare_tranche, _tranche)
def tranche_of_structural_defaults(random: Random) -> Posed:
    """A firm defaults if its log ratio of assets to debt, which reverts to a target, ends below zero."""
    p = Values(H=spread(random, 0.5, 10), r=random.uniform(0, 0.07), speed=spread(random, 0.02, 0.5))
    p.vol, p.rho = spreads(random, 0.12, 0.45, FIRMS), random.uniform(0.05, 0.65)
    chances = spread(random, 0.01, 0.15) * spreads(random, 0.3, 2.5, FIRMS)
    centre, decay = -ndtri(chances) * _cushion_deviations(p), math.exp(-p.speed * p.H)
    gap = centre * random.uniform(-0.4, 0.4, FIRMS)
    p.target, p.notional = centre - gap * decay, amount(random)
    p.attach, p.width = math.floor(chances.sum() * random.uniform(0, 2)), spread(random, 1, 10)
    return p, p.target + gap


def _declare_strip() -> Keywords:
    forwards, level = row("F", MONTHS), P.level * (1 + P.season * sp.cos(2 * sp.pi * t + P.phase))

    def vols(month: int) -> list[sp.Expr]:
        wait = LEFT + sp.Rational(month, 12)
        winter = P.winter * math.cos(math.pi * (month + 0.5) / 6)
        return [level, P.prompt * sp.exp(-P.fast * wait), winter * sp.exp(-P.slow * wait)]

    return {
        "x": forwards,
        "drift": [0] * MONTHS,
        "diffusion": [[forward * vol for vol in vols(month)] for month, forward in enumerate(forwards)],
        "driver": -P.r * y,
        "terminal": sp.Max(sum(np.multiply(row("volume", MONTHS), forwards)) - P.K, 0),
    }


def _strip(p: Values, start: Array) -> list[Estimate]:
    """The first noise moves all the forwards alike, so Black's formula holds given the other two."""
    months, (nodes, spans) = np.arange(MONTHS), roots_legendre(80)
    seasons = 1 + p.season * np.cos(math.pi * p.H * (nodes + 1) + p.phase)
    deviation = p.level * math.sqrt(spans @ seasons**2 * p.H / 2)
    prompt = p.prompt * np.exp(-p.fast * months / 12)
    winter = p.winter * np.cos(math.pi * (months + 0.5) / 6) * np.exp(-p.slow * months / 12)
    level = np.full(MONTHS, p.level * (1 + p.season * math.cos(p.phase)))
    vols = np.c_[level, prompt * math.exp(-p.fast * p.H), winter * math.exp(-p.slow * p.H)]

    def growth(vol: Array, speed: float, factor: Array) -> Array:
        size = vol[:, None] * math.sqrt(-math.expm1(-2 * speed * p.H) / (2 * speed))
        return np.exp(size * factor - size**2 / 2)

    def integrate(count: int) -> Estimate:
        factor, chances = normal_rule(count)
        first = (p.volume * start)[:, None] * growth(prompt, p.fast, factor)
        second, weights = growth(winter, p.slow, factor), np.outer(chances, chances) * math.exp(-p.r * p.H)
        score = np.log(first.T @ second / p.K) / deviation + deviation / 2
        delta = (first @ (weights * ndtr(score)) * second).sum(axis=1)
        return delta.sum() - p.K * (weights * ndtr(score - deviation)).sum(), delta @ vols

    return [integrate(151), integrate(251)]


@wide(_declare_strip, _strip)
def call_on_a_gas_strip(random: Random) -> Posed:
    """Monthly forwards on three noises, with volatilities that are seasonal and rise towards delivery."""
    p = Values(H=spread(random, 1 / 12, 4), r=random.uniform(0, 0.08), level=spread(random, 0.08, 0.35))
    p.season, p.phase = random.uniform(0, 0.6), random.uniform(0, 2 * math.pi)
    p.prompt, p.fast = spread(random, 0.25, 1.2), spread(random, 0.4, 4)
    p.winter, p.slow = spread(random, 0.05, 0.4), spread(random, 0.05, 0.8)
    years = np.arange(MONTHS) / 12
    winters = np.cos(2 * math.pi * (years + 1 / 24))
    volume = (1 + random.uniform(0, 0.9) * winters) * np.exp(-spread(random, 0.03, 2) * years)
    start = amount(random) * np.exp(random.uniform(-0.1, 0.1) * years + random.uniform(0, 0.25) * winters)
    p.volume = volume / volume.sum()
    p.K = p.volume @ start * math.exp(1.3 * p.level * math.sqrt(p.H) * random.uniform(-1.2, 1.5))
    return p, start
