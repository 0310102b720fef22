"""Systems whose components feed one another along a sparse graph."""

import math

import numpy as np
import sympy as sp
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    on_a_line,
    panels,
    settled,
    signed,
)

GRADES = 6
# Component 2g is grade g, and 2g + 1 is that grade under review. The worst grade's review ends in default.
_MOVES = [
    *((2 * g, 2 * g + 1, f"review{g}") for g in range(GRADES)),
    *((2 * g + 1, 2 * g, f"affirm{g}") for g in range(GRADES)),
    *((2 * g + 1, 2 * g + 2, f"cut{g}") for g in range(GRADES - 1)),
    *((2 * g, 2 * g - 2, f"lift{g}") for g in range(1, GRADES)),
]


def _ladder() -> Keywords:
    values, curvatures = sp.symbols(f"value:{2 * GRADES}"), sp.symbols(f"curvature:{2 * GRADES}")
    driver = [
        (sp.Symbol(f"vol{i}") ** 2 - P.vol0**2) / 2 * x**2 * curvatures[i] - P.r * value
        for i, value in enumerate(values)
    ]
    for source, target, name in _MOVES:
        driver[source] += sp.Symbol(name) * (values[target] - values[source])
    driver[-1] -= P.default * values[-1]
    return {
        "y": values,
        "hessian": curvatures,
        "drift": P.mu * x,
        "diffusion": P.vol0 * x,
        "driver": driver,
        "terminal": [sp.Min(x, P.face)] * len(values),
    }


def _ladder_answer(p: Params, x0: float, T: float, reach: float) -> Pair:
    vols = np.array([p[f"vol{i}"] for i in range(2 * GRADES)])
    chain = -p["r"] * np.eye(len(vols))
    chain[-1, -1] -= p["default"]
    for source, target, name in _MOVES:
        chain[source, [source, target]] += -p[name], p[name]

    def transform(line: Array) -> Array:
        s = line + 1  # min(exp, 1) has a transform for real parts between 0 and 1
        growth = np.outer(s * (s - 1), vols**2 / 2) + p["mu"] * s[:, None]
        carried = expm(T * (chain + growth[:, :, None] * np.eye(len(vols)))).sum(-1).T
        return p["face"] * carried * (x0 / p["face"]) ** s / (s * (1 - s))

    value, slope = on_a_line(transform, 0.5, vols.min() * math.sqrt(T), reach)
    return value, p["vol0"] * (value + slope)


@family(_ladder, 1e-6)
def secured_note_on_a_ladder_of_credit_reviews(random: Random) -> Draw:
    """A review lasts for years or for minutes, and one ladder may have both kinds."""
    T, vol, fastest = spread(random, 0.5, 20), spread(random, 0.08, 0.3), spread(random, 1, 1e5)
    p = {"r": spread(random, 0.002, 0.08), "mu": signed(random, 0.005, 0.08), "face": spread(random, 1, 1000)}
    for g in range(GRADES):
        pace, kept = spread(random, 0.5, fastest), random.uniform(0.2, 0.9)
        p |= {f"review{g}": spread(random, 0.02, 1), f"affirm{g}": pace * kept}
        p[f"cut{g}" if g < GRADES - 1 else "default"] = pace * (1 - kept)
        p[f"vol{2 * g}"] = vol * 1.12**g
        p[f"vol{2 * g + 1}"] = vol * 1.12**g * spread(random, 0.8, 2.5)
    p |= {f"lift{g}": spread(random, 0.01, 2) for g in range(1, GRADES)}
    x0 = p["face"] * math.exp(vol * math.sqrt(T) * random.uniform(-1.5, 2.5))
    return settled(p, x0, T, _ladder_answer(p, x0, T, 24), _ladder_answer(p, x0, T, 30), 1e-9)


def _approvals() -> Keywords:
    put = sp.Max(P.K - x, 0)
    return {
        "y": [P.live, P.filed, P.drafted],
        "drift": (P.r - P.q) * x,
        "diffusion": P.vol * x,
        "driver": [
            -P.r * P.live,
            -P.r * P.filed + P.approval * (P.live - P.filed),
            -P.r * P.drafted + P.filing * (P.filed - P.drafted),
        ],
        "terminal": [put, 0, 0],
        "obstacle": [put, None, None],
    }


def _exercise_boundary(p: Params, T: float, size: int) -> BarycentricInterpolator:
    """The squared logarithm of the boundary over the strike, against the fourth root of the time left."""
    r, q, vol = p["r"], p["q"], p["vol"]
    roots = T**0.25 * np.sin(np.linspace(0, math.pi / 2, size)) ** 2
    angle, weight = panels(np.array([0, math.pi / 2]), 0.3, size)
    left = roots[1:] ** 4
    wait = np.outer(left, np.sin(angle) ** 2)
    weights = np.outer(left, np.sin(2 * angle) * weight)
    reading = BarycentricInterpolator(roots, np.eye(size))(np.outer(left, np.cos(angle) ** 2) ** 0.25)[
        ..., 1:
    ]
    level = -vol * np.sqrt(left) / 2

    def leg(rate: float, drift: float, gap: Array) -> Array:
        held = np.exp(-rate * left) * ndtr((level + drift * left) / (vol * np.sqrt(left)))
        chance = ndtr((gap + drift * wait) / (vol * np.sqrt(wait)))
        return held + rate * (weights * np.exp(-rate * wait) * chance).sum(1)

    for _ in range(3000):
        gap = level[:, None] + np.sqrt(np.abs(reading @ level**2))
        change = np.log(leg(r, r - q - vol**2 / 2, gap) / leg(q, r - q + vol**2 / 2, gap)) - level
        level = level + change / 2  # undamped, value matching can oscillate
        if np.abs(change).max() < 1e-11:
            return BarycentricInterpolator(roots, np.append(0, level**2))
    raise ArithmeticError("the boundary has not settled")


