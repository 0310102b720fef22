"""Bands, spikes, pulses, cycles and nested kinks that a coarse mesh steps over."""

import math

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
    time_above,
)

t, x, y, a, b, c, r, s, w, A, B, C, K = sp.symbols("t x y a b c r s w A B C K")


@family(
    lambda: {
        "drift": 0,
        "diffusion": s,
        "driver": sp.Piecewise((A, sp.Abs(x - K) < w), (0, True)),
        "terminal": C,
    },
    1e-5,
)
def source_band(random: Random) -> Draw:
    (vol, T, deviation), worth, width = clock(random), size(random), spread(random, 1e-3, 0.3)
    p = {"s": vol, "w": width * deviation, "K": random.uniform(-2, 2) * deviation, "A": worth / (width * T)}
    p["C"] = worth * spread(random, 0.1, 100) * (random.random() < 0.7)

    def u(q: Values, x: Real) -> Real:
        return q.C + q.A * (time_above(q.K - q.w - x, q.s, q.T) - time_above(q.K + q.w - x, q.s, q.T))

    return answered(random, p, 0.0, T, u, vol)


@family(
    lambda: {
        "drift": b,
        "diffusion": s,
        "terminal": C * sp.cos(c * x) + A * sp.exp(-(((x - K) / w) ** 2) / 2),
    },
    1e-6,
)
def terminal_spike(random: Random) -> Draw:
    (vol, T, deviation), worth = clock(random), size(random)
    p = {"s": vol, "b": random.uniform(-1, 1) * deviation / T, "c": random.uniform(0, 1) / deviation}
    p |= {"w": spread(random, 3e-3, 0.2) * deviation, "K": random.uniform(-3, 3) * deviation}
    p |= {"C": worth, "A": worth * spread(random, 0.1, 100)}

    def u(q: Values, x: Real) -> Real:
        mean, variance = x + q.b * q.T, q.s**2 * q.T
        spike = q.w * mp.sqrt(2 * mp.pi) * mp.npdf(q.K, mean, mp.sqrt(variance + q.w**2))
        return q.C * mp.cos(q.c * mean) * mp.exp(-(q.c**2) * variance / 2) + q.A * spike

    return answered(random, p, 0.0, T, u, vol)


@family(
    lambda: {
        "drift": r * x,
        "diffusion": s * x * sp.sqrt(1 + A * sp.exp(-(((t - c) / w) ** 2))),
        "driver": -r * y,
        "terminal": sp.Max(x - K, 0),
    },
    1e-6,
)
def volatility_pulse(random: Random) -> Draw:
    """An announcement: a smooth burst that adds from 1% to 200% to the variance."""
    (vol, T, deviation), spot, width = clock(random, widest=2), size(random), spread(random, 1e-3, 0.05)
    p = {"s": vol, "r": random.uniform(0, 0.08), "w": width * T, "c": random.uniform(0.05, 0.95) * T}
    p["A"] = spread(random, 0.01, 2) / (width * math.sqrt(math.pi))
    p["K"] = spot * math.exp(p["r"] * T + random.uniform(-2, 2) * deviation)

    def u(q: Values, x: Real) -> Real:
        burst = q.A * q.w * mp.sqrt(mp.pi) / 2 * (mp.erf((q.T - q.c) / q.w) + mp.erf(q.c / q.w))
        return black(x, q.K * mp.exp(-q.r * q.T), q.s * mp.sqrt(q.T + burst))

    sigma = vol * spot * math.sqrt(1 + p["A"] * math.exp(-((p["c"] / p["w"]) ** 2)))
    return answered(random, p, spot, T, u, sigma)


@family(
    lambda: {
        "drift": 0,
        "diffusion": s * x,
        "driver": -r * (1 + a * sp.cos(w * t)) * y
        + A * x * sp.sin(w * t) ** 2 * sp.exp(r * a * sp.sin(w * t) / w),
        "terminal": sp.Max(x - K, 0),
    },
    1e-6,
)
def cycles_in_time(random: Random) -> Draw:
    """A seasonal rate and income. Half of the draws have a round number of cycles, which steps can alias."""
    (vol, T, deviation), spot = clock(random, widest=2), size(random)
    count = (
        random.choice([12, 24, 48, 52, 64, 96, 128, 360]) if random.random() < 0.5 else spread(random, 3, 400)
    )
    p = {
        "s": vol,
        "w": 2 * math.pi * count / T,
        "r": spread(random, 0.01, 1) / T,
        "a": random.uniform(0.2, 1),
    }
    p |= {
        "K": spot * math.exp(random.uniform(-2, 2) * deviation),
        "A": deviation * spread(random, 0.01, 1) / T,
    }

    def u(q: Values, x: Real) -> Real:
        pole = mp.mpc(-q.r, 2 * q.w)
        income = (-mp.expm1(-q.r * q.T) / q.r - mp.re((mp.exp(pole * q.T) - 1) / pole)) / 2
        discount = mp.exp(-q.r * (q.T + q.a * mp.sin(q.w * q.T) / q.w))
        return discount * black(x, q.K, q.s * mp.sqrt(q.T)) + q.A * x * income

    return answered(random, p, spot, T, u, vol * spot)


def layered() -> dict:
    sigma = s / (1 + a * sp.exp(-(((x - B) / w) ** 2)))
    return {"drift": sigma * sigma.diff(x) / 2, "diffusion": sigma, "terminal": A * sp.Heaviside(x - K)}


@family(layered, 1e-5)
def slow_layer(random: Random) -> Draw:
    """The integral of 1 / sigma is a Brownian motion. Only the coefficients show the layer."""
    vol, T, deviation = clock(random)
    p = {"s": vol, "a": spread(random, 0.1, 5), "w": spread(random, 5e-3, 0.3) * deviation, "A": size(random)}
    p["K"] = sign(random) * random.uniform(0.3, 2) * deviation
    p["B"] = p["K"] * random.uniform(0.1, 0.9)

    def u(q: Values, x: Real) -> Real:
        delay = q.a * q.w * mp.sqrt(mp.pi) / 2 * (mp.erf((x - q.B) / q.w) - mp.erf((q.K - q.B) / q.w))
        return q.A * mp.ncdf((x - q.K + delay) / (q.s * mp.sqrt(q.T)))

    return answered(random, p, 0.0, T, u, vol / (1 + p["a"] * math.exp(-((p["B"] / p["w"]) ** 2))))


@family(
    lambda: {
        "drift": 0,
        "diffusion": s,
        "terminal": C + A * sp.Min(sp.Max(w - sp.Abs(sp.Abs(x - K) - a), 0), c),
    },
    1e-6,
)
def nested_trapezia(random: Random) -> Draw:
    """Two capped tents: eight kinks from four nested functions."""
    (vol, T, deviation), worth = clock(random), size(random)
    apart = spread(random, 0.01, 2) * deviation
    width = apart * spread(random, 0.03, 0.95)
    p = {"s": vol, "a": apart, "w": width, "c": width * random.uniform(0.1, 1)}
    p |= {"K": random.uniform(-2, 2) * deviation, "A": worth * deviation / width**2}
    p["C"] = worth * spread(random, 0.1, 10) * (random.random() < 0.5)

    def u(q: Values, x: Real) -> Real:
        kinks = [(-q.w, 1), (q.c - q.w, -1), (q.w - q.c, -1), (q.w, 1)]
        return q.C + q.A * sum(
            turn * bachelier(x - q.K - centre - offset, q.s * mp.sqrt(q.T))
            for centre in (-q.a, q.a)
            for offset, turn in kinks
        )

    return answered(random, p, 0.0, T, u, vol)
