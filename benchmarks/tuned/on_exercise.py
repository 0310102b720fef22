"""A component y2 that is set where y1 is exercised, crossed with the other features."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import optimize

import symbsde
from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.formulas import american_put
from benchmarks.tuned.knock_ins import between, powers

Keywords = dict[str, Any]
y1, y2, w = sp.symbols("y1 y2 w")
r, b, s, K, H, g, k, c, credit, nu, a = sp.symbols("r b s K H g k c credit nu a")


def _chance(payoff: sp.Expr, **more: Any) -> Keywords:
    """y2 is the discounted chance of exercise."""
    market = {"drift": b * x, "diffusion": s * x, "driver": [-r * y1, -r * y2], "terminal": [payoff, 0]}
    return {"y": [y1, y2], "obstacle": [payoff, None], "on_exercise": [None, 1], **market, **more}


def _market(random: Random) -> dict[str, float]:
    return {"r": random.uniform(0.04, 0.1), "b": random.uniform(-0.02, 0.03), "s": random.uniform(0.15, 0.4)}


def _perpetual_put(p: dict[str, float], rate: float, random: Random) -> tuple[float, float, np.ndarray]:
    """Return the power, a start, and the value and the chance there. The strike is 1."""
    power = powers(p, rate)[0]
    boundary = power / (power - 1)
    start = boundary * math.exp(
        random.choice([spread(random, 0.01, 1), -spread(random, 0.01, 0.3)], p=[0.85, 0.15])
    )
    chance = min((start / boundary) ** power, 1.0)
    return power, start, np.array([(1 - min(start, boundary)) * chance, chance])


@family(lambda: _chance(sp.Max(1 - x, 0), T=sp.oo), tightest=1e-4, loosest=1e-2)
def chance_of_a_perpetual_put(random: Random) -> Draw:
    p = _market(random)
    _, start, y0 = _perpetual_put(p, p["r"], random)
    return Draw(p, start, math.inf, y0)


def _growing(ratio: sp.Expr, scale: sp.Expr, **more: Any) -> Keywords:
    """A put on `ratio`, times `scale`, whose terminal value is the perpetual one."""
    boundary = k / (k - 1)
    chance = sp.Min((ratio / boundary) ** k, 1)
    terminal = [scale * (1 - sp.Min(ratio, boundary)) * chance, scale * chance]
    own = {"terminal": terminal, "on_exercise": [None, scale], "parameters": {k: -2.0}}
    return _chance(scale * sp.Max(1 - ratio, 0), **more) | own


@family(lambda: _growing(x * sp.exp(-g * t), sp.exp(g * t)), tightest=1e-4, loosest=1e-2)
def chance_of_a_put_whose_strike_grows(random: Random) -> Draw:
    """The free boundary grows with the strike, or stands still."""
    p = _market(random) | {"g": random.choice([0.0, random.uniform(-0.2, 0.03)])}
    power, start, y0 = _perpetual_put(p | {"b": p["b"] - p["g"]}, p["r"] - p["g"], random)
    options = {"method": random.choice(["lines", "monotone"])}
    return Draw(p | {"k": power}, start, spread(random, 0.3, 5), y0, options=options)


def _exchange() -> Keywords:
    return _growing(x / w, w, x=[x, w], drift=[b * x, 0], diffusion=sp.diag(s * x, nu * w))


@family(_exchange, tightest=1e-2, loosest=1e-1)
def chance_of_an_exchange(random: Random) -> Draw:
    p = _market(random) | {"nu": random.uniform(0.1, 0.3)}
    power, start, y0 = _perpetual_put(p | {"s": math.hypot(p["s"], p["nu"])}, p["r"], random)
    options = {"method": random.choice(["lines", "monotone"])}
    return Draw(p | {"k": power}, [start, 1], spread(random, 0.3, 2), y0, options=options)


def _convertible() -> Keywords:
    own = {"driver": [c - r * y1 - credit * y2, c - (r + credit) * y2], "T": sp.oo, "on_exercise": [None, 0]}
    return _chance(x, upper_obstacle=[sp.Max(H, x), None], on_upper_exercise=[None, 0]) | own


@family(_convertible, tightest=1e-4, loosest=1e-2)
def perpetual_convertible(random: Random) -> Draw:
    """Tsiveriotis and Fernandes's. It ends where the holder converts, or at a lower call price H."""
    p = _market(random) | {"credit": random.uniform(0.01, 0.05)}
    bond, (_, of_shares), (_, of_cash) = 1.0, powers(p, p["r"]), powers(p, p["r"] + p["credit"])
    converts = bond * of_cash / (of_shares - 1)
    p |= {"c": bond * (p["r"] + p["credit"]), "H": max(converts * random.uniform(0.5, 1.3), 1.5)}
    end = min(converts, p["H"])
    ratio = random.uniform(0.3, 0.98)
    cash = bond * (1 - ratio**of_cash)
    return Draw(p, ratio * end, math.inf, np.array([cash + end * ratio**of_shares, cash]))


