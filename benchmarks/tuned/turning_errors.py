"""Problems whose coarse levels hide a slower error beneath the leading one."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import special
from scipy.linalg import expm
from scipy.special import betaln, comb, ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.answers import bermudan, rule
from benchmarks.reserved.dates import dated
from benchmarks.reserved.market.shared import F, declared, drawn, flat, term
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    either,
    interest,
    lognormal,
    market,
    reserved,
    size,
    z,
)
from benchmarks.reserved.stiff_edges import reverting, square_root
from benchmarks.reserved.systems.shared import Params, settled
from symbsde import Jump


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


def _curves() -> Keywords:
    lend, stock = F.lend(t), z / F.vol(t)
    keywords = {
        "z": z,
        "drift": P.mu * x,
        "diffusion": F.vol(t) * x,
        "driver": -lend * y - (P.mu - lend) * stock + F.margin(t) * sp.Max(stock - y, 0),
        "terminal": sp.Max(x - P.K, 0),
    }
    return declared(keywords, vol=flat(0.2), lend=flat(0.02), margin=flat(0.01))


@family(_curves, 1e-6)
def call_on_three_curves(random: Random) -> Draw:
    """A call's hedge always borrows, so Black's formula holds with the integrals of the curves."""
    H, K = spread(random, 0.05, 10), spread(random, 1, 5000)
    vol = term(random, H, spread(random, 0.08, 0.5), 0.4, most=60)
    lend, margin = (term(random, H, spread(random, 0.003, 0.04), 0.6, most=40) for _ in range(2))
    deviation, growth = math.sqrt(vol.integral(0, H, 2)), lend.integral(0, H) + margin.integral(0, H)
    start = K * math.exp(deviation * random.uniform(-1.5, 1.5))
    d = (math.log(start / K) + growth) / deviation + deviation / 2
    exact = start * ndtr(d) - K * math.exp(-growth) * ndtr(d - deviation), vol(0) * start * ndtr(d)
    params = {"H": H, "K": K, "mu": random.uniform(0, 0.1), "vol": vol, "lend": lend, "margin": margin}
    return drawn(random, params, start, [exact], 1e-12)


def _sweepstakes() -> Keywords:
    """One parent's brood replaces a Beta-distributed part of the population."""
    scale = sp.gamma(P.a + P.b) / (sp.gamma(P.a) * sp.gamma(P.b))
    density = sp.Piecewise(
        (scale * P.e ** (P.a - 1) * (1 - P.e) ** (P.b - 1), (P.e > 0) & (P.e < 1)), (0, True)
    )
    return {
        "drift": P.gain * (1 - x) - P.lose * x,
        "diffusion": P.vol * sp.sqrt(x * (1 - x)),
        "domain": {x: (0, 1)},
        "jumps": [
            Jump(P.rate * x, {x: x + P.e * (1 - x)}, mark=P.e, density=density),
            Jump(P.rate * (1 - x), {x: x * (1 - P.e)}, mark=P.e, density=density),
        ],
        "terminal": x**P.sample,
        "x0": 0.5,
        "parameters": {P.a: 2, P.b: 3, P.sample: 4},
    }


def _sweepstakes_answer(p: Params, x0: float, T: float) -> Draw:
    """The moments are closed: they count the ancestors of the sample."""
    counts = np.arange(p["sample"] + 1)
    Q = np.zeros((len(counts), len(counts)))
    for n in counts[1:]:
        k = np.arange(2, n + 1)
        odds = np.exp(betaln(p["a"] + k, p["b"] + n - k) - betaln(p["a"], p["b"]))
        Q[n, n - k + 1] = p["rate"] * comb(n, k) * odds
        Q[n, n - 1] += n * p["gain"] + p["vol"] ** 2 * n * (n - 1) / 2
        Q[n, n] = -Q[n].sum() - n * p["lose"]
    terms = expm(T * Q)[-1] * x0**counts
    exact = terms.sum(), p["vol"] * math.sqrt((1 - x0) / x0) * terms @ counts
    return settled(p, x0, T, exact, exact)


@family(_sweepstakes, 1e-6)
def monomorphic_oyster_sample_after_sweepstakes(random: Random) -> Draw:
    T = spread(random, 0.1, 100)
    p = {"vol": math.sqrt(spread(random, 0.005, 2) / T), "rate": spread(random, 0.2, 50) / T}
    p |= {name: spread(random, 0.01, 2) / T for name in ("gain", "lose")}
    p |= {"a": spread(random, 0.6, 4), "b": spread(random, 0.8, 20), "sample": round(spread(random, 2, 30))}
    return _sweepstakes_answer(p, random.uniform(0.2, 0.98), T)
