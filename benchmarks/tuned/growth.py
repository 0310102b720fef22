"""Growth, heavy tails, and sources that lie in the tail or vanish at T."""

import math

import sympy as sp
from scipy import stats

from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.answers import Real, Values, answered, clock, mp, options, sign, size, time_above

t, x, y, a, k, m, n, r, s, A, C, H, K = sp.symbols("t x y a k m n r s A C H K")


@family(lambda: {"drift": 0, "diffusion": s, "driver": a * x**2 * y, "terminal": A}, 1e-6)
def squared_rate(random: Random) -> Draw:
    """Cameron and Martin. For a > 0 the solution explodes when the angle reaches pi / 2."""
    (vol, T, deviation), grows = clock(random), random.random() < 0.6
    angle = random.uniform(0.5, 1.45) if grows else spread(random, 0.5, 10)
    p = {"s": vol, "A": size(random), "a": (1 if grows else -1) * (angle / (vol * T)) ** 2 / 2}

    def u(q: Values, x: Real) -> Real:
        w = q.s * mp.sqrt(2 * q.a)
        return mp.re(q.A * mp.exp(w * mp.tan(w * q.T) * x**2 / (2 * q.s**2)) / mp.sqrt(mp.cos(w * q.T)))

    return answered(random, p, deviation * random.uniform(-1.5, 1.5), T, u, vol)


@family(lambda: {"drift": k * (m - x), "diffusion": s * x, "terminal": x**n, "domain": {x: (0, None)}}, 1e-6)
def garch_moment(random: Random) -> Draw:
    """The moments solve a bidiagonal system, whose exponential is made of divided differences."""
    power = int(random.integers(2, 5))
    (vol, T, _), level = clock(random, 0.1, widest=4 / power), spread(random, 1e-2, 30)
    p = {"s": vol, "n": power, "m": level, "k": spread(random, 0.05, 10) / T}
    start = level * spread(random, 0.2, 5)

    def u(q: Values, x: Real) -> Real:
        rates = [i * ((i - 1) * q.s**2 / 2 - q.k) for i in range(power + 1)]
        return sum(
            x**j
            * mp.fprod(i * q.k * q.m for i in range(j + 1, power + 1))
            * sum(mp.exp(e * q.T) / mp.fprod(e - f for f in rates[j:] if f != e) for e in rates[j:])
            for j in range(power + 1)
        )

    return answered(random, p, start, T, u, vol * start)


@family(lambda: {"drift": k * (m - x), "diffusion": s * sp.sqrt(x), "terminal": A * sp.exp(a * x)}, 1e-6)
def cir_exponential_moment(random: Random) -> Draw:
    """Up to 85% of the exponent at which it is infinite, with Feller's condition met or not."""
    T, level = spread(random, 1 / 365, 50), spread(random, 1e-3, 10)
    speed = spread(random, 0.1, 10) / T
    vol = math.sqrt(2 * speed * level / spread(random, 0.1, 4))
    scale = -(vol**2) * math.expm1(-speed * T) / (2 * speed)
    p = {"s": vol, "k": speed, "m": level, "a": random.uniform(0.2, 0.85) / scale, "A": size(random)}
    start = scale * spread(random, 0.01, 2)

    def u(q: Values, x: Real) -> Real:
        room = 1 + q.a * q.s**2 * mp.expm1(-q.k * q.T) / (2 * q.k)
        return q.A * room ** (-2 * q.k * q.m / q.s**2) * mp.exp(q.a * x * mp.exp(-q.k * q.T) / room)

    return answered(random, p, start, T, u, vol * math.sqrt(start))


@family(
    lambda: {"drift": 0, "diffusion": s * x**n, "terminal": sp.Max(K - x, 0), "parameters": {n: 1.5}}, 1e-6
)
def steep_cev_put(random: Random) -> Draw:
    """Emanuel and MacBeth (1982). X is a strict local martingale, but a put's price is unique."""
    T, deviation, power = spread(random, 1 / 365, 50), spread(random, 0.05, 1), random.uniform(1.1, 2.5)
    spot, vol = spread(random, 1e-3, 1e4), deviation / math.sqrt(T)
    strike = spot * math.exp(random.uniform(-1, 1.5) * deviation)
    freedom, here = 1 / (power - 1), (deviation * (power - 1)) ** -2
    there = here * (strike / spot) ** (2 - 2 * power)
    below, weighted = stats.ncx2.sf(there, freedom + 2, here), stats.ncx2.cdf(here, freedom, there)
    # The derivative of each term in `here`, which falls as the spot rises.
    by_here = strike * stats.ncx2.pdf(there, freedom + 4, here) - spot * stats.ncx2.pdf(here, freedom, there)
    z0 = float(vol * (by_here * here * (2 - 2 * power) - spot * weighted))
    p, y0 = {"s": vol * spot ** (1 - power), "n": power, "K": strike}, float(strike * below - spot * weighted)
    return Draw(p, spot, T, y0, 1e-12 * strike / y0, [z0], 1e-10 * vol * strike, options(random))


@family(lambda: {"drift": 0, "diffusion": s, "driver": A * sp.Heaviside(x - K), "terminal": C}, 1e-5)
def tail_source(random: Random) -> Draw:
    """Paid only beyond 3 to 8 deviations, but enough to matter beside the terminal value."""
    (vol, T, deviation), worth = clock(random), size(random)
    level = deviation * random.uniform(3, 8)
    p = {"s": vol, "K": level, "A": worth / float(time_above(level, vol, T))}
    p["C"] = worth * spread(random, 0.1, 1e3) * (random.random() < 0.7)
    return answered(random, p, 0.0, T, lambda q, x: q.C + q.A * time_above(q.K - x, q.s, q.T), vol)


@family(
    lambda: {"drift": m * x, "diffusion": s * x, "driver": A * t * (H - t) * x**n - r * y, "terminal": 0},
    1e-6,
)
def source_zero_at_both_ends(random: Random) -> Draw:
    """A power of X whose weight lies up to six deviations out, and no terminal value to show it."""
    vol, T, deviation = clock(random, 0.05)
    power = sign(random) * min(spread(random, 1, 6) / deviation, 12)
    p = {"s": vol, "n": power, "H": T, "A": size(random) / T**3, "r": random.uniform(0, 0.1)}
    p["m"] = vol**2 / 2 + random.uniform(-0.5, 0.5) * deviation / T

    def u(q: Values, x: Real) -> Real:
        w = (q.n * q.m + q.n * (q.n - 1) * q.s**2 / 2 - q.r) * q.T
        return q.A * x**q.n * q.T**3 * ((w - 2) * mp.exp(w) + w + 2) / w**3

    return answered(random, p, 1.0, T, u, vol)
