"""Forward-backward systems, in which y or z moves X."""

import math

import sympy as sp
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.nonlinear.manufacture import Posed, exact, fitted
from benchmarks.reserved.posing import Keywords, P, correlated, either, v, z, z2


def _bermudan() -> Keywords:
    return {
        "z": z,
        "drift": P.g * P.vol * z / 2,
        "diffusion": P.vol,
        "terminal": sp.Max(x, 0),
        "obstacle": P.K - P.a * x,
        "exercise_times": [P.date],
    }


@family(_bermudan, 1e-6)
def one_exercise_date_with_z_in_the_drift(random: Random) -> Draw:
    """exp(g u) solves the heat equation. The work is in units of the deviation at T."""
    H, s, part = spread(random, 0.02, 20), spread(random, 1e-2, 1e2), random.uniform(0.05, 0.95)
    g, a, start = either(random, 0.05, 3), spread(random, 0.05, 1.5), random.uniform(-1.5, 1.5)
    K, early, late = spread(random, 0.05, 2), math.sqrt(part), math.sqrt(1 - part)

    def held(at: float) -> float:
        above = math.exp(g * at + (g * late) ** 2 / 2) * ndtr(at / late + g * late)
        return math.log(ndtr(-at / late) + above) / g

    def weighted(at: float, power: int) -> float:
        shock = (at - start) / early
        exponent = g * max(held(at), K - a * at) - shock**2 / 2
        return (shock / early) ** power * math.exp(exponent) / (early * math.sqrt(2 * math.pi))

    low, high, edge = (
        start - 15 * early,
        start + 15 * early,
        brentq(lambda at: held(at) - K + a * at, -40, 40),
    )
    points = [point for point in (edge, start, 0) if low < point < high]
    mass, moment = (
        quad(weighted, low, high, (n,), epsabs=1e-12, epsrel=1e-11, points=points)[0] for n in (0, 1)
    )
    vol = s / math.sqrt(H)
    params = {"g": g / s, "vol": vol, "K": K * s, "a": a, "date": part * H}
    return Draw(params, start * s, H, s * math.log(mass) / g, 1e-9, [vol * moment / mass / g], 1e-9 * vol)


def _feedback() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.b * sp.cos(y) + P.c * sp.tanh(z),
        "diffusion": P.vol * (1 + P.swing * sp.sin(y)),
        "driver": -P.r * y**3,
        "barriers": {x: (None, P.L)},
    }
    return fitted(keywords, 2 + P.a * sp.tanh(P.k * x + P.w * t), P.m * (x - P.speed * t))


@exact(_feedback, 1e-6)
def stopping_below_a_barrier_with_y_in_the_noise(random: Random) -> Posed:
    H, s = spread(random, 0.05, 10), spread(random, 0.05, 10)
    params = {
        "H": H,
        "vol": s / math.sqrt(H),
        "swing": either(random, 0.05, 0.7),
        "L": s * spread(random, 0.7, 4),
    }
    params |= {name: either(random, 0.05, 1.5) * s / H for name in ("b", "c", "speed")}
    params |= {
        "r": spread(random, 0.005, 0.5) / H,
        "a": spread(random, 0.1, 1.5),
        "k": either(random, 0.2, 3) / s,
    }
    params |= {
        "w": either(random, 0.1, 3) / H,
        "m": spread(random, 0.3, 2) / s,
        "gap": spread(random, 0.05, 2),
    }
    return params, [params["L"] * random.uniform(-0.05, 0.98)]


def _crossed() -> Keywords:
    keywords = {
        "x": [x, v],
        "z": [z, z2],
        "drift": [P.b * sp.sin(y) + P.c * z2, -P.pull * v - P.c * z],
        "diffusion": correlated(P.vol * (1 + P.swing * sp.cos(y)), P.eta),
        "driver": -P.r * y + P.g * z**2,
    }
    return fitted(keywords, 2 + P.a * sp.sin(P.k * x + P.w * t) / (1 + (P.m * v) ** 2))


@exact(_crossed, 1e-4)
def two_states_steered_by_each_others_z(random: Random) -> Posed:
    H, s, other = spread(random, 0.05, 10), spread(random, 0.05, 10), spread(random, 0.3, 3)
    params = {
        "H": H,
        "vol": s / math.sqrt(H),
        "eta": other * s / math.sqrt(H),
        "rho": random.uniform(-0.8, 0.8),
    }
    params |= {"b": either(random, 0.05, 1.5) * s / H, "c": either(random, 0.05, 1) * s / math.sqrt(H)}
    params |= {
        "pull": spread(random, 0.02, 2) / H,
        "r": spread(random, 0.01, 2) / H,
        "g": either(random, 0.02, 1),
    }
    params |= {
        "swing": either(random, 0.05, 0.5),
        "a": spread(random, 0.1, 1.5),
        "w": either(random, 0.1, 3) / H,
    }
    params |= {"k": spread(random, 0.2, 1.5) / s, "m": spread(random, 0.15, 1) / (s * other)}
    return params, [s * random.uniform(-2, 2), s * other * random.uniform(-2, 2)]
