"""Trades with break dates, lock-outs and corridors, mostly priced with a charge for unhedged risk.

Each answer is computed at two resolutions, and ten times their gap is taken as its uncertainty.
"""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from scipy import linalg, optimize, special

from benchmarks.family import Random, spread, t, x, y
from benchmarks.reserved.answers import density, rule
from benchmarks.reserved.posing import Keywords, P, Problem, either, lognormal, reserved, w, z, z2

Curve = Callable[..., Any]
_PERIODS = 6


def posed(p: SimpleNamespace, x0: list[float], noise: float, answer: Callable[[int], Curve]) -> Problem:
    """`answer` takes a resolution, and `noise` is the first state's diffusion at the start."""
    coarse, fine = answer(2), answer(3)
    point = [x0[0] + 1e-40j, *x0[1:]]
    gap = coarse(*point) - fine(*point)
    gaps = abs(gap.real) + abs(gap.imag) * 1e40 * noise * math.sqrt(p.H)
    return Problem(vars(p), x0, lambda _, *states: fine(*states), 10 * gaps)


def reverting_deviation(vol: float, kappa: float, T: float) -> float:
    return vol * math.sqrt(-math.expm1(-2 * kappa * T) / (2 * kappa))


def diffused(
    edges: np.ndarray, vol: float, drift: Curve, payoff: Curve, T: float, killed: bool, resolution: int
) -> Curve:
    """E payoff(X_T) by the start, for an X that reflects at both ends unless it is `killed` at the top.

    The Laplace transform in T is collocated on each panel, and inverted along a parabola.
    """
    terms, panels = 8 * resolution, len(edges) - 1
    inner = chebyshev.chebpts1(terms - 2)
    series = [chebyshev.chebder(np.eye(terms), order) for order in range(3)]
    level, slope, bend = (chebyshev.chebval(inner, one).T for one in series)
    end_level, end_slope = (chebyshev.chebval([-1, 1], one).T for one in series[:2])
    halves = np.diff(edges) / 2
    points = edges[:-1, None] + halves[:, None] * (1 + inner)
    generator = linalg.block_diag(
        *(
            vol**2 / 2 * bend / half**2 + drift(row)[:, None] * slope / half
            for row, half in zip(points, halves, strict=True)
        )
    )
    mass = linalg.block_diag(*[level] * panels)
    joins = np.zeros((2 * panels, panels, terms))
    for i in range(panels - 1):
        joins[2 * i, i : i + 2] = end_level[1], -end_level[0]
        joins[2 * i + 1, i : i + 2] = end_slope[1], -end_slope[0] * halves[i] / halves[i + 1]
    joins[-2, 0], joins[-1, -1] = end_slope[0], (end_level if killed else end_slope)[1]
    data = np.concatenate([payoff(points).ravel(), np.zeros(2 * panels)])
    count, total = 10 + 3 * resolution, np.zeros(panels * terms)
    for height in (np.arange(count) + 0.5) * 3 / count:
        root = math.sqrt(math.pi * count / 12) * (1 + 1j * height)
        system = np.vstack([root**2 * mass - T * generator, joins.reshape(2 * panels, -1)])
        total += (np.exp(root**2) * np.linalg.solve(system, data) * (1 + 1j * height)).real / 2

    def value(start: complex) -> Any:
        i = max(int(np.searchsorted(edges, start.real)) - 1, 0)
        return chebyshev.chebval((start - edges[i]) / halves[i] - 1, total.reshape(panels, terms)[i])

    return value


def _toll() -> Keywords:
    return {
        "z": z,
        "drift": P.kappa * (P.mean - x),
        "diffusion": P.vol,
        "driver": x - P.aversion * z**2 / 2,
        "terminal": 0,
        "obstacle": -P.fee,
        "exercise_times": [P.H * k / _PERIODS for k in range(1, _PERIODS)],
    }


def _accrued_variance(vol: float, kappa: float, T: float) -> float:
    """Of the integral of a reverting state."""
    times, weights = rule([0, *T * np.geomspace(1e-3, 1, 12)])
    return float(weights @ (vol * np.expm1(-kappa * times) / kappa) ** 2)


