"""Two and three states: correlation, integrals of a state, and crossings of features."""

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
    density,
    riccati,
    rule,
)
from benchmarks.reserved.posing import (
    LEFT,
    Keywords,
    P,
    Problem,
    correlated,
    either,
    interest,
    manufactured,
    market,
    reserved,
    size,
    v,
    w,
    z,
    z2,
    z3,
)


def _two_assets(first: Any = P.r, second: Any = P.r) -> Keywords:
    return {
        "x": [x, v],
        "drift": [first * x, second * v],
        "diffusion": correlated(P.vol * x, P.vol2 * v),
        "driver": -P.r * y,
    }


def _pair(random: Random, widest: float = 1.5) -> tuple[dict[str, float], float, float]:
    """Parameters, and the two deviations."""
    (H, vol, sd), ratio = market(random, widest), spread(random, 0.25, 2)
    return {"H": H, "vol": vol, "vol2": vol * ratio, "rho": random.uniform(-0.9, 0.9)}, sd, sd * ratio


def _black(forward: np.ndarray, strike: Any, sd: float) -> np.ndarray:
    d1 = np.log(forward / strike) / sd + sd / 2
    return forward * ndtr(d1) - strike * ndtr(d1 - sd)


@reserved(lambda: _two_assets() | {"terminal": sp.Max(v - P.K, 0), "barriers": {x: (P.B, None)}}, 1e-4)
def outside_barrier_call(random: Random) -> Problem:
    (params, sd, sd2), first, second = _pair(random), size(random), size(random)
    r = interest(random, params["H"], sd)
    growth, distance = r * params["H"], spread(random, 0.1, 2.5)

    def value(p: Any, x: complex, v: complex) -> complex:
        start = np.log(x / p.B) / sd
        ends, weights = rule(np.linspace(0, 18, 120))
        n = ends - start - growth / sd + sd / 2
        forward = v * np.exp(growth + p.rho * sd2 * n - (p.rho * sd2) ** 2 / 2)
        alive = density(n) * -np.expm1(-2 * start * ends)
        return math.exp(-growth) * (alive * _black(forward, p.K, sd2 * math.sqrt(1 - p.rho**2))) @ weights

    deal = {
        "r": r,
        "B": first * math.exp(-sd * distance),
        "K": second * math.exp(growth + sd2 * random.uniform(-1.5, 1)),
    }
    return Problem(params | deal, [first, second], value, 1e-14 * second)


