"""Problems whose coarse levels hide a slower error beneath one of fourth order."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import bermudan, rule
from benchmarks.reserved.dates import dated
from benchmarks.reserved.posing import P, Problem, either, interest, lognormal, market, reserved, size, z
from benchmarks.reserved.stiff_edges import reverting, square_root


@reserved(
    lambda: (
        lognormal(P.r - P.q)
        | dated(6, sp.Max(x - P.K, 0))
        | {"driver": -P.r * y + (P.R - P.r) * sp.Max(z / P.vol - y, 0)}
    ),
    1e-5,
)
def bermudan_call_on_borrowed_money(random: Random) -> Problem:
    (H, vol, sd), start = market(random, 2), size(random)
    R, q, kink = interest(random, H, 2 * sd), interest(random, H, sd), random.uniform(-1.5, 1.5)
    K = start * math.exp(sd * kink)
    held = bermudan(
        lambda n: K * np.maximum(np.expm1(sd * (n - kink)), 0),
        [kink],
        (R - q) * H / sd - sd / 2,
        R * H,
        6,
        reach=9 + sd,
    )
    params = {"H": H, "vol": vol, "K": K, "R": R, "r": R * random.uniform(0, 0.9), "q": q}
    return Problem(params, start, lambda _, x: held(np.log(x / start) / sd), 1e-11 * K * sd)


@reserved(
    lambda: (
        square_root()
        | {"z": z, "driver": P.a * z**2 / 2, "terminal": P.face * sp.Min(sp.Max(x - P.K, 0) / P.width, 1)}
    )
)
def entropic_call_spread_on_a_fast_variance(random: Random) -> Problem:
    """Cole and Hopf's transform, over a law that is a Poisson mixture of gamma laws."""
    params, deviation = reverting(random)
    face, exposure = size(random), either(random, 0.2, 5)
    K, width = params["mean"] * spread(random, 0.3, 1.5), deviation * spread(random, 0.3, 3)

    def value(p: Any, x: complex) -> complex:
        scale = -(p.vol**2) * math.expm1(-p.k * p.H) / (2 * p.k)
        count = x * math.exp(-p.k * p.H) / scale
        n = np.arange(int(count.real + 10 * math.sqrt(count.real)) + 30)
        chances = np.exp(n * np.log(count) - count - special.gammaln(n + 1))
        levels, weights = rule(np.geomspace(K, K + width, 25))
        above = chances @ special.gammaincc(2 * p.k * p.mean / p.vol**2 + n[:, None], levels / scale)
        growth = exposure / width * np.exp(exposure * (levels - K) / width)
        return np.log(1 + (above * growth) @ weights) / p.a

    params |= {"face": face, "a": exposure / face, "K": K, "width": width}
    return Problem(params, params["mean"] * spread(random, 0.05, 3), value, 1e-11 * face)


@reserved(lambda: lognormal(P.mu) | dated(4, sp.Max(P.K - x, 0)) | {"driver": -P.a * z**2 / 2}, 1e-5)
def bermudan_put_by_indifference(random: Random) -> Problem:
    (H, vol, sd), start = market(random, 2), size(random)
    mu, kink = interest(random, H, sd), random.uniform(-1, 1.5)
    K = start * math.exp(sd * kink)
    a = spread(random, 0.1, 4) / (K * min(sd, 1))

    def utility(n: np.ndarray) -> np.ndarray:
        return -np.expm1(a * K * np.minimum(np.expm1(sd * (n - kink)), 0))

    held = bermudan(utility, [kink], mu * H / sd - sd / 2, 0, 4)
    params = {"H": H, "vol": vol, "mu": mu, "K": K, "a": a}
    return Problem(params, start, lambda _, x: -np.log(1 - held(np.log(x / start) / sd)) / a, 1e-10 / a)
