"""Options and allowances, each crossing three or more features."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit, log_ndtr, ndtr
from scipy.stats import norm, poisson

from benchmarks.family import Draw, Random, family, spread, t, x, y
from symbsde import Event, Jump, Table

e, curve, other, clean, risky = sp.symbols("e curve other clean risky")
r, K, low, vol, rate, mean, width, cut, date, growth, cap, abate, fine, vol2, rho, loss = sp.symbols(
    "r K low vol rate mean width cut date growth cap abate fine vol2 rho loss"
)
high, usual = sp.symbols("high usual", cls=sp.Function)
MERTON = Jump(
    rate, {x: x * sp.exp(mean + width * e)}, mark=e, density=sp.exp(-(e**2) / 2) / sp.sqrt(2 * sp.pi)
)
COMPENSATED = (r - rate * (sp.exp(mean + width**2 / 2) - 1)) * x
DIVIDEND = Event([date], x={x: x * (1 - cut)})
COUNTS = np.arange(60)  # of jumps; at most 6 are expected


def _market(random: Random) -> tuple[dict[str, Any], float]:
    T = spread(random, 0.05, 10)
    jumps = {"rate": spread(random, 0.02, 6) / max(T, 1), "mean": random.uniform(-0.3, 0.1)}
    dividend = {"cut": spread(random, 0.003, 0.15), "date": T * random.uniform(0.05, 0.95)}
    return jumps | dividend | {"width": spread(random, 0.02, 0.3), "r": spread(random, 0.002, 0.1)}, T


def _mixture(q: dict[str, Any], T: float, variance: float) -> tuple[Any, Any, Any]:
    """For each count of jumps: its chance, the stock's mean growth and the deviation of its logarithm."""
    each = q["mean"] + q["width"] ** 2 / 2
    gain = np.exp((q["r"] - q["rate"] * math.expm1(each)) * T + COUNTS * each)
    return poisson.pmf(COUNTS, q["rate"] * T), gain, np.sqrt(variance + COUNTS * q["width"] ** 2)


def _call(mixture: tuple[Any, Any, Any], spot: float, strike: float) -> Any:
    """Merton's undiscounted value, and its derivative in the logarithm of the spot."""
    chance, gain, sd = mixture
    d = np.log(spot * gain / strike) / sd + sd / 2
    held = chance @ (spot * gain * ndtr(d))
    return np.array([held - strike * chance @ ndtr(d - sd), held])


def _ceilings(random: Random, T: float, floor: float) -> tuple[Table, float]:
    """A table of the greatest volatility, and its variance up to T."""
    knots = np.array([0, *np.sort(random.uniform(0, T, 2))])
    values = floor * np.array([spread(random, 1.05, 3) for _ in knots])
    return Table(knots, values, kind="step"), float(np.diff([*knots, T]) @ values**2)


def _uncertain() -> dict[str, Any]:
    worst = (high(t) ** 2 - low**2) / 2 * x**2 * sp.Max(curve, 0)
    table = {high: Table([0], [0.6], kind="step")}
    return {"hessian": curve, "diffusion": low * x, "driver": worst - r * y, "parameters": table}


@family(
    lambda: (
        _uncertain()
        | {"drift": COMPENSATED, "jumps": [MERTON], "events": [DIVIDEND], "terminal": sp.Max(K - x, 0)}
    ),
    1e-5,
)
def uncertain_put_with_jumps_and_a_dividend(random: Random) -> Draw:
    """Control, jumps, an event and a table. The value stays convex, so the greatest volatility holds."""
    (q, T), floor, strike = _market(random), spread(random, 0.04, 0.3), spread(random, 0.1, 1000)
    table, variance = _ceilings(random, T, floor)
    spot = strike * math.exp(math.sqrt(variance) * random.uniform(-1.5, 1.5))
    net = spot * (1 - q["cut"])
    u, slope = math.exp(-q["r"] * T) * (_call(_mixture(q, T, variance), net, strike) + [strike, 0]) - net
    return Draw(
        q | {"low": floor, "high": table, "K": strike}, spot, T, u, 1e-10, [floor * slope], 1e-12 * strike
    )


def _touch() -> dict[str, Any]:
    barrier = {"barriers": {x: (K * sp.exp(growth * t), None)}, "rebate": sp.exp(r * t), "terminal": 0}
    return _uncertain() | barrier | {"drift": growth * x, "jumps": [Jump(rate, {x: 0})]}


@family(_touch, 1e-5)
def uncertain_touch_with_default(random: Random) -> Draw:
    """Control, a moving barrier, a jump and a table. The barrier follows the drift, which keeps u convex."""
    T, floor = spread(random, 0.05, 10), spread(random, 0.04, 0.3)
    table, variance = _ceilings(random, T, floor)
    q = {"r": spread(random, 0.002, 0.1), "rate": spread(random, 0.001, 0.3), "K": spread(random, 0.1, 1000)}
    sd, alive = math.sqrt(variance), math.exp(-q["rate"] * T)
    room = sd * spread(random, 0.05, 3)
    mirrored = math.exp(room) * ndtr(-room / sd - sd / 2)
    u = 1 - alive * (ndtr(room / sd - sd / 2) - mirrored)
    slope = alive * (mirrored - 2 * norm.pdf(room / sd - sd / 2) / sd)
    params = q | {"low": floor, "high": table, "growth": q["r"] + q["rate"]}
    return Draw(params, q["K"] * math.exp(room), T, u, 1e-11, [floor * slope], 1e-12)


