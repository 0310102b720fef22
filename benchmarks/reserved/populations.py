"""Reaction-diffusion and population models."""

import math

import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    either,
    market,
    reserved,
    size,
    z,
)


def _merging_fronts() -> Keywords:
    place, age = x * sp.sqrt(P.k) / P.vol, P.k * LEFT - P.delay
    one, other = sp.exp(place + (1 - 2 * P.a) * age / 2), sp.exp(P.a * place + P.a * (P.a - 2) * age / 2)
    share = y / P.capacity
    return {
        "drift": 0,
        "diffusion": P.vol,
        "driver": P.k * y * (1 - share) * (share - P.a),
        "solution": P.capacity * (one + P.a * other) / (1 + one + other),
    }


@reserved(_merging_fronts)
def merging_allee_fronts(random: Random) -> Problem:
    """Kawahara and Tanaka's solution of Nagumo's equation."""
    (H, vol, _), age = market(random), spread(random, 0.2, 15)
    params = {"H": H, "vol": vol, "k": age / H, "a": random.uniform(0.1, 0.9), "delay": age * random.random()}
    return Problem(params | {"capacity": size(random)}, vol * math.sqrt(H / age) * random.uniform(-4, 4))


def _n_wave() -> Keywords:
    age = P.age + LEFT
    hump = P.reynolds * sp.sqrt(P.age / age) * sp.exp(-(x**2) / (2 * P.vol**2 * age))
    return {
        "z": z,
        "drift": 0,
        "diffusion": P.vol,
        "driver": -y * z / (P.unit * P.vol),
        "solution": P.unit * x / age * hump / (1 + hump),
    }


@reserved(_n_wave)
def burgers_n_wave(random: Random) -> Problem:
    H, vol, sd = market(random)
    params = {"H": H, "vol": vol, "age": H * spread(random, 0.03, 3), "reynolds": spread(random, 0.3, 1e5)}
    return Problem(params | {"unit": size(random) * H / sd}, sd * either(random, 0.1, 4))


def _superprocess() -> Keywords:
    root, age, square = sp.sqrt(6), P.age + LEFT, 2 * (x / P.vol) ** 2
    u = (12 * (4 + root) * square + 120 * (12 + 5 * root) * age) / (square + 10 * (3 + root) * age) ** 2
    return {
        "drift": 0,
        "diffusion": P.vol,
        "driver": -P.branching * y**2,
        "solution": u / P.branching,
        "barriers": {x: (P.shore, None)},
    }


@reserved(_superprocess)
def superprocess_by_a_shore(random: Random) -> Problem:
    """A rational solution of the log-Laplace equation, which also gives the data on the shore."""
    H, vol, sd = market(random)
    shore = sd * random.uniform(-2, 3)
    params = {"H": H, "vol": vol, "age": H * spread(random, 3e-3, 1), "branching": 1 / (H * size(random))}
    return Problem(params | {"shore": shore}, shore + sd * spread(random, 0.05, 4))
