"""Forward-backward systems: y or z in the drift, or y in the diffusion."""

import math

import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.posing import LEFT, Keywords, P, correlated, either, v, z, z2
from benchmarks.tuned.controlled.shared import Posed, exact, normal, sourced


def _burgers() -> Keywords:
    """Cole-Hopf, from a step: a viscous shock or a fan, by the sign of the coupling."""
    k, deviation = P.pull / P.vol**2, P.vol * sp.sqrt(LEFT)
    right = sp.exp(k * x + (k * deviation) ** 2 / 2) * normal(x / deviation + k * deviation)
    return {
        "drift": P.pull * y,
        "diffusion": P.vol,
        "terminal": sp.Piecewise((1, x > 0), (0, True)),
        "solution": right / (right + normal(-x / deviation)),
    }


@exact(_burgers, 1e-4, 1e-2)
def burgers_step(random: Random) -> Posed:
    H, vol = spread(random, 0.05, 10), spread(random, 0.05, 5)
    pull = either(random, 0.2, 15) * vol / math.sqrt(H)
    width = vol * math.sqrt(H) if pull < 0 else min(vol * math.sqrt(H), 2 * vol**2 / pull)
    return {"H": H, "vol": vol, "pull": pull}, [-pull * H / 2 + random.uniform(-1.5, 1.5) * width]


def _impact() -> Keywords:
    """With z in the drift, exp(k u) solves the heat equation."""
    k, deviation = 2 * P.pull / P.vol, P.vol * sp.sqrt(LEFT)
    right = sp.exp(k * x + (k * deviation) ** 2 / 2) * normal(x / deviation + k * deviation)
    return {
        "z": z,
        "drift": P.pull * z,
        "diffusion": P.vol,
        "terminal": sp.Max(x, 0),
        "solution": sp.log(right + normal(-x / deviation)) / k,
    }


@exact(_impact, 1e-7)
def call_with_impact(random: Random) -> Posed:
    H, vol = spread(random, 0.02, 10), spread(random, 0.05, 20)
    params = {"H": H, "vol": vol, "pull": either(random, 0.05, 3) / math.sqrt(H)}
    return params, [random.uniform(-1.5, 1.5) * vol * math.sqrt(H)]


def _feedback() -> Keywords:
    """Manufactured: u touches its obstacle where x is below a boundary that moves."""
    edge = x - P.speed * t
    obstacle = 2 + sp.sin(P.k * x) / 2
    gap = sp.Piecewise((P.gap * (1 - 1 / (1 + (P.k * edge) ** 2)), edge > 0), (0, True))
    keywords = {"drift": P.pull * (y - 2), "diffusion": P.vol * sp.sqrt(1 + y**2) / 2, "driver": -P.r * y**2}
    # This reaction keeps the source continuous across the boundary.
    reaction = sp.Piecewise((0, edge > 0), (P.vol**2 * (1 + obstacle**2) / 4 * P.gap * P.k**2, True))
    return sourced(keywords, obstacle + gap, reaction) | {"obstacle": obstacle}


@exact(_feedback, 1e-6)
def feedback_with_obstacle(random: Random) -> Posed:
    H, vol = spread(random, 0.05, 5), spread(random, 0.05, 5)
    length = vol * math.sqrt(H)
    params = {"H": H, "vol": vol, "k": spread(random, 0.3, 2) / length, "gap": spread(random, 0.1, 2)}
    params |= {"speed": random.uniform(-1, 1) * length / H, "pull": random.uniform(-1, 1) * length / H}
    return params | {"r": spread(random, 0.01, 0.3)}, [random.uniform(-0.2, 1.5) * length]


def _coupled_pair() -> Keywords:
    """Manufactured, with y and z in the drift, y in the diffusion, and a barrier."""
    keywords = {
        "x": [x, v],
        "z": [z, z2],
        "drift": [P.pull * sp.sin(y), P.push * z2 - P.kappa * v],
        "diffusion": correlated(P.vol * (1 + sp.tanh(y - 2) / 3), P.vol2),
        "driver": -P.r * y**2,
        "barriers": {x: (0, None)},
    }
    return sourced(keywords, 2 + sp.exp(-P.decay * t) * sp.sin(P.k * x + P.k2 * v + P.phase))


@exact(_coupled_pair, 1e-4, 1e-2)
def coupled_pair(random: Random) -> Posed:
    H, vol, vol2 = spread(random, 0.1, 4), spread(random, 0.1, 3), spread(random, 0.1, 3)
    root = math.sqrt(H)
    params = {
        "H": H,
        "vol": vol,
        "vol2": vol2,
        "rho": random.uniform(-0.8, 0.8),
        "r": spread(random, 0.01, 0.3),
    }
    params |= {"pull": random.uniform(-1, 1) * vol / root, "push": random.uniform(-1, 1) * vol2}
    params |= {"k": spread(random, 0.3, 1.5) / (vol * root), "k2": either(random, 0.3, 1.5) / (vol2 * root)}
    params |= {
        "kappa": random.uniform(0, 2) / H,
        "decay": random.uniform(0, 1) / H,
        "phase": random.uniform(0, 6),
    }
    return params, [spread(random, 0.1, 2) * vol * root, random.uniform(-1, 1) * vol2 * root]