def _approvals_answer(p: Params, x0: float, T: float, size: int) -> Pair:
    """Each date's early-exercise premium, and the final payoff, count by the chance of being live then."""
    r, q, vol, K, a, b = (p[name] for name in ("r", "q", "vol", "K", "approval", "filing"))
    angle, weight = panels(math.pi / 2 * np.append(0, 2.0 ** np.arange(-12, 1)), 0.1, size)
    dates = T * np.append(np.sin(angle) ** 2, 1)
    weights = T * np.sin(2 * angle) * weight
    depth = np.sqrt(np.abs(_exercise_boundary(p, T, size)(np.maximum(T - dates, 0) ** 0.25)))
    deviation = vol * np.sqrt(dates)
    d = (math.log(x0 / K) + depth + (r - q) * dates) / deviation - deviation / 2
    cash = K * np.exp(-r * dates) * np.append(r * weights, 1)
    stock = x0 * np.exp(-q * dates) * np.append(q * weights, 1)
    value = cash * ndtr(-d) - stock * ndtr(-d - deviation)
    edge = stock * np.exp(-((d + deviation) ** 2) / 2) - cash * np.exp(-(d**2) / 2)
    slope = edge / (deviation * math.sqrt(2 * math.pi)) - stock * ndtr(-d - deviation)
    first, second = -np.expm1(-a * dates), -np.expm1(-b * dates)
    live = np.array([np.ones_like(dates), first, (b * first - a * second) / (b - a)])
    return live @ value, vol * live @ slope


@family(_approvals, 1e-6)
def american_exit_right_awaiting_two_approvals(random: Random) -> Draw:
    """The right passes through two random waits, and lapses if it is not live by T."""
    T, vol, r = spread(random, 0.1, 10), spread(random, 0.1, 0.7), spread(random, 0.005, 0.1)
    p = {"r": r, "q": r * random.uniform(0, 0.8), "vol": vol, "K": spread(random, 1, 1000)}
    p |= {"approval": spread(random, 0.3, 3000) / T, "filing": spread(random, 0.3, 30) / T}
    x0 = p["K"] * math.exp(vol * math.sqrt(T) * random.uniform(-1.5, 1.2))
    return settled(p, x0, T, _approvals_answer(p, x0, T, 24), _approvals_answer(p, x0, T, 36), 1e-8)


def _cumulants() -> Keywords:
    z = sp.symbols("exposure:4")
    return {
        "y": sp.symbols("cumulant:4"),
        "z": [[entry] for entry in z],
        "drift": -P.pull * x,
        "diffusion": P.vol,
        "driver": [0, z[0] ** 2, 3 * z[0] * z[1], 4 * z[0] * z[2] + 3 * z[1] ** 2],
        "terminal": [sp.Min(sp.Max(x - P.attachment, 0) / P.width, 1), 0, 0, 0],
    }


def _cumulants_answer(p: Params, x0: float, T: float, order: int) -> Pair:
    """Central moments by quadrature. A complex step in the start gives their slopes."""
    deviation = p["vol"] * math.sqrt(-math.expm1(-2 * p["pull"] * T) / (2 * p["pull"]))
    memory, step = math.exp(-p["pull"] * T), 1e-30
    corners = (p["attachment"] + np.array([0, p["width"]]) - x0 * memory) / deviation
    nodes, weights = panels(np.array([-14, *corners, 14]), 0.5, order)
    law = weights * np.exp(-((nodes - 1j * step) ** 2) / 2) / math.sqrt(2 * math.pi)
    loss = np.interp(nodes, corners, [0, 1])
    mean = law @ loss
    second, third, fourth = (law @ (loss - mean) ** k for k in (2, 3, 4))
    found = np.array([mean, second, third, fourth - 3 * second**2])
    return found.real, p["vol"] * memory / deviation * found.imag / step


@family(_cumulants, 1e-5)
def four_cumulants_of_a_weather_layer(random: Random) -> Draw:
    """Each cumulant accrues products of the lower ones' Z, which are steep near T in a thin layer."""
    T, vol = spread(random, 0.05, 5), spread(random, 0.5, 200)
    pull = spread(random, 0.02, 4) / T
    deviation = vol * math.sqrt(-math.expm1(-2 * pull * T) / (2 * pull))
    p = {"vol": vol, "pull": pull, "attachment": deviation * random.uniform(-1, 2.5)}
    p |= {"width": deviation * spread(random, 0.05, 4)}
    x0 = deviation * random.uniform(-1.5, 1.5)
    return settled(p, x0, T, _cumulants_answer(p, x0, T, 8), _cumulants_answer(p, x0, T, 12))
