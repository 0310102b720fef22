"""A surplus with gamma claims that may start close to a target."""

import math

import numpy as np
from scipy.optimize import brentq

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.jumps.claims import gamma_density
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    settled,
)
from symbsde import Jump


def _release() -> Keywords:
    return {
        "drift": P.premium,
        "diffusion": P.vol,
        "jumps": [Jump(P.rate, {x: x - P.size * P.e}, mark=P.e, density=gamma_density())],
        "driver": -P.r * y,
        "terminal": 0,
        "barriers": {x: (None, P.target)},
        "rebate": 1,
        "parameters": {P.target: 2, P.shape: 2},
    }


def _release_answer(p: Params, x0: float, T: float, reach: float) -> Pair:
    """Claims never overshoot the target, so the passage time's law follows from X's (Kendall's identity)."""
    size, shape, vol = p["size"], p["shape"], p["vol"]

    def growth(s: Array | float) -> Array | float:
        return p["premium"] * s + (vol * s) ** 2 / 2 + p["rate"] * ((1 + size * s) ** -shape - 1) - p["r"]

    far = math.sqrt(2 * (p["rate"] + p["r"] + 2 / T)) / vol
    pole = brentq(growth, 0, far)
    line = brentq(lambda s: T * growth(s) - 2, pole, far)
    step = 2 * math.pi * (line - pole) / reach
    s = line + 1j * np.arange(0, math.sqrt(2 * reach / T) / vol, step)
    tangent = p["premium"] + vol**2 * s - p["rate"] * shape * size * (1 + size * s) ** (-shape - 1)
    terms = np.exp(T * growth(s) - s * (p["target"] - x0)) * tangent / growth(s) * step / math.pi
    terms[0] /= 2
    return terms.sum().real, vol * (terms @ s).real


@family(_release, 1e-6)
def collateral_released_at_a_surplus_target(random: Random) -> Draw:
    """Claims range from a law that is infinite at 0 to nearly one size, and premiums may fall short."""
    T, count, shape = spread(random, 0.25, 20), spread(random, 0.2, 100), spread(random, 0.4, 40)
    mean = spread(random, 0.01, 1000)
    deviation = mean * math.sqrt(count * (1 + 1 / shape))
    p = {"rate": count / T, "shape": shape, "size": mean / shape, "r": spread(random, 0.002, 0.1)}
    p |= {"premium": mean * count / T * spread(random, 0.85, 1.6)}
    p |= {"vol": deviation / math.sqrt(T) * spread(random, 0.05, 2), "target": mean * spread(random, 1, 100)}
    attainable = p["vol"] * math.sqrt(T) + min(deviation, mean * count)
    x0 = p["target"] - attainable * spread(random, 0.02, 1.8)
    return settled(p, x0, T, _release_answer(p, x0, T, 28), _release_answer(p, x0, T, 36))