def _toll_value(p: SimpleNamespace, x0: float, resolution: int) -> Curve:
    """exp(-aversion u) is linear between dates, where the spread and its integral are jointly normal."""
    period = p.H / _PERIODS
    duration = -math.expm1(-p.kappa * period) / p.kappa
    step = reverting_deviation(p.vol, p.kappa, period)
    charge = p.aversion * _accrued_variance(p.vol, p.kappa, period) / 2

    def held(nodes: np.ndarray, masses: np.ndarray, start: Any) -> Any:
        away = np.asarray(start) - p.mean
        centre = p.mean + away * math.exp(-p.kappa * period) - p.aversion * (p.vol * duration) ** 2 / 2
        kernel = density((nodes - centre[..., None]) / step)
        # Normalising keeps the outermost nodes, whose kernels are cut off, from looking valuable.
        mean = (kernel @ masses[1]) / (kernel @ masses[0])
        return p.mean * period + away * duration - charge - np.log(mean) / p.aversion

    reach = (6 + 2 * resolution) * reverting_deviation(p.vol, p.kappa, p.H)
    tilt = p.aversion * (p.vol * math.expm1(-p.kappa * p.H) / p.kappa) ** 2
    low, high = min(x0, p.mean) - tilt - reach, max(x0, p.mean) + reach
    edges = np.linspace(low, high, int((high - low) / step * resolution / 4) + 2)
    nodes, weights = rule(edges)
    value = functools.partial(held, nodes, np.array([weights, weights]))
    for _ in range(_PERIODS - 1):

        def gain(point: float, value: Curve = value) -> float:
            return float(value(point) + p.fee)

        breaks = [optimize.brentq(gain, low, high, xtol=1e-12 * step)] if gain(low) * gain(high) < 0 else []
        nodes, weights = rule([*edges, *breaks])
        disutility = np.exp(-p.aversion * np.maximum(value(nodes), -p.fee))
        value = functools.partial(held, nodes, np.array([weights, weights * disutility]))
    return value


@reserved(_toll, tightest=1e-5)
def breakable_toll_on_a_fast_spread(random: Random) -> Problem:
    """A holder with exponential utility earns a reverting spread, and may leave for a fee on five dates."""
    H = spread(random, 0.1, 15)
    kappa, vol = spread(random, 0.3, 300) / H, spread(random, 0.05, 200)
    deviation, variance = reverting_deviation(vol, kappa, H), _accrued_variance(vol, kappa, H)
    aversion = spread(random, 0.03, 3) / math.sqrt(variance)
    # The mean and the fee are on the scale of one excursion's worth, so that leaving is in doubt.
    excursion = deviation * min(H, 1 / kappa)
    mean = (aversion * variance / 2 + random.uniform(-1, 2) * excursion) / H
    fee = spread(random, 0.01, 1) * excursion
    p = SimpleNamespace(H=H, kappa=kappa, vol=vol, aversion=aversion, mean=mean, fee=fee)
    x0 = mean + random.uniform(-2.5, 2.5) * deviation
    return posed(p, [x0], vol, functools.partial(_toll_value, p, x0))


def _accreting_put() -> Keywords:
    payoff = sp.Max(P.strike * sp.exp(P.accretion * t) - x, 0)
    return lognormal(P.r - P.q) | {
        "driver": -P.r * y,
        "terminal": payoff,
        "obstacle": sp.Piecewise((0, t < P.opens), (payoff, True)),
    }


def _accreting_put_value(p: SimpleNamespace, resolution: int) -> Curve:
    """In units of the growing strike it is an American put, whose premium accrues only after the lock-out.

    The boundary solves the equation of value matching, by iteration at Chebyshev points.
    """
    rate, window = p.r - p.accretion, p.H - p.opens
    angles, weights = rule(np.linspace(0, math.pi / 2, 3 * resolution + 1))
    shares, weights = np.sin(angles) ** 2, weights * np.sin(2 * angles)

    def legs(moneyness: Any, wait: Any, side: int) -> tuple[Any, Any]:
        """The values of a unit of strike and of stock, if it ends above (1) or below (-1) a level."""
        deviation = p.vol * np.sqrt(wait)
        d = (moneyness + (rate - p.q) * wait) / deviation - deviation / 2
        cash, stock = special.ndtr(side * d), special.ndtr(side * (d + deviation))
        return np.exp(-rate * wait) * cash, np.exp(-p.q * wait) * stock

    # The squared depth is nearly polynomial in the fourth root of the time left.
    points = chebyshev.chebpts2(12 * resolution)
    fit = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))[:, 1:]
    left = window * ((1 + points[1:]) / 2) ** 4
    reading = chebyshev.chebvander(2 * (np.outer(left, shares) / window) ** 0.25 - 1, len(points) - 1) @ fit
    depth = p.vol * np.sqrt(left)
    for _ in range(150 * resolution):
        later = np.sqrt(np.maximum(reading @ depth**2, 0))
        cash, stock = legs(-depth, left, 1)
        interest, dividends = legs(later - depth[:, None], np.outer(left, 1 - shares), 1)
        depth = np.log(
            (stock + p.q * left * (dividends @ weights)) / (cash + rate * left * (interest @ weights))
        )
    depths = np.sqrt(np.maximum(reading[-1] @ depth**2, 0))

    def value(start: complex) -> Any:
        moneyness = np.log(start / p.strike)
        cash, stock = legs(moneyness, p.H, -1)
        interest, dividends = legs(moneyness + depths, p.H - window * shares, -1)
        premium = window * weights @ (rate * p.strike * interest - p.q * start * dividends)
        return p.strike * cash - start * stock + premium

    return value


