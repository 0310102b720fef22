"""Systems in many states."""

import cmath
import math

import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.special import erfc, ndtr, roots_legendre

from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.systems.shared import (
    Answer,
    Array,
    Keywords,
    P,
    Params,
    chain,
    named,
    signed,
    spreads,
    switch_rates,
    switches,
    symbols,
    vector,
)

FACTORS, CONTROLS, SHARES = 12, 25, 6


def _turned() -> Keywords:
    X, ys, c = symbols("x", FACTORS), symbols("y", 2), symbols("c", FACTORS)
    zs = [symbols(f"z_{i}", FACTORS) for i in range(2)]
    first, second = (sp.Matrix(c).dot(z) for z in zs)
    return {
        "x": X,
        "y": ys,
        "z": zs,
        "drift": [0] * FACTORS,
        "diffusion": sp.diag(*symbols("vol", FACTORS)),
        "driver": [-second - P.r * ys[0], first - P.r * ys[1]],
        "terminal": [P.cash + sp.Max(sum(X), 0), P.cash + sp.Max(sum(X[::2]) - sum(X[1::4]), 0)],
    }


def _turned_answer(p: Params, start: Array, H: float) -> Answer:
    """y_0 + i y_1 is a sum of Bachelier's calls with an imaginary drift."""
    vols, c = vector(p, "vol", FACTORS), vector(p, "c", FACTORS)
    w, z = p["cash"] * (1 + 1j), np.zeros(FACTORS, complex)
    for unit, weights in ((1, np.ones(FACTORS)), (1j, np.resize([1, -1, 1, 0], FACTORS))):
        deviation = math.sqrt(H) * np.linalg.norm(weights * vols)
        d = weights @ (start + 1j * c * vols * H) / deviation
        above = erfc(-d / math.sqrt(2)) / 2
        w += unit * deviation * (d * above + cmath.exp(-d * d / 2) / math.sqrt(2 * math.pi))
        z += unit * above * weights * vols
    discount = math.exp(-p["r"] * H)
    return discount * np.array([w.real, w.imag]), discount * np.array([z.real, z.imag])


@family(_turned, tightest=1e-3, loosest=1e-2)
def two_baskets_coupled_through_z(random: Random) -> Draw:
    H, s = spread(random, 0.05, 10), spread(random, 0.01, 100)
    deviations, c = s * spreads(random, 0.3, 3, FACTORS) / math.sqrt(FACTORS), random.normal(1, 1, FACTORS)
    p = {"r": spread(random, 0.01, 0.5) / H, "cash": s * spread(random, 0.5, 3)}
    p |= named("vol", deviations / math.sqrt(H))
    p |= named("c", c / np.linalg.norm(c) * signed(random, 0.1, 1.2) / math.sqrt(H))
    start = deviations * random.uniform(-1, 1, FACTORS)
    y0, z0 = _turned_answer(p, start, H)
    return Draw(p, start.tolist(), H, y0, 1e-11, z0, 1e-12 * s / math.sqrt(H))


def _control() -> Keywords:
    X, ys, zs = symbols("x", CONTROLS), symbols("y", 3), [symbols(f"z_{i}", CONTROLS) for i in range(3)]
    moves = switches(ys, lambda gap: (sp.exp(P.g * gap) - 1) / P.g)
    squares = [sum(v**2 for v in X) / CONTROLS, sum(X) ** 2 / CONTROLS, sum(v**2 for v in X[:4]) / 4]
    return {
        "x": X,
        "y": ys,
        "z": zs,
        "drift": [-P.pull * v for v in X],
        "diffusion": P.vol * sp.eye(CONTROLS),
        "driver": [move + P.g / 2 * sum(v**2 for v in z) for move, z in zip(moves, zs, strict=True)],
        "terminal": [
            sp.log(a + P.k * square) / P.g for a, square in zip(symbols("a", 3), squares, strict=True)
        ],
    }


