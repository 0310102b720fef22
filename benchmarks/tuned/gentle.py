"""Ordinary problems in one to three dimensions, at moderate parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import optimize

from benchmarks import formulas as known
from benchmarks.family import Draw, Random, family, spread

t, x, y, z, v, u, z1, z2, z3 = sp.symbols("t x y z v u z1 z2 z3")
a, b, c, k, r, s, s2, rho, K, B = sp.symbols("a b c k r s s2 rho K B")


def market(random: Random, longest: float = 10.0) -> tuple[dict[str, float], float]:
    """A rate, a volatility and a strike within two deviations of 100, and a horizon."""
    T, vol = spread(random, 0.01, longest), spread(random, 0.05, 0.8)
    strike = 100 * math.exp(random.uniform(-2, 2) * vol * math.sqrt(T))
    return {"r": random.uniform(0, 0.08), "s": vol, "K": strike}, T


def option(payoff: sp.Expr, **more: Any) -> Callable[[], dict[str, Any]]:
    return lambda: {"drift": r * x, "diffusion": s * x, "driver": -r * y, "terminal": payoff, **more}


def manufactured(
    states: Sequence, controls: Sequence, drift: list, diffusion: list, driver: sp.Expr, exact: sp.Expr
) -> dict[str, Any]:
    """The driver gains the source term that makes `exact` the solution."""
    sigma, gradient = sp.Matrix(diffusion), sp.Matrix([exact]).jacobian(states)
    moved = gradient.dot(drift) + (sigma * sigma.T * sp.hessian(exact, states)).trace() / 2
    source = (
        exact.diff(t)
        + moved
        + driver.xreplace({y: exact, **dict(zip(controls, gradient * sigma, strict=True))})
    )
    return {
        "x": states,
        "z": controls,
        "drift": drift,
        "diffusion": diffusion,
        "driver": driver - source,
        "terminal": exact,
    }


@family(option(sp.Max(x - K, 0)))
def call(random: Random) -> Draw:
    p, T = market(random)
    return Draw(p, 100, T, known.black_scholes(100, p["K"], p["r"], p["s"], T))


@family(option(sp.Heaviside(x - K)))
def digital(random: Random) -> Draw:
    p, T = market(random)
    d2 = (math.log(100 / p["K"]) + (p["r"] - p["s"] ** 2 / 2) * T) / (p["s"] * math.sqrt(T))
    return Draw(p, 100, T, math.exp(-p["r"] * T) * known.normal(d2))


@family(option(sp.Max(B - sp.Abs(x - K), 0)))
def butterfly(random: Random) -> Draw:
    p, T = market(random, 2.0)
    wing = p["K"] * min(p["s"] * math.sqrt(T) * spread(random, 0.05, 1.5), 0.9)
    calls = [known.black_scholes(100, p["K"] + side * wing, p["r"], p["s"], T) for side in (-1, 0, 1)]
    return Draw(p | {"B": wing}, 100, T, calls[0] - 2 * calls[1] + calls[2], 1e-9)


@family(
    option(sp.Max(x - K, 0), z=z, drift=b * x, driver=-r * y - (b - r) * z / s + c * sp.Max(z / s - y, 0))
)
def two_rates(random: Random) -> Draw:
    """The hedger of a call always borrows, so the price is Black-Scholes at the higher rate."""
    p, T = market(random, 3.0)
    p |= {"b": random.uniform(0, 0.1), "c": random.uniform(0.01, 0.1)}
    return Draw(p, 100, T, known.black_scholes(100, p["K"], p["r"] + p["c"], p["s"], T))


def quadratic(payoff: sp.Expr) -> Callable[[], dict[str, Any]]:
    return lambda: {"z": z, "drift": b, "diffusion": s, "driver": a * z**2 / 2, "terminal": payoff}


def cole_hopf(
    random: Random, payoff: Callable[[float], float], p: dict, kinks: list[float], strongest: float
) -> Draw:
    T, start = spread(random, 0.1, 3.0), random.uniform(-1, 1)
    p |= {
        "a": random.choice([-1, 1]) * spread(random, 0.2, strongest),
        "b": random.uniform(-0.5, 0.5),
        "s": spread(random, 0.3, 1.2),
    }
    mean, deviation = start + p["b"] * T, p["s"] * math.sqrt(T)
    total = known.gaussian_mean(
        lambda n: math.exp(p["a"] * payoff(mean + deviation * n)), [(g - mean) / deviation for g in kinks]
    )
    return Draw(p, start, T, math.log(total) / p["a"], 1e-10)


@family(quadratic(sp.sin(k * x) + sp.cos(x) / 2))
def cole_hopf_smooth(random: Random) -> Draw:
    wave = random.uniform(0.5, 3)
    return cole_hopf(random, lambda w: math.sin(wave * w) + math.cos(w) / 2, {"k": wave}, [], 6.0)


@family(quadratic(sp.Min(sp.Max(x - K, 0), B)))
def cole_hopf_kinked(random: Random) -> Draw:
    low, cap = random.uniform(-1, 0.5), random.uniform(0.3, 2)
    return cole_hopf(random, lambda w: min(max(w - low, 0), cap), {"K": low, "B": cap}, [low, low + cap], 8.0)


@family(quadratic(sp.Heaviside(x - K)), tightest=1e-3)
def cole_hopf_digital(random: Random) -> Draw:
    level = random.uniform(-0.5, 0.5)
    return cole_hopf(random, lambda w: float(w > level), {"K": level}, [level], 1.0)


_WAVE = sp.sin(k * x + t) * sp.exp(-t / 2) + c


@family(
    lambda: manufactured(
        [x],
        [z],
        [b * sp.cos(x + t) - r * x],
        [[s * (1 + sp.sin(x - t) / 3)]],
        a * z**2 - y**3 / 4 + y * z / 2,
        _WAVE,
    )
)
def manufactured_1d(random: Random) -> Draw:
    p = dict(zip("abckrs", random.uniform([-1, -1, -1, 0.5, 0, 0.3], [1, 1, 1, 2.5, 2, 1]), strict=True))
    start = random.uniform(-1, 1)
    return Draw(p, start, spread(random, 0.1, 3), math.sin(p["k"] * start) + p["c"])


@family(lambda: {"drift": k * (b - x), "diffusion": s * sp.sqrt(x), "driver": -x * y, "terminal": 1})
def cir_bond(random: Random) -> Draw:
    start, speed, level = spread(random, 0.005, 0.3), spread(random, 0.1, 3), spread(random, 0.01, 0.2)
    vol, T = spread(random, 0.05, 0.8), spread(random, 0.25, 30)
    return Draw({"k": speed, "b": level, "s": vol}, start, T, known.cir_bond(start, speed, level, vol, T))


@family(lambda: {"drift": k * (b - x), "diffusion": s, "terminal": sp.Max(x - K, 0)})
def mean_reverting(random: Random) -> Draw:
    speed, vol, T, start = (
        spread(random, 0.1, 20),
        spread(random, 0.05, 1),
        spread(random, 0.1, 5),
        random.uniform(-1, 2),
    )
    mean, deviation = (
        0.5 + (start - 0.5) * math.exp(-speed * T),
        vol * math.sqrt(-math.expm1(-2 * speed * T) / (2 * speed)),
    )
    d = random.uniform(-1.5, 1.5)
    value = deviation * (d * known.normal(d) + math.exp(-d * d / 2) / math.sqrt(2 * math.pi))
    return Draw({"k": speed, "b": 0.5, "s": vol, "K": mean - d * deviation}, start, T, value)


@family(lambda: {"drift": 0, "diffusion": s * x**b, "terminal": sp.Max(x - K, 0)}, tightest=1e-6)
def cev(random: Random) -> Draw:
    p = {"s": random.uniform(0.1, 0.6), "b": random.uniform(0.3, 0.9), "K": random.uniform(0.7, 1.3)}
    T = spread(random, 0.25, 5)
    return Draw(p, 1, T, known.cev_call(1, p["K"], p["s"], p["b"], T), 1e-9)


def knock_out(random: Random, side: int) -> Draw:
    p, T = market(random, 3.0)
    p["B"] = 100 * math.exp(side * random.uniform(0.1, 2) * p["s"] * math.sqrt(T))
    p["K"] = min(p["K"], p["B"] * math.exp(-0.3 * p["s"] * math.sqrt(T))) if side > 0 else p["K"]
    return Draw(p, 100, T, known.knock_out_call(100, p["K"], p["B"], p["r"], p["s"], T), 1e-10)


@family(option(sp.Max(x - K, 0), barriers={x: (None, B)}))
def up_and_out(random: Random) -> Draw:
    return knock_out(random, 1)


@family(option(sp.Max(x - K, 0), barriers={x: (B, None)}))
def down_and_out(random: Random) -> Draw:
    return knock_out(random, -1)


@family(option(sp.Max(K - x, 0), obstacle=sp.Max(K - x, 0)), tightest=1e-6)
def american(random: Random) -> Draw:
    T, vol = spread(random, 0.1, 3), random.uniform(0.15, 0.6)
    p = {
        "r": random.uniform(0.01, 0.1),
        "s": vol,
        "K": 100 * math.exp(random.uniform(-1, 1) * vol * math.sqrt(T)),
    }
    return Draw(p, 100, T, known.american_put(100, p["K"], p["r"], vol, T), 2e-8)


@family(option(sp.Max(K - x, 0), obstacle=sp.Max(K - x, 0), exercise_times=[c]))
def bermudan(random: Random) -> Draw:
    T, vol, rate = random.uniform(0.6, 3), random.uniform(0.1, 0.5), random.uniform(0.02, 0.1)
    date, strike = T * random.uniform(0.15, 0.85), random.uniform(85, 120)

    def held(spot: float) -> float:
        return (
            known.black_scholes(spot, strike, rate, vol, T - date)
            - spot
            + strike * math.exp(-rate * (T - date))
        )

    def spot(n: float) -> float:
        return 100 * math.exp((rate - vol**2 / 2) * date + vol * math.sqrt(date) * n)

    edge = optimize.brentq(lambda n: held(spot(n)) - strike + spot(n), -90, 90, xtol=1e-13)
    value = math.exp(-rate * date) * known.gaussian_mean(
        lambda n: max(held(spot(n)), strike - spot(n)), [edge]
    )
    return Draw({"r": rate, "s": vol, "K": strike, "c": date}, 100, T, value, 1e-10)


def two_assets(payoff: sp.Expr, **more: Any) -> Callable[[], dict[str, Any]]:
    diffusion = [[s * x, 0], [rho * s2 * v, sp.sqrt(1 - rho**2) * s2 * v]]
    return lambda: {
        "x": [x, v],
        "z": [z1, z2],
        "drift": [r * x, r * v],
        "diffusion": diffusion,
        "driver": -r * y,
        "terminal": payoff,
        **more,
    }


def two_markets(random: Random) -> tuple[dict[str, float], float]:
    p = dict(
        zip(
            ("r", "s", "s2", "rho"), random.uniform([0, 0.1, 0.1, -0.95], [0.06, 0.5, 0.5, 0.95]), strict=True
        )
    )
    return p, spread(random, 0.1, 3)


def given_first(p: dict[str, float], T: float, n: float) -> tuple[float, float, float]:
    """From 100 each: the first asset when its noise is n, and the second's forward and deviation then."""
    first, shared = p["s"] * math.sqrt(T), p["rho"] * p["s2"] * math.sqrt(T)
    growth = 100 * math.exp(p["r"] * T)
    own = p["s2"] * math.sqrt(T * (1 - p["rho"] ** 2))
    return growth * math.exp(first * n - first**2 / 2), growth * math.exp(shared * n - shared**2 / 2), own