@reserved(_accreting_put, tightest=1e-5)
def accreting_put_after_a_lock_out(random: Random) -> Problem:
    """The obstacle is zero until the put opens, then jumps up and goes on rising with the strike."""
    H, vol, r = spread(random, 0.1, 20), spread(random, 0.04, 0.8), spread(random, 5e-3, 0.12)
    deviation = vol * math.sqrt(H)
    rate = min(r * random.uniform(0.2, 0.95), 2 * deviation / H)
    q = rate * random.uniform(0, 0.7) if random.random() < 0.5 else 0.0
    opens, strike = H * spread(random, 0.02, 0.9), spread(random, 0.5, 5000)
    p = SimpleNamespace(H=H, vol=vol, r=r, q=q, accretion=r - rate, opens=opens, strike=strike)
    x0 = strike * math.exp(random.uniform(-1.2, 0.6) * min(deviation, 1))
    return posed(p, [x0], vol * x0, functools.partial(_accreting_put_value, p))


def _no_touch() -> Keywords:
    return {
        "x": [x, w],
        "z": [z, z2],
        "drift": [-P.kappa * x - P.rho * P.vol * P.nu, (P.r - P.q) * w],
        "diffusion": [[P.rho * P.vol, sp.sqrt(1 - P.rho**2) * P.vol], [P.nu * w, 0]],
        "driver": -P.r * y + P.sharpe * sp.Abs(z2),
        "terminal": w,
        "barriers": {x: (-P.band, P.band)},
    }


@reserved(_no_touch, tightest=1e-4, loosest=1e-2)
def share_paid_if_a_peg_holds(random: Random) -> Problem:
    """A share is delivered unless a pegged rate leaves its band. Only unhedgeable risk is charged.

    With the share as numeraire the rate reverts to the middle of the band. So u is even in x, and the
    driver's kink stays there, with a drift that changes sign across it.
    """
    H, vol, nu = spread(random, 1 / 52, 5), spread(random, 3e-3, 0.2), spread(random, 0.08, 0.6)
    kappa, rho = spread(random, 0.1, 100) / H, random.uniform(-0.85, 0.85)
    sharpe = either(random, 0.1, 2) / max(1, math.sqrt(H))
    # Faster reversion makes more attempts on the band, which must be wider to be worth quoting.
    band = reverting_deviation(vol, kappa, H) * (random.uniform(0.7, 2) + math.log1p(kappa * H) / 2.5)
    r, q = spread(random, 2e-3, 0.1), spread(random, 2e-3, 0.06)
    p = SimpleNamespace(H=H, vol=vol, nu=nu, kappa=kappa, rho=rho, sharpe=sharpe, band=band, r=r, q=q)
    side = random.choice([-1, 1])
    x0 = [side * band * (1 - spread(random, 0.02, 1)), spread(random, 0.5, 5000)]
    if random.random() < 0.5:
        x0[0] = side * band * spread(random, 0.005, 0.5)
    push = sharpe * math.sqrt(1 - rho**2) * vol

    def answer(resolution: int) -> Curve:
        edges = np.linspace(0, band, 5)
        survival = diffused(edges, vol, lambda s: -kappa * s - push, np.ones_like, H, True, resolution)
        return lambda rate, share: share * math.exp(-q * H) * survival(side * rate)

    return posed(p, x0, vol, answer)
