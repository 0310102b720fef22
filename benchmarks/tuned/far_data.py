"""Drivers that carry data to the start from where X itself hardly goes."""

import math

import sympy as sp

from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.answers import Real, Values, answered, bachelier, black, clock, mp, sign, size

x, y, z, a, b, c, g, k, r, s, A, C, K = sp.symbols("x y z a b c g k r s A C K")


@family(
    lambda: {
        "z": z,
        "drift": b * x,
        "diffusion": s * x,
        "driver": -r * y - (b - r) * z / s + c * sp.Max(z / s - y, 0),
        "terminal": sp.Max(x - K, 0),
    },
    1e-6,
)
def calm_two_rates(random: Random) -> Draw:
    """A call's hedger always borrows. The strike is near the forward at that higher rate."""
    (vol, T, deviation), spot = clock(random, high=0.1), spread(random, 1e-3, 1e6)
    most = min(0.1, 20 * deviation / T)
    p = {"s": vol, "r": random.uniform(0, 0.05), "c": most * random.uniform(0.1, 1)}
    p["b"] = p["r"] + most * random.uniform(-1, 1)
    p["K"] = spot * math.exp((p["r"] + p["c"]) * T + random.uniform(-2, 2.5) * deviation)

    def u(q: Values, x: Real) -> Real:
        return black(x, q.K * mp.exp(-(q.r + q.c) * q.T), q.s * mp.sqrt(q.T))

    return answered(random, p, spot, T, u, vol * spot)


def burgers(terminal: sp.Expr) -> dict:
    return {"z": z, "drift": 0, "diffusion": s, "driver": a * y * z / s, "terminal": terminal}


@family(lambda: burgers(C + A * sp.tanh(a * A * x / s**2)), 1e-6)
def burgers_wave(random: Random) -> Draw:
    """A viscous shock that travels up to 25 deviations to reach the start."""
    (vol, T, deviation), height = clock(random), size(random)
    steep, travel = spread(random, 0.3, 6), sign(random) * spread(random, 2, 25)
    p = {"s": vol, "A": height, "a": steep * deviation / (T * height), "C": height * travel / steep}
    start = deviation * (random.uniform(-2, 2) / steep - travel)

    def u(q: Values, x: Real) -> Real:
        return q.C + q.A * mp.tanh(q.a * q.A * (x + q.a * q.C * q.T) / q.s**2)

    return answered(random, p, start, T, u, vol)


@family(lambda: burgers(A * sp.Heaviside(x)), 1e-4, 1e-2)
def burgers_step(random: Random) -> Draw:
    """Cole-Hopf: a shock for a > 0, and a fan for a < 0."""
    (vol, T, deviation), height = clock(random), size(random)
    travel = sign(random) * spread(random, 1, 20)
    p = {"s": vol, "A": height, "a": travel * deviation / (T * height)}
    place = random.uniform(-3, 3) / travel - travel / 2 if travel > 0 else -travel * random.uniform(0, 1.1)

    def u(q: Values, x: Real) -> Real:
        speed, width = q.a * q.A, q.s * mp.sqrt(q.T)
        right = mp.exp(speed * (x + speed * q.T / 2) / q.s**2) * mp.ncdf((x + speed * q.T) / width)
        return q.A * right / (right + mp.ncdf(-x / width))

    return answered(random, p, place * deviation, T, u, vol)


@family(
    lambda: {
        "drift": 0,
        "diffusion": s,
        "driver": r * y * (1 - y / A),
        "terminal": A / (1 + sp.exp(sp.sqrt(r / 3) * x / s)) ** 2,
    },
    1e-6,
)
def fisher_wave(random: Random) -> Draw:
    """Ablowitz and Zeppetella's front, which grows out of the terminal value's tail."""
    (vol, T, _), growth = clock(random), spread(random, 1, 20)
    p = {"s": vol, "r": growth / T, "A": size(random)}
    start = (5 * growth / 6 + random.uniform(-3, 3)) * vol / math.sqrt(p["r"] / 3)

    def u(q: Values, x: Real) -> Real:
        return q.A / (1 + mp.exp(mp.sqrt(q.r / 3) * x / q.s - 5 * q.r * q.T / 6)) ** 2

    return answered(random, p, start, T, u, vol)


@family(
    lambda: {
        "z": z,
        "drift": b * x,
        "diffusion": s,
        "driver": c * x**2 - (z / s) ** 2 / (2 * k),
        "terminal": g * x**2,
    },
    1e-6,
)
def quiet_regulator(random: Random) -> Draw:
    """The control steers X home from up to 60 deviations away. Riccati's equation is linear in w."""
    (vol, T, deviation), cost = clock(random), size(random)
    p = {"s": vol, "k": cost, "b": random.uniform(-1.5, 1) / T}
    p |= {"c": cost * spread(random, 0.05, 10) / T**2, "g": cost * spread(random, 0.01, 5) / T}

    def u(q: Values, x: Real) -> Real:
        root = mp.sqrt(q.b**2 + 2 * q.c / q.k)
        cosh, sinh, mix = mp.cosh(root * q.T), mp.sinh(root * q.T), (2 * q.g / q.k - q.b) / root
        w = cosh + mix * sinh
        return q.k / 2 * ((q.b + root * (sinh + mix * cosh) / w) * x**2 + q.s**2 * (q.b * q.T + mp.log(w)))

    return answered(random, p, sign(random) * deviation * spread(random, 1, 60), T, u, vol)


@family(
    lambda: {
        "z": z,
        "drift": 0,
        "diffusion": s,
        "driver": (c - k * x) * z / s,
        "terminal": A * sp.Max(x - K, 0),
    },
    1e-6,
)
def reversion_through_z(random: Random) -> Draw:
    """Under the driver's measure X is an Ornstein-Uhlenbeck process, stable or not, with a distant mean."""
    vol, T, deviation = clock(random)
    speed = (spread(random, 0.1, 10) if random.random() < 0.6 else -spread(random, 0.1, 2)) / T
    span = -math.expm1(-speed * T) / speed
    width, mean = (
        vol * math.sqrt(-math.expm1(-2 * speed * T) / (2 * speed)),
        spread(random, 3, 30) * deviation,
    )
    mean *= sign(random)
    p = {"s": vol, "k": speed, "c": mean / span, "K": mean + random.uniform(-2, 2.5) * width}

    def u(q: Values, x: Real) -> Real:
        decay = mp.exp(-q.k * q.T)
        end = x * decay + q.c * (1 - decay) / q.k
        return q.A * bachelier(end - q.K, q.s * mp.sqrt((1 - decay**2) / (2 * q.k)))

    return answered(random, p | {"A": size(random) / width}, 0.0, T, u, vol)
