"""Jumps in insurance, energy, risk measures and genetics."""

import math

import numpy as np
import sympy as sp
from scipy import special, stats
from scipy.linalg import expm

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.tuned.jumps.laws import beta, e, gamma, normal, student, uniform
from benchmarks.tuned.systems.shared import Array, Keywords, P, signed
from symbsde import Jump

SAMPLE = 8


def _panels(edges: Array, count: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights between each pair of edges."""
    (nodes, weights), half = special.roots_legendre(count), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def _surplus() -> Keywords:
    return {
        "drift": P.premium,
        "diffusion": 0,
        "terminal": 0,
        "barriers": {x: (0, None)},
        "rebate": 1,
        "jumps": [Jump(P.rate, {x: x - P.size * e}, mark=e, density=gamma(P.shape))],
        "parameters": {P.shape: 2},
    }


@family(_surplus, 1e-6)
def ruin_by_gamma_claims_without_diffusion(random: Random) -> Draw:
    """Seal's formula. The value jumps at the barrier, and below a shape of 1 the density is unbounded."""
    H, size = spread(random, 0.1, 50), spread(random, 0.01, 1e4)
    rate, shape = spread(random, 0.1, 60), spread(random, 0.5, 8)
    premium = rate * shape * random.uniform(0.9, 1.5)
    start = math.sqrt((rate + 1) * shape * (shape + 1)) * spread(random, 0.05, 2)
    n = np.arange(1, int(rate + 9 * math.sqrt(rate) + 15))[:, None]

    def ruin(count: int) -> float:
        grading = np.geomspace(1e-7, 0.25, 13)
        time, weights = _panels(np.concatenate([[0], grading, [0.5], 1 - grading[::-1], [1]]), count)
        earned = premium * (1 - time)
        short = special.gammainc(n * shape, earned) - n * shape / earned * special.gammainc(
            n * shape + 1, earned
        )
        survives = np.exp(-rate * (1 - time)) + (stats.poisson.pmf(n, rate * (1 - time)) * short).sum(axis=0)
        crosses = stats.poisson.pmf(n, rate * time) * stats.gamma.pdf(start + premium * time, n * shape)
        ends_below = np.sum(stats.poisson.pmf(n, rate) * special.gammaincc(n * shape, start + premium))
        return float(ends_below + premium * weights @ (survives * crosses.sum(axis=0)))

    y0 = ruin(18)
    p = {"premium": premium * size / H, "rate": rate / H, "size": size, "shape": shape}
    return Draw(p, start * size, H, y0, 3 * abs(ruin(12) / y0 - 1) + 1e-11)


def _spikes() -> Keywords:
    return {
        "drift": P.pull * (P.mean - x),
        "diffusion": P.vol,
        "driver": -P.r * y,
        "terminal": sp.Max(x - P.K, 0),
        "jumps": [Jump(P.rate, {x: x + e}, mark=e, density=uniform(P.low, P.high))],
        "parameters": {P.high: 2},
    }


@family(_spikes, 1e-6)
def cap_on_a_power_price_with_uniform_spikes(random: Random) -> Draw:
    """By Fourier's inversion, in units of the deviation without spikes, which are up to 40 times as large."""
    H, s, pull = spread(random, 0.02, 3), spread(random, 0.1, 30), spread(random, 0.1, 60)
    high, rate = spread(random, 1, 40), spread(random, 0.01, 1.5) * max(pull, 1)
    low, r, start = high * random.uniform(-0.5, 0.9), random.uniform(0, 0.1), random.uniform(-2, 4)
    K, left = random.uniform(-1, 1.5) + max(low, 0) * random.uniform(0, 0.7), math.exp(-pull)
    damping = 1 / high
    step = damping / 6
    w = damping + 1j * np.arange(0, 8.5, step)
    # What is left of a spike by T is `part` of it; in that variable the integrand is entire.
    part, weights = _panels(np.linspace(left, 1, 2 + int(high / 3)), 24)
    scaled = np.outer(w, part)
    spike = np.exp(scaled * low) * np.expm1(scaled * (high - low)) / (scaled * (high - low)) - 1
    exponent = w * (start * left - K) + w**2 / 2 + rate / pull * spike @ (weights / part) - r
    terms = step / math.pi * np.exp(exponent) / w**2
    terms[0] /= 2
    vol, value = s * math.sqrt(2 * pull / H / (1 - left**2)), terms.sum().real
    p = {"pull": pull / H, "mean": 5 * s, "vol": vol, "r": r / H, "K": (5 + K) * s, "rate": rate / H}
    p |= {"low": low * s, "high": high * s}
    z0 = [vol * left * (terms @ w).real]
    return Draw(p, (5 + start) * s, H, s * value, 1e-10 + 1e-13 * high / value, z0, 1e-11 * vol)


def _heavy() -> Keywords:
    return {
        "drift": P.b,
        "diffusion": P.vol,
        "terminal": sp.Piecewise((1, x < P.K), (0, True)),
        "jumps": [Jump(P.rate, {x: x + P.size * e}, mark=e, density=student(P.freedom))],
        "parameters": {P.freedom: 3},
    }


@family(_heavy, 1e-6)
def chance_of_a_loss_under_student_jumps(random: Random) -> Draw:
    """Gil-Pelaez's integral. The tails are so heavy that no box holds all but 1e-6 of the paths."""
    H, s, freedom = spread(random, 0.004, 5), spread(random, 0.01, 100), spread(random, 1, 6)
    rate, size = spread(random, 0.02, 30), spread(random, 0.1, 5)
    b, gap = signed(random, 0.02, 1), random.uniform(-1, 6)
    u, weights = _panels(np.concatenate([[0], np.geomspace(1e-9, 0.25, 30), np.linspace(0.5, 9, 35)]), 20)
    scaled, half = math.sqrt(freedom) * size * u, freedom / 2
    jump = 2 * special.kv(half, scaled) * (scaled / 2) ** half / special.gamma(half)
    weights = weights * np.exp(rate * (jump - 1) - u**2 / 2) / math.pi
    y0, slope = 0.5 - weights @ (np.sin(u * gap) / u), -weights @ np.cos(u * gap)
    p = {"b": b * s / H, "vol": s / math.sqrt(H), "K": -(gap - b) * s, "rate": rate / H}
    p |= {"size": size * s, "freedom": freedom}
    return Draw(p, 0.0, H, y0, 1e-12 / y0, [slope / math.sqrt(H)], 1e-12 / math.sqrt(H))


def _entropic() -> Keywords:
    averse = {P.G: (sp.exp(P.g * P.U) - 1) / P.g - P.U}
    return {
        "z": P.z,
        "drift": P.b,
        "diffusion": P.vol,
        "driver": P.g / 2 * P.z**2 + P.G,
        "terminal": sp.Min(sp.Max(x, 0), P.cap),
        "jumps": [Jump(P.rate, {x: x + e}, e, normal(P.mean, P.size), P.U, averse)],
    }


@family(_entropic, 1e-6)
def entropic_price_of_a_layer_with_jumps(random: Random) -> Draw:
    """exp(g y) solves the linear equation, so aversion can give a rare jump up to exp(8) times its weight."""
    H, s, cap = spread(random, 0.05, 10), spread(random, 0.01, 1e3), spread(random, 0.3, 10)
    g, rate, b = signed(random, 0.1, 8) / cap, spread(random, 0.003, 10), signed(random, 0.02, 1)
    mean, size, start = signed(random, 0.1, 6), spread(random, 0.05, 3), random.uniform(-2, 2)
    start -= b + (rate * mean if rate > 1 else 0)
    n = np.arange(70)
    weights, middle, deviation = stats.poisson.pmf(n, rate), start + b + n * mean, np.sqrt(1 + n * size**2)
    low, high = -middle / deviation, (cap - middle) / deviation
    tilt = g * deviation
    # Taking the nearer tail avoids cancellation where the tilt is strong.
    side = np.where(low > tilt, -1, 1)
    scale = g * middle + tilt**2 / 2
    inside = side * (
        np.exp(scale + special.log_ndtr(side * (high - tilt)))
        - np.exp(scale + special.log_ndtr(side * (low - tilt)))
    )
    v = weights @ (special.ndtr(low) + inside + math.exp(g * cap) * special.ndtr(-high))
    p = {"b": b * s / H, "vol": s / math.sqrt(H), "g": g / s, "cap": cap * s, "rate": rate / H}
    p |= {"mean": mean * s, "size": size * s}
    z0 = [p["vol"] * weights @ inside / v]
    return Draw(p, start * s, H, s * math.log(v) / g, 1e-11 + 1e-13 / abs(math.log(v)), z0, 1e-11 * p["vol"])


def _sweepstakes() -> Keywords:
    law = beta(P.a, P.b)
    return {
        "drift": P.gain * (1 - x) - P.loss * x,
        "diffusion": sp.sqrt(P.noise * x * (1 - x)),
        "terminal": x**SAMPLE,
        "domain": {x: (0, 1)},
        "jumps": [
            Jump(P.rate * x, {x: x + e * (1 - x)}, mark=e, density=law),
            Jump(P.rate * (1 - x), {x: x * (1 - e)}, mark=e, density=law),
        ],
        "x0": 0.5,
        "parameters": {P.a: 2, P.b: 3},
    }


@family(_sweepstakes, 1e-6)
def allele_in_a_population_with_sweepstakes(random: Random) -> Draw:
    """One parent's brood replaces a part e of the population. The moments solve a linear ODE."""
    H, start = spread(random, 0.1, 1e4), random.uniform(0.15, 0.97)
    noise, rate = spread(random, 0.02, 3), spread(random, 0.05, 50)
    a, b = spread(random, 0.7, 4), spread(random, 1, 30)
    gain, loss = noise * spread(random, 0.05, 3), noise * spread(random, 0.05, 3)
    matrix = np.zeros((SAMPLE + 1, SAMPLE + 1))
    for n in range(1, SAMPLE + 1):
        matrix[n, n - 1] = n * gain + noise * n * (n - 1) / 2
        for merged in range(2, n + 1):
            matrix[n, n - merged + 1] += rate * stats.betabinom.pmf(merged, n, a, b)
        matrix[n, n] = -matrix[n].sum() - n * loss
    moment = np.polynomial.Polynomial(expm(matrix)[-1])
    p = {"noise": noise / H, "rate": rate / H, "gain": gain / H, "loss": loss / H, "a": a, "b": b}
    z0 = math.sqrt(noise / H * start * (1 - start)) * moment.deriv()(start)
    return Draw(p, start, H, moment(start), 1e-11, [z0], 1e-11 * abs(z0))
