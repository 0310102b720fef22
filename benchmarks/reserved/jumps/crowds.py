"""Populations and queues."""

import math

import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.special import betaln, comb

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.reserved.systems.shared import Keywords, P, Pair, Params, settled
from symbsde import Jump, Table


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


def _calls() -> Keywords:
    """Only whole numbers are reached. The cost is the time that callers wait, with a charge for any left."""
    arrivals, waiting = sp.Function("arrivals"), sp.Max(x - P.agents, 0)
    leaving = P.service * sp.Min(sp.Max(x, 0), P.agents) + P.impatience * waiting
    return {
        "drift": 0,
        "diffusion": 0,
        "domain": {x: (0, None)},
        "jumps": [Jump(arrivals(t), {x: x + 1}), Jump(leaving, {x: sp.Max(x - 1, 0)})],
        "driver": waiting,
        "terminal": P.overtime * x,
        "parameters": {arrivals: Table([0, 0.5], [1, 2], kind="step"), P.agents: 2},
    }


@family(_calls, 1e-4)
def impatient_callers_through_the_lunch_rush(random: Random) -> Draw:
    """The birth-and-death chain, cut off far above any likely queue."""
    T, agents = spread(random, 0.5, 12), round(spread(random, 1, 20))
    service = spread(random, 0.3, 10) / T
    impatience, overtime = service * spread(random, 0.3, 3), T * spread(random, 0.002, 0.2)
    knots = T * np.array([0, random.uniform(0.2, 0.45), random.uniform(0.5, 0.8), 1])
    loads = [random.uniform(0.3, 0.9), random.uniform(0.9, 1.6), random.uniform(0.3, 0.9)]
    rates, x0 = agents * service * np.array(loads), int(random.integers(0, 2 * agents + 1))

    def at(top: int) -> Pair:
        present = np.arange(top)
        waiting = np.maximum(present - agents, 0)
        leaving = service * (present - waiting) + impatience * waiting
        u = np.r_[overtime * present, 1]
        for rate, length in zip(rates[::-1], np.diff(knots)[::-1], strict=True):
            Q = rate * np.eye(top, k=1) + np.diag(leaving[1:], -1)
            A = np.zeros((top + 1, top + 1))
            A[:top, :top], A[:top, top] = Q - np.diag(Q.sum(1)), waiting
            u = expm(length * A) @ u
        return u[x0], np.zeros(1)

    p = {"agents": agents, "service": service, "impatience": impatience, "overtime": overtime}
    p["arrivals"] = Table(knots[:-1].tolist(), rates.tolist(), kind="step")
    return settled(p, x0, T, at(6 * agents + 30), at(7 * agents + 45))