def _one_date(random: Random) -> tuple[dict[str, float], float]:
    T = spread(random, 0.3, 3)
    return _market(random) | {"K": random.uniform(0.9, 1.2), "g": T * random.uniform(0.2, 0.9)}, T


def _european(p: dict[str, float], spot: Any, T: float, side: int) -> Any:
    one, share = between(p, spot, T, *((p["K"], math.inf) if side > 0 else (0.0, p["K"])))
    return side * (share - p["K"] * one)


def _going_on(p: dict[str, float], T: float, ends: tuple[float, float], kept: float, side: int) -> float:
    """Return the value of the European option that is left if S lies between the ends on the date."""
    deviation, (nodes, weights) = p["s"] * math.sqrt(p["g"]), np.polynomial.legendre.leggauss(400)
    mean = (p["b"] - p["s"] ** 2 / 2) * p["g"]
    low, high = np.clip((np.log(ends) - mean) / deviation, -10, 10)
    z = low + (high - low) * (nodes + 1) / 2
    later = _european(p, kept * np.exp(mean + deviation * z), T - p["g"], side)
    return (
        math.exp(-p["r"] * p["g"])
        * (high - low)
        / 2
        * weights
        @ (later * np.exp(-z * z / 2))
        / math.sqrt(2 * math.pi)
    )


@family(lambda: _chance(sp.Max(K - x, 0), exercise_times=[g]), tightest=1e-4, loosest=1e-2)
def chance_on_an_exercise_date(random: Random) -> Draw:
    p, T = _one_date(random)
    boundary = optimize.brentq(lambda spot: _european(p, spot, T - p["g"], -1) - p["K"] + spot, 1e-6, p["K"])
    one, share = between(p, 1, p["g"], 0.0, boundary)
    value = p["K"] * one - share + _going_on(p, T, (boundary, math.inf), 1.0, -1)
    return Draw(
        p, 1, T, np.array([value, one]), 1e-9, options={"method": random.choice(["lines", "monotone"])}
    )


def _before_a_dividend() -> Keywords:
    return _chance(sp.Max(x - K, 0), drift=r * x, events=[symbsde.Event([g], x={x: x * (1 - a)})])


@family(_before_a_dividend, tightest=1e-4, loosest=1e-2)
def chance_before_a_dividend(random: Random) -> Draw:
    """An American call is exercised just before the dividend, or not early at all."""
    p, T = _one_date(random)
    p |= {"b": p["r"], "a": random.uniform(0.06, 0.2)}
    kept = 1 - p["a"]
    boundary = optimize.brentq(
        lambda spot: _european(p, kept * spot, T - p["g"], 1) - spot + p["K"], p["K"], 1e3
    )
    one, share = between(p, 1, p["g"], boundary, math.inf)
    value = share - p["K"] * one + _going_on(p, T, (1e-99, boundary), kept, 1)
    return Draw({name: p[name] for name in p.keys() - {"b"}}, 1, T, np.array([value, one]), 1e-9)


@family(lambda: _chance(sp.Max(K - x, 0), drift=r * x), tightest=1e-3, loosest=1e-1)
def chance_of_an_american_put(random: Random) -> Draw:
    """The put is linear in the strike that is paid, so the chance is its derivative by the strike."""
    p = {"r": random.uniform(0.03, 0.1), "s": random.uniform(0.15, 0.4), "K": random.uniform(0.85, 1.1)}
    T, h = spread(random, 0.2, 3), 1e-3
    below, on, above = (american_put(1, p["K"] + side * h, p["r"], p["s"], T) for side in (-1, 0, 1))
    if above < p["K"] + h - 1 + 1e-6:
        raise ArithmeticError("the difference would cross the free boundary")
    y0, options = np.array([on, (above - below) / (2 * h)]), {"method": random.choice(["lines", "monotone"])}
    return Draw(p, 1, T, y0, 5e-5, options=options)


def _with_feedback() -> Keywords:
    return _chance(1 - x, T=sp.oo) | {"driver": [-r * y1 + c * y2, -(r + credit) * y2]}


@family(_with_feedback, tightest=1e-4, loosest=1e-2)
def put_that_earns_its_chance(random: Random) -> Draw:
    """The chance moves the boundary. With c of one sign a misplaced boundary moves further, else back."""
    p = _market(random) | {"credit": random.uniform(0.01, 0.05)}
    p["c"] = p["r"] * random.uniform(-0.7, 0.3)
    own, other, share = powers(p, p["r"])[0], powers(p, p["r"] + p["credit"])[0], -p["c"] / p["credit"]
    boundary = (own + share * (other - own)) / (own - 1)  # where y1 meets the payoff smoothly
    ratio = math.exp(spread(random, 0.01, 0.7))
    value = (1 - boundary - share) * ratio**own + share * ratio**other
    return Draw(p, boundary * ratio, math.inf, np.array([value, ratio**other]))
