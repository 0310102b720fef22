"""Obstacles with a smooth fit: a game with two boundaries, a quadratic driver, and a closed curve."""

import math

import sympy as sp

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.posing import Keywords, P, Problem, correlated, either, market, reserved, size, v, z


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


def _grant() -> Keywords:
    """1 - exp(-a u) is a martingale until the gain reaches `edge`."""
    gain, power = x - P.climb * t, 2 * P.lag / P.vol**2
    edge = sp.log(1 + P.a / power) / P.a
    held = -sp.log(1 - P.a / (P.a + power) * sp.exp(power * sp.Min(gain - edge, 0))) / P.a
    return {
        "z": z,
        "drift": P.climb - P.lag,
        "diffusion": P.vol,
        "driver": -P.a * z**2 / 2,
        "obstacle": sp.Max(gain, 0),
        "solution": held + sp.Max(gain - edge, 0),
    }


@reserved(_grant, 1e-5)
def indexed_grant_under_exponential_utility(random: Random) -> Problem:
    """A call whose strike moves at the rate `climb`, and takes the exercise boundary with it."""
    H, vol, sd = market(random)
    power = spread(random, 0.2, 2.5) / sd
    a = power * spread(random, 0.05, 5)
    params = {
        "H": H,
        "vol": vol,
        "a": a,
        "lag": power * vol**2 / 2,
        "climb": either(random, 0.05, 2) * sd / H,
    }
    return Problem(params, math.log1p(a / power) / a - min(sd, 2 / power) * random.uniform(-0.05, 2))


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
