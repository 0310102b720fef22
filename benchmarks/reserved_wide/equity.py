"""Linear pricing of options on stocks."""

import math

import numpy as np
import sympy as sp
from scipy.special import gamma, log_ndtr, ndtr, roots_legendre

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Values,
    amount,
    bell,
    normal_rule,
    one_factor,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import dot, flow, one_factor_z, split, stock_diffusion

BASKET, NOTE, LIFT = 50, 6, 10


def _basket() -> Keywords:
    x = row("x", BASKET)
    return {
        "x": x,
        "drift": [(P.r - q) * s for q, s in zip(row("dividend", BASKET), x, strict=True)],
        "diffusion": one_factor(
            [P.market * s for s in x], [v * s for v, s in zip(row("own", BASKET), x, strict=True)]
        ),
        "driver": -P.r * y,
        "terminal": sp.Max(P.strike - dot(row("shares", BASKET), x), 0),
    }


def _basket_value(p: Values, start: Array) -> list[Estimate]:
    """The basket is the market's log-normal factor times a sum of independent terms. Black's formula takes
    the first, and the density of the second is the Fourier series of a product.
    """
    forwards = p.shares * start * np.exp((p.r - p.dividend) * p.H) / p.strike
    own, market = p.own * math.sqrt(p.H), p.market * math.sqrt(p.H)
    deviation = math.sqrt(forwards**2 @ np.expm1(own**2))
    low = max(forwards.sum() - 12 * deviation, 1e-9)

    def estimate(deviations: int, count: int) -> Estimate:
        nodes, weights = normal_rule(count, 7.5)
        length, modes = deviations * deviation, 3 * deviations
        frequencies = 2 * math.pi / length * np.arange(modes)
        plain, weighted = np.empty((2, BASKET, modes), complex)
        for i in range(BASKET):
            term = forwards[i] * np.exp(own[i] * nodes - own[i] ** 2 / 2)
            waves = np.exp(-1j * np.outer(frequencies, term))
            plain[i], weighted[i] = waves @ weights, waves @ (weights * term)
        whole = plain.prod(axis=0) * np.exp(1j * frequencies * low)
        total = low + length * np.arange(8 * modes) / (8 * modes)
        d = np.log(total) / market + market / 2
        value = np.fft.irfft(whole, len(total)) @ (ndtr(market - d) - total * ndtr(-d))
        slopes = -np.fft.irfft(whole * weighted / plain, len(total)) @ ndtr(-d)
        scale = p.strike * math.exp(-p.r * p.H)
        return scale * value, scale * one_factor_z(slopes, p.market, p.own)

    return [estimate(60, 201), estimate(90, 301)]


@wide(_basket, _basket_value, floor=1e-7)
def arithmetic_basket_put(random: Random) -> Posed:
    """A put on fifty stocks of unequal weight, each with a beta of one."""
    H, market, r = spread(random, 1 / 12, 3), spread(random, 0.1, 0.35), random.uniform(0, 0.06)
    prices, weights, level = spreads(random, 10, 500, BASKET), spreads(random, 1, 8, BASKET), amount(random)
    p = Values(
        H=H,
        r=r,
        market=market,
        own=spreads(random, 0.12, 0.45, BASKET),
        dividend=random.uniform(0, 0.04, BASKET),
        shares=level * weights / weights.sum() / prices,
        strike=level * math.exp(market * math.sqrt(H) * random.uniform(-1.3, 0.7)),
    )
    return p, prices


def _note() -> Keywords:
    x = row("x", NOTE)
    worst = sp.Min(*(s / fixing for s, fixing in zip(x, row("fixing", NOTE), strict=True)), evaluate=False)
    return {
        "x": x,
        "drift": [(P.r - q) * s for q, s in zip(row("dividend", NOTE), x, strict=True)],
        "diffusion": stock_diffusion(x),
        "driver": -P.r * y,
        "terminal": P.notional * sp.Piecewise((1 + P.coupon, worst >= P.protection), (worst, True)),
    }


def _note_value(p: Values, start: Array) -> list[Estimate]:
    """Given the common noise, the chance that the worst stock ends above a level is a product."""
    variance, own = (p.common**2 + p.own**2) * p.H, p.own * math.sqrt(p.H)
    centre = np.log(start / p.fixing) + (p.r - p.dividend) * p.H - variance / 2
    top = math.log(p.protection)
    depth = max(top - (centre - 8 * np.sqrt(variance)).min(), 0.1)

    def estimate(count: int) -> Estimate:
        nodes, weights = normal_rule(count)
        points, widths = roots_legendre(count)
        levels = np.append(top - depth * (points + 1) / 2, top)
        # What is lost for each level that the worst stock ends below: a slope, and then the jump.
        losses = np.append(np.exp(levels[:-1]) * widths * depth / 2, 1 + p.coupon - p.protection)
        d = (centre + np.outer(nodes, p.common) * math.sqrt(p.H) - levels[:, None, None]) / own
        each = log_ndtr(d)
        above = each.sum(axis=2, keepdims=True)
        value = 1 + p.coupon + losses @ np.expm1(above[..., 0]) @ weights
        slopes = np.einsum("k,m,kmi->i", losses, weights, np.exp(above - each) * bell(d) / own)
        scale = p.notional * math.exp(-p.r * p.H)
        return scale * value, scale * one_factor_z(slopes, p.common, p.own)

    return [estimate(121), estimate(181)]


