"""These contracts have knock-ins or a floor, and each crosses three or more features.

The mean of u after a jump of exponential size obeys an equation of first order. So between two kinks of the
payoff, the Laplace transform of u in time is a sum of exponentials.
"""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.crossed_insurance import EXPONENTIAL, Values, e, inverted
from symbsde import Event, Jump, Table

note, plain = sp.symbols("note plain")
mu, vol, r, K, B, floor, refund, growth, kept = sp.symbols("mu vol r K B floor refund growth kept")
falls, fall, rises, rise = sp.symbols("falls fall rises rise")
coupon = sp.Function("coupon")
Pieces = list[tuple[float, float, float]]


def transformed(
    q: dict[str, float], s: complex, start: float, pieces: Pieces, top: float, rebate: float, wall: bool
) -> Values:
    """Returns the transforms of u and of its slope in the logarithm of x, under Kou's model.

    A piece (left, a, b) pays a + b x from the logarithm `left` on. A finite first `left` is a barrier that
    pays the rebate, or else a wall at which falls stop. A finite `top` is a barrier that pays the rebate.
    """
    half, down, up = q["vol"] ** 2 / 2, 1 / q["fall"], 1 / q["rise"]
    second = np.array([s + q["r"] + q["falls"] + q["rises"], half - q["mu"], -q["falls"], -q["rises"]]) / half
    matrix = np.array([[0, 1, 0, 0], second, [down, 0, -down, 0], [-up, 0, 0, up]])
    roots, modes = np.linalg.eig(matrix)
    flat, linear = (np.linalg.solve(k * np.eye(4) - matrix, [0, -1 / half, 0, 0]) for k in (0, 1))
    edges, size = [piece[0] for piece in pieces] + [top], 4 * len(pieces)

    def at(i: int, place: float) -> Values:
        """Returns (u, u', the two means) on piece i, with a column for each mode and a last for the rest."""
        anchors = np.where(roots.real > 0, edges[i + 1], edges[i])
        held = np.isfinite(anchors)
        rows = np.zeros((4, size + 1), complex)
        rows[:, 4 * i : 4 * i + 4] = modes * held * np.exp(roots * np.where(held, place - anchors, 0))
        rows[:, -1] = pieces[i][1] * flat + pieces[i][2] * math.exp(place) * linear
        return rows

    last, unit = len(pieces) - 1, np.eye(size + 1)
    conditions = [at(i, edges[i + 1]) - at(i + 1, edges[i + 1]) for i in range(last)]
    if math.isinf(edges[0]):
        conditions.append(unit[:4][roots.real < 0])
    else:
        u, slope, fallen, _ = at(0, edges[0])
        conditions.append([slope, fallen - u] if wall else np.array([u, fallen]) - unit[-1] * rebate / s)
    if math.isinf(top):
        conditions.append(unit[-5:-1][roots.real > 0])
    else:
        conditions.append(at(last, top)[[0, 3]] - unit[-1] * rebate / s)
    system = np.vstack(conditions)
    weights = np.append(np.linalg.solve(system[:, :-1], -system[:, -1]), 1)
    return np.asarray(at(sum(edge <= start for edge in edges[1:-1]), start)[:2] @ weights)


def kou(
    q: dict[str, float],
    T: float,
    pieces: Pieces,
    top: float = math.inf,
    rebate: float = 0,
    wall: bool = False,
) -> tuple[Values, Values]:
    """Returns u and Z at x = 1, and their uncertainties."""
    best, doubt = inverted(lambda s: transformed(q, s, 0, pieces, top, rebate, wall), T)
    return best * [1, q["vol"]], (doubt + 1e-10) * [1, q["vol"]]


def _market(random: Random) -> dict[str, float]:
    q = {"vol": spread(random, 0.06, 0.6), "r": random.uniform(0, 0.08)}
    q |= {"falls": spread(random, 0.03, 8), "fall": spread(random, 0.01, 0.3)}
    q |= {"rises": spread(random, 0.03, 4), "rise": spread(random, 0.01, 0.15)}
    lost = q["falls"] * q["fall"] / (1 + q["fall"]) - q["rises"] * q["rise"] / (1 - q["rise"])
    return q | {"mu": q["r"] - random.uniform(0, 0.05) + lost}


def _stock(lowest: Any = None) -> dict[str, Any]:
    fallen = x * sp.exp(-fall * e)
    jumps = [
        Jump(falls, {x: fallen if lowest is None else sp.Max(fallen, lowest)}, mark=e, density=EXPONENTIAL),
        Jump(rises, {x: x * sp.exp(rise * e)}, mark=e, density=EXPONENTIAL),
    ]
    return {"drift": mu * x, "diffusion": vol * x, "jumps": jumps, "parameters": {rise: 0.1, floor: 0.5}}


def _down_and_in() -> dict[str, Any]:
    contract = {"y": [note, plain], "driver": [-r * note, -r * plain], "terminal": [refund, sp.Max(K - x, 0)]}
    return _stock() | contract | {"barriers": {x: (floor, None)}, "rebate": [plain, None]}


