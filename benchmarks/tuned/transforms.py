"""Problems that a change of variable makes Gaussian: a front, a cone, a narrow band and an arcsine law."""

import math
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import (
    Real,
    call,
    partial_moment,
    time_rule,
)
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    either,
    interest,
    market,
    reserved,
    size,
    v,
    z,
)


@reserved(
    lambda: {
        "z": z,
        "drift": 0,
        "diffusion": P.vol,
        "driver": -P.a * y * z,
        "terminal": P.stream,
        "barriers": {x: (0, None)},
    },
    1e-5,
)
def burgers_stream_at_a_wall(random: Random) -> Problem:
    """Cole-Hopf with an even image: a fan if the stream leaves the wall, and a layer if it runs into it."""
    (H, vol, sd), stream = market(random), size(random)
    speed = either(random, 0.1, 5)

    def value(p: Any, x: Real) -> Real:
        rate, sd = p.a * p.stream / p.vol, p.vol * mp.sqrt(p.H)
        direct, image = (partial_moment(-rate, start, sd, 0, mp.inf) for start in (x, -x))
        return p.stream * (direct - image) / (direct + image)

    reach = sd * (1 + speed if speed > 0 else 1 / (1 - speed))
    params = {"H": H, "vol": vol, "stream": stream, "a": speed / (stream * math.sqrt(H))}
    return Problem(params, reach * spread(random, 0.05, 2), value)


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol,
        "terminal": 0,
        "driver": sp.Piecewise((P.coupon, (x > P.low) & (x < P.high)), (0, True)) - P.r * y,
        "parameters": {P.high: 2},
    },
    1e-4,
)
def range_accrual(random: Random) -> Problem:
    H, vol, coupon = spread(random, 0.02, 30), spread(random, 1e-3, 0.05), size(random)
    k, mean = spread(random, 0.02, 10) / H, random.uniform(0, 0.06)
    sd = vol * math.sqrt(-math.expm1(-2 * k * H) / (2 * k))
    low = mean + sd * random.uniform(-2, 1)

    def value(p: Any, x: complex) -> complex:
        times, weights = time_rule(H)
        centre, spreads = (
            mean + (x - mean) * np.exp(-k * times),
            vol * np.sqrt(-np.expm1(-2 * k * times) / (2 * k)),
        )
        inside = ndtr((p.high - centre) / spreads) - ndtr((low - centre) / spreads)
        return coupon * (np.exp(-p.r * times) * inside) @ weights

    band = {"low": low, "high": low + sd * spread(random, 0.1, 4), "coupon": coupon}
    params = band | {"H": H, "vol": vol, "k": k, "mean": mean, "r": interest(random, H)}
    return Problem(params, mean + sd * random.uniform(-2, 2), value, 1e-12 * coupon * H)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [-P.k * x - P.omega * v, P.omega * x - P.k * v],
        "diffusion": [[P.vol, 0], [0, P.vol]],
        "driver": -P.r * y,
        "terminal": P.price * sp.sqrt((x - P.target) ** 2 + v**2),
    },
    1e-4,
)
def miss_distance_in_a_whirlpool(random: Random) -> Problem:
    """The state stays an isotropic Gaussian, so its distance from a point has Rice's law."""
    H, vol, sd = market(random)

    def value(p: Any, x: Real, v: Real) -> Real:
        centre = mp.mpc(x, v) * mp.exp(mp.mpc(-p.k, p.omega) * p.H) - p.target
        variance = -(p.vol**2) * mp.expm1(-2 * p.k * p.H) / (2 * p.k)
        mean = mp.sqrt(mp.pi * variance / 2) * mp.hyp1f1(-0.5, 1, -(abs(centre) ** 2) / (2 * variance))
        return p.price * mp.exp(-p.r * p.H) * mean

    motion = {"H": H, "vol": vol, "k": spread(random, 0.03, 3) / H, "omega": either(random, 0.1, 6) / H}
    cost = {"target": sd * either(random, 0.05, 2), "price": size(random) / sd, "r": interest(random, H)}
    return Problem(motion | cost, [sd * either(random, 0.1, 2.5), sd * either(random, 0.1, 2.5)], value)


