"""Dividends, coupons, watched barriers, calls and fixings."""

import math

import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array, bell
from benchmarks.reserved.market.schemes import (
    ORDERS,
    Differences,
    Function,
    crossings,
    extrapolated,
    greater,
    rolled,
)
from benchmarks.reserved.market.shared import (
    Curve,
    Estimate,
    F,
    backwards,
    cuts,
    declared,
    drawn,
    flat,
    how_many,
    once,
    schedule,
    term,
    wiggle,
    with_slope,
)
from benchmarks.reserved.posing import Keywords, P, either, v, z
from symbsde import Event


def _dividend() -> Event:
    return Event(F.cash, x={x: sp.Max(x - F.cash(t), 0)})


def _call() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.r * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y + P.margin * sp.Max(z / P.vol - y, 0),
        "terminal": sp.Max(x - P.K, 0),
        "obstacle": sp.Max(x - P.K, 0),
        "events": [_dividend()],
    }
    return declared(keywords, cash=once(0.01))


@family(_call, 1e-5)
def american_call_with_dividends_on_borrowed_money(random: Random) -> Draw:
    """The hedge always borrows, and exercise pays only just before a dividend: quadrature between those."""
    H, vol, start = spread(random, 0.1, 4), spread(random, 0.12, 0.5), spread(random, 5, 500)
    r, margin, deviation = random.uniform(0, 0.05), spread(random, 0.002, 0.04), vol * math.sqrt(H)
    dates = schedule(random, H, how_many(random, 1, 12))
    cash = wiggle(random, dates, start * min(0.05, spread(random, 0.01, 0.08) * H / len(dates)), 0.3)
    strike, periods = deviation * random.uniform(-1, 1), backwards(cuts(0, H, dates))
    K, narrowest = math.exp(strike), vol * math.sqrt(min(b - a for a, b in periods))

    def payoff(s: Array) -> Array:
        return np.maximum(np.exp(s) - K, 0)

    def before(value: Function, date: float, rate: float) -> Function:
        paid = cash(date) / start if date in dates else 0
        return lambda s: rate * value(np.log(np.maximum(np.exp(s) - paid, 1e-30)))

    def estimate(order: int) -> Estimate:
        value, discount = payoff, 1.0
        for earlier, date in periods:
            hold, dt = before(value, date, discount), date - earlier
            edges = cuts(-8 * deviation - 0.5, 8 * deviation + deviation**2 + 0.4, [strike], 2 * narrowest)
            edges = cuts(edges[0], edges[-1], [*edges, *crossings(hold, payoff, edges[edges >= strike])])
            mean, discount = (r + margin - vol**2 / 2) * dt, math.exp(-(r + margin) * dt)
            value = rolled(greater(hold, payoff), edges, order, mean, vol * math.sqrt(dt))
        found, slope = with_slope(value, 0, narrowest)
        return start * discount * found, start * discount * vol * slope

    params = {"H": H, "K": K * start, "r": r, "margin": margin, "vol": vol, "cash": cash}
    return drawn(random, params, start, [*map(estimate, ORDERS)])


def _put() -> Keywords:
    keywords = {
        "drift": F.rate(t) * x,
        "diffusion": F.vol(t) * x,
        "driver": -F.rate(t) * y,
        "terminal": sp.Max(P.K - x, 0),
        "obstacle": sp.Max(P.K - x, 0),
        "events": [_dividend()],
    }
    return declared(keywords, cash=once(0.01), rate=flat(0.03), vol=flat(0.2))


@family(_put, 1e-5)
def american_put_with_dividends_on_curves(random: Random) -> Draw:
    """By extrapolated differences in log(x / K), whose steps land on every knot and date."""
    H, level, K = spread(random, 0.2, 2), spread(random, 0.12, 0.3), spread(random, 5, 500)
    vol, rate = term(random, H, level, 0.25, 4), term(random, H, spread(random, 0.01, 0.07), 0.4, 3)
    deviation, dates = math.sqrt(vol.integral(0, H, 2)), schedule(random, H, how_many(random, 1, 4))
    cash = wiggle(random, dates, K * spread(random, 0.01, 0.05) * H / len(dates), 0.3)
    start = deviation * random.uniform(-0.5, 1)

    def estimate(refinement: int) -> Estimate:
        grid = Differences(deviation / (20 * refinement) * np.arange(-160 * refinement, 140 * refinement))
        prices = np.exp(grid.s)
        u = payoff = np.maximum(1 - prices, 0)

        def terms(time: float) -> tuple[float, float, float, Array]:
            a, r = vol(time) ** 2 / 2, rate(time)
            return a, r - a, r, payoff

        for earlier, date in backwards(cuts(0, H, [*dates, *vol.knots, *rate.knots])):
            if date in dates:
                after = np.maximum(prices - cash(date) / K, 0)
                u = CubicSpline(prices, u)(np.maximum(after, prices[0])) + np.maximum(prices[0] - after, 0)
            if date == H and H in dates:
                # The strike has left its node, so its cell gets the average.
                fine = np.exp(grid.s[:, None] + (grid.s[1] - grid.s[0]) * (np.arange(64) - 31.5) / 64)
                u = np.clip(1 - fine + cash(H) / K, 0, 1).mean(axis=1)
            steps = refinement * math.ceil(40 * math.sqrt((date - earlier) / H))
            u = grid.march(u, earlier, date, steps, terms)
        return grid.estimate(K * u, start, vol(0))

    params = {"H": H, "K": K, "rate": rate, "vol": vol, "cash": cash}
    return drawn(random, params, K * math.exp(start), extrapolated(estimate), 2e-6)