@family(_down_and_in, 1e-6)
def down_and_in_put_that_gaps_in(random: Random) -> Draw:
    """The premium is refunded unless it knocks in. This crosses a system, a knock-in and jumps both ways."""
    q, T, start = _market(random), spread(random, 0.05, 5), spread(random, 0.5, 5000)
    deviation = q["vol"] * math.sqrt(T)
    low = -deviation * spread(random, 0.05, 2.5)
    k = low + deviation * spread(random, 0.02, 3)
    back, strike = deviation * random.uniform(0, 0.2), math.exp(k)
    put, put_doubt = kou(q, T, [(-math.inf, strike, -1), (k, 0, 0)])
    out, out_doubt = kou(q, T, [(low, strike - back, -1), (k, -back, 0)])
    both, doubt = start * np.array([put - out, put]), start * (put_doubt + out_doubt)
    q |= {"K": start * strike, "floor": start * math.exp(low), "refund": start * back}
    return Draw(q, start, T, both[:, 0], doubt[0] / both[:, 0].min(), both[:, 1:], doubt[1])


def _supported() -> dict[str, Any]:
    edges = {"reflecting": {x: (floor, None)}, "barriers": {x: (None, B)}, "rebate": refund}
    model = _stock(floor) | edges | {"driver": -r * y, "terminal": sp.Max(x - K, 0)}
    return model | {"parameters": model["parameters"] | {B: 2}}


@family(_supported, 1e-6)
def knock_out_call_over_a_support_price(random: Random) -> Draw:
    """A buyer of last resort reflects the price and stops its falls.

    This crosses a wall, jumps and a barrier.
    """
    q, T, start = _market(random), spread(random, 0.05, 5), spread(random, 0.5, 5000)
    deviation = q["vol"] * math.sqrt(T)
    low, top = -deviation * spread(random, 0.02, 2), deviation * spread(random, 0.3, 4)
    k, back = low + (top - low) * random.uniform(0.02, 0.8), deviation * random.uniform(0, 0.5)
    best, doubt = kou(q, T, [(low, 0, 0), (k, -math.exp(k), 1)], top, back, wall=True)
    q |= {name: start * math.exp(level) for name, level in (("floor", low), ("K", k), ("B", top))}
    q["refund"] = start * back
    return Draw(q, start, T, start * best[0], doubt[0] / best[0], [start * best[1]], start * doubt[1])


def _reverse_convertible() -> dict[str, Any]:
    return {
        "y": [note, plain],
        "drift": mu * x,
        "diffusion": vol * x,
        "driver": [-r * note, -r * plain],
        "terminal": [1, sp.Min(x / K, 1)],
        "barriers": {x: (B * sp.exp(growth * t), None)},
        "rebate": [plain, None],
        "events": [Event(coupon, y=[note + coupon(t), plain + kept * coupon(t)])],
        "parameters": {coupon: Table([0.5], [0.02])},
    }


@family(_reverse_convertible, 1e-7)
def reverse_convertible_with_a_drifting_trigger(random: Random) -> Draw:
    """A touch cuts the coupons and puts the principal at risk.

    This crosses a knock-in, a moving barrier and a schedule. The answer is by the method of images.
    """
    T, s, start = spread(random, 0.2, 6), spread(random, 0.08, 0.6), spread(random, 0.5, 5000)
    q = {"vol": s, "mu": random.uniform(-0.05, 0.08), "r": random.uniform(0, 0.08)}
    q |= {"growth": random.uniform(-0.1, 0.1), "kept": random.uniform(0, 1)}
    room, count = s * math.sqrt(T) * spread(random, 0.05, 2.5), int(random.integers(1, 13))
    dates = T * (np.arange(count) + random.uniform(0.1, 0.95)) / count
    paid = random.uniform(0.02, 0.15, count) * T / count
    k = room + s * math.sqrt(T) * random.uniform(-1, 0.5) - q["growth"] * T
    drift, deviation = q["mu"] - q["growth"] - s**2 / 2, s * math.sqrt(T)

    def values(height: complex) -> Values:
        """Returns both components at this logarithm of the start over the trigger."""

        def loss(origin: complex, low: float) -> complex:
            mean = origin + drift * T
            a, b = (low - mean) / deviation, (max(k, low) - mean) / deviation
            share = np.exp(mean - k + deviation**2 / 2) * (ndtr(b - deviation) - ndtr(a - deviation))
            return ndtr(b) - ndtr(a) - share

        image, roots = np.exp(-2 * drift * height / s**2), s * np.sqrt(dates)
        alive = ndtr((height + drift * dates) / roots) - image * ndtr((drift * dates - height) / roots)
        worth, discount = paid * np.exp(-q["r"] * dates), math.exp(-q["r"] * T)
        touched = discount * (1 - loss(height, k - 15 * deviation - 3)) + q["kept"] * worth.sum()
        spared = discount * (loss(height, 0) - image * loss(-height, 0)) + (1 - q["kept"]) * worth @ alive
        return np.array([touched + spared, touched])

    found, trigger = values(room + 1e-20j), start * math.exp(-room)
    params = q | {"B": trigger, "K": trigger * math.exp(k + q["growth"] * T), "coupon": Table(dates, paid)}
    return Draw(params, start, T, found.real, 1e-12, s * 1e20 * found.imag[:, None], 1e-11)
