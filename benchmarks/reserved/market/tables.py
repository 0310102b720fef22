"""Curves and surfaces in coefficients, payoffs and obstacles."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array
from benchmarks.reserved.market.schemes import DEGREES, ORDERS, Elements, rolled
from benchmarks.reserved.market.shared import (
    Curve,
    Estimate,
    F,
    Surface,
    any_kind,
    backwards,
    cuts,
    declared,
    drawn,
    flat,
    gauss,
    how_many,
    term,
    uneven,
    wiggle,
    with_slope,
)
from benchmarks.reserved.posing import Keywords, P, either, z
from symbsde import Table


def _payoff() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "driver": P.gamma * z**2 / 2,
        "terminal": F.payoff(x),
        "barriers": {x: (P.B, None)},
        "rebate": P.R,
    }
    return declared(keywords, payoff=flat(1))


@family(_payoff, 1e-6)
def tabulated_payoff_above_a_barrier(random: Random) -> Draw:
    """Under exponential utility exp(gamma u) is an expectation, which is integrated from knot to knot."""
    H, vol, start = spread(random, 0.1, 5), spread(random, 0.1, 0.45), spread(random, 1, 500)
    mu, level, deviation = random.uniform(-0.03, 0.08), spread(random, 0.5, 100), vol * math.sqrt(H)
    knots = uneven(random, -2 * deviation, 2 * deviation, how_many(random, 2, 40))
    payoff, gamma = wiggle(random, start * np.exp(knots), level, 0.7), either(random, 0.1, 2) / level
    low, R, mean = -deviation * random.uniform(0.1, 2), level * random.uniform(0, 1), (mu - vol**2 / 2) * H

    def estimate(order: int) -> Estimate:
        edges = cuts(low, mean + 9 * deviation, knots, deviation / 10)
        now = rolled(
            lambda s: np.exp(gamma * payoff(start * np.exp(s))),
            *(edges, order, mean, deviation, math.exp(gamma * R), (low, low)),
        )
        value, slope = with_slope(now, 0, deviation)
        return math.log(value) / gamma, vol * slope / (gamma * value)

    params = {"H": H, "mu": mu, "vol": vol, "gamma": gamma, "payoff": payoff, "R": R}
    return drawn(random, params | {"B": start * math.exp(low)}, start, [*map(estimate, ORDERS)])


def _surface() -> Keywords:
    keywords = {
        "drift": P.r * x,
        "diffusion": F.vol(t, x) * x,
        "driver": -P.r * y - P.charge * y**2 / P.K,
        "terminal": sp.Max(P.K - x, 0),
    }
    return declared(keywords, vol=Table(([0, 1], [0.5, 2]), [[0.2, 0.2], [0.2, 0.2]]))


@family(_surface, 1e-6)
def charged_put_on_a_volatility_surface(random: Random) -> Draw:
    """A skew that fades, with noise, and a charge on the squared value. By spectral elements in log x."""
    H, level, start = spread(random, 0.1, 4), spread(random, 0.12, 0.35), spread(random, 5, 5000)
    r, charge, deviation = random.uniform(0, 0.06), spread(random, 0.05, 1), level * math.sqrt(H)
    times = uneven(random, 0, H * random.uniform(0.7, 1.3), how_many(random, 2, 5))
    logs = uneven(random, *deviation * random.uniform([-3, 1], [-1.5, 2.5]), how_many(random, 3, 12))
    skew = random.uniform(0, 0.5) * np.outer(1 / (1 + times / H), np.tanh(-logs / (2 * deviation)))
    values = level * np.exp(skew + random.uniform(-0.06, 0.06, skew.shape))
    vol = Surface(times, start * np.exp(logs), values, any_kind(random))
    strike = deviation * random.uniform(-1, 1)
    K = start * math.exp(strike)

    def estimate(degree: int) -> Estimate:
        breaks = [strike, strike - deviation / 4, strike + deviation / 4, *logs]
        mesh = Elements(cuts(-11 * deviation, 8 * deviation, breaks, 1.5 * deviation), degree)
        local = vol.along(start * np.exp(mesh.x.ravel()))

        def terms(time: float, u: Array, slope: Array) -> tuple[Array, Array]:
            a = local(time).reshape(u.shape) ** 2 / 2
            return a, (r - a) * slope - r * u - charge * u**2 / K

        u = np.maximum(K - start * np.exp(mesh.x), 0)
        for period in backwards(cuts(0, H, times)):
            u = mesh.march(u, *period, terms, (u[0, 0], 0))
        return mesh.estimate(u, 0, vol.at(0)(start))

    params = {"H": H, "K": K, "r": r, "charge": charge, "vol": vol}
    return drawn(random, params, start, [*map(estimate, DEGREES)], 2e-8)


def _reward() -> Keywords:
    keywords = {
        "z": z,
        "drift": 0,
        "diffusion": F.vol(t),
        "driver": P.gamma * z**2 / 2,
        "terminal": F.reward(x),
        "obstacle": F.reward(x),
        "barriers": {x: (0, P.L)},
        "rebate": F.reward(x),
    }
    return declared(keywords, vol=flat(1), reward=flat(1), L=2)


@family(_reward, 1e-5)
def stopping_at_the_knots_of_a_reward(random: Random) -> Draw:
    """exp(gamma reward) is convex between its knots and concave across them, so one stops at the knots alone.

    Between two of them exp(gamma u) solves the heat equation, by a sine series in the accumulated variance.
    """
    L, H, gamma = spread(random, 0.5, 50), spread(random, 0.1, 5), spread(random, 0.2, 5)
    knots = uneven(random, 0, L, how_many(random, 3, 9))
    slopes = np.sort(random.normal(size=len(knots) - 1))[::-1]
    heights = np.append(0, np.cumsum(slopes * np.diff(knots)))
    heights = 1.2 + spread(random, 1, 30) * (heights - heights.min()) / np.ptp(heights)
    reward, i = Curve(knots, np.log(heights) / gamma), random.integers(len(knots) - 1)
    width, share = knots[i + 1] - knots[i], random.uniform(0.03, 0.97)
    vol = term(random, H, width * spread(random, 0.15, 1.5) / math.sqrt(H), 0.4)
    (nodes, weights), waves = gauss(np.linspace(0, 1, 41), 12), math.pi * np.arange(1, 61)
    rise = heights[i + 1] - heights[i]
    sag = heights[i] * (heights[i + 1] / heights[i]) ** nodes - heights[i] - rise * nodes
    modes = 2 * np.sin(np.outer(waves, nodes)) @ (weights * sag)
    modes *= np.exp(-((waves / width) ** 2) * vol.integral(0, H, 2) / 2)
    value = heights[i] + rise * share + modes @ np.sin(waves * share)
    slope = (rise + modes @ (waves * np.cos(waves * share))) / width
    exact = math.log(value) / gamma, vol(0) * slope / (gamma * value)
    params = {"H": H, "L": L, "gamma": gamma, "vol": vol, "reward": reward}
    return drawn(random, params, knots[i] + share * width, [exact], 1e-11)