def _bond_put() -> Keywords:
    seasonal = P.swing * (P.k * sp.sin(P.omega * t) + P.omega * sp.cos(P.omega * t))
    return {
        "drift": P.k * (P.mean - x) + seasonal,
        "diffusion": P.vol,
        "driver": -x * y,
        "terminal": P.face * sp.Max(P.K - sp.exp(-P.duration * x), 0),
    }


@reserved(_bond_put)
def seasonal_hull_white_bond_put(random: Random) -> Problem:
    H, vol, k = spread(random, 0.02, 30), spread(random, 1e-3, 0.025), spread(random, 0.01, 2)
    mean, start, swing = random.uniform([0, -0.01, 0], [0.08, 0.1, 0.01])
    omega, duration = min(2 * math.pi, spread(random, 2, 40) / H), spread(random, 0.25, 15)
    centre = mean + (start - mean) * math.exp(-k * H) + swing * math.sin(omega * H)
    K = math.exp(
        -duration * (centre + vol * math.sqrt(-math.expm1(-2 * k * H) / (2 * k)) * random.uniform(-2, 2))
    )

    def value(p: Any, x: Real) -> Real:
        once, twice = -mp.expm1(-p.k * p.H) / p.k, -mp.expm1(-2 * p.k * p.H) / (2 * p.k)
        accrued = p.mean * p.H + (x - p.mean) * once + p.swing * (1 - mp.cos(p.omega * p.H)) / p.omega
        bond = mp.exp(-accrued + (p.vol / p.k) ** 2 * (p.H - 2 * once + twice) / 2)
        end = (
            p.mean
            + (x - p.mean) * mp.exp(-p.k * p.H)
            + p.swing * mp.sin(p.omega * p.H)
            - (p.vol * once) ** 2 / 2
        )
        sd = p.duration * p.vol * mp.sqrt(twice)
        return p.face * bond * call(p.K, mp.exp(-p.duration * end + sd**2 / 2), sd)

    curve = {"H": H, "vol": vol, "k": k, "mean": mean, "swing": swing, "omega": omega}
    return Problem(curve | {"K": K, "duration": duration, "face": size(random)}, start, value)


@reserved(
    lambda: {
        "drift": -(P.vol**2) * x / 2,
        "diffusion": P.vol * sp.sqrt(P.radius**2 - x**2),
        "domain": {x: (-P.radius, P.radius)},
        "driver": -P.r * y,
        "terminal": sp.Max(x - P.K, 0),
        "parameters": {P.radius: 2},
    },
    1e-5,
)
def call_on_the_cosine_of_a_phase(random: Random) -> Problem:
    """X is the shadow of a Brownian motion on a circle, and reaches both edges. A cosine series."""
    H, sd, radius = spread(random, 1 / 365, 50), spread(random, 0.05, 2.5), size(random)
    phase = random.uniform(0.05, math.pi - 0.05)
    strike = random.uniform(max(0.1, phase - 2 * sd), min(math.pi - 0.1, phase + 2 * sd))

    def value(p: Any, x: Real) -> Real:
        phase, arc = mp.acos(x / p.radius), mp.acos(p.K / p.radius)

        def mode(n: int) -> Real:
            weight = p.radius * (mp.sinc((n - 1) * arc) + mp.sinc((n + 1) * arc)) - 2 * p.K * mp.sinc(n * arc)
            return weight * mp.cos(n * phase) * mp.exp(-((n * p.vol) ** 2) * p.H / 2)

        total = mode(0) / 2 + sum(mode(n) for n in range(1, int(12 / sd) + 2))
        return mp.exp(-p.r * p.H) * total * arc / mp.pi

    params = {"H": H, "vol": sd / math.sqrt(H), "radius": radius, "K": radius * math.cos(strike)}
    return Problem(params | {"r": interest(random, H)}, radius * math.cos(phase), value)