@reserved(lambda: _two_assets() | {"terminal": sp.Max(v - x - P.K, 0)}, 1e-4)
def crack_spread(random: Random) -> Problem:
    (params, sd, sd2), first = _pair(random), size(random)
    r, K = interest(random, params["H"]), first * spread(random, 0.02, 1)
    growth = r * params["H"]
    second = (first + K * math.exp(-growth)) * math.exp(sd2 * random.uniform(-1, 1.5))

    def value(p: Any, x: complex, v: complex) -> complex:
        n, weights = rule(np.linspace(-12, 12, 300))
        forward = v * np.exp(p.rho * sd2 * n - (p.rho * sd2) ** 2 / 2)
        strike = x * np.exp(sd * n - sd**2 / 2) + K * math.exp(-growth)
        return (density(n) * _black(forward, strike, sd2 * math.sqrt(1 - p.rho**2))) @ weights

    return Problem(params | {"r": r, "K": K}, [first, second], value, 1e-14 * second)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [P.r * x, sp.log(x / P.unit) / P.H],
        "diffusion": [[P.vol * x], [0]],
        "driver": -P.r * y,
        "terminal": sp.Max(x - P.share * P.unit * sp.exp(v), 0),
    },
    1e-3,
    1e-2,
)
def floating_strike_geometric_asian(random: Random) -> Problem:
    (H, vol, sd), start = market(random, 1.5), size(random)
    r = interest(random, H, sd)

    def value(p: Any, x: Real, v: Real) -> Real:
        average = p.share * x * mp.exp(v - p.r * p.H / 2 - p.vol**2 * p.H / 12)
        return call(x, average, p.vol * mp.sqrt(p.H / 3))

    share = math.exp(r * H / 2 + sd * random.uniform(-1, 1))
    return Problem({"H": H, "vol": vol, "r": r, "unit": start, "share": share}, [start, 0], value)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [v * x, P.k * (P.mean - v)],
        "diffusion": correlated(P.vol * x, P.vol2),
        "driver": -v * y,
        "terminal": sp.Max(P.K - x, 0),
    },
    1e-4,
)
def guarantee_with_vasicek_rates(random: Random) -> Problem:
    H, vol, start = spread(random, 0.1, 40), spread(random, 0.03, 0.5), size(random)
    rate, mean = random.uniform([-0.01, 0.01], [0.08, 0.06])

    def value(p: Any, x: Real, v: Real) -> Real:
        once, twice = -mp.expm1(-p.k * p.H) / p.k, -mp.expm1(-2 * p.k * p.H) / (2 * p.k)
        accrued = (p.vol2 / p.k) ** 2 * (p.H - 2 * once + twice)
        bond = mp.exp(-p.mean * p.H - (v - p.mean) * once + accrued / 2)
        variance = p.vol**2 * p.H + accrued + 2 * p.rho * p.vol * p.vol2 * (p.H - once) / p.k
        return call(p.K * bond, x, mp.sqrt(variance))

    rates = {
        "k": spread(random, 0.03, 1),
        "mean": mean,
        "vol2": spread(random, 1e-3, 0.02),
        "rho": random.uniform(-0.8, 0.8),
    }
    K = start * math.exp(rate * H + vol * math.sqrt(H) * random.uniform(-1.2, 1.2))
    return Problem(rates | {"H": H, "vol": vol, "K": K}, [start, rate], value)


@reserved(
    lambda: {
        "x": [x, v],
        "z": [z, z2],
        "drift": [P.mu * x, P.k * (P.mean - v)],
        "diffusion": correlated(sp.sqrt(v) * x, P.eta * sp.sqrt(v)),
        "driver": -P.gamma * (z**2 + z2**2) / (2 * y),
        "terminal": x,
    },
    1e-4,
)
def certainty_equivalent_under_heston(random: Random) -> Problem:
    """With gamma below one, Y^(1 - gamma) is a moment that never explodes."""
    H, k, mean = spread(random, 0.02, 10), spread(random, 0.3, 5), spread(random, 5e-3, 0.3)

    def value(p: Any, x: Real, v: Real) -> Real:
        power = 1 - p.gamma
        slope, integral = riccati(p.eta**2 / 2, p.rho * p.eta * power - p.k, -power * p.gamma / 2, 0, p.H)
        return x * mp.exp(p.mu * p.H + (slope * v + p.k * p.mean * integral) / power)

    variance = {
        "k": k,
        "mean": mean,
        "eta": math.sqrt(2 * k * mean / spread(random, 0.4, 8)),
        "rho": random.uniform(-0.9, 0.2),
    }
    params = variance | {"H": H, "mu": interest(random, H), "gamma": random.uniform(0.1, 0.9)}
    return Problem(params, [size(random), mean * spread(random, 0.2, 3)], value)


def _oblique_front() -> Keywords:
    a, b = sp.cos(P.angle), sp.sin(P.angle)
    place = (a * (x + P.wind * LEFT) / P.vol + b * v / P.vol2) / sp.sqrt(1 + 2 * P.rho * a * b)
    u = P.capacity / (1 + sp.exp(place * sp.sqrt(P.k / 3) - 5 * P.k * LEFT / 6)) ** 2
    return {
        "x": [x, v],
        "drift": [P.wind, 0],
        "diffusion": correlated(P.vol, P.vol2),
        "driver": P.k * y * (1 - y / P.capacity),
        "solution": u,
    }


