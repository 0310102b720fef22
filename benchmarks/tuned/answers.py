"""Closed forms that several themes share, in 80 digits so that neither cancellation nor a slope costs any."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, spread, t, x

mp = mpmath.MPContext()
mp.dps = 80
Real = Any  # a number of `mp`
Values = SimpleNamespace  # the parameters and T, as such numbers


def options(random: Random) -> dict[str, float]:
    return {"atol": 0} if random.random() < 1 / 3 else {}


def sign(random: Random) -> float:
    return float(random.choice([-1, 1]))


def size(random: Random) -> float:
    return spread(random, 1e-6, 1e6)


def clock(random: Random, low: float = 1e-3, high: float = 3, widest: float = 3) -> tuple[float, ...]:
    """A volatility, a horizon from a day to 50 years, and their deviation, which is at most `widest`."""
    while True:
        vol, T = spread(random, low, high), spread(random, 1 / 365, 50)
        if vol * math.sqrt(T) <= widest:
            return vol, T, vol * math.sqrt(T)


def answered(
    random: Random, params: dict[str, float], x0: Any, T: float, u: Callable[..., Real], sigma: Any
) -> Draw:
    """`u(values, *states)` is the solution at time zero, and `sigma` the diffusion at the start."""
    params = {name: float(value) for name, value in params.items()}
    values = Values(T=mp.mpf(T), **{name: mp.mpf(value) for name, value in params.items()})
    start, step = [mp.mpf(float(one)) for one in np.atleast_1d(x0)], mp.mpf("1e-30")

    def moved(axis: int, by: Real) -> Real:
        return u(values, *(one + by * (i == axis) for i, one in enumerate(start)))

    y0 = float(u(values, *start))
    gradient = np.array([float((moved(i, step) - moved(i, -step)) / (2 * step)) for i in range(len(start))])
    sigma = np.atleast_2d(sigma)
    doubt = float(np.max((1e-13 * np.abs(gradient) + 1e-35 * abs(y0)) @ np.abs(sigma)))
    return Draw(params, x0, T, y0, 1e-13, (gradient @ sigma).tolist(), doubt, options(random))


def at_start(exact: sp.Expr, states: Sequence[sp.Symbol] = (x,)) -> Callable[..., Real]:
    """A manufactured solution, in the form that `answered` takes."""

    def u(q: Values, *point: Real) -> Real:
        numbers = {sp.Symbol(name): value for name, value in vars(q).items()}
        numbers |= {t: mp.zero, **dict(zip(states, point, strict=True))}
        return mp.mpf(exact.xreplace({key: sp.Float(n, mp.dps) for key, n in numbers.items()}).evalf(mp.dps))

    return u


def bachelier(mean: Real, deviation: Real) -> Real:
    """The mean of the positive part of a normal variable."""
    if not deviation:
        return max(mean, mp.zero)
    return mean * mp.ncdf(mean / deviation) + deviation * mp.npdf(mean / deviation)


def black(forward: Real, strike: Real, deviation: Real) -> Real:
    d1 = mp.log(forward / strike) / deviation + deviation / 2
    return forward * mp.ncdf(d1) - strike * mp.ncdf(d1 - deviation)


def touch(distance: Real, towards: Real, rate: Real, vol: Real, T: Real) -> Real:
    """The value of 1, paid when a Brownian motion with the drift `towards` first covers the distance."""
    speed, deviation = mp.sqrt(towards**2 + 2 * rate * vol**2), vol * mp.sqrt(T)
    return sum(
        mp.exp((towards - c) * distance / vol**2) * mp.ncdf((c * T - distance) / deviation)
        for c in (speed, -speed)
    )


def up_and_out(spot: Real, strike: Real, barrier: Real, rebate: Real, rate: Real, vol: Real, T: Real) -> Real:
    """A call struck below its barrier, with the rebate paid at the hit: the method of images."""
    deviation, drift = vol * mp.sqrt(T), rate - vol**2 / 2

    def between(start: Real) -> Real:
        forward = start * mp.exp(rate * T)
        low, high = (mp.log(level / forward) / deviation + deviation / 2 for level in (strike, barrier))
        # Each from its small tail, since the image has a large weight.
        shares = mp.ncdf(deviation - low) - mp.ncdf(deviation - high)
        if high < 0:
            shares = mp.ncdf(high - deviation) - mp.ncdf(low - deviation)
            return forward * shares - strike * (mp.ncdf(high) - mp.ncdf(low))
        return forward * shares - strike * (mp.ncdf(-low) - mp.ncdf(-high))

    alive = between(spot) - (barrier / spot) ** (2 * drift / vol**2) * between(barrier**2 / spot)
    return mp.exp(-rate * T) * alive + rebate * touch(mp.log(barrier / spot), drift, rate, vol, T)


def time_above(gap: Real, vol: Real, T: Real) -> Real:
    """The mean time that a Brownian motion spends above a level, `gap` above its start."""
    d = abs(gap) / (vol * mp.sqrt(T))
    share = (1 + d**2) * mp.ncdf(-d) - d * mp.npdf(d)
    return T * (share if gap > 0 else 1 - share)