def _control_answer(p: Params, start: Array, H: float) -> Answer:
    """exp(g y) solves a linear system with quadratic data."""
    left = math.exp(-p["pull"] * H)
    mean, variance = left * start, p["vol"] ** 2 * (1 - left**2) / (2 * p["pull"])
    halves = np.array([mean / CONTROLS, np.full(CONTROLS, mean.mean()), mean * (np.arange(CONTROLS) < 4) / 4])
    mix = expm(H * chain(p, 3))
    v = mix @ (vector(p, "a", 3) + p["k"] * (halves @ mean + variance))
    return np.log(v) / p["g"], 2 * p["k"] * left * p["vol"] * mix @ halves / (p["g"] * v[:, None])


@family(_control, tightest=1e-3, loosest=1e-2)
def risk_sensitive_control_in_three_regimes(random: Random) -> Draw:
    H, s = spread(random, 0.05, 10), spread(random, 0.05, 20)
    p = {"g": signed(random, 0.05, 20), "pull": spread(random, 0.02, 2) / H, "vol": s / math.sqrt(H)}
    p |= {"k": spread(random, 0.2, 5) / s**2} | named("a", spreads(random, 1.2, 6, 3))
    p |= switch_rates(random, 3, spread(random, 0.05, 3) / H)
    start = s * random.uniform(-1.5, 1.5, CONTROLS)
    y0, z0 = _control_answer(p, start, H)
    return Draw(p, start.tolist(), H, y0, 1e-11, z0, 1e-11 * np.abs(z0).max())


def _rainbow() -> Keywords:
    S, ys, vols = symbols("S", SHARES), symbols("y", 3), symbols("vol", SHARES)
    return {
        "x": S,
        "y": ys,
        "drift": [P.r * share for share in S],
        "diffusion": sp.diag(*(vol * share for vol, share in zip(vols, S, strict=True))),
        "driver": [move - (P.r + i * P.loss) * ys[i] for i, move in enumerate(switches(ys))],
        "terminal": [
            sp.Max(sp.Max(*S, evaluate=False) - P.K, 0, evaluate=False),
            sp.Max(P.K - sp.Min(*S, evaluate=False), 0, evaluate=False),
            sum(sp.Abs(share - P.K) for share in S) / SHARES,
        ],
    }


def _rainbow_answer(p: Params, start: Array, H: float) -> Answer:
    """The shares are independent, so the laws of the best and the worst are products."""
    vols, K = vector(p, "vol", SHARES), p["K"]
    s, forward = vols * math.sqrt(H), start * math.exp(p["r"] * H)
    middle, (nodes, weights) = np.log(forward / K) - s**2 / 2, roots_legendre(300)
    values, slopes = [], []
    for side in (1, -1):
        reach = (side * middle + s**2 + 9 * s).max()
        level = side * reach * (nodes + 1) / 2
        measure, d = K * np.exp(level) * weights * reach / 2, side * (level[:, None] - middle) / s
        within = np.maximum(ndtr(d), 1e-300)
        all_within = within.prod(axis=1)
        values.append(measure @ (1 - all_within))
        slopes.append(
            side * (measure * all_within) @ (np.exp(-d * d / 2) / within) / (s * math.sqrt(2 * math.pi))
        )
    shares = forward * (2 * ndtr(middle / s + s) - 1)
    values.append(np.mean(shares - K * (2 * ndtr(middle / s) - 1)))
    slopes.append(shares / SHARES)
    mix = expm(H * (chain(p, 3) - np.diag(p["r"] + p["loss"] * np.arange(3))))
    return mix @ values, mix @ slopes * vols


@family(_rainbow, tightest=1e-3, loosest=1e-2)
def best_worst_or_straddles_as_the_regime_decides(random: Random) -> Draw:
    H, K = spread(random, 0.05, 10), spread(random, 0.1, 1e3)
    deviations = spread(random, 0.05, 0.35) * spreads(random, 0.5, 2, SHARES)
    p = {"K": K, "r": deviations.min() * random.uniform(0, 0.5) / H, "loss": spread(random, 0.01, 1) / H}
    p |= named("vol", deviations / math.sqrt(H)) | switch_rates(random, 3, spread(random, 0.03, 20) / H)
    start = K * np.exp(deviations * random.uniform(-1, 1, SHARES))
    y0, z0 = _rainbow_answer(p, start, H)
    return Draw(p, start.tolist(), H, y0, 1e-10, z0, 1e-10 * np.abs(z0).max())