def first_reaches(p: dict[str, float], T: float, level: float) -> float:
    return (math.log(level / 100) - (p["r"] - p["s"] ** 2 / 2) * T) / (p["s"] * math.sqrt(T))


@family(two_assets(sp.Max(v - x - K, 0)))
def spread_option(random: Random) -> Draw:
    p, T = two_markets(random)
    p["K"] = random.uniform(0, 10) * math.sqrt(T)

    def conditional(n: float) -> float:
        first, forward, deviation = given_first(p, T, n)
        return known.black(forward, first + p["K"], deviation)

    return Draw(p, [100, 100], T, math.exp(-p["r"] * T) * known.gaussian_mean(conditional), 1e-10)


@family(two_assets(sp.Max(x - K, v - K, 0)), tightest=1e-6)
def best_of_two(random: Random) -> Draw:
    p, T = two_markets(random)
    p["K"] = 100 + random.uniform(-15, 25) * math.sqrt(T)

    def conditional(n: float) -> float:
        first, forward, deviation = given_first(p, T, n)
        return max(first - p["K"], 0) + known.black(forward, max(first, p["K"]), deviation)

    total = known.gaussian_mean(conditional, [first_reaches(p, T, p["K"])])
    return Draw(p, [100, 100], T, math.exp(-p["r"] * T) * total, 1e-10)


