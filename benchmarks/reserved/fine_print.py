"""Clauses that are easily stepped over: small targets, brief windows, rare flags and distant sources."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import norm, poisson

from benchmarks.family import Draw, Random, family, spread, t, x, y
from symbsde import Event, Jump, Table

r, vol, mu, K, centre, width, pay, date = sp.symbols("r vol mu K centre width pay date")
z, e, flag, other, gamma = sp.symbols("z e flag other gamma")
cash = sp.Function("cash")
brief, level, rate, size = sp.symbols("brief level rate size")


def _drawn(
    params: dict[str, Any], start: float, T: float, u: Callable[[float], Any], noise: float, step: float
) -> Draw:
    """Z is by differences of fourth order, whose gap from those of second order bounds their error."""
    near, far = ((u(start + k * step) - u(start - k * step)) / (2 * k * step) for k in (1, 2))
    z0 = noise * (4 * near - far) / 3
    doubt = float(np.max(noise * np.abs(near - far) + 1e-9 * np.abs(z0)))
    return Draw(params, start, T, u(start), 1e-9, np.asarray(z0)[..., None], doubt)


def _call(spot: Any, strike: float, interest: float, sigma: float, left: float) -> Any:
    deviation = sigma * math.sqrt(left)
    d = (np.log(np.maximum(spot, 1e-300) / strike) + interest * left) / deviation + deviation / 2
    return spot * ndtr(d) - strike * math.exp(-interest * left) * ndtr(d - deviation)


def _better_of(
    held: Callable[[Any], Any], strike: float, interest: float, sigma: float, wait: float
) -> Callable[[Any], Any]:
    """The value of choosing between `held` and exercise after `wait`, by Gauss's rule on each smooth side."""
    nodes, weights = np.polynomial.legendre.leggauss(160)
    deviation, far = sigma * math.sqrt(wait), 50 * strike
    gain = lambda spot: float(spot - strike - held(np.array(spot)))  # noqa: E731
    boundary = brentq(gain, strike / 2, far, xtol=1e-12) if gain(far) > 0 else math.inf

    def value(spot: Any) -> Any:
        mean = np.log(np.maximum(spot, 1e-300))[..., None] + interest * wait - deviation**2 / 2
        cut = np.clip((math.log(boundary) - mean) / deviation, -9, 9)
        below, above = -9 + (cut + 9) * (nodes + 1) / 2, cut + (9 - cut) * (nodes + 1) / 2
        kept = held(np.exp(mean + deviation * below)) * norm.pdf(below) * (cut + 9)
        taken = (np.exp(mean + deviation * above) - strike) * norm.pdf(above) * (9 - cut)
        return math.exp(-interest * wait) * ((kept + taken) @ weights) / 2

    return value


def _american_call(strike: sp.Expr) -> dict[str, Any]:
    return {
        "drift": r * x,
        "diffusion": vol * x,
        "driver": -r * y,
        "terminal": sp.Max(x - strike, 0),
        "obstacle": sp.Max(x - strike, 0),
        "events": [Event(cash, x={x: sp.Max(x - cash(t), 0)})],
        "parameters": {cash: Table([0.5], [0.1])},
    }


@family(lambda: _american_call(K), 1e-5)
def american_call_with_two_cash_dividends(random: Random) -> Draw:
    """It is exercised only just before a dividend. The first may be imminent, and the last near expiry."""
    T, sigma, interest = spread(random, 0.25, 2), random.uniform(0.12, 0.5), random.uniform(0.005, 0.06)
    first, last = T * spread(random, 0.003, 0.4), T * (1 - spread(random, 0.02, 0.4))
    strike, amounts = random.uniform(80, 115), random.uniform(1, 6, 2)
    late = _better_of(
        lambda s: _call(s - amounts[1], strike, interest, sigma, T - last),
        strike,
        interest,
        sigma,
        last - first,
    )
    u = _better_of(lambda s: late(s - amounts[0]), strike, interest, sigma, first)
    params = {"r": interest, "vol": sigma, "K": strike, "cash": Table([first, last], amounts)}
    return _drawn(params, 100, T, u, 100 * sigma, 0.01)


