"""These families cross early exercise, counters, circles and rainbow payoffs with other features."""

import math
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.integrate import quad, quad_vec
from scipy.linalg import expm
from scipy.special import logsumexp, ndtr, softmax

from benchmarks.family import Draw, Random, family, spread, t, x, y
from symbsde import Event, Jump, Table

Values = NDArray[np.float64]
r, carry, vol, other_vol, K, other_K, rate, fall = sp.symbols("r carry vol other_vol K other_K rate fall")
cap, rho, side, other_side, price = sp.symbols("cap rho side other_side price")
other, count, slope, coupon = sp.symbols("other count slope coupon")
contagion, onset, attachment, trigger = sp.symbols("contagion onset attachment trigger")
activity, schedule, bearing, current = sp.symbols("activity schedule bearing current", cls=sp.Function)


def capped_call(q: dict[str, float], start: complex, T: float) -> complex:
    """Returns the rebate paid at the cap plus the knock-out call. A complex start also gives the slope."""
    growth, deviation = q["r"] + q["rate"], q["vol"] * math.sqrt(T)
    power = 2 * growth / q["vol"] ** 2

    def inside(spot: complex) -> complex:
        """Returns the value of a call that pays only below the cap."""
        d = (np.log(spot / np.array([q["K"], q["cap"]])) + growth * T) / deviation + deviation / 2
        calls = -spot * ndtr(-d) + q["K"] * math.exp(-growth * T) * ndtr(deviation - d)
        low = spot * ndtr(d) - q["K"] * math.exp(-growth * T) * ndtr(d - deviation)
        return calls[0] - calls[1] if d[0].real > 0 else low[0] - low[1]

    ratio, travel = q["cap"] / start, (power + 1) * deviation / 2
    distance = np.log(ratio) / deviation
    touch = ratio**power * ndtr(-distance - travel) + ndtr(travel - distance) / ratio
    return (q["cap"] - q["K"]) * touch + inside(start) - ratio ** (power - 1) * inside(q["cap"] * ratio)


def _capped_call() -> dict[str, Any]:
    payoff = sp.Max(sp.Min(x, cap) - K, 0)
    return {
        "drift": (r + rate) * activity(t) * x,
        "diffusion": vol * sp.sqrt(activity(t)) * x,
        "driver": -r * activity(t) * y,
        "terminal": payoff,
        "obstacle": payoff,
        "jumps": [Jump(rate * activity(t), {x: 0})],
        "parameters": {activity: Table([0], [1], kind="step"), K: 1, cap: 2},
    }


@family(_capped_call, 1e-5)
def capped_american_call_with_default_in_business_time(random: Random) -> Draw:
    """This crosses an obstacle, a jump and a table. The call is exercised on first reaching its cap.

    The table only changes the clock, and default only raises the rate, so the method of images applies.
    """
    T, pieces = spread(random, 0.05, 10), int(random.integers(1, 7))
    q = {"vol": spread(random, 0.1, 0.8), "r": spread(random, 0.002, 0.1), "K": spread(random, 0.5, 500)}
    knots = T * np.append(0, np.sort(random.uniform(0.02, 0.98, pieces - 1)))
    speeds = np.exp(random.uniform(-1, 1, pieces))
    clock = float(speeds @ np.diff(knots, append=T))
    reach = min(q["vol"] * math.sqrt(clock), 1)
    q |= {"rate": spread(random, 0.002, 0.2), "cap": q["K"] * math.exp(reach * spread(random, 0.1, 2.5))}
    start = q["cap"] * math.exp(-reach * spread(random, 0.02, 2.5))
    found = capped_call(q, start * (1 + 1e-20j), clock)
    z0 = q["vol"] * math.sqrt(speeds[0]) * found.imag * 1e20
    table = Table(knots, speeds, kind="step")
    return Draw(q | {"activity": table}, start, T, found.real, 1e-9, [z0], 1e-9 * abs(z0))


def _note_on_a_count() -> dict[str, Any]:
    note, cover = sp.symbols("note cover")
    alive = sp.Piecewise((1, count < attachment), (0, True))
    paid = alive * sp.Piecewise((schedule(t), x > trigger), (0, True))
    return {
        "x": [x, count],
        "y": [note, cover],
        "drift": [carry * x, 0],
        "diffusion": [[vol * x], [0]],
        "driver": [-r * note, -r * cover + coupon * (1 - alive)],
        "terminal": [alive * sp.Min(x / K, 1), 1 - alive],
        "events": [Event(schedule, y=[note + paid, cover])],
        "jumps": [
            Jump(
                sp.Piecewise((rate, count < onset), (rate * contagion, True)),
                {x: x * (1 - fall), count: count + 1},
            )
        ],
        "x0": [1, 0],
        "parameters": {schedule: Table([1], [0.05])},
    }