@wide(_note, _note_value)
def worst_of_reverse_convertible(random: Random) -> Posed:
    """Pays par and a coupon, unless a stock ends below the protection: then it pays the worst performance."""
    H, fixing = spread(random, 0.25, 5), spreads(random, 10, 1000, NOTE)
    p = Values(
        H=H,
        r=random.uniform(0, 0.06),
        notional=amount(random),
        fixing=fixing,
        coupon=H * random.uniform(0.04, 0.15),
        protection=random.uniform(0.5, 0.85),
        dividend=random.uniform(0, 0.05, NOTE),
        **split(random, spreads(random, 0.16, 0.5, NOTE), 0.25, 0.7),
    )
    return p, fixing * np.exp(random.normal(0, random.uniform(0, 0.15), NOTE))


def _lifted() -> Keywords:
    factors = row("u", LIFT)
    variance = P.base + dot(row("weight", LIFT), factors)
    vol = sp.sqrt(sp.Max(variance, 0))
    pull = P.reversion * (P.mean - variance)
    return {
        "x": [P.stock, *factors],
        "drift": [P.r * P.stock, *(pull - k * u for k, u in zip(row("speed", LIFT), factors, strict=True))],
        "diffusion": [[P.rho * vol * P.stock, sp.sqrt(1 - P.rho**2) * vol * P.stock]]
        + [[P.nu * vol, 0]] * LIFT,
        "driver": -P.r * y,
        "terminal": sp.Max(P.stock - P.strike, 0),
    }


def _lifted_value(p: Values, start: Array) -> list[Estimate]:
    """The model is affine, so Riccati equations give the transform of the log price. Its difference from
    Black's is inverted along the line of real part 1/2.
    """
    deviation = math.sqrt(p.H * (p.base + p.mean) / 2)
    moneyness = math.log(start[0] / p.strike) + p.r * p.H
    d = moneyness / deviation + deviation / 2

    def estimate(reach: float, count: int) -> Estimate:
        points, widths = roots_legendre(count)
        half = reach / deviation / 2
        power = 0.5 + 1j * half * (points + 1)
        convexity = power * (power - 1)

        def rate(state: Array) -> Array:
            total = state[1:].sum(axis=0)
            source = convexity / 2 + (p.rho * p.nu * power - p.reversion) * total + (p.nu * total) ** 2 / 2
            level = p.reversion * p.mean * total + p.base * source
            return np.vstack([level, np.outer(p.weight, source) - p.speed[:, None] * state[1:]])

        state = flow(rate, np.zeros((LIFT + 1, count), complex), p.H, 1e-8)
        kernel = half * widths * np.exp(power * moneyness) / convexity / math.pi
        transform = np.exp(state[0] + start[1:] @ state[1:])
        excess = kernel * (transform - np.exp(convexity * deviation**2 / 2))
        stock_leg = math.exp(moneyness) * ndtr(d)
        value = stock_leg - ndtr(d - deviation) + excess.sum().real
        by_stock = stock_leg + (power * excess).sum().real
        by_factors = (kernel * transform * state[1:]).sum().real
        z = np.array([p.rho * by_stock + p.nu * by_factors, math.sqrt(1 - p.rho**2) * by_stock])
        scale = p.strike * math.exp(-p.r * p.H)
        return scale * value, scale * math.sqrt(p.base + p.weight @ start[1:]) * z

    return [estimate(80, 140), estimate(120, 200)]


@wide(_lifted, _lifted_value, floor=1e-6)
def call_under_lifted_rough_heston(random: Random) -> Posed:
    """Ten factors on one noise stand for the fractional kernel of a rough variance."""
    H, stock, base = spread(random, 1 / 12, 2), amount(random), spread(random, 0.12, 0.35) ** 2
    # The kernel is a mixture of exponentials. Each cell of speeds gives its mass and its mean.
    power = 0.5 - random.uniform(0.05, 0.3)
    edges = 2.5 ** (np.arange(LIFT + 1) - LIFT / 2)
    mass = np.diff(edges**power) / power
    p = Values(
        H=H,
        r=random.uniform(0, 0.05),
        base=base,
        mean=base * spread(random, 0.7, 2),
        reversion=spread(random, 0.1, 1.5),
        nu=spread(random, 0.1, 0.45),
        rho=random.uniform(-0.8, -0.3),
        weight=mass / (gamma(power) * gamma(1 - power)),
        speed=np.diff(edges ** (power + 1)) / (power + 1) / mass,
        strike=stock * math.exp(math.sqrt(base * H) * random.uniform(-1, 1)),
    )
    return p, np.append(stock, np.zeros(LIFT))
