"""Two states, with fronts, spikes and boundaries that lie across the axes."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.answers import (
    Real,
    Values,
    answered,
    bachelier,
    black,
    clock,
    mp,
    sign,
    size,
    touch,
    up_and_out,
)

x, v, y, z1, z2, a, b, c, k, r, s, s2, rho, w = sp.symbols("x v y z1 z2 a b c k r s s2 rho w")
A, B, C, K = sp.symbols("A B C K")
APART = sp.sqrt(1 - rho**2)
NORMAL = {"x": [x, v], "z": [z1, z2], "drift": [0, 0], "diffusion": [[s, 0], [s2 * rho, s2 * APART]]}
LOGNORMAL = NORMAL | {"diffusion": [[s * x, 0], [s2 * rho * v, s2 * APART * v]]}


def pair(random: Random, high: float = 3, widest: float = 3) -> tuple[dict[str, float], float, np.ndarray]:
    """Two volatilities and their correlation; the horizon; and the diffusion at (1, 1)."""
    vol, T, _ = clock(random, high=high, widest=widest)
    other, together = vol * spread(random, 0.2, 1), random.uniform(-0.9, 0.95)
    sigma = np.array([[vol, 0], [other * together, other * math.sqrt(1 - together**2)]])
    return {"s": vol, "s2": other, "rho": together}, T, sigma


def joint(q: Values) -> Real:
    """The volatility of the sum."""
    return mp.sqrt(q.s**2 + 2 * q.rho * q.s * q.s2 + q.s2**2)


def two_stocks() -> dict:
    held = (z1 - rho * z2 / APART) / s + z2 / (s2 * APART)
    return LOGNORMAL | {
        "drift": [r * x, r * v],
        "driver": -r * y + c * sp.Max(held - y, 0),
        "terminal": sp.Max(sp.sqrt(x * v) - K, 0),
    }


@family(two_stocks, 1e-4, 1e-2)
def calm_two_rates_basket(random: Random) -> Draw:
    """A call on the geometric mean, whose hedger always borrows."""
    (p, T, sigma), spot = pair(random, 0.2, 1), spread(random, 1e-3, 1e6)
    deviation = float(np.linalg.norm(sigma.mean(axis=0))) * math.sqrt(T)
    p |= {"r": random.uniform(0, 0.05), "c": min(0.1, 12 * deviation / T) * random.uniform(0.2, 1)}
    p["K"] = spot * math.exp((p["r"] + p["c"]) * T + random.uniform(-2, 1.5) * deviation)

    def u(q: Values, x: Real, v: Real) -> Real:
        forward = mp.sqrt(x * v) * mp.exp((joint(q) ** 2 / 8 - (q.s**2 + q.s2**2) / 4) * q.T)
        return black(forward, q.K * mp.exp(-(q.r + q.c) * q.T), joint(q) * mp.sqrt(q.T) / 2)

    return answered(random, p, [spot, spot], T, u, sigma * spot)


@family(lambda: NORMAL | {"driver": a * y * z1, "terminal": C + A * sp.tanh(k * (x + v))}, 1e-5)
def oblique_burgers_wave(random: Random) -> Draw:
    (p, T, sigma), height = pair(random), size(random)
    along = sigma.sum(axis=0)
    deviation = float(np.linalg.norm(along)) * math.sqrt(T)
    steep, travel = spread(random, 0.3, 2), sign(random) * spread(random, 2, 10)
    p |= {"A": height, "C": height * travel / steep, "k": steep / deviation}
    p["a"] = steep * deviation / (T * height * along[0])
    start = deviation * (random.uniform(-1.5, 1.5) / steep - travel) / 2

    def u(q: Values, x: Real, v: Real) -> Real:
        return q.C + q.A * mp.tanh(q.k * (x + v + q.a * q.C * (q.s + q.rho * q.s2) * q.T))

    return answered(random, p, [start, start], T, u, sigma)


@family(
    lambda: NORMAL | {"terminal": C + A * sp.exp(-(((x - K) / s) ** 2 + ((v - B) / s2) ** 2) / (2 * w**2))},
    1e-5,
)
def spike_off_the_axes(random: Random) -> Draw:
    (p, T, sigma), worth = pair(random), size(random)
    place = sigma @ [sign(random) * random.uniform(0.3, 2) for _ in range(2)] * math.sqrt(T)
    p |= {"K": place[0], "B": place[1], "w": spread(random, 0.02, 0.4) * math.sqrt(T)}
    p |= {"C": worth, "A": worth * spread(random, 1, 1e3)}

    def u(q: Values, x: Real, v: Real) -> Real:
        e, f, own, shared = (x - q.K) / q.s, (v - q.B) / q.s2, q.T + q.w**2, q.rho * q.T
        area = own**2 - shared**2
        return q.C + q.A * q.w**2 / mp.sqrt(area) * mp.exp((shared * e * f - own * (e**2 + f**2) / 2) / area)

    return answered(random, p, [0.0, 0.0], T, u, sigma)


@family(
    lambda: {
        "x": [x, v],
        "z": [z1],
        "drift": [0, x],
        "diffusion": [[s], [0]],
        "driver": c * sp.Abs(z1),
        "terminal": A * sp.Max(v - K, 0),
    },
    1e-4,
    1e-2,
)
def ambiguous_average(random: Random) -> Draw:
    """A call on the integral of X, which has no noise of its own. Z > 0, so the driver is a drift."""
    vol, T, deviation = clock(random)
    push, width = spread(random, 0.2, 8), deviation * T / math.sqrt(3)
    p = {"s": vol, "c": push / math.sqrt(T), "A": size(random) / width}
    p["K"] = push * deviation * T / 2 + random.uniform(-2, 2) * width

    def u(q: Values, x: Real, v: Real) -> Real:
        return q.A * bachelier(v + x * q.T + q.c * q.s * q.T**2 / 2 - q.K, q.s * mp.sqrt(q.T**3 / 3))

    return answered(random, p, [0.0, 0.0], T, u, [[vol], [0]])


@family(
    lambda: (
        NORMAL
        | {
            "driver": a * (z1**2 + z2**2) / 2,
            "terminal": k * v,
            "barriers": {x: (None, B)},
            "rebate": k * v + C,
            "parameters": {B: 2},
        }
    ),
    1e-4,
    1e-2,
)
def quadratic_outside_barrier(random: Random) -> Draw:
    """One state knocks out a claim on the other. exp(a u) is linear, and tilts the first state's drift."""
    (p, T, sigma), aversion = pair(random), sign(random) / size(random)
    tilt = random.uniform(-2.5, 2.5) / (p["s2"] * math.sqrt(T))
    p |= {"a": aversion, "k": tilt / aversion, "C": random.uniform(-2, 2) / aversion}
    p["B"] = spread(random, 0.2, 3) * p["s"] * math.sqrt(T)
    start = random.uniform(-1, 1) * p["s2"] * math.sqrt(T)

    def u(q: Values, x: Real, v: Real) -> Real:
        growth, towards = (q.a * q.k * q.s2) ** 2 / 2, q.a * q.k * q.rho * q.s * q.s2
        held = mp.exp(growth * q.T) * (1 - touch(q.B - x, towards, 0, q.s, q.T))
        # At a negative rate the speed in `touch` is imaginary, and its two terms are conjugates.
        speed, deviation = mp.sqrt(mp.mpc(towards**2 - 2 * growth * q.s**2)), q.s * mp.sqrt(q.T)
        tail = mp.erfc((q.B - x - speed * q.T) / (deviation * mp.sqrt(2)))
        paid = mp.re(mp.exp((towards - speed) * (q.B - x) / q.s**2) * tail)
        return q.k * v + mp.log(held + mp.exp(q.a * q.C) * paid) / q.a

    return answered(random, p, [0.0, start], T, u, sigma)


CAPPED = sp.Max(sp.Min(x * v, B) - K, 0)


@family(
    lambda: (
        LOGNORMAL
        | {"drift": [r * x, -rho * s * s2 * v], "driver": -r * y, "terminal": CAPPED, "obstacle": CAPPED}
    ),
    1e-3,
    1e-2,
)
def capped_american_product(random: Random) -> Draw:
    """A foreign share in home money, exercised on a kink that lies across the axes."""
    (p, T, sigma), spot = pair(random, widest=1), size(random)
    deviation = float(np.linalg.norm(sigma.sum(axis=0))) * math.sqrt(T)
    p["r"] = min(0.1, deviation / T) * random.uniform(0.1, 1)
    p["B"] = spot * math.exp(spread(random, 0.3, 2.5) * deviation)
    p["K"] = p["B"] * math.exp(-spread(random, 0.3, 3) * deviation)

    def u(q: Values, x: Real, v: Real) -> Real:
        return up_and_out(x * v, q.K, q.B, q.B - q.K, q.r, joint(q), q.T)

    return answered(random, p, [spot, 1.0], T, u, sigma * [[spot], [1]])
