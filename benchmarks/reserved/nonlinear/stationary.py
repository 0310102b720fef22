"""Infinite horizons."""

import math

import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.nonlinear.manufacture import Posed, exact, fitted, p
from benchmarks.reserved.posing import Keywords, P, correlated, either, size, v, z, z2


def _bratu() -> Keywords:
    driver = P.heat * sp.exp(y)
    return {
        "drift": 0,
        "diffusion": P.vol,
        "driver": driver,
        "terminal": 0,
        "barriers": {x: (-P.L, P.L)},
        "x0": 0,
        "T": sp.oo,
    }


@family(_bratu)
def bratu_below_ignition(random: Random) -> Draw:
    """The lower of two solutions, which is the stable one. They meet where c tanh(c) = 1, at c = 1.1997."""
    c = spread(random, 0.02, 1) if random.random() < 0.5 else 1.1996 - spread(random, 0.01, 0.3)
    vol, L, part = spread(random, 0.01, 10), spread(random, 0.01, 100), random.uniform(-0.98, 0.98)
    params = {"vol": vol, "L": L, "heat": (vol * c / L / math.cosh(c)) ** 2}
    value, z0 = 2 * math.log(math.cosh(c) / math.cosh(c * part)), -2 * vol * c / L * math.tanh(c * part)
    return Draw(params, part * L, math.inf, value, 1e-10, [z0], 1e-12 * abs(z0))


def _follower() -> Keywords:
    driver = P.N * x**2 - P.k * abs(p) - P.r * y
    return {"gradient": p, "drift": 0, "diffusion": P.vol, "driver": driver, "terminal": 0, "T": sp.oo}


@family(_follower)
def follower_of_bounded_speed(random: Random) -> Draw:
    """Full speed towards 0 is best. The value is a quadratic and a decaying exponential in |x|."""
    r, s, N = spread(random, 0.005, 5), spread(random, 0.01, 100), size(random)
    vol, k = s * math.sqrt(r), spread(random, 0.03, 10) * s * r
    start = either(random, 0.02, 5) * s
    decay, far = 2 * r / (k + math.sqrt(k**2 + 2 * r * vol**2)), abs(start)
    linear = -2 * k / r**2
    tail = linear * math.exp(-decay * far)
    value = far**2 / r + linear * far + (vol**2 - k * linear * r) / r**2 + tail / decay
    z0 = N * vol * math.copysign(2 * far / r + linear - tail, start)
    return Draw(
        {"N": N, "k": k, "r": r, "vol": vol}, start, math.inf, N * value, 1e-10, [z0], 1e-10 * abs(z0)
    )


def _plane() -> Keywords:
    keywords = {
        "x": [x, v],
        "z": [z, z2],
        "drift": [-P.pull * x, P.b * x - P.back * v],
        "diffusion": correlated(P.vol, P.eta),
        "driver": -P.r * y - P.c * y**3 + P.g * sp.sqrt(P.r + z**2 + z2**2),
        "terminal": 4,
        "T": sp.oo,
    }
    return fitted(keywords, 2 + P.a * sp.cos(P.k * x) * sp.tanh(P.m * v), P.k * x + P.tilt * v)


@exact(_plane, 1e-4)
def perpetual_stopping_in_a_plane_with_cubic_decay(random: Random) -> Posed:
    r, s, other = spread(random, 0.01, 3), spread(random, 0.05, 10), spread(random, 0.05, 10)
    params = {"r": r, "vol": s * math.sqrt(r), "eta": other * math.sqrt(r), "rho": random.uniform(-0.7, 0.7)}
    params |= {"pull": r * spread(random, 0.2, 4), "back": r * spread(random, 0.2, 4)}
    params |= {"b": r * either(random, 0.05, 1) * other / s, "c": r * spread(random, 0.005, 0.5)}
    params |= {
        "g": either(random, 0.05, 1) * math.sqrt(r),
        "a": spread(random, 0.1, 1.5),
        "gap": spread(random, 0.1, 2),
    }
    params |= {"k": spread(random, 0.3, 2) / s, "m": spread(random, 0.3, 2) / other}
    params |= {"tilt": either(random, 0.05, 1) / other}
    return params, [s * random.uniform(0, 2), other * random.uniform(-1, 1)]
