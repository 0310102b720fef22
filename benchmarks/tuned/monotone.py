"""Drivers in the gradient and the Hessian, coupling, and infinite horizons."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import logsumexp, ndtr

from benchmarks import formulas as known
from benchmarks.family import Draw, Random, family, spread, t, x, y

H, K, L, a, b, c, p, r, s, z = sp.symbols("H K L a b c p r s z")
x1, x2, p1, p2, h11, h12, h22 = sp.symbols("x1 x2 p1 p2 h11 h12 h22")


def _band(payoff: sp.Expr, **more: Any) -> Any:
    """A seller's price, for a volatility between a and b."""
    driver = (b**2 - a**2) / 2 * x**2 * sp.Max(H, 0) - r * y
    return lambda: (
        {
            "hessian": H,
            "drift": r * x,
            "diffusion": s * x,
            "driver": driver + (a**2 - s**2) / 2 * x**2 * H,
            "terminal": payoff,
        }
        | more
    )


def _a_band(random: Random) -> dict[str, float]:
    most = spread(random, 0.1, 0.8)
    return {
        "r": random.uniform(0.01, 0.1),
        "a": most * random.choice([0, 0.1, 0.5, 0.9]),
        "b": most,
        "s": 0.2,
        "K": random.uniform(70, 130),
    }


@family(_band(sp.Max(x - K, 0)))
def convex_payoff_in_a_band(random: Random) -> Draw:
    """It stays convex, and so has the greatest volatility."""
    params, T = _a_band(random), spread(random, 0.05, 5)
    return Draw(params, 100, T, known.black_scholes(100, params["K"], params["r"], params["b"], T))


@family(_band(sp.Max(K - x, 0), obstacle=sp.Max(K - x, 0)), 1e-6)
def perpetual_put_in_a_band(random: Random) -> Draw:
    """McKean's, at the greatest volatility."""
    params = _a_band(random)
    power = 2 * params["r"] / params["b"] ** 2
    boundary = params["K"] * power / (1 + power)
    value = (params["K"] - boundary) * (boundary / 100) ** power if boundary < 100 else params["K"] - 100
    return Draw(params, 100, math.inf, value, z0=[-0.2 * (power * value if boundary < 100 else 100)])


@family(
    lambda: {
        "hessian": H,
        "drift": 0,
        "diffusion": a,
        "driver": (b**2 - a**2) / 2 * sp.Max(H, 0),
        "terminal": sp.Heaviside(x),
    },
    1e-4,
    1e-2,
)
def digital_under_the_g_heat_equation(random: Random) -> Draw:
    """Peng's: two half normals, of which the convex one has the greatest deviation."""
    most, T = spread(random, 0.1, 10), spread(random, 0.1, 3)
    least, start = most * random.choice([0, 0.02, 0.1, 0.5]), most * math.sqrt(T) * random.uniform(-2, 0)
    return Draw(
        {"a": least, "b": most}, start, T, 2 * most / (least + most) * ndtr(start / (most * math.sqrt(T)))
    )


def _merton(**more: Any) -> Any:
    keywords = {"gradient": p, "hessian": H, "drift": r * x, "diffusion": s * x, "terminal": x**c / c}
    return lambda: (
        keywords | {"driver": -((s * x) ** 2) * H / 2 - a**2 * p**2 / (2 * H) + more.get("source", 0)}
    )


def _an_investor(random: Random) -> tuple[dict[str, float], float]:
    """And the rate at which utility grows."""
    params = {
        "r": random.uniform(0, 0.06),
        "s": 0.2,
        "a": spread(random, 0.1, 0.6),
        "c": random.choice([-4, -1, -0.3, 0.3, 0.5]),
    }
    return params, params["c"] * (params["r"] + params["a"] ** 2 / (2 * (1 - params["c"])))


@family(_merton())
def mertons_portfolio(random: Random) -> Draw:
    (params, rate), T, start = _an_investor(random), spread(random, 0.2, 10), spread(random, 0.5, 2)
    value = start ** params["c"] / params["c"] * math.exp(rate * T)
    return Draw(params, start, T, value, z0=[0.2 * params["c"] * value])


@family(_merton(source=(1 - c) / c * p ** (c / (c - 1)) - b * y), 1e-6)
def mertons_consumption_for_ever(random: Random) -> Draw:
    (params, rate), start = _an_investor(random), spread(random, 0.5, 2)
    impatience = max(rate, 0) + spread(random, 0.02, 0.2)
    value = (
        ((impatience - rate) / (1 - params["c"])) ** (params["c"] - 1) * start ** params["c"] / params["c"]
    )
    return Draw(params | {"b": impatience}, start, math.inf, value, z0=[0.2 * params["c"] * value])


@family(
    lambda: {"gradient": p, "drift": 0, "diffusion": 0, "driver": -(p**2) / 2, "terminal": a * sp.Abs(x - K)},
    1e-4,
    1e-2,
)
def corner_without_noise(random: Random) -> Draw:
    """Hopf and Lax's formula: a convex corner opens into a parabola, and a concave one stays."""
    slope, T = random.choice([-1, 1]) * spread(random, 0.3, 3), spread(random, 0.2, 3)
    start = slope * T * random.uniform(-2, 2)
    value = start**2 / (2 * T) if abs(start) < slope * T else slope * abs(start) - slope**2 * T / 2
    return Draw({"a": slope, "K": 0}, start, T, value)


