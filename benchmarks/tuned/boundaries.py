"""Barriers, obstacles, games and exercise dates, alone and crossed with nonlinear drivers."""

import math

import sympy as sp
from scipy import optimize

from benchmarks import formulas as known
from benchmarks.family import Draw, Random, family, spread
from benchmarks.tuned.answers import Real, Values, answered, clock, mp, options, sign, size, touch, up_and_out

t, x, y, z, a, b, c, k, r, s, A, B, C, H, K, L, R, U = sp.symbols("t x y z a b c k r s A B C H K L R U")


@family(
    lambda: {
        "drift": b,
        "diffusion": s,
        "terminal": C,
        "barriers": {x: (L, None)},
        "rebate": A,
    },
    1e-6,
)
def remote_rebate(random: Random) -> Draw:
    """The drift leads away from the barrier, which is hit with a chance down to 1e-9 and pays accordingly."""
    (vol, T, deviation), worth = clock(random), size(random)
    chance = 0.0
    while not 1e-9 < chance < 0.05:
        distance, drift = spread(random, 0.1, 5) * deviation, spread(random, 0.5, 20) * deviation / T
        chance = float(touch(distance, -drift, 0, vol, T))
    p = {"s": vol, "b": drift, "L": -distance, "C": worth, "A": worth * spread(random, 1e-3, 10) / chance}
    return answered(
        random, p, 0.0, T, lambda q, x: q.C + (q.A - q.C) * touch(x - q.L, -q.b, 0, q.s, q.T), vol
    )


@family(
    lambda: {
        "drift": b * x,
        "diffusion": s * x,
        "driver": -r * y,
        "terminal": 0,
        "barriers": {x: (L, U)},
        "rebate": sp.Piecewise((A, x >= U), (0, True)) + sp.Piecewise((C, sp.Eq(x, L)), (0, True)),
        "parameters": {U: 2},
    },
    1e-6,
)
def rebate_by_level(random: Random) -> Draw:
    """Each condition holds on its barrier and nowhere inside. The value is a sum over images."""
    (vol, T, deviation), spot, worth = clock(random, widest=2), spread(random, 1e-3, 1e6), size(random)
    p = {"s": vol, "r": random.uniform(0, 0.08), "b": vol**2 / 2 + random.uniform(-2, 2) * deviation / T}
    p |= {
        name: spot * math.exp(side * spread(random, 0.3, 3) * deviation)
        for name, side in (("L", -1), ("U", 1))
    }
    p |= {"A": worth, "C": worth * spread(random, 0.1, 10)}
    images = math.ceil(4.5 * deviation / math.log(p["U"] / p["L"]))

    def u(q: Values, x: Real) -> Real:
        width, drift = mp.log(q.U / q.L), q.b - q.s**2 / 2

        def first(distance: Real, towards: Real) -> Real:
            places = (distance + 2 * n * width for n in range(-images, images + 1))
            return sum(
                mp.sign(d)
                * mp.exp(towards * (distance - abs(d)) / q.s**2)
                * touch(abs(d), towards, q.r, q.s, q.T)
                for d in places
            )

        return q.A * first(mp.log(q.U / x), drift) + q.C * first(mp.log(x / q.L), -drift)

    return answered(random, p, spot, T, u, vol * spot)


