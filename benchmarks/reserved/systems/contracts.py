"""Convertibles, switching and swing rights."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    panels,
    settled,
)
from symbsde import Event


def _edges(gaps: Callable[[Array], Array], low: float, high: float) -> Array:
    """The ends, and every point between them where a row of `gaps` changes sign."""
    scan = np.linspace(low, high, 400)
    rows, cells = np.nonzero(np.diff(gaps(scan) > 0, axis=1))
    roots = [
        brentq(lambda at, row=row: gaps(np.array([at]))[row, 0], scan[cell], scan[cell + 1], xtol=1e-14)
        for row, cell in zip(rows, cells, strict=True)
    ]
    return np.unique([low, high, *roots])


def _normal(shock: Array) -> Array:
    return np.exp(-(shock**2) / 2) / math.sqrt(2 * math.pi)


def _convertible() -> Keywords:
    """The parts paid in shares and in cash are discounted apart. A decision moves value between them."""
    held = P.shares + P.cash
    converts = (x > P.call) | ((x > held) & (x > P.put))
    decided = [
        sp.Piecewise((x, converts), (0, (held > P.call) | (held < P.put)), (P.shares, True)),
        sp.Piecewise((0, converts), (P.call, held > P.call), (P.put, held < P.put), (P.cash, True)),
    ]
    return {
        "y": [P.shares, P.cash],
        "drift": (P.r - P.q) * x,
        "diffusion": P.vol * x,
        "driver": [-P.r * P.shares, P.coupon - (P.r + P.credit) * P.cash],
        "terminal": [sp.Piecewise((x, x > 100), (0, True)), sp.Piecewise((0, x > 100), (100, True))],
        "events": [Event([P.date], y=decided)],
        "x0": 100,
        "parameters": {P.call: 120, P.put: 90},
    }


@family(_convertible, 1e-6)
def split_convertible_on_its_call_and_put_day(random: Random) -> Draw:
    T, vol = spread(random, 0.5, 10), spread(random, 0.1, 0.7)
    r, q, credit = spread(random, 0.003, 0.07), spread(random, 0.002, 0.06), spread(random, 0.003, 0.2)
    date, coupon = T * random.uniform(0.05, 0.95), spread(random, 0.1, 6)
    call, put = 100 + spread(random, 1, 50), random.uniform(70, 100)
    early, late, risky = vol * math.sqrt(date), vol * math.sqrt(T - date), r + credit
    x0 = 100 * math.exp(random.uniform(-1.3, 1.3) * early)

    def state(shock: Array) -> tuple[Array, Array, Array]:
        S = x0 * np.exp((r - q) * date + early * shock - early**2 / 2)
        d = (np.log(S / 100) + (r - q) * (T - date)) / late + late / 2
        discount = math.exp(-risky * (T - date))
        cash = 100 * discount * ndtr(late - d) + coupon * (1 - discount) / risky
        return S, S * math.exp(-q * (T - date)) * ndtr(d), cash

    def gaps(shock: Array) -> Array:
        S, shares, cash = state(shock)
        return np.array([S - call, S - put, shares + cash - S, shares + cash - call, shares + cash - put])

    edges = _edges(gaps, -9, 12)

    def at(order: int) -> Pair:
        shock, weights = panels(edges, min(1, late / early), order)
        S, shares, cash = state(shock)
        value = np.maximum(S, np.clip(shares + cash, put, call))
        cases = [value == S, value == shares + cash]
        parts = np.array([np.select(cases, [S, shares], 0), np.select(cases, [0, cash], value)])
        parts *= np.exp(-date * np.array([[r], [risky]])) * weights * _normal(shock)
        return parts.sum(1) + [0, -coupon * math.expm1(-risky * date) / risky], parts @ shock * vol / early

    p = {"vol": vol, "r": r, "q": q, "credit": credit, "date": date}
    return settled(p | {"coupon": coupon, "call": call, "put": put}, x0, T, at(8), at(12))


def _mine() -> Keywords:
    """Costs inflate at g. The terminal value is the perpetual one, so the thresholds move at that rate."""
    index = sp.exp(P.g * t)
    s = x / index
    idle, working = P.A * s**P.up, P.B * s**P.down + s / P.q - P.cost / (P.r - P.g)
    return {
        "y": [P.shut, P.running],
        "drift": (P.r - P.q) * x,
        "diffusion": P.vol * x,
        "driver": [-P.r * P.shut, x - P.cost * index - P.r * P.running],
        "terminal": [
            index * sp.Piecewise((idle, s < P.high), (working - P.start, True)),
            index * sp.Piecewise((working, s > P.low), (idle - P.stop, True)),
        ],
        "obstacle": [P.running - P.start * index, P.shut - P.stop * index],
        "parameters": {sp.Symbol(k): v for k, v in _mine_terms(0.3, 0.06, 0.04, 0.02, 1.3, 0.5).items()},
    }


def _mine_terms(vol: float, r: float, q: float, g: float, high: float, part: float) -> Params:
    """The costs for which it is best to start at `high` and stop at its inverse, by smooth pasting."""
    up, down = (float(root) for root in np.sort(np.roots([vol**2 / 2, r - q - g - vol**2 / 2, g - r]))[::-1])
    levels = np.array([1 / high, high])
    slopes = np.column_stack([up * levels**up, -down * levels**down])
    A, B = np.linalg.solve(slopes, levels / q).tolist()
    least, most = (levels / q + B * levels**down - A * levels**up).tolist()
    stop = part * min(most - least, least)
    p = {"vol": vol, "r": r, "q": q, "g": g, "high": high, "low": 1 / high, "up": up, "down": down}
    return p | {"A": A, "B": B, "stop": stop, "start": most - least - stop, "cost": (least + stop) * (r - g)}


def _mine_answer(p: Params, x0: float, T: float) -> Draw:
    idle = p["A"] * x0 ** p["up"] * np.array([1, p["up"]])
    working = p["B"] * x0 ** p["down"] * np.array([1, p["down"]]) + x0 / p["q"]
    working[0] -= p["cost"] / (p["r"] - p["g"])
    shut = idle if x0 < p["high"] else working - [p["start"], 0]
    running = working if x0 > p["low"] else idle - [p["stop"], 0]
    exact = np.array([shut[0], running[0]]), p["vol"] * np.array([shut[1], running[1]])
    return settled(p, x0, T, exact, exact)


@family(_mine, 1e-4)
def mothballed_mine_with_inflating_costs(random: Random) -> Draw:
    vol, r, band = spread(random, 0.1, 0.6), spread(random, 0.03, 0.15), spread(random, 0.04, 0.8)
    q, g = spread(random, 0.02, 0.12), r * random.uniform(-0.5, 0.7)
    p = _mine_terms(vol, r, q, g, math.exp(band), random.uniform(0.02, 0.5))
    return _mine_answer(p, math.exp(band * random.uniform(-1.4, 1.4)), spread(random, 0.1, 20))


_DAYS, _RIGHTS = 8, 3


def _swing() -> Keywords:
    """Component i has i + 1 rights left, and each that is unused at the end costs a penalty."""
    ys = sp.symbols(f"y1:{_RIGHTS + 1}")
    taken = [sp.Max(own, fewer + sp.exp(x) - P.K) for own, fewer in zip(ys, (0, *ys), strict=False)]
    return {
        "y": list(ys),
        "drift": P.pull * (P.level - x),
        "diffusion": P.vol,
        "driver": [-P.r * own for own in ys],
        "terminal": [-(i + 1) * P.penalty for i in range(_RIGHTS)],
        "events": [Event([P.gap * (day + 1) for day in range(_DAYS)], y=taken)],
        "parameters": {P.gap: 0.1},
    }


@family(_swing, 1e-6)
def take_or_pay_gas_with_three_nominations(random: Random) -> Draw:
    """Backward induction by quadrature, on panels that end at the exercise thresholds."""
    gap, r, level = spread(random, 0.003, 0.25), spread(random, 0.005, 0.1), random.uniform(0, 4)
    pull, step = spread(random, 0.01, 3) / gap, spread(random, 0.02, 0.3)
    keep, T = math.exp(-pull * gap), (_DAYS + 0.5) * gap
    vol = step * math.sqrt(2 * pull / (1 - keep**2))
    total = step * math.sqrt((1 - keep ** (2 * _DAYS)) / (1 - keep**2))
    x0, K = level + total * random.uniform(-1, 1.5), math.exp(level + total * random.uniform(-1.5, 0.5))
    penalty = K * total * spread(random, 0.005, 0.5)

    def shocks(points: Array, nodes: Array) -> Array:
        return (nodes[:, None] - level - keep * (points - level)) / step

    def at(order: int) -> Pair:
        nodes, masses = np.empty(0), np.empty((_RIGHTS, 0))

        def held(points: Array) -> Array:
            if not len(nodes):
                return -penalty * math.exp(-r * gap / 2) * np.outer(range(1, _RIGHTS + 1), points * 0 + 1)
            return masses @ _normal(shocks(points, nodes))

        def gains(points: Array) -> Array:
            return np.exp(points) - K - np.diff(held(points), axis=0, prepend=0)

        for _ in range(_DAYS):
            points, weights = panels(_edges(gains, level - 10 * total, level + 11 * total), 2 * step, order)
            values = held(points) + np.maximum(gains(points), 0)
            nodes, masses = points, values * weights * math.exp(-r * gap) / step
        shock = shocks(np.array([x0]), nodes)[:, 0]
        return masses @ _normal(shock), masses @ (shock * _normal(shock)) * vol * keep / step

    p = {"gap": gap, "r": r, "level": level, "pull": pull, "vol": vol, "K": K, "penalty": penalty}
    return settled(p, x0, T, at(10), at(13))