@family(lambda: _american_call(sp.Piecewise((K, t < date), (K + size, True))), 1e-5)
def warrant_whose_strike_steps_up_near_a_dividend(random: Random) -> Draw:
    """It is exercised only just before the step or the dividend, which may fall on one date."""
    T, sigma, interest = spread(random, 0.5, 3), random.uniform(0.15, 0.45), random.uniform(0.005, 0.06)
    paid, gap = T * random.uniform(0.3, 0.7), T * random.integers(-1, 2) * spread(random, 1e-4, 2e-2)
    strike, rise, amount = random.uniform(85, 110), random.uniform(3, 15), random.uniform(1, 5)

    def european(spot: Any) -> Any:
        return _call(spot, strike + rise, interest, sigma, T - paid - max(gap, 0))

    if gap > 0:
        between = _better_of(european, strike, interest, sigma, gap)
        u = _better_of(lambda s: between(s - amount), strike, interest, sigma, paid)
    elif gap < 0:
        between = _better_of(lambda s: european(s - amount), strike + rise, interest, sigma, -gap)
        u = _better_of(between, strike, interest, sigma, paid + gap)
    else:
        u = _better_of(lambda s: european(s - amount), strike, interest, sigma, paid)
    params = {"r": interest, "vol": sigma, "K": strike, "size": rise, "date": paid + gap}
    return _drawn(params | {"cash": Table([paid], [amount])}, 100, T, u, 100 * sigma, 0.01)


@family(
    lambda: {
        "x": [x, flag],
        "drift": [r * x, 0],
        "diffusion": [[vol * x], [0]],
        "driver": -r * y + sp.Piecewise((pay, flag > 0.5), (0, True)),
        "terminal": sp.Max(x - K, 0),
        "events": [Event([date], x={flag: sp.Piecewise((1, x < level), (flag, True))})],
        "jumps": [Jump(rate, {flag: 1})],
        "x0": [1, 0],
    },
    1e-4,
)
def annuity_after_a_rare_crash_or_accident(random: Random) -> Draw:
    """The two causes are independent, so the chance of the flag is known at each time."""
    T, sigma, interest = spread(random, 0.5, 3), random.uniform(0.12, 0.35), random.uniform(0.01, 0.06)
    watched, depth, hazard = T * random.uniform(0.2, 0.8), random.uniform(2, 4.5), spread(random, 1e-6, 1e-2)
    deviation, strike = sigma * math.sqrt(watched), random.uniform(85, 115)
    trigger = 100 * math.exp(interest * watched - deviation**2 / 2 - depth * deviation)
    amount = spread(random, 0.1, 5) / (ndtr(-depth) + hazard * T)
    accident = quad(lambda s: -math.exp(-interest * s) * math.expm1(-hazard * s), 0, T)[0]
    crash = quad(lambda s: math.exp(-(interest + hazard) * s), watched, T)[0]

    def u(spot: float) -> float:
        chance = ndtr(-depth - math.log(spot / 100) / deviation)
        return _call(spot, strike, interest, sigma, T) + amount * (accident + chance * crash)

    params = {"r": interest, "vol": sigma, "K": strike, "pay": amount}
    one = _drawn(params | {"date": watched, "level": trigger, "rate": hazard}, 100, T, u, 100 * sigma, 0.002)
    return Draw(one.params, [100, 0], T, one.y0, one.uncertainty, one.z0, one.z_uncertainty)


@family(
    lambda: {
        "drift": mu * x,
        "diffusion": vol * x,
        "driver": -r * y,
        "terminal": 0,
        "barriers": {x: (level * sp.exp(rate * t), (level + width) * sp.exp(rate * t))},
        "rebate": sp.Piecewise((pay, x >= (level + width) * sp.exp(rate * t)), (size, True)),
        "parameters": {width: 2},
    },
    1e-6,
)
def rising_corridor_with_a_rebate_for_each_side(random: Random) -> Draw:
    """In coordinates that rise with it, u is the stationary solution less a sine series."""
    T, sigma, interest = spread(random, 0.1, 3), random.uniform(0.1, 0.5), random.uniform(0.005, 0.08)
    deviation = sigma * math.sqrt(T)
    below, above = (deviation * spread(random, 0.05, 3) for _ in range(2))
    growth, drift = random.uniform(-1.5, 1.5) * deviation / T, random.uniform(-0.05, 0.1)
    low, span, upper, lower = (
        100 * math.exp(-below),
        below + above,
        spread(random, 1, 20),
        random.uniform(-3, 3),
    )
    tilt = (drift - growth) / sigma**2 - 0.5
    root, n = math.sqrt(tilt**2 + 2 * interest / sigma**2), np.arange(1, 200)
    wave, top = n * math.pi / span, upper * math.exp(tilt * span)

    def u(spot: float) -> float:
        at = math.log(spot / low)
        steady = (lower * math.sinh(root * (span - at)) + top * math.sinh(root * at)) / math.sinh(root * span)
        modes = 2 / span * wave / (wave**2 + root**2) * (lower - top * (-1.0) ** n)
        decay = np.exp(-(wave**2 + root**2) * deviation**2 / 2)
        return math.exp(-tilt * at) * (steady - (modes * decay) @ np.sin(wave * at))

    params = {"r": interest, "vol": sigma, "mu": drift, "rate": growth, "pay": upper, "size": lower}
    return _drawn(params | {"level": low, "width": low * math.expm1(span)}, 100, T, u, 100 * sigma, 0.002)