def _corridor() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "driver": P.gamma * z**2 / 2,
        "terminal": sp.Max(x - P.K, 0),
        "events": [
            Event(F.coupon, y=sp.Piecewise((P.R, (x <= P.low) | (x >= P.high)), (y, True))),
            Event(F.coupon, y=y + F.coupon(t)),
        ],
    }
    return declared(keywords, coupon=once(0.01), high=2)


@family(_corridor, 1e-6)
def watched_corridor_with_coupons(random: Random) -> Draw:
    """On up to 260 dates the corridor is checked, and then a coupon is paid. exp(gamma u) by quadrature."""
    H, vol, start = spread(random, 0.1, 3), spread(random, 0.08, 0.4), spread(random, 1, 200)
    mu, deviation, count = random.uniform(-0.03, 0.07), vol * math.sqrt(H), how_many(random, 1, 260)
    dates = np.linspace(0, H, count + 1)[1:] if random.random() < 0.6 else schedule(random, H, count)
    low, high = deviation * random.uniform([-1.8, 0.5], [-0.1, 1.8])
    strike, size = random.uniform(low, high), start * deviation
    coupon = wiggle(random, dates, size * spread(random, 0.02, 0.5) / count, 0.2)
    gamma, R = either(random, 0.05, 1) / size, size * random.uniform(0, 0.3)
    if H not in dates:  # the payoff is then unbounded, and has no exponential moment
        gamma = -abs(gamma)
    periods = backwards(cuts(0, H, dates))
    narrowest, rebate = vol * math.sqrt(min(b - a for a, b in periods)), math.exp(gamma * R)

    def paying(value: Function, amount: float) -> Function:
        return lambda s: math.exp(gamma * amount) * value(s)

    def estimate(order: int) -> Estimate:
        def value(s: Array) -> Array:
            return np.exp(gamma * start * np.maximum(np.exp(s) - math.exp(strike), 0))

        for earlier, date in periods:
            step = (mu - vol**2 / 2) * (date - earlier), vol * math.sqrt(date - earlier)
            if date in dates:
                edges = cuts(low, high, [strike], 2.5 * narrowest)
                value = rolled(paying(value, coupon(date)), edges, order, *step, rebate)
            else:
                edges = cuts(low - 9 * step[1], high + 9 * step[1], [strike], narrowest)
                value = rolled(value, edges, order, *step)
        found, slope = with_slope(value, 0, narrowest)
        return math.log(found) / gamma, vol * slope / (gamma * found)

    params = {"H": H, "mu": mu, "vol": vol, "gamma": gamma, "R": R, "coupon": coupon}
    params |= {name: start * math.exp(s) for name, s in {"low": low, "high": high, "K": strike}.items()}
    return drawn(random, params, start, [*map(estimate, ORDERS)])


def _note() -> Keywords:
    keywords = {
        "drift": P.r * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y,
        "terminal": 100 * sp.Min(x / P.K, 1),
        "barriers": {x: (P.B * sp.exp(P.climb * t), None)},
        "rebate": P.R * sp.exp(P.r * t),
        "events": [
            Event(F.trigger, y=y + sp.Piecewise((P.coupon, x >= P.K), (0, True))),
            Event(F.trigger, y=sp.Piecewise((100, x >= F.trigger(t)), (y, True))),
            Event(F.price, y=sp.Min(y, F.price(t))),
        ],
    }
    return declared(keywords, trigger=once(1.1), price=once(101), climb=0.05)