def _american() -> dict[str, Any]:
    call = sp.Max(x - K, 0)
    market = {"drift": COMPENSATED, "diffusion": vol * x, "jumps": [MERTON], "events": [DIVIDEND]}
    return market | {"driver": -r * y, "terminal": call, "obstacle": call}


@family(_american, 1e-5)
def american_call_with_jumps_and_a_dividend(random: Random) -> Draw:
    """An obstacle, jumps and an event. Exercise comes only just before the dividend: one integral."""
    (q, T), s, strike = _market(random), spread(random, 0.08, 0.6), spread(random, 0.1, 1000)
    spot, left = math.exp(s * math.sqrt(T) * random.uniform(-1, 1.5)), T - q["date"]
    after = _mixture(q, left, s**2 * left)
    chance, gain, sd = _mixture(q, q["date"], s**2 * q["date"])
    centre = np.log(spot * gain) - sd**2 / 2

    def premium(place: float) -> float:
        held = math.exp(-q["r"] * left) * _call(after, math.exp(place) * (1 - q["cut"]), 1)[0]
        return float(math.expm1(place) - held)

    def weighed(place: float, order: int) -> float:
        d = (place - centre) / sd
        return premium(place) * float(chance @ (np.exp(-(d**2) / 2) / sd * (d / sd) ** order))

    edge = brentq(premium, -1, 30, xtol=1e-14)
    cuts = edge + sd[0] * 2.0 ** np.arange(-1, 6)
    early = [
        quad(weighed, edge, edge + 80, (k,), points=cuts, epsabs=1e-13, epsrel=1e-11, limit=200)[0]
        for k in (0, 1)
    ]
    european = math.exp(-q["r"] * T) * _call(_mixture(q, T, s**2 * T), spot * (1 - q["cut"]), 1)
    u, slope = strike * (european + math.exp(-q["r"] * q["date"]) * np.array(early) / math.sqrt(2 * math.pi))
    return Draw(q | {"vol": s, "K": strike}, strike * spot, T, u, 1e-9, [s * slope], 1e-9 * strike)


def _exchange() -> dict[str, Any]:
    payoff = sp.Max(x - other, 0)
    return {
        "x": [x, other],
        "y": [clean, risky],
        "drift": [(r + rate * mean) * x, r * other],
        "diffusion": [[vol * x, 0], [rho * vol2 * other, sp.sqrt(1 - rho**2) * vol2 * other]],
        "jumps": [Jump(rate, {x: x * (1 - mean)})],
        "events": [DIVIDEND],
        "driver": [-r * clean, -r * risky - loss * sp.Max(clean, 0)],
        "terminal": [payoff, payoff],
    }


@family(_exchange, 1e-4, 1e-2)
def exchange_with_a_credit_adjustment(random: Random) -> Draw:
    """Margrabe's option in two states, with a system, crashes and a dividend."""
    (q, T), size = _market(random), spread(random, 0.1, 1000)
    s, s2, link = spread(random, 0.1, 0.5), spread(random, 0.05, 0.5), random.uniform(-0.7, 0.8)
    variance, crash = (s**2 + s2**2 - 2 * link * s * s2) * T, spread(random, 0.02, 0.4)
    spot, charge = size * math.exp(math.sqrt(variance) * random.uniform(-1, 1)), spread(random, 0.001, 0.05)
    mixture = _mixture(q | {"r": 0, "mean": math.log1p(-crash), "width": 0}, T, variance)
    u, held = _call(mixture, spot * (1 - q["cut"]), size)
    z0 = [s * held + link * s2 * (u - held), math.sqrt(1 - link**2) * s2 * (u - held)]
    params = {name: q[name] for name in ("r", "rate", "cut", "date")}
    params |= {"mean": crash, "vol": s, "vol2": s2, "rho": link, "loss": charge}
    shares = np.array([1, 1 - charge * T])
    return Draw(params, [spot, size], T, shares * u, 1e-10, np.outer(shares, z0), 1e-12 * size)


def _allowance() -> dict[str, Any]:
    return {
        "drift": usual(t) - abate * y,
        "diffusion": vol,
        "events": [Event([date], x={x: x - cut})],
        "terminal": sp.Piecewise((fine, x > cap), (0, True)),
        "parameters": {usual: Table([0, 1], [1, 1])},
    }


@family(_allowance, 1e-4, 1e-2)
def carbon_allowance_with_an_auction(random: Random) -> Draw:
    """Coupling, an event and a table. Emissions fall with the price: Burgers's equation, by Cole and Hopf."""
    T, s, penalty = spread(random, 0.2, 10), spread(random, 0.1, 100), spread(random, 1, 200)
    sd, strength = s * math.sqrt(T), spread(random, 0.1, 10)
    trend = sd / T * np.array([spread(random, 0.3, 10) for _ in range(2)])
    sold, gap = sd * spread(random, 0.05, 3), random.uniform(-1.5, 1.5) + strength * random.uniform(0, 0.7)
    q = {"vol": s, "fine": penalty, "abate": strength * sd / (T * penalty), "cut": sold}
    q |= {"date": T * random.uniform(0.05, 0.95), "cap": trend.mean() * T - sold - gap * sd}
    over, under = log_ndtr(gap - strength), log_ndtr(-gap)
    share = expit(strength**2 / 2 - strength * gap + over - under)
    steepness = math.exp(norm.logpdf(gap - strength) - over) + math.exp(norm.logpdf(gap) - under) - strength
    z0 = penalty * share * (1 - share) * steepness / math.sqrt(T)
    return Draw(q | {"usual": Table([0, T], trend)}, 0, T, penalty * share, 1e-11, [z0], 1e-11 * penalty)
