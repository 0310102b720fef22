"""Jumps across barriers, by Laplace transforms in time."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from scipy.special import comb

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.systems.shared import Array, Keywords, P, Pair, Params, settled, signed
from symbsde import Jump


def _inverted(transform: Callable[[complex], Array], T: float, shift: float, terms: int) -> Pair:
    """The Bromwich integral by trapezoids and Euler summation. Aliasing is about exp(-shift)."""
    k = np.arange(terms + 16)
    series = np.array([transform((shift / 2 + 1j * math.pi * j) / T).real * (-1) ** j for j in k])
    series[0] /= 2
    y0, z0 = math.exp(shift / 2) / T * comb(15, np.arange(16)) / 2**15 @ np.cumsum(series, 0)[terms:]
    return y0, z0


def _corridor() -> Keywords:
    density = sp.Piecewise(
        (P.part * sp.exp(-P.e / P.up) / P.up, P.e > 0), ((1 - P.part) * sp.exp(P.e / P.down) / P.down, True)
    )
    return {
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "jumps": [Jump(P.rate, {x: x * sp.exp(P.e)}, mark=P.e, density=density)],
        "driver": P.coupon - P.r * y,
        "terminal": 1,
        "barriers": {x: (P.low, P.high)},
        "rebate": sp.Piecewise((P.recovery * x / P.low, x < (P.low + P.high) / 2), (P.call, True)),
        "parameters": {P.high: 2, P.up: 0.1, P.down: 0.1},
    }


def _corridor_answer(p: Params, x0: float, T: float) -> Draw:
    """Four exponentials match the rebate on each barrier, and its mean over each overshoot."""
    up, down, rate, part, vol = p["up"], p["down"], p["rate"], p["part"], p["vol"]
    width, start = math.log(p["high"] / p["low"]), math.log(x0 / p["low"])
    rebates = np.array([p["recovery"], p["recovery"] / (1 + down), p["call"], p["call"]])

    def transform(s: complex) -> Array:
        local = [vol**2 / 2, p["mu"] - vol**2 / 2, -rate - p["r"] - s]
        quartic = np.convolve(local, np.convolve([-up, 1], [down, 1]))
        quartic[-2:] += rate * np.array([part * down - (1 - part) * up, 1])
        roots = np.roots(quartic)
        anchor = width * (roots.real > 0)
        low, high = np.exp(-roots * anchor), np.exp(roots * (width - anchor))
        free = (1 + p["coupon"] / s) / (s + p["r"])
        matched = np.array([low, low / (1 + down * roots), high, high / (1 - up * roots)])
        terms = np.linalg.solve(matched, rebates / s - free) * np.exp(roots * (start - anchor))
        return np.array([free + terms.sum(), vol * terms @ roots])

    return settled(p, x0, T, _inverted(transform, T, 22, 40), _inverted(transform, T, 24, 60), 2e-9)


@family(_corridor, 1e-6)
def trigger_note_recovering_where_it_lands(random: Random) -> Draw:
    T, vol, low = spread(random, 0.1, 10), spread(random, 0.03, 0.4), spread(random, 0.5, 100)
    down = spread(random, 0.01, 0.4)
    p = {"vol": vol, "low": low, "down": down, "up": min(down * spread(random, 0.2, 1.5), 0.4)}
    p |= {"rate": spread(random, 0.002, 0.1) / down**1.5, "part": random.uniform(0.1, 0.6)}
    p |= {"mu": signed(random, 0.005, 0.1), "r": spread(random, 0.003, 0.08)}
    p |= {"coupon": spread(random, 0.01, 0.12), "recovery": random.uniform(0.2, 0.9)}
    width = min(math.sqrt((vol**2 + 2 * p["rate"] * down**2) * T) * spread(random, 1, 6), 3)
    p |= {"high": low * math.exp(width), "call": random.uniform(1, 1.1)}
    return _corridor_answer(p, low * math.exp(width * spread(random, 0.01, 0.98)), T)


def _ruin() -> Keywords:
    density = sp.Piecewise((P.e * sp.exp(-P.e), P.e > 0), (0, True))
    return {
        "drift": P.premium,
        "diffusion": 0,
        "jumps": [Jump(P.rate, {x: x - P.size * P.e}, mark=P.e, density=density)],
        "driver": -P.r * y,
        "terminal": 0,
        "barriers": {x: (0, None)},
        "rebate": P.fine - x,
    }


def _ruin_answer(p: Params, x0: float, T: float) -> Draw:
    """A claim has two exponential phases, so the deficit is one phase or two."""
    size = p["size"]

    def transform(s: complex) -> Array:
        cubic = np.convolve([p["premium"] / size, -p["rate"] - p["r"] - s], [1, 2, 1])
        cubic[-1] += p["rate"]
        roots = np.sort(np.roots(cubic))[:2]
        phases = np.array([1, 2])
        weights = np.linalg.solve((1 + roots) ** -phases[:, None], (p["fine"] + size * phases) / s)
        return np.array([weights @ np.exp(roots * x0 / size), 0])

    return settled(p, x0, T, _inverted(transform, T, 24, 40), _inverted(transform, T, 26, 60), 1e-8)


@family(_ruin, 1e-4)
def guarantee_fund_levy_on_erlang_claims(random: Random) -> Draw:
    """With no diffusion, the value just above the barrier is not the rebate."""
    T, count, size = spread(random, 0.25, 20), spread(random, 0.3, 200), spread(random, 0.01, 1000)
    loading = spread(random, 0.02, 1)
    p = {"rate": count / T, "size": size, "premium": 2 * size * count / T * (1 + loading)}
    p |= {"r": spread(random, 0.002, 0.1), "fine": size * spread(random, 0.1, 30)}
    return _ruin_answer(p, size * min(math.sqrt(6 * (1 + count)), 4 / loading) * spread(random, 0.02, 2.5), T)