@family(
    lambda: {
        "z": z,
        "drift": b,
        "diffusion": s,
        "driver": a * z**2 / 2,
        "terminal": k * (x - B),
        "barriers": {x: (None, B)},
        "rebate": R,
        "parameters": {B: 2},
    },
    1e-4,
    1e-2,
)
def quadratic_beside_rebate(random: Random) -> Draw:
    """exp(a u) solves a linear equation. The rebate meets the terminal value in half of the draws."""
    (vol, T, deviation), aversion = clock(random), sign(random) / size(random)
    p = {"s": vol, "a": aversion, "b": random.uniform(-1, 1) * deviation / T}
    p |= {"B": spread(random, 0.1, 4) * deviation, "k": random.uniform(-3, 3) / (aversion * deviation)}
    p["R"] = random.uniform(-5, 5) / aversion * (random.random() < 0.5)

    def u(q: Values, x: Real) -> Real:
        tilt, gap = q.a * q.k, q.B - x
        alive = 1 - touch(gap, q.b + tilt * q.s**2, 0, q.s, q.T)
        held = mp.exp(tilt * (q.b * q.T - gap) + (tilt * q.s) ** 2 * q.T / 2) * alive
        return mp.log(held + mp.exp(q.a * q.R) * touch(gap, q.b, 0, q.s, q.T)) / q.a

    return answered(random, p, 0.0, T, u, vol)


def american(payoff: sp.Expr) -> dict:
    return {"drift": r * x, "diffusion": s * x, "driver": -r * y, "terminal": payoff, "obstacle": payoff}


def capped(random: Random) -> tuple[dict[str, float], float, float]:
    """A strike and a level above both it and the spot; the spot; and the horizon."""
    (vol, T, deviation), spot = clock(random, widest=2), size(random)
    level = spot * math.exp(spread(random, 0.1, 3) * deviation)
    p = {"s": vol, "r": min(0.1, 3 * deviation / T) * random.uniform(0.05, 1), "B": level}
    return p | {"K": level * math.exp(-spread(random, 0.1, 3) * deviation)}, spot, T


@family(lambda: american(sp.Piecewise((K, x >= B), (0, True))), 1e-4, 1e-2)
def american_digital(random: Random) -> Draw:
    """The obstacle jumps, and is taken at the first touch."""
    p, spot, T = capped(random)

    def u(q: Values, x: Real) -> Real:
        return q.K * touch(mp.log(q.B / x), q.r - q.s**2 / 2, q.r, q.s, q.T)

    return answered(random, p, spot, T, u, p["s"] * spot)


@family(lambda: american(sp.Max(sp.Min(x, B) - K, 0)), 1e-5)
def capped_american_call(random: Random) -> Draw:
    """Without dividends it is exercised at the cap, on the obstacle's kink."""
    p, spot, T = capped(random)
    return answered(
        random, p, spot, T, lambda q, x: up_and_out(x, q.K, q.B, q.B - q.K, q.r, q.s, q.T), p["s"] * spot
    )


@family(
    lambda: (
        american(sp.Max(x - K, 0))
        | {
            "z": z,
            "driver": -r * y + c * sp.Max(z / s - y, 0),
            "barriers": {x: (None, B)},
            "rebate": R,
            "parameters": {B: 2},
        }
    ),
    1e-4,
    1e-2,
)
def american_knock_out_two_rates(random: Random) -> Draw:
    """The holder exercises just short of the barrier unless the rebate is more. The hedger always borrows."""
    p, spot, T = capped(random)
    p["c"] = p["r"] * random.uniform(0.2, 2) * (random.random() < 0.7)
    p["R"] = (p["B"] - p["K"]) * random.choice([0, 0.5, 1, 2])

    def u(q: Values, x: Real) -> Real:
        return up_and_out(x, q.K, q.B, max(q.R, q.B - q.K), q.r + q.c, q.s, q.T)

    return answered(random, p, spot, T, u, p["s"] * spot)


def tents() -> dict:
    lower, upper = A - k * sp.Abs(x - U), k * sp.Abs(x)
    return {
        "drift": 0,
        "diffusion": s,
        "obstacle": lower,
        "upper_obstacle": upper,
        "terminal": sp.Max(lower, sp.Min(upper, C)),
        "parameters": {k: 2, C: 0.25},
    }


