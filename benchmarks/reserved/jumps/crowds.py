"""Queues."""

import numpy as np
import sympy as sp
from scipy.linalg import expm

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.reserved.systems.shared import Keywords, P, Pair, settled
from symbsde import Jump, Table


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