@family(_note, 1e-6)
def autocallable_over_a_rising_barrier(random: Random) -> Draw:
    """Each date has a conditional coupon and then a trigger; on some the issuer may call after that.

    The barrier is straight in log x, so the discounted value is rolled back by the kernel of a bridge.
    """
    H, vol, start = spread(random, 0.5, 6), spread(random, 0.12, 0.4), spread(random, 10, 5000)
    r, deviation, count = random.uniform(0, 0.06), vol * math.sqrt(H), how_many(random, 1, 24)
    dates, R = schedule(random, H, count), random.uniform(20, 70)
    trigger = Curve(dates, start * np.linspace(*random.uniform([1, 0.9], [1.15, 1]), count), "step")
    called = dates[:: how_many(random, 1, 4)]
    price, coupon = Curve(called, random.uniform(98, 104, len(called))), spread(random, 3, 15) * H / count
    low, climb = -deviation * random.uniform(0.6, 2), deviation * random.uniform(-0.3, 0.4) / H
    strike, periods = math.log(random.uniform(0.7, 1)), backwards(cuts(0, H, dates))
    narrowest = vol * math.sqrt(min(b - a for a, b in periods))

    def before(value: Function, date: float, edges: Array) -> tuple[Function, list[float]]:
        discount, level = math.exp(-r * date), math.log(trigger(date) / start)
        cap = discount * price(date) if date in called else 1e9

        def found(s: Array) -> Array:
            kept = np.where(s >= level, 100 * discount, np.minimum(value(s), cap))
            return kept + discount * coupon * (s >= strike)

        return found, [level, *crossings(value, lambda s: np.full_like(s, cap), edges)]

    def estimate(order: int) -> Estimate:
        def value(s: Array) -> Array:
            return 100 * math.exp(-r * H) * np.minimum(np.exp(s - strike), 1)

        for earlier, date in periods:
            barrier, dt = (low + climb * earlier, low + climb * date), date - earlier
            edges = cuts(barrier[1], 8 * deviation + 0.4, [strike], 2 * narrowest)
            if date in dates:
                value, breaks = before(value, date, edges)
                edges = cuts(edges[0], edges[-1], [*edges, *breaks])
            value = rolled(value, edges, order, (r - vol**2 / 2) * dt, vol * math.sqrt(dt), R, barrier)
        found, slope = with_slope(value, 0, narrowest)
        return found, vol * slope

    params = {"H": H, "r": r, "vol": vol, "K": start * math.exp(strike), "B": start * math.exp(low), "R": R}
    params |= {"climb": climb, "coupon": coupon, "trigger": trigger, "price": price}
    return drawn(random, params, start, [*map(estimate, ORDERS)])


def _asian() -> Keywords:
    keywords = {
        "x": [x, v],
        "z": [z],
        "drift": [P.r * x, 0],
        "diffusion": [[F.vol(t) * x], [0]],
        "driver": -P.r * y + P.doubt * sp.Abs(z),
        "terminal": sp.Max(v - P.K, 0),
        "events": [Event(F.weight, x={v: v + F.weight(t) * x})],
    }
    return declared(keywords, vol=flat(0.2), weight=once(1))


@family(_asian, 1e-4)
def seasoned_asian_under_ambiguity(random: Random) -> Draw:
    """The value rises with the price, so ambiguity is a drift. The sum of fixings is nested as in Horner's
    rule: the law of its logarithm is built from the last return, and Black's formula takes the first.
    """
    H, start, r = spread(random, 0.1, 3), spread(random, 5, 500), random.uniform(0, 0.06)
    vol, doubt = term(random, H, spread(random, 0.12, 0.45), 0.3, 6), spread(random, 0.02, 0.4)
    dates, past = schedule(random, H, how_many(random, 1, 52)), random.choice([0, random.uniform(0, 0.5)])
    weight = wiggle(random, dates, (1 - past) / len(dates), 0.2)
    deviation, periods = math.sqrt(vol.integral(0, H, 2)), backwards(np.append(0, dates))
    left = weight.values.sum() * math.exp(deviation * random.uniform(-0.6, 0.6))
    steps = np.sqrt([vol.integral(*period, 2) for period in periods])
    growths = [r * (b - a) + doubt * vol.integral(a, b) for a, b in periods]

    def estimate(density: float) -> Estimate:
        sums, masses, h = weight.values[-1:], np.ones(1), steps.min() / density
        for amount, step, growth in zip(weight.values[-2::-1], steps, growths, strict=False):
            centres = np.log(sums) + growth - step**2 / 2
            nodes = np.arange(centres.min() - 9 * step, centres.max() + 9 * step, h)
            masses = bell((nodes[:, None] - centres) / step) @ masses * h / step
            sums, masses = amount + np.exp(nodes[masses > 1e-18]), masses[masses > 1e-18]
        forwards = sums * math.exp(growths[-1])
        d = np.log(forwards / left) / steps[-1] + steps[-1] / 2
        held, scale = masses @ (forwards * ndtr(d)), start * math.exp(-r * H)
        return scale * (held - left * masses @ ndtr(d - steps[-1])), scale * vol(0) * held

    params = {"H": H, "r": r, "doubt": doubt, "K": start * (past + left), "vol": vol, "weight": weight}
    return drawn(random, params, [start, start * past], [estimate(1.5), estimate(2.1)])
