"""These systems have jumps and dates. Their answers come from Fourier's and Riccati's methods."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.reserved.crossed_insurance import EXPONENTIAL, Values, e
from symbsde import Event, Jump, Table

calm, wild, curve, wild_curve, safe, risky, h = sp.symbols("calm wild curve wild_curve safe risky h")
mu, r, K, ratio, worsen, mend, rate, mean, width = sp.symbols("mu r K ratio worsen mend rate mean width")
pull, level, noise, heal, usual, shake, recovery = sp.symbols("pull level noise heal usual shake recovery")
vol, payout, coupon, shift = sp.symbols("vol payout coupon shift", cls=sp.Function)
NORMAL = sp.exp(-(e**2) / 2) / sp.sqrt(2 * sp.pi)


def gauss(edges: Values, order: int) -> tuple[Values, Values]:
    """Returns Gauss's points and weights, with a row for each interval between the edges."""
    points, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + halves * (1 + points), halves * weights


def some_dates(random: Random, T: float, most: int) -> Values:
    count = int(random.integers(1, most + 1))
    return T * (np.arange(count) + random.uniform(0.05, 0.95, count)) / count


def _regime_call() -> dict[str, Any]:
    extra = (ratio**2 - 1) / 2 * (vol(t) * x) ** 2 * wild_curve
    return {
        "y": [calm, wild],
        "hessian": [curve, wild_curve],
        "drift": mu * x,
        "diffusion": vol(t) * x,
        "driver": [-r * calm + worsen * (wild - calm), -r * wild + mend * (calm - wild) + extra],
        "terminal": [sp.Max(x - K, 0)] * 2,
        "jumps": [Jump(rate, {x: x * sp.exp(mean + width * e)}, mark=e, density=NORMAL)],
        "events": [Event(payout, x={x: x * (1 - payout(t))})],
        "parameters": {vol: Table([0], [0.2], kind="step"), payout: Table([0.5], [0.01]), ratio: 2},
    }


def regime_call(q: dict[str, Any], start: float, T: float, order: int) -> Values:
    """Returns u and x du/dx by regime, from Lewis's integral."""
    knots, vols = np.append(q["vol"].knots, T), np.asarray(q["vol"].values)
    variance = float(vols**2 @ np.diff(knots)) * min(1, q["ratio"]) ** 2
    far = 9 / math.sqrt(variance)
    edges = np.union1d(np.geomspace(0.25, far, 12), np.linspace(0, far, 60))
    w, weights = (part.ravel() for part in gauss(edges, order))
    power = np.append(0.5 + 1j * w, 1)
    means = np.ones((2, len(power)), complex)
    for s, span in zip(vols[::-1], np.diff(knots)[::-1], strict=True):
        own = s**2 / 2 * power * (power - 1)
        a, d = own - q["worsen"], q["ratio"] ** 2 * own - q["mend"]
        root = np.sqrt((a - d) ** 2 / 4 + q["worsen"] * q["mend"])
        high, low = (np.exp(((a + d) / 2 + sign * root) * span) for sign in (1, -1))
        turned = [
            (a - d) / 2 * means[0] + q["worsen"] * means[1],
            q["mend"] * means[0] - (a - d) / 2 * means[1],
        ]
        means = (high + low) / 2 * means + (high - low) / (2 * root) * np.array(turned)
    jumps = q["rate"] * np.expm1(q["mean"] * power + (q["width"] * power) ** 2 / 2)
    moneyness = math.log(start / q["K"]) + np.log1p(-np.asarray(q["payout"].values)).sum()
    means *= q["K"] * np.exp(power * (moneyness + q["mu"] * T) + (jumps - q["r"]) * T)
    weights = np.append(-weights / (math.pi * (w**2 + 0.25)), 1)
    return np.array([means @ weights, means * power @ weights]).real