@family(
    lambda: {
        "y": [y, other],
        "drift": mu,
        "diffusion": vol,
        "driver": [-r * y + K * (other - y), -r * other + K * (y - other) / 2],
        "terminal": [1, 2],
        "events": [Event([date], y=[y, other + sp.Piecewise((pay, abs(x - centre) < width), (0, True))])],
        "jumps": [
            Jump(rate, {x: x + size * (e - 1)}, mark=e, density=sp.exp(-(e**2) / 2) / sp.sqrt(2 * sp.pi))
        ],
    },
    1e-4,
)
def pin_bonus_in_one_regime_under_jumps(random: Random) -> Draw:
    """The regimes are independent of X, whose law is Merton's mixture of Gaussians."""
    T, sigma, interest = spread(random, 0.3, 2), random.uniform(0.1, 0.4), random.uniform(0, 0.06)
    watched, switching, often = T * random.uniform(0.1, 0.95), spread(random, 0.2, 3), spread(random, 0.1, 2)
    deviation, drift, n = sigma * math.sqrt(watched), random.uniform(-0.1, 0.2), np.arange(40)
    jump, pin = deviation * random.uniform(0.5, 3), deviation * random.uniform(-6, 2)
    half = deviation * spread(random, 1e-3, 0.1)
    amount = spread(random, 0.3, 10) * deviation / half
    generator = switching * np.array([[-1, 1], [0.5, -0.5]]) - interest * np.eye(2)

    def u(at: float) -> Any:
        law = norm(at + drift * watched - n * jump, np.sqrt(deviation**2 + n * jump**2))
        chance = poisson.pmf(n, often * watched) @ (law.cdf(pin + half) - law.cdf(pin - half))
        return expm(generator * T) @ [1, 2] + expm(generator * watched) @ [0, amount * chance]

    params = {"r": interest, "vol": sigma, "mu": drift, "K": switching, "rate": often, "size": jump}
    params |= {"date": watched, "centre": pin, "width": half, "pay": amount}
    return _drawn(params, 0, T, u, sigma, 1e-3 * deviation)


@family(
    lambda: {
        "hessian": gamma,
        "drift": 0,
        "diffusion": vol,
        "driver": size * sp.Max(gamma, 0) / 2
        + pay * sp.exp(-(((t - date) / brief) ** 2) / 2 - ((x - centre) / width) ** 2 / 2),
        "terminal": K * x**2,
    },
    1e-5,
)
def flash_payment_under_uncertain_volatility(random: Random) -> Draw:
    """The payment is too small to make u concave, so the greatest variance is always chosen."""
    T, sigma = spread(random, 0.3, 3), spread(random, 0.1, 1)
    extra = sigma**2 * random.uniform(0.3, 3)
    variance = sigma**2 + extra
    deviation = math.sqrt(variance * T)
    when, lasts = T * random.uniform(0.2, 0.8), T * spread(random, 1e-3, 0.02)
    place, half = deviation * random.uniform(-2, 2), deviation * spread(random, 0.03, 0.3)
    # The payment adds at most height * min(lasts sqrt(2 pi) / half², 2 / variance) to |u''|, against 2.
    height = 1.8 / min(lasts * math.sqrt(2 * math.pi) / half**2, 2 / variance)

    def u(at: float) -> float:
        def earned(k: float) -> float:
            return norm.pdf(k) * norm.pdf(place, at, math.sqrt(half**2 + variance * (when + k * lasts)))

        return at**2 + variance * T + 2 * math.pi * height * half * lasts * quad(earned, -9, 9, epsabs=0)[0]

    params = {"vol": sigma, "size": extra, "K": 1, "pay": height}
    params |= {"date": when, "brief": lasts, "centre": place, "width": half}
    return _drawn(params, 0, T, u, sigma, 1e-3 * deviation)