@family(_note_on_a_count, 1e-3, 1e-2)
def equity_linked_note_wiped_out_by_a_count_of_defaults(random: Random) -> Draw:
    """This crosses a system, jumps and events. The second component is the cover against the wipe-out.

    Each default marks the index down, and defaults come faster after the first few. The count is a pure
    birth chain, and given the count the index is log-normal.
    """
    T, last, dates = spread(random, 0.5, 7), int(random.integers(1, 6)), int(random.integers(1, 5))
    q = {"vol": spread(random, 0.1, 0.5), "r": spread(random, 0.005, 0.1), "K": spread(random, 0.6, 1.2)}
    q |= {"carry": random.uniform(-0.03, 0.08), "fall": spread(random, 0.01, 0.3)}
    q |= {"rate": last * spread(random, 0.1, 1) / T, "contagion": spread(random, 1, 3)}
    q |= {"attachment": last - 0.5, "onset": int(random.integers(1, 4)) - 0.5}
    q |= {"trigger": spread(random, 0.6, 1.1), "coupon": spread(random, 0.01, 0.2)}
    times, amounts = T * (np.arange(1, dates + 1) / dates), random.uniform(0.01, 0.1, dates)
    counts = np.arange(last)
    births = q["rate"] * np.where(counts < q["onset"], 1, q["contagion"])
    generator = np.diag(-births - q["r"]) + np.diag(births[:-1], 1)

    def terms(time: float, level: float) -> tuple[Values, Values, Values]:
        """Returns, by count, the discounted chance, the forward over the level, and Black's lower d."""
        forward = (1 - q["fall"]) ** counts * math.exp(q["carry"] * time) / level * (1 + 1e-20j)
        deviation = q["vol"] * math.sqrt(time)
        return expm(generator * time)[0], forward, np.log(forward) / deviation - deviation / 2

    def lost(time: float) -> float:
        return math.exp(-q["r"] * time) - expm(generator * time)[0].sum()

    chances, forward, d = terms(T, q["K"])
    note = chances @ (ndtr(d) + forward * ndtr(-d - q["vol"] * math.sqrt(T)))
    for time, amount in zip(times, amounts, strict=True):
        chances, _, d = terms(time, q["trigger"])
        note += amount * chances @ ndtr(d)
    cover = lost(T) + q["coupon"] * quad(lost, 0, T, epsabs=1e-14)[0]
    y0, z0 = np.array([note.real, cover]), np.array([[q["vol"] * note.imag * 1e20], [0]])
    return Draw(q | {"schedule": Table(times, amounts)}, [1, 0], T, y0, 1e-9, z0, 1e-10)


def _heading() -> dict[str, Any]:
    return {
        "gradient": slope,
        "drift": current(t),
        "diffusion": vol,
        "driver": -(slope**2) / (2 * price),
        "terminal": K * sp.Abs(sp.sin(x / 2)),
        "events": [Event(bearing, y=y + coupon * (1 - sp.cos(x - bearing(t))))],
        "periodic": {x: (0, 2 * sp.pi)},
        "parameters": {bearing: Table([0.5], [1]), current: Table([0], [0], kind="step")},
    }