@reserved(_oblique_front, 1e-5)
def oblique_invasion_in_a_wind(random: Random) -> Problem:
    (params, sd, sd2), age = _pair(random), spread(random, 0.2, 6)
    carried, H = sd * either(random, 0.1, 10), params["H"]
    front = {"k": age / H, "wind": carried / H, "angle": random.uniform(-1.5, 1.5), "capacity": size(random)}
    return Problem(params | front, [sd * random.uniform(-1, 3) - carried, sd2 * random.uniform(-1, 1)])


def _exchange() -> Keywords:
    variance = P.vol**2 - 2 * P.rho * P.vol * P.vol2 + P.vol2**2
    tilt = (P.q2 - P.q) / variance - sp.S.Half
    power = sp.sqrt(tilt**2 + 2 * P.q2 / variance) - tilt
    edge = power / (power - 1)
    u = v * (edge - 1) * sp.Min(x / (v * edge), 1) ** power + sp.Max(x - edge * v, 0)
    return _two_assets(P.r - P.q, P.r - P.q2) | {"obstacle": sp.Max(x - v, 0), "solution": u}


@reserved(_exchange, 1e-4)
def perpetual_exchange(random: Random) -> Problem:
    (params, sd, sd2), second = _pair(random, 1), size(random)
    variance = sd**2 - 2 * params["rho"] * sd * sd2 + sd2**2
    r, q, q2 = (interest(random, params["H"], math.sqrt(variance)) for _ in range(3))
    tilt = (q2 - q) * params["H"] / variance - 0.5
    power = math.sqrt(tilt**2 + 2 * q2 * params["H"] / variance) - tilt
    ratio = power / (power - 1) * math.exp(-min(math.sqrt(variance), 3 / power) * random.uniform(0.05, 1.5))
    return Problem(params | {"r": r, "q": q, "q2": q2}, [second * ratio, second])


def _quadrant() -> Keywords:
    root = sp.sqrt(2 * (P.age + LEFT))
    alive = sp.erf(x / (P.vol * root)) * sp.erf(v / (P.vol2 * root))
    return {
        "x": [x, v],
        "z": [z, z2],
        "drift": [0, 0],
        "diffusion": [[P.vol, 0], [0, P.vol2]],
        "driver": P.a * (z**2 + z2**2) / (2 * P.cash),
        "solution": P.cash * sp.log(1 + (sp.exp(P.a) - 1) * alive) / P.a,
        "barriers": {x: (0, None), v: (0, None)},
        "rebate": 0,
    }


@reserved(_quadrant, 1e-4)
def entropic_first_to_default(random: Random) -> Problem:
    params, sd, sd2 = _pair(random)
    del params["rho"]
    claim = {"age": params["H"] * spread(random, 0.02, 1), "a": either(random, 0.1, 3), "cash": size(random)}
    return Problem(params | claim, [sd * spread(random, 0.1, 3), sd2 * spread(random, 0.1, 3)])


def _curved() -> Keywords:
    first, second = x / P.length, v / P.length2
    floor = P.height * (1 + sp.sin(first + second) * sp.exp(-t / P.H) / 2)
    edge = P.room + P.bend * sp.cos(second) - first - t / (2 * P.H)
    model = {
        "x": [x, v],
        "z": [z, z2],
        "drift": [0, -P.k * v],
        "diffusion": correlated(P.vol, P.vol2),
        "driver": -P.doubt * (sp.Abs(z) + sp.Abs(z2)) - P.r * y,
        "obstacle": floor,
        "barriers": {x: (0, None)},
    }
    return manufactured(model, floor, edge, P.gap * P.height)