@family(two_assets(sp.Heaviside(x - K) * sp.Heaviside(v - B)), tightest=1e-6)
def double_digital(random: Random) -> Draw:
    p, T = two_markets(random)
    p["K"], p["B"] = 100 + random.uniform(-12, 8, 2) * math.sqrt(T)
    edge = first_reaches(p, T, p["K"])

    def conditional(n: float) -> float:
        _, forward, deviation = given_first(p, T, n)
        return (n > edge) * known.normal(math.log(forward / p["B"]) / deviation - deviation / 2)

    return Draw(p, [100, 100], T, math.exp(-p["r"] * T) * known.gaussian_mean(conditional, [edge]), 1e-10)


@family(
    two_assets(sp.Min(sp.Max(sp.log(x * v / 10000), 0), B), driver=a * (z1**2 + z2**2) / 2), tightest=1e-5
)
def cole_hopf_2d(random: Random) -> Draw:
    p, T = two_markets(random)
    deviation = math.sqrt(T * (p["s"] ** 2 + 2 * p["rho"] * p["s"] * p["s2"] + p["s2"] ** 2))
    mean = (2 * p["r"] - (p["s"] ** 2 + p["s2"] ** 2) / 2) * T
    p["B"] = deviation * random.uniform(0.5, 2)
    p["a"] = random.choice([-1, 1]) * spread(random, 0.3, 6) / deviation
    kinks = [-mean / deviation, (p["B"] - mean) / deviation]
    total = known.gaussian_mean(lambda n: math.exp(p["a"] * min(max(mean + deviation * n, 0), p["B"])), kinks)
    return Draw(p, [100, 100], T, math.log(total) / p["a"], 1e-10)