@family(_heading, 1e-5)
def steering_a_heading_through_dated_bearings(random: Random) -> Draw:
    """This crosses control, a circle, events and a table. Steering and missing a bearing both cost.

    By Cole and Hopf's transform, each leg is an integral against the wrapped normal density. Gauss's rule
    takes it on panels that end at the kink.
    """
    T, legs = spread(random, 0.2, 10), int(random.integers(2, 6))
    q = {"vol": spread(random, 0.4, 3) / math.sqrt(T), "price": spread(random, 0.1, 10)}
    heat = q["price"] * q["vol"] ** 2
    q |= {"K": heat * spread(random, 0.1, 10), "coupon": heat * spread(random, 0.05, 5)}
    lengths = random.uniform(0.4, 1, legs)
    lengths *= T / lengths.sum()
    starts = np.append(0, np.cumsum(lengths)[:-1])
    speeds, bearings = random.normal(0, 3 / T, legs), random.uniform(0, 2 * math.pi, legs - 1)
    start = random.uniform(0, 2 * math.pi)
    points, weights = np.polynomial.legendre.leggauss(12)
    nodes = (np.arange(40)[:, None] + (points + 1) / 2).ravel() * math.pi / 20
    weights, turns = np.tile(weights, 40) * math.pi / 40, 2 * math.pi * np.arange(-5, 6)[:, None, None]
    cost = q["K"] * np.sin(nodes / 2)
    for leg in reversed(range(legs)):
        variance, places = q["vol"] ** 2 * lengths[leg], nodes if leg else np.array([start])
        moves = nodes - (places[:, None] + speeds[leg] * lengths[leg]) % (2 * math.pi) + turns
        logs = np.log(weights / math.sqrt(2 * math.pi * variance)) - moves**2 / (2 * variance) - cost / heat
        cost = -heat * logsumexp(logs, axis=(0, 2))
        if leg:
            cost += q["coupon"] * (1 - np.cos(nodes - bearings[leg - 1]))
    z0 = -heat * q["vol"] * (softmax(logs) * moves).sum() / variance
    tables = {"bearing": Table(starts[1:], bearings), "current": Table(starts, speeds, kind="step")}
    return Draw(q | tables, start, T, cost[0], 1e-10, [z0], 1e-9 * heat * q["vol"])


def dual_strike(q: dict[str, float], starts: list[float], T: float) -> Values:
    """Returns the value and its slopes in both logarithms. Given the first price, Black's formula applies."""
    first, second = q["vol"] * math.sqrt(T), q["other_vol"] * math.sqrt(T)
    left, sign = second * math.sqrt(1 - q["rho"] ** 2), q["other_side"]

    def given(n: float) -> Values:
        spot = starts[0] * math.exp(q["r"] * T + first * n - first**2 / 2)
        forward = starts[1] * math.exp(q["r"] * T + q["rho"] * second * n - (q["rho"] * second) ** 2 / 2)
        sure = max(q["side"] * (spot - q["K"]), 0)
        strike = q["other_K"] + sign * sure
        d = math.log(forward / strike) / left + left / 2 if strike > 0 else math.inf
        share, chance = sign * forward * ndtr(sign * d), ndtr(sign * (d - left))
        values = [sure + share - sign * strike * chance, (sure > 0) * q["side"] * spot * (1 - chance), share]
        return np.array(values) * math.exp(-q["r"] * T - n**2 / 2) / math.sqrt(2 * math.pi)

    kink = (math.log(q["K"] / starts[0]) - q["r"] * T) / first + first / 2
    return quad_vec(given, -11, 12, epsabs=0, epsrel=1e-12, points=[kink, *range(-8, 9)])[0]


def _dual_strike() -> dict[str, Any]:
    second = [other_vol * rho * other, other_vol * sp.sqrt(1 - rho**2) * other]
    return {
        "x": [x, other],
        "drift": [r * x, r * other],
        "diffusion": [[vol * x, 0], second],
        "driver": -r * y,
        "terminal": sp.Max(side * (x - K), other_side * (other - other_K), 0),
    }


@family(_dual_strike, 1e-5)
def better_of_two_options_on_correlated_stocks(random: Random) -> Draw:
    """Each of the two options is a call or a put, and three kinks meet where both are at the money."""
    T = spread(random, 0.05, 5)
    q = {"vol": spread(random, 0.08, 0.6), "other_vol": spread(random, 0.08, 0.6)}
    q |= {"r": random.uniform(-0.01, 0.08), "rho": random.choice([-1, 1]) * (1 - spread(random, 0.02, 1))}
    q |= {"side": random.choice([-1.0, 1.0]), "other_side": random.choice([-1.0, 1.0])}
    starts = [spread(random, 1, 500)]
    starts.append(starts[0] * spread(random, 0.4, 2.5))
    for name, start, noise in zip(("K", "other_K"), starts, (q["vol"], q["other_vol"]), strict=True):
        q[name] = start * math.exp(noise * math.sqrt(T) * random.uniform(-1.5, 1.5))
    y0, first, second = dual_strike(q, starts, T)
    second *= q["other_vol"]
    z0 = [q["vol"] * first + q["rho"] * second, math.sqrt(1 - q["rho"] ** 2) * second]
    return Draw(q, starts, T, y0, 1e-10, z0, 1e-10 * starts[0])
