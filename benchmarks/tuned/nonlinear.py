"""Drivers that are not Lipschitz, noise that is tiny or absent, and a removable 0/0."""

import math

import sympy as sp

from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.answers import Real, Values, answered, at_start, bachelier, clock, mp, sign, size
from benchmarks.tuned.gentle import manufactured

t, x, y, z, a, b, c, g, k, m, r, s, A, K = sp.symbols("t x y z a b c g k m r s A K")


@family(
    lambda: {"drift": 0, "diffusion": s, "driver": -k * y * sp.log(y), "terminal": A * sp.exp(-g * x**2)},
    1e-6,
)
def y_log_y(random: Random) -> Draw:
    """A Gaussian stays one, with a Bernoulli equation for its width."""
    vol, T, deviation = clock(random)
    p = {"s": vol, "A": size(random), "g": spread(random, 0.01, 2) / deviation**2}
    p["k"] = (spread(random, 0.1, 5) if random.random() < 0.7 else -spread(random, 0.05, 0.5)) / T

    def u(q: Values, x: Real) -> Real:
        decay, n = mp.exp(-q.k * q.T), 2 * q.s**2 * q.g / q.k
        widening = 1 + n * (1 - decay)
        loss = n / (2 * (1 + n)) * mp.log(widening / decay)
        return mp.exp(decay * (mp.log(q.A) - loss - q.g * x**2 / widening))

    return answered(random, p, random.uniform(-2, 2) * deviation, T, u, vol)


WAVE = A * (m * k * x + sp.sin(k * x + c * t))


@family(lambda: manufactured([x], [z], [0], [[s]], a * sp.sqrt(sp.Abs(z)), WAVE), 1e-4, 1e-2)
def root_of_z(random: Random) -> Draw:
    """For m < 1, Z crosses zero, where the driver's slope is infinite."""
    (vol, T, deviation), worth = clock(random), size(random)
    p = {"s": vol, "A": worth, "k": spread(random, 0.3, 3) / deviation, "c": random.uniform(-3, 3) / T}
    p |= {"m": random.uniform(0, 2), "a": sign(random) * spread(random, 0.1, 3) * math.sqrt(worth) / T**0.75}
    return answered(random, p, random.uniform(-3, 3) / p["k"], T, at_start(WAVE), vol)


@family(
    lambda: {"drift": k * (m - x), "diffusion": s, "driver": -r * y, "terminal": A * sp.Max(x - K, 0)},
    1e-4,
    1e-2,
)
def nearly_no_noise(random: Random) -> Draw:
    """A kink carried by a drift that varies. A third of the draws have no noise at all."""
    T, level = spread(random, 1 / 365, 50), random.uniform(1.5, 3)
    speed, deviation = spread(random, 0.1, 4) / T, spread(random, 1e-6, 1e-2) * (random.random() < 2 / 3)
    end = level + (1 - level) * math.exp(-speed * T)
    width = deviation * math.sqrt(-math.expm1(-2 * speed * T) / (2 * speed * T))
    gap = random.uniform(-2, 2) * width if width and random.random() < 0.6 else spread(random, 1e-3, 0.3)
    p = {"s": deviation / math.sqrt(T), "k": speed, "m": level, "K": end - gap}
    p |= {"r": random.uniform(0, 0.08), "A": size(random) / max(width, gap)}

    def u(q: Values, x: Real) -> Real:
        decay = mp.exp(-q.k * q.T)
        call = bachelier(q.m + (x - q.m) * decay - q.K, q.s * mp.sqrt((1 - decay**2) / (2 * q.k)))
        return q.A * mp.exp(-q.r * q.T) * call

    return answered(random, p, 1.0, T, u, p["s"])


DECAY = A * sp.exp(-(b + c * t) * x)


@family(
    lambda: (
        manufactured(
            [x],
            [z],
            [m * g * x / (sp.exp(g * x) - 1) - k * x],
            [[s * sp.sqrt(x)]],
            -r * y**2 * sp.tanh(g * x) / (A * g * x),
            DECAY,
        )
        | {"domain": {x: (0, None)}}
    ),
    1e-6,
)
def removable_at_the_edge(random: Random) -> Draw:
    """The drift and the driver are both 0/0 at zero, which X often reaches."""
    T, scale = spread(random, 1 / 365, 50), spread(random, 1e-3, 100)
    vol = math.sqrt(scale / T)
    p = {
        "s": vol,
        "m": vol**2 / 2 * spread(random, 0.1, 3),
        "k": spread(random, 0.1, 5) / T,
        "A": size(random),
    }
    p |= {"g": spread(random, 0.2, 5) / scale, "b": spread(random, 0.2, 5) / scale}
    p |= {"c": spread(random, 0.1, 3) / (scale * T), "r": spread(random, 0.1, 3) / T}
    start = scale * spread(random, 1e-3, 1)
    return answered(random, p, start, T, at_start(DECAY), vol * math.sqrt(start))