@family(_regime_call, 1e-8, 1e-4)
def call_in_regimes_with_crashes_and_dividends(random: Random) -> Draw:
    """This crosses a system, Merton's jumps, a table of steps and a schedule of dividends."""
    T, s, start = spread(random, 0.03, 8), spread(random, 0.07, 0.4), spread(random, 0.5, 5000)
    knots, dates = np.append(0, some_dates(random, T, 5)), some_dates(random, T, 4)
    q: dict[str, Any] = {"r": random.uniform(0, 0.08), "ratio": spread(random, 1.1, 3.5)}
    q |= {"worsen": spread(random, 0.05, 20), "mend": spread(random, 0.2, 50)}
    q |= {"rate": spread(random, 0.03, 5), "mean": random.uniform(-0.25, 0.05)}
    q |= {
        "width": spread(random, 0.02, 0.3),
        "K": start * math.exp(s * math.sqrt(T) * random.uniform(-1.5, 1.5)),
    }
    q["mu"] = q["r"] - q["rate"] * math.expm1(q["mean"] + q["width"] ** 2 / 2)
    q["vol"] = Table(knots, s * random.uniform(0.6, 1.5, len(knots)), kind="step")
    q["payout"] = Table(dates, random.uniform(0.002, 0.025, len(dates)))
    best, now = regime_call(q, start, T, 24), q["vol"].values[0]
    doubt = 2 * np.abs(best - regime_call(q, start, T, 16)).max(axis=1) + 1e-13 * start
    return Draw(q, start, T, best[0], doubt[0] / best[0].min(), now * best[1][:, None], now * doubt[1])


def _bond() -> dict[str, Any]:
    short = x + shift(t)
    return {
        "x": [x, h],
        "y": [safe, risky],
        "drift": [-pull * x, heal * (usual - h)],
        "diffusion": [[noise, 0], [0, shake * sp.sqrt(h)]],
        "driver": [-short * safe, -short * risky + h * (recovery * safe - risky)],
        "terminal": [1, 1],
        "jumps": [Jump(rate, {h: h + mean * e}, mark=e, density=EXPONENTIAL)],
        "events": [Event(coupon, y=[safe + coupon(t), risky + coupon(t)])],
        "parameters": {shift: Table([0], [0.03]), coupon: Table([0.5], [0.02])},
    }


@family(_bond, 1e-8, 1e-4)
def coupon_bond_recovering_its_treasury_twin(random: Random) -> Draw:
    """The rate is Hull and White's, and the hazard is Duffie and Garleanu's.

    This crosses two states, a system, jumps, a square root, a curve and a schedule.
    """
    T, a, s = spread(random, 0.5, 15), spread(random, 0.02, 0.8), spread(random, 0.003, 0.02)
    k, theta, sigma = spread(random, 0.1, 1.5), spread(random, 0.003, 0.06), spread(random, 0.03, 0.25)
    often, size, back = spread(random, 0.02, 1), spread(random, 0.003, 0.08), random.uniform(0.1, 0.7)
    start = [random.uniform(-0.01, 0.01), theta * spread(random, 0.3, 3)]
    dates, knots = some_dates(random, T, 8), np.append(0, some_dates(random, T, 5))
    paid, rates = random.uniform(0.02, 0.07, len(dates)) * T / len(dates), random.uniform(0, 0.06, len(knots))
    times, root = np.append(dates, T), math.sqrt(k**2 + 2 * sigma**2)

    def loading(span: Values) -> Values:
        return 2 * np.expm1(root * span) / ((root + k) * np.expm1(root * span) + 2 * root)

    edges = np.union1d(np.union1d(knots, times), np.linspace(0, T, 16))
    u, weights = gauss(edges, 16)
    convexity = (s * np.expm1(-a * u) / a) ** 2 / 2
    hazard = k * theta * loading(u) + often * size * loading(u) / (1 + size * loading(u))
    sums = np.cumsum(
        np.sum(np.array([np.interp(u, knots, rates) - convexity, hazard]) * weights, axis=2), axis=1
    )
    interest, risk = sums[:, np.searchsorted(edges, times) - 1]
    duration = -np.expm1(-a * times) / a
    worth = np.append(paid, 1) * np.exp(-interest - duration * start[0])
    exposed = (1 - back) * worth * np.exp(-risk - loading(times) * start[1])
    whole = back * worth + exposed
    z0 = [
        [-s * worth @ duration, 0],
        [-s * whole @ duration, -sigma * start[1] ** 0.5 * exposed @ loading(times)],
    ]
    q = {"pull": a, "noise": s, "heal": k, "usual": theta, "shake": sigma, "rate": often, "mean": size}
    tables = {"recovery": back, "shift": Table(knots, rates), "coupon": Table(dates, paid)}
    return Draw(q | tables, start, T, np.array([worth.sum(), whole.sum()]), 1e-12, np.array(z0), 1e-12)
