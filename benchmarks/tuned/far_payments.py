"""Data far from the start, which a nonlinear driver carries to it, or only seems to."""

import math
from typing import Any

import sympy as sp
from scipy.special import log_ndtr

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.answers import Real, riccati
from benchmarks.reserved.posing import P, Problem, either, lognormal, market, reserved
from benchmarks.reserved.posing import size as any_size
from symbsde import Event

z, vol, pay, date, size, level = sp.symbols("z vol pay date size level")


@family(
    lambda: {
        "z": z,
        "drift": 0,
        "diffusion": vol,
        "driver": y * z / vol,
        "terminal": pay,
        "events": [Event([date], y=y + sp.Piecewise((size, x > level), (0, True)))],
    },
    1e-5,
)
def burgers_front_from_a_distant_release(random: Random) -> Draw:
    """By Cole and Hopf's transform. The front starts 5 to 12 deviations away, and about reaches the start."""
    T, sigma = spread(random, 0.5, 3), spread(random, 0.2, 2)
    released = T * random.uniform(0.4, 0.95)
    deviation = sigma * math.sqrt(released)
    place, ahead = deviation * random.uniform(5, 12), random.uniform(0.1, 0.5) * deviation / released
    rise = 2 * (place / released - ahead) * random.uniform(0.97, 1.1)

    def u(at: float) -> float:
        weights = [
            (speed * (at - place) + speed**2 * released / 2) / sigma**2
            + log_ndtr(side * (at + speed * released - place) / deviation)
            for speed, side in ((ahead, -1), (ahead + rise, 1))
        ]
        return ahead + rise / (1 + math.exp(weights[0] - weights[1]))

    params = {"vol": sigma, "pay": ahead, "date": released, "size": rise, "level": place}
    return Draw(params, 0, T, u(0.0), 1e-9)


@reserved(lambda: lognormal(P.mu) | {"driver": P.risk * x - y**2 / x, "terminal": P.penalty * x})
def liquidation_with_random_impact(random: Random) -> Problem:
    """A large penalty on what is left makes the last moments stiff."""
    H, vol, _ = market(random, 2)

    def value(p: Any, x: Real) -> Real:
        return x * riccati(-1, p.mu, p.risk, p.penalty, p.H)[0]

    costs = {"risk": spread(random, 0.01, 30) / H**2, "penalty": spread(random, 0.3, 300) / H}
    return Problem(costs | {"H": H, "vol": vol, "mu": either(random, 0.01, 1) / H}, any_size(random), value)