@family(lambda: {"drift": -y, "diffusion": s, "terminal": a * sp.sin(x)}, 1e-6)
def burgers_by_coupling(random: Random) -> Draw:
    """By Cole and Hopf."""
    noise, height, T, start = (
        spread(random, 0.2, 1.5),
        spread(random, 0.3, 2),
        spread(random, 0.2, 3),
        random.uniform(-3, 3),
    )
    w = start + np.linspace(-1, 1, 4001) * (height * T + 10 * noise * math.sqrt(T))
    exponent = (height * np.cos(w) - (start - w) ** 2 / (2 * T)) / noise**2
    return Draw(
        {"s": noise, "a": height}, start, T, float(np.exp(exponent - logsumexp(exponent)) @ (start - w)) / T
    )


def _manufactured(u: sp.Expr, **more: Any) -> dict[str, Any]:
    """With y in the diffusion, z in the drift, and a driver that is cubic in y."""
    noise = s * (2 + sp.sin(y))
    exact = {y: u, z: (noise * u.diff(x)).subs(y, u)}
    drift = a * z - b * x
    rest = u.diff(t) + (drift * u.diff(x) + noise**2 * u.diff(x, 2) / 2 - r * y - y**3).subs(
        exact, simultaneous=True
    )
    return {"z": z, "drift": drift, "diffusion": noise, "driver": -r * y - y**3 - rest, "terminal": u} | more


_WAVE = c * sp.sin(x + t)


@family(lambda: _manufactured(_WAVE, barriers={x: (-L, L)}, rebate=_WAVE, x0=0), 1e-6)
def coupled_wave_between_barriers(random: Random) -> Draw:
    params = {name: spread(random, 0.1, 1.5) for name in ("a", "b", "c", "r", "s")} | {
        "L": spread(random, 0.5, 5)
    }
    start = params["L"] * random.uniform(-0.95, 0.95)
    value = params["c"] * math.sin(start)
    return Draw(
        params,
        start,
        spread(random, 0.1, 3),
        value,
        z0=[params["s"] * (2 + math.sin(value)) * params["c"] * math.cos(start)],
    )


@family(lambda: _manufactured(c * sp.sin(x), terminal=0), 1e-6)
def coupled_wave_for_ever(random: Random) -> Draw:
    params, start = (
        {name: spread(random, 0.2, 1) for name in ("a", "b", "c", "r", "s")},
        random.uniform(-2, 2),
    )
    return Draw(params, start, math.inf, params["c"] * math.sin(start))


@family(
    lambda: {
        "drift": a,
        "diffusion": s,
        "driver": -r * y,
        "terminal": 0,
        "barriers": {x: (0, None)},
        "rebate": 1,
    }
)
def discounted_passage_for_ever(random: Random) -> Draw:
    drift, noise, rate = random.uniform(-1, 1), spread(random, 0.2, 5), spread(random, 0.005, 2)
    decay = (drift + math.sqrt(drift**2 + 2 * rate * noise**2)) / noise**2
    start = spread(random, 0.01, 5) / decay
    value = math.exp(-decay * start)
    return Draw({"a": drift, "s": noise, "r": rate}, start, math.inf, value, z0=[-noise * decay * value])


def _regulator() -> dict[str, Any]:
    return {
        "x": [x1, x2], "gradient": [p1, p2], "drift": [0, 0], "diffusion": [[s, 0], [s * c, s]],
        "driver": (a * x1**2 + b * x2**2 - p1**2 - p2**2) / 2 - r * y, "terminal": 0,
    }  # fmt: skip


@family(_regulator, 1e-4)
def regulator_in_a_plane_for_ever(random: Random) -> Draw:
    params = {name: spread(random, 0.3, 2) for name in ("a", "b", "r", "s")} | {
        "c": random.uniform(-0.7, 0.7)
    }
    gains = np.sqrt(params["r"] ** 2 / 4 + np.array([params["a"], params["b"]])) - params["r"] / 2
    start, variances = random.uniform(-1, 1, 2), params["s"] ** 2 * np.array([1, 1 + params["c"] ** 2])
    return Draw(params, start, math.inf, float(gains @ (start**2 + variances / params["r"])) / 2)


def _uncertain_correlation() -> dict[str, Any]:
    return {
        "x": [x1, x2], "hessian": [[h11, h12], [h12, h22]], "drift": [0, 0],
        "diffusion": sp.diag(a * x1, b * x2), "driver": c * a * b * x1 * x2 * sp.Abs(h12),
        "terminal": sp.Max(x1 - x2, 0),
    }  # fmt: skip


@family(_uncertain_correlation, 1e-3, 1e-2)
def exchange_under_an_uncertain_correlation(random: Random) -> Draw:
    """Its cross gamma is negative, so it is Margrabe's at the least correlation."""
    first, second, most, T = (
        spread(random, 0.1, 0.4),
        spread(random, 0.1, 0.4),
        random.uniform(0.1, 0.9),
        spread(random, 0.2, 2),
    )
    other, deviation = random.uniform(85, 115), math.sqrt(first**2 + second**2 + 2 * most * first * second)
    return Draw(
        {"a": first, "b": second, "c": most},
        [100, other],
        T,
        known.black_scholes(100, other, 0, deviation, T),
    )