_RIPPLE = sp.cos(k * x - t) * sp.sin(v + t / 2) + c
_MIXING = [[s * (1 + sp.sin(v + t) / 4), rho / 3], [sp.cos(x) / 4, s2]]


@family(
    lambda: manufactured(
        [x, v],
        [z1, z2],
        [b * sp.sin(v) - r * x, x / 3 - v * (1 + t) / 2],
        _MIXING,
        a * z1 * z2 + z2**2 / 2 - y**3 / 4,
        _RIPPLE,
    )
)
def manufactured_2d(random: Random) -> Draw:
    names = ("a", "b", "c", "k", "r", "s", "s2", "rho")
    p = dict(
        zip(
            names,
            random.uniform([-1, -1, -1, 0.5, 0, 0.4, 0.4, -1], [1, 1, 1, 2, 1, 0.9, 0.9, 1]),
            strict=True,
        )
    )
    start = random.uniform(-1, 1, 2)
    return Draw(p, start, spread(random, 0.1, 1.5), math.cos(p["k"] * start[0]) * math.sin(start[1]) + p["c"])


_STOCHASTIC = [[x * sp.sqrt(v), 0], [rho * s * sp.sqrt(v), sp.sqrt(1 - rho**2) * s * sp.sqrt(v)]]


@family(two_assets(sp.Max(x - K, 0), drift=[r * x, k * (b - v)], diffusion=_STOCHASTIC), tightest=1e-5)
def heston(random: Random) -> Draw:
    T, start = spread(random, 0.1, 3), spread(random, 0.02, 0.15)
    p = dict(
        zip(
            ("r", "k", "b", "s", "rho"),
            random.uniform([0, 0.5, 0.02, 0.1, -0.9], [0.05, 4, 0.1, 0.8, 0.3]),
            strict=True,
        )
    )
    p["K"] = 100 * math.exp(random.uniform(-1, 1) * math.sqrt(start * T))
    value = known.heston_call(100, p["K"], p["r"], start, p["k"], p["b"], p["s"], p["rho"], T)
    return Draw(p, [100, start], T, value, 1e-9)


@family(
    option(sp.Max(sp.exp(v / t) - K, 0), x=[x, v], drift=[r * x, sp.log(x)], diffusion=[[s * x], [0]]),
    tightest=1e-4,
)
def geometric_asian(random: Random) -> Draw:
    T, vol, rate = spread(random, 0.25, 3), random.uniform(0.1, 0.5), random.uniform(0, 0.08)
    deviation = vol * math.sqrt(T / 3)
    strike = math.exp(random.uniform(-1, 1) * deviation)
    forward = math.exp((rate - vol**2 / 2) * T / 2 + deviation**2 / 2)
    return Draw(
        {"r": rate, "s": vol, "K": strike},
        [1, 0],
        T,
        math.exp(-rate * T) * known.black(forward, strike, deviation),
    )


_TRIO = [[s * x, 0, 0], [rho * v, s2 * v, 0], [0, rho * u, s * u]]


@family(
    option(sp.Max(sp.cbrt(x * v * u) - K, 0), x=[x, v, u], drift=[r * x, r * v, r * u], diffusion=_TRIO),
    tightest=1e-5,
)
def geometric_basket(random: Random) -> Draw:
    p, T = two_markets(random)
    p["rho"] /= 4
    loadings = np.array([[p["s"], 0, 0], [p["rho"], p["s2"], 0], [0, p["rho"], p["s"]]])
    deviation = float(np.linalg.norm(loadings.mean(axis=0))) * math.sqrt(T)
    forward = math.exp((p["r"] - (loadings**2).sum() / 6) * T + deviation**2 / 2)
    p["K"] = math.exp(random.uniform(-1, 1) * deviation)
    return Draw(p, [1, 1, 1], T, math.exp(-p["r"] * T) * known.black(forward, p["K"], deviation))
