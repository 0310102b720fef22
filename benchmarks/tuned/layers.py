"""Tables in a state: jumps of the coefficients between nodes, and an offer that is a surface."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array
from benchmarks.reserved.market.schemes import DEGREES, ORDERS, Elements, crossings, greater, rolled
from benchmarks.reserved.market.shared import (
    Curve,
    Estimate,
    F,
    Surface,
    any_kind,
    backwards,
    cuts,
    declared,
    drawn,
    flat,
    how_many,
    term,
    uneven,
    wiggle,
    with_slope,
)
from benchmarks.reserved.posing import Keywords, P, either, z
from symbsde import Table


def _layers() -> Keywords:
    keywords = {
        "z": z,
        "drift": F.wind(x),
        "diffusion": F.noise(x),
        "driver": F.cost(x) - P.r * y - P.effort * (sp.sqrt(1 + z**2) - 1),
        "terminal": P.R,
        "barriers": {x: (0, P.L)},
        "rebate": P.R,
    }
    return declared(keywords, wind=flat(0), noise=flat(1), cost=flat(1), L=2)


@family(_layers, 1e-6)
def steering_out_of_a_layered_medium(random: Random) -> Draw:
    """Drift, noise and cost are tables of the state. Spectral elements have an edge at each knot."""
    L, level = spread(random, 0.5, 20), spread(random, 0.2, 2)
    H = (L / level) ** 2 * spread(random, 0.02, 0.5)
    noise, wind, cost = (
        wiggle(random, uneven(random, *L * random.uniform([-0.1, 0.8], [0.2, 1.1]), count), size, by)
        for count, size, by in [
            (how_many(random, 2, 10), level, 0.4),
            (how_many(random, 2, 6), either(random, 0.1, 2) * level**2 / L, 0.8),
            (how_many(random, 2, 6), spread(random, 0.3, 3) / math.sqrt(H), 1.0),
        ]
    )
    r, effort = spread(random, 0.01, 1) / H, spread(random, 0.1, 1.5) / math.sqrt(H)
    R, start = random.uniform(0, 1) * math.sqrt(H), L * random.uniform(0.05, 0.95)

    def estimate(degree: int) -> Estimate:
        mesh = Elements(cuts(0, L, [*noise.knots, *wind.knots, *cost.knots], L / 10), degree)
        sigma, b, c = noise(mesh.x), *(curve(mesh.x) for curve in (wind, cost))

        def terms(_: float, u: Array, slope: Array) -> tuple[Array, Array]:
            return sigma**2 / 2, b * slope + c - r * u - effort * (np.hypot(1, sigma * slope) - 1)

        return mesh.estimate(mesh.march(np.full_like(c, R), 0, H, terms, (R, R)), start, noise(start))

    params = {"H": H, "L": L, "R": R, "r": r, "effort": effort, "noise": noise, "wind": wind, "cost": cost}
    return drawn(random, params, start, [*map(estimate, DEGREES)], 1e-8)


def _offers() -> Keywords:
    keywords = {
        "z": z,
        "drift": F.trend(t),
        "diffusion": P.vol,
        "driver": P.gamma * z**2 / 2,
        "terminal": F.offer(t, x),
        "obstacle": F.offer(t, x),
        "exercise_times": [P.H * k / 5 for k in range(1, 5)],
    }
    return declared(keywords, trend=flat(0), offer=Table(([0, 1], [0, 1]), [[1, 1], [1, 1]]))


@family(_offers, 1e-5)
def bermudan_on_a_surface_of_offers(random: Random) -> Draw:
    """exp(gamma u) is an expectation from date to date, integrated between knots and points of exercise."""
    H, vol, level = spread(random, 0.25, 10), spread(random, 0.05, 20), spread(random, 1, 100)
    deviation, gamma = vol * math.sqrt(H), either(random, 0.1, 2) / level
    trend, step = term(random, H, either(random, 0.05, 0.7) * deviation / H, 0.7), deviation / math.sqrt(5)
    times = uneven(random, 0, H * random.uniform(0.8, 1.2), how_many(random, 2, 5))
    places = uneven(random, -2 * deviation, 2 * deviation, how_many(random, 3, 12))
    shape = np.tanh(places / deviation) * random.uniform(-0.6, 0.6)
    values = level * np.exp(shape + random.uniform(-0.2, 0.2, (len(times), len(places))))
    offer, start = Surface(times, places, values, any_kind(random)), deviation * random.uniform(-1, 1)

    def estimate(order: int) -> Estimate:
        """Under a negative gamma the sign keeps the transform increasing."""
        sign, value = math.copysign(1, gamma), None
        for earlier, date in backwards(np.linspace(0, H, 6)):

            def stop(s: Array, curve: Curve = offer.at(date)) -> Array:  # noqa: B008
                return sign * np.exp(gamma * curve(s))

            edges = cuts(-10 * deviation, 10 * deviation, places, step)
            if value is not None:
                edges = cuts(edges[0], edges[-1], [*edges, *crossings(value, stop, edges)])
            later = stop if value is None else greater(value, stop)
            value = rolled(later, edges, order, trend.integral(earlier, date), step)
        found, slope = with_slope(value, start, step)
        return math.log(sign * found) / gamma, vol * slope / (gamma * found)

    params = {"H": H, "vol": vol, "gamma": gamma, "trend": trend, "offer": offer}
    return drawn(random, params, start, [*map(estimate, ORDERS)])