@reserved(_curved, 1e-4)
def curved_boundary_beside_a_barrier(random: Random) -> Problem:
    params, sd, sd2 = _pair(random)
    H, length, room = params["H"], sd * spread(random, 0.8, 3), random.uniform(1, 2.5)
    rates = {
        "k": spread(random, 0.05, 2) / H,
        "r": interest(random, H),
        "doubt": spread(random, 0.05, 1) / math.sqrt(H),
    }
    shape = {
        "length": length,
        "length2": sd2 * spread(random, 0.8, 3),
        "room": room,
        "bend": random.uniform(0, 0.6),
    }
    claim = {"height": size(random), "gap": spread(random, 0.1, 2)}
    return Problem(
        params | rates | shape | claim,
        [length * room * random.uniform(0.1, 0.8), sd2 * random.uniform(-1, 1)],
    )


@reserved(
    lambda: {
        "x": [x, v],
        "z": z,
        "drift": [v, -P.k * v],
        "diffusion": [[0], [P.vol]],
        "driver": -(z**2) / (2 * P.price),
        "terminal": P.miss * x**2 / 2,
    },
    1e-4,
)
def docking_with_inertia(random: Random) -> Problem:
    """Only the velocity is noisy and steered. By Cole-Hopf, the cost is a Gaussian integral."""
    (H, vol, sd), price = market(random), size(random)
    k = spread(random, 0.05, 4) / H
    reach = sd * H / math.sqrt(3 + (k * H) ** 2 + 2 * k * H)

    def value(p: Any, x: Real, v: Real) -> Real:
        once, twice = -mp.expm1(-p.k * p.H) / p.k, -mp.expm1(-2 * p.k * p.H) / (2 * p.k)
        gain = 1 + p.miss / p.price * (p.vol / p.k) ** 2 * (p.H - 2 * once + twice)
        return p.price * mp.log(gain) / 2 + p.miss * (x + v * once) ** 2 / (2 * gain)

    params = {"H": H, "vol": vol, "k": k, "price": price, "miss": price / reach**2 * spread(random, 0.05, 5)}
    return Problem(params, [reach * random.uniform(-2, 2), sd * random.uniform(-1, 1)], value)


def _basket() -> Keywords:
    own = sp.sqrt(1 - P.rho**2)
    sigma = [
        [P.vol * x, 0, 0],
        [P.rho * P.vol2 * v, own * P.vol2 * v, 0],
        [P.rho * P.vol3 * w, 0, own * P.vol3 * w],
    ]
    held = (z - P.rho * (z2 + z3) / own) / P.vol + z2 / (own * P.vol2) + z3 / (own * P.vol3)
    return {
        "x": [x, v, w],
        "z": [z, z2, z3],
        "drift": [P.r * x, P.r * v, P.r * w],
        "diffusion": sigma,
        "driver": -P.r * y + (P.R - P.r) * sp.Max(held - y, 0),
        "terminal": sp.Max((x * v * w) ** sp.Rational(1, 3) - P.K, 0),
    }


@reserved(_basket, 1e-3, 1e-2)
def geometric_basket_on_borrowed_money(random: Random) -> Problem:
    (params, sd, sd2), level = _pair(random, 1), size(random)
    R = interest(random, params["H"], min(sd, sd2) / 2)

    def value(p: Any, x: Real, v: Real, w: Real) -> Real:
        variance = ((p.vol + p.rho * (p.vol2 + p.vol3)) ** 2 + (1 - p.rho**2) * (p.vol2**2 + p.vol3**2)) / 9
        drag = (p.vol**2 + p.vol2**2 + p.vol3**2) / 6 - variance / 2
        return call(
            mp.cbrt(x * v * w) * mp.exp(-drag * p.H), p.K * mp.exp(-p.R * p.H), mp.sqrt(variance * p.H)
        )

    deal = {"R": R, "r": R * random.uniform(0, 0.9), "K": level * math.exp(sd * random.uniform(-0.7, 0.5))}
    tilt = spread(random, 0.5, 2)
    params |= {"vol3": params["vol"] * spread(random, 0.5, 1.5)}
    return Problem(params | deal, [level, level * tilt, level / tilt], value)