@family(tents, 1e-5)
def game_between_tents(random: Random) -> Draw:
    """Each player stops at the tip of a tent, and between the tips u is a sine series."""
    (vol, T, deviation), worth = clock(random), size(random)
    width = spread(random, 1, 8) * deviation
    p = {"s": vol, "U": width, "A": worth, "C": worth * random.uniform(0.1, 0.9)}
    p["k"] = worth / width * spread(random, 1.2, 20)

    def u(q: Values, x: Real) -> Real:
        left, right, total = q.C / q.k, q.U - (q.A - q.C) / q.k, q.A * x / q.U
        for w in (n * mp.pi / q.U for n in range(1, 31)):
            weight = 2 * q.k * (mp.sin(w * left) - mp.sin(w * right)) / (q.U * w**2)
            total += weight * mp.sin(w * x) * mp.exp(-((w * q.s) ** 2) * q.T / 2)
        return total

    return answered(random, p, width * random.uniform(0.05, 0.95), T, u, vol)


def moving_contact() -> dict:
    floor, clear = A * sp.cos(k * x), sp.Max(x - c * t, 0)
    slope = floor.diff(x) + 2 * C * clear
    source = s**2 * (k**2 * floor / 2 - C) + 2 * c * C * clear
    return {
        "z": z,
        "drift": 0,
        "diffusion": s,
        "driver": source + a * (sp.sqrt(A**2 + (z * H) ** 2) - sp.sqrt(A**2 + (s * slope * H) ** 2)),
        "obstacle": floor,
        "terminal": floor + C * clear**2,
    }


@family(moving_contact, 1e-5)
def moving_free_boundary(random: Random) -> Draw:
    """Manufactured: u leaves the obstacle smoothly along x = c t, under a driver that is convex in z."""
    (vol, T, deviation), worth = clock(random), size(random)
    p = {"s": vol, "A": worth, "C": worth * spread(random, 0.1, 10) / deviation**2, "H": math.sqrt(T)}
    p |= {"k": spread(random, 0.2, 2) / deviation, "c": sign(random) * spread(random, 0.2, 8) * deviation / T}
    p["a"] = sign(random) * spread(random, 0.1, 4) / T
    start = spread(random, 0.02, 2) * deviation
    return answered(random, p, start, T, lambda q, x: q.A * mp.cos(q.k * x) + q.C * x**2, vol)


@family(lambda: american(sp.Max(K - x, 0)) | {"exercise_times": [H]}, 1e-6)
def bermudan_date_near_an_end(random: Random) -> Draw:
    """One early date, as close as a thousandth of the horizon to the start or to T: Geske's quadrature."""
    (vol, T, deviation), spot, share = clock(random, 0.01, widest=2), size(random), spread(random, 1e-3, 0.5)
    date = T * (share if random.random() < 0.5 else 1 - share)
    rate, left, width = min(0.1, deviation / T) * random.uniform(0.1, 1), T - date, vol * math.sqrt(date)

    def held(moneyness: float) -> float:
        """The put on a strike of 1, from the call with the roles exchanged."""
        return known.black(math.exp(-rate * left), math.exp(moneyness), vol * math.sqrt(left))

    edge = optimize.brentq(lambda m: held(m) + math.expm1(m), -25, 0, xtol=1e-15)
    start = edge + random.uniform(-1.5, 2) * width
    mean = start + (rate - vol**2 / 2) * date
    breaks = [(edge + n * vol * math.sqrt(left) - mean) / width for n in (0, 1, 3, 6, 12)]

    def value(n: float) -> float:
        return max(held(mean + width * n), -math.expm1(mean + width * n))

    strike = spot * math.exp(-start)
    unit = strike * math.exp(-rate * date)
    y0 = unit * known.gaussian_mean(value, breaks)
    z0 = unit * known.gaussian_mean(lambda n: n * value(n), breaks) / math.sqrt(date)
    p, doubt = {"s": vol, "r": rate, "K": strike, "H": date}, 1e-11 * y0 + 1e-13 * unit
    return Draw(p, spot, T, y0, doubt / y0, [z0], doubt / math.sqrt(date), options(random))
