"""Optimal stopping and a game, each with a free boundary that is known exactly."""

import math

import mpmath as mp
import sympy as sp
from scipy import optimize

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    lognormal,
    market,
    reserved,
    size,
)


def _pasted(gamma: sp.Expr) -> sp.Expr:
    """The put that is exercised below `edge` with a smooth fit, where gamma = 2r / vol^2."""
    ratio = sp.Max(x / P.edge, 1)
    return P.K * (gamma * ratio + ratio**-gamma) / (1 + gamma) - x


def _put_market(random: Random) -> tuple[dict[str, float], float]:
    """Parameters with an edge above the plain perpetual put's, and the deviation."""
    (H, vol, sd), K = market(random, 2), size(random)
    gamma = spread(random, 0.2, 3) / sd
    edge = K * (gamma / (1 + gamma)) ** random.uniform(0.2, 0.95)
    return {"H": H, "vol": vol, "r": gamma * vol**2 / 2, "K": K, "edge": edge}, sd


def _up_and_out() -> Keywords:
    held = _pasted(2 * P.r / P.vol**2)
    return lognormal() | {
        "driver": -P.r * y,
        "obstacle": sp.Max(P.K - x, 0),
        "solution": held,
        "barriers": {x: (None, P.B)},
        "parameters": {P.B: 1.1, P.K: 1, P.edge: 0.9},
    }


@reserved(_up_and_out, 1e-5)
def perpetual_put_with_a_rebate(random: Random) -> Problem:
    params, sd = _put_market(random)
    edge, K, gamma = params["edge"], params["K"], 2 * params["r"] / params["vol"] ** 2

    def rebate(distance: float) -> float:
        ratio = math.exp(distance)
        return K * (gamma * ratio + ratio**-gamma) / (1 + gamma) - edge * ratio

    # The barrier must come before the value would fall below zero.
    farthest = 4 * sd if rebate(4 * sd) > 0 else optimize.brentq(rebate, 0, 4 * sd)
    B = edge * math.exp(farthest * random.uniform(0.4, 0.999))
    return Problem(params | {"B": B}, edge * (B / edge) ** random.uniform(-0.05, 0.97))


def _cancellable() -> Keywords:
    gamma, put = 2 * P.r / P.vol**2, sp.Max(P.K - x, 0)
    below = _pasted(gamma)
    penalty = below.subs(x, P.K)
    u = sp.Piecewise((below, x < P.K), (penalty * (x / P.K) ** -gamma, True))
    return lognormal() | {
        "driver": -P.r * y,
        "obstacle": put,
        "upper_obstacle": put + penalty,
        "solution": u,
        "parameters": {P.K: 1, P.edge: 0.9},
    }


@reserved(_cancellable, 1e-4)
def perpetual_game_put(random: Random) -> Problem:
    """Kyprianou's Israeli put: the writer cancels at the strike alone."""
    params, sd = _put_market(random)
    K, edge = params["K"], params["edge"]
    share = random.uniform(0.05, 0.95)
    return Problem(
        params, edge * (K / edge) ** share if random.random() < 0.5 else K * math.exp(1.5 * sd * share)
    )


def _bridge() -> Keywords:
    root = mp.findroot(lambda b: (1 - b * b) * mp.ncdf(b) / mp.npdf(b) - b, 0.84)
    edge, sd = sp.Float(root, 17), P.vol * sp.sqrt(P.pin - t)
    score = sp.Max(x / sd, -25)  # keeps exp finite, far beyond where X goes
    held = sd * (1 - edge**2) * sp.sqrt(sp.pi / 2) * sp.exp(score**2 / 2) * sp.erfc(-score / sp.sqrt(2))
    return {
        "drift": -x / (P.pin - t),
        "diffusion": P.vol,
        "obstacle": x,
        "solution": sp.Piecewise((held, x < edge * sd), (x, True)),
        "parameters": {P.pin: 1},
    }


@reserved(_bridge, 1e-5)
def selling_a_pinned_stock(random: Random) -> Problem:
    """Shepp's stopping of a Brownian bridge, cut short of the pin."""
    pin, sd = spread(random, 1 / 365, 50), size(random)
    params = {"pin": pin, "H": pin * (1 - spread(random, 0.04, 0.8)), "vol": sd / math.sqrt(pin)}
    return Problem(params, sd * random.uniform(-2, 0.9))
