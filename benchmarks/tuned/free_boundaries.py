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
    correlated,
    either,
    lognormal,
    market,
    reserved,
    size,
    v,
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


def _swap() -> Keywords:
    decay = sp.sqrt(2 * P.r) / P.vol
    held = P.flow / P.r * (x - sp.sinh(decay * x) / (decay * sp.cosh(decay * P.edge)))
    fee = held.subs(x, P.edge)
    return {
        "drift": 0,
        "diffusion": P.vol,
        "driver": P.flow * x - P.r * y,
        "obstacle": -fee,
        "upper_obstacle": fee,
        "solution": held.subs(x, sp.Max(sp.Min(x, P.edge), -P.edge)),
    }


@reserved(_swap, 1e-5)
def swap_that_either_side_may_break(random: Random) -> Problem:
    """A running payment that either side ends for a fee: the holder at `-edge`, the writer at `edge`."""
    H, vol, sd = market(random)
    edge = sd * spread(random, 0.4, 4)
    r = (spread(random, 0.2, 2) * vol / edge) ** 2 / 2
    params = {"H": H, "vol": vol, "edge": edge, "r": r, "flow": size(random) * r / edge}
    return Problem(params, edge * either(random, 0.05, 1.03))


def _search() -> Keywords:
    """The squared Mahalanobis distance has a drift of 2. The reward is concave in it; u is the tangent."""
    first, second = x / P.vol, v / P.vol2
    square = first**2 + (second - P.rho * first) ** 2 / (1 - P.rho**2)
    slope = P.prize / (P.core + P.edge)
    return {
        "x": [x, v],
        "drift": [0, 0],
        "diffusion": correlated(P.vol, P.vol2),
        "driver": -2 * slope,
        "obstacle": P.prize * sp.log(1 + square / P.core),
        "solution": P.prize * sp.log(1 + sp.Max(square, P.edge) / P.core)
        + slope * sp.Min(square - P.edge, 0),
    }


@reserved(_search, 1e-4, 1e-2)
def costly_search_inside_an_ellipse(random: Random) -> Problem:
    """Waiting has a constant cost, and ends on a tilted ellipse."""
    H, vol, _ = market(random)
    vol2, rho, edge = vol * spread(random, 0.01, 100), random.uniform(-0.8, 0.8), H * spread(random, 0.5, 9)
    radius, angle = math.sqrt(edge) * random.uniform(0.05, 1.03), random.uniform(0, 2 * math.pi)
    first, second = radius * math.cos(angle), radius * math.sin(angle)
    shape = {"edge": edge, "core": edge * spread(random, 0.2, 5), "prize": size(random)}
    start = [vol * first, vol2 * (rho * first + math.sqrt(1 - rho**2) * second)]
    return Problem(shape | {"H": H, "vol": vol, "vol2": vol2, "rho": rho}, start)
