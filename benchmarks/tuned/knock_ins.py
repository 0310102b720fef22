"""Knock-ins, crossed with the other features. y1 is knocked in to y2, which goes on through the barrier."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate, special

import symbsde
from benchmarks.family import Draw, Random, family, spread, t, x

Keywords = dict[str, Any]
y1, y2, w, e = sp.symbols("y1 y2 w e")
r, b, s, K, H, g, cash, nu, rho, lam, eta, a = sp.symbols("r b s K H g cash nu rho lam eta a")


def _knock_in(payoff: sp.Expr, levels: tuple[Any, Any], **more: Any) -> Keywords:
    market = {"drift": b * x, "diffusion": s * x, "driver": [-r * y1, -r * y2], "terminal": [cash, payoff]}
    return {"y": [y1, y2], "barriers": {x: levels}, "rebate": [y2, None], **market, **more}


def between(p: dict[str, float], spot: Any, T: float, low: float, high: float) -> tuple[Any, Any]:
    """Return the values of 1 and of S_T, each paid if S_T lies between low and high."""
    deviation, forward = p["s"] * math.sqrt(T), spot * math.exp(p["b"] * T)
    with np.errstate(divide="ignore"):
        ends = [np.log(np.divide(forward, end)) / deviation for end in (low, max(low, high))]
    chance, weighted = (
        special.ndtr(ends[0] + side * deviation / 2) - special.ndtr(ends[1] + side * deviation / 2)
        for side in (-1, 1)
    )
    return math.exp(-p["r"] * T) * chance, math.exp(-p["r"] * T) * forward * weighted


def down_and_in(p: dict[str, float], spot: float, T: float) -> np.ndarray:
    """Return a call that is knocked in at H, or else pays `cash` at T, and the plain call: by images."""

    def call(start: float, low: float) -> float:
        one, share = between(p, start, T, max(low, p["K"]), math.inf)
        return share - p["K"] * one

    def missed(start: float) -> float:
        return p["cash"] * between(p, start, T, p["H"], math.inf)[0] - call(start, p["H"])

    image = (p["H"] / spot) ** (2 * p["b"] / p["s"] ** 2 - 1) * missed(p["H"] ** 2 / spot)
    return call(spot, 0.0) + np.array([(missed(spot) - image) * (spot > p["H"]), 0.0])


def _market(random: Random) -> tuple[dict[str, float], float]:
    """The start is 1. The barrier may be right beside it, or above it."""
    T, vol = spread(random, 0.1, 3), spread(random, 0.1, 0.6)
    distance = random.choice(
        [spread(random, 0.1, 2), spread(random, 1e-4, 0.1), -spread(random, 1e-3, 1)], p=[0.6, 0.25, 0.15]
    )
    deviation = vol * math.sqrt(T)
    p = {"r": random.uniform(0, 0.08), "b": random.uniform(-0.05, 0.08), "s": vol}
    p |= {"K": math.exp(random.uniform(-1.5, 1) * deviation), "H": math.exp(-distance * deviation)}
    return p | {"cash": random.choice([0.0, 0.05])}, T


def _z0(price: Callable[[float], np.ndarray], p: dict[str, float]) -> np.ndarray:
    """By a difference that leads away from the barrier."""
    h = math.copysign(1e-6, 1 - p["H"])
    return (p["s"] * (4 * price(1 + h) - 3 * price(1) - price(1 + 2 * h)) / (2 * h))[:, None]


@family(lambda: _knock_in(sp.Max(x - K, 0), (H, None)), tightest=1e-6)
def knock_in_call(random: Random) -> Draw:
    p, T = _market(random)
    z0, options = (
        _z0(lambda spot: down_and_in(p, spot, T), p),
        {"method": random.choice(["lines", "monotone"])},
    )
    return Draw(p, 1, T, down_and_in(p, 1, T), 1e-9, z0, 1e-8, options)


@family(lambda: _knock_in(sp.Max(x - K, 0), (H * sp.exp(g * t), None)), tightest=1e-6)
def knock_in_at_a_moving_barrier(random: Random) -> Draw:
    """S exp(-g t) meets a barrier that stands still."""
    (p, T), growth = _market(random), random.uniform(-0.2, 0.2)
    shrink = math.exp(-growth * T)
    still = p | {"b": p["b"] - growth, "K": p["K"] * shrink, "cash": p["cash"] * shrink}
    return Draw(p | {"g": growth}, 1, T, down_and_in(still, 1, T) / shrink, 1e-9)


def _with_a_dividend() -> Keywords:
    dividend = symbsde.Event([g], x={x: x * (1 - a)})
    return _knock_in(sp.Max(x - K, 0), (H, None), events=[dividend])


@family(_with_a_dividend, tightest=1e-5)
def knock_in_by_a_dividend(random: Random) -> Draw:
    """The closed form after the date, against the density of the paths that have not touched by then."""
    p, T = _market(random)
    p |= {"g": T * random.uniform(0.1, 0.9), "a": random.uniform(0.01, 0.15)}
    deviation, level = p["s"] * math.sqrt(p["g"]), math.log(p["H"])
    mean, plain = (p["b"] - p["s"] ** 2 / 2) * p["g"], down_and_in(p, 1 - p["a"], T)[1]

    def missed(z: float) -> float:
        density = math.exp(-(((z - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))
        untouched = -math.expm1(2 * level * (z - level) / deviation**2)
        return -density * untouched * np.diff(down_and_in(p, math.exp(z) * (1 - p["a"]), T - p["g"]))[0]

    low = level - math.log1p(-p["a"])
    gap = integrate.quad(missed, low, low + 14 * deviation, epsabs=1e-13)[0] if level < 0 else 0.0
    return Draw(p, 1, T, plain + np.array([math.exp(-p["r"] * p["g"]) * gap, 0.0]), 1e-8)


def _two_assets() -> Keywords:
    noise = [[s * x, 0], [nu * rho * w, nu * sp.sqrt(1 - rho**2) * w]]
    both = {"x": [x, w], "drift": [b * x, 0], "diffusion": noise}
    return _knock_in(0, (H, None), **both) | {"terminal": [cash * w, w * sp.Max(x - K, 0)]}


@family(_two_assets, tightest=1e-4, loosest=1e-2)
def knock_in_paid_in_another_asset(random: Random) -> Draw:
    """With that asset as the numeraire, it is a knock-in with another drift."""
    p, T = _market(random)
    p |= {"nu": random.uniform(0.1, 0.4), "rho": random.uniform(-0.7, 0.7)}
    y0 = down_and_in(p | {"b": p["b"] + p["rho"] * p["nu"] * p["s"]}, 1, T)
    return Draw(p, [1, 1], T, y0, 1e-9, options={"method": random.choice(["lines", "monotone"])})


def powers(p: dict[str, float], rate: float) -> tuple[float, float]:
    """Return the negative and the positive k for which S^k exp(-rate t) is a martingale."""
    low, high = np.sort(np.roots([p["s"] ** 2 / 2, p["b"] - p["s"] ** 2 / 2, -rate]))
    return float(low), float(high)


def _perpetual_put() -> Keywords:
    put = sp.Max(K - x, 0)
    return _knock_in(put, (g, H), obstacle=[None, put], T=sp.oo) | {
        "terminal": [0, put],
        "parameters": {H: 2.0},
    }


@family(_perpetual_put, tightest=1e-5)
def knock_in_to_a_perpetual_put(random: Random) -> Draw:
    """At either of two barriers."""
    p = {"r": random.uniform(0.03, 0.1), "b": random.uniform(-0.02, 0.03), "s": random.uniform(0.15, 0.4)}
    p |= {"K": random.uniform(0.8, 1.5), "g": random.uniform(0.4, 0.98), "H": random.uniform(1.05, 3)}
    k = np.array(powers(p, p["r"]))
    boundary, places = p["K"] * k[0] / (k[0] - 1), np.array([p["g"], p["H"], 1.0])
    put = np.where(places > boundary, (p["K"] - boundary) * (places / boundary) ** k[0], p["K"] - places)
    return Draw(p, 1, math.inf, np.array([np.linalg.solve(places[:2, None] ** k, put[:2]).sum(), put[2]]))


def _with_jumps() -> Keywords:
    falls = symbsde.Jump(
        lam, {x: x - e}, mark=e, density=sp.Piecewise((eta * sp.exp(-eta * e), e > 0), (0, True))
    )
    A, B, k, m = sp.symbols("A B k m")
    terminal = [A * sp.exp(-k * x) + B * sp.exp(-m * x), sp.exp(a * x)]
    return _knock_in(0, (0, None), drift=b, diffusion=s, jumps=[falls]) | {
        "terminal": terminal,
        "driver": [g * y1, g * y2],
    }


@family(_with_jumps, tightest=1e-5)
def knock_in_by_a_jump(random: Random) -> Draw:
    """Exponential falls keep exponentials (Kou and Wang, 2003), so each component keeps its shape."""
    p = {"b": random.uniform(0.1, 0.4), "s": random.uniform(0.2, 0.5), "lam": spread(random, 0.2, 1.0)}
    p |= {"eta": random.uniform(3, 8), "a": random.uniform(1.5, 2.5), "g": random.uniform(-0.5, 0.0)}
    jump = p["lam"] * p["eta"]
    rate = p["s"] ** 2 * p["a"] ** 2 / 2 + p["b"] * p["a"] + jump / (p["eta"] + p["a"]) - p["lam"]
    cubic = np.polyadd(np.polymul([p["s"] ** 2 / 2, -p["b"], -p["lam"] - rate], [-1, p["eta"]]), [jump])
    k = np.sort(np.roots(cubic).real)[1:]
    weights = np.linalg.solve([[1, 1], 1 / (p["eta"] - k)], [1, 1 / (p["eta"] + p["a"])])
    p |= dict(zip("ABkm", [*weights, *k], strict=True))
    start, T = spread(random, 0.005, 0.6), spread(random, 0.2, 2)
    shape = np.array([weights @ np.exp(-k * start), math.exp(p["a"] * start)])
    return Draw(p, start, T, shape * math.exp((rate + p["g"]) * T), 1e-10)


def _between_walls() -> Keywords:
    plain, missed = 2 + sp.cos(sp.pi * x), sp.cos(sp.pi * x / (2 * H))
    own = {"drift": 0, "diffusion": s, "reflecting": {x: (0, 1)}, "x0": 0.25}
    return _knock_in(0, (None, H), **own) | {
        "terminal": [3 * plain - missed, plain],
        "rebate": [3 * y2, None],
    }


@family(_between_walls, tightest=1e-6)
def knock_in_between_walls(random: Random) -> Draw:
    """Each part is one mode of the heat equation."""
    p = {"r": random.uniform(0, 0.1), "s": random.uniform(0.1, 0.6), "H": random.uniform(0.1, 0.99)}
    start, T = random.uniform(0, 1), spread(random, 0.1, 2)
    whole, short = (
        math.cos(k * start) * math.exp(-((p["s"] * k) ** 2) * T / 2)
        for k in (math.pi, math.pi / (2 * p["H"]))
    )
    y0 = np.array([3 * (2 + whole) - short * (start < p["H"]), 2 + whole])
    return Draw(p, start, T, math.exp(-p["r"] * T) * y0)
