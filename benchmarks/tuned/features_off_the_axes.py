"""Spikes, ridges and small polygons that lie off the axes, move, or are paid only on a boundary or a date."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate
from scipy.stats import norm

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.formulas import normal
from symbsde import Event, Jump, Table

v, a, b, c, w, rho, gamma = sp.symbols("v a b c w rho gamma")
_PLANE = {"x": [x, v], "drift": [0, 0], "diffusion": [[1, 0], [rho, sp.sqrt(1 - rho**2)]]}
_SPOT = c * sp.exp(-((x - a) ** 2 + (v - b) ** 2) / (2 * w**2)) / (2 * sp.pi * w**2)


def _bell(offset: sp.Expr) -> sp.Expr:
    return c * sp.exp(-(offset**2) / (2 * w**2)) / (sp.sqrt(2 * sp.pi) * w)


def _density(offset: float, variance: float) -> float:
    return math.exp(-(offset**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)


def _plane_density(p: dict[str, float], time: float, blur: float, at: Any = None) -> float:
    """Of the plane's Brownian motion, blurred by a round Gaussian of that variance."""
    (first, second), variance = at or (p["a"], p["b"]), time + blur
    slope = p["rho"] * time / variance
    return _density(first, variance) * _density(second - slope * first, variance * (1 - slope**2))


def _somewhere(random: Random, narrowest: float = 1e-3) -> dict[str, float]:
    place = dict(zip("ab", random.uniform(-1.5, 1.5, 2), strict=True))
    return place | {"c": spread(random, 1e-3, 1), "w": spread(random, narrowest, 0.05)}


def _in_the_plane(random: Random) -> dict[str, float]:
    return _somewhere(random) | {"rho": random.choice([0, random.uniform(-0.7, 0.7)])}


def _integral(function: Any, low: float = 0.0, high: float = 1.0) -> float:
    return float(integrate.quad(function, low, high, epsabs=1e-13, limit=400)[0])


@family(lambda: _PLANE | {"terminal": sp.cos(x) + _SPOT}, tightest=1e-4)
def spot_off_the_axes(random: Random) -> Draw:
    p = _in_the_plane(random)
    return Draw(p, [0, 0], 1, math.exp(-0.5) + p["c"] * _plane_density(p, 1, p["w"] ** 2))


@family(lambda: _PLANE | {"terminal": sp.cos(x), "driver": _SPOT}, tightest=1e-4)
def source_off_the_axes(random: Random) -> Draw:
    p = _in_the_plane(random)
    gain = _integral(lambda time: _plane_density(p, time, p["w"] ** 2))
    return Draw(p, [0, 0], 1, math.exp(-0.5) + p["c"] * gain)


def _diamond() -> dict[str, Any]:
    inside = sp.Abs(x - a) + sp.Abs(v - b) < w
    return _PLANE | {"terminal": 1 + x + sp.Piecewise((c / (2 * w**2), inside), (0, True))}


@family(_diamond, tightest=1e-4)
def small_diamond(random: Random) -> Draw:
    """It is cut along planes alone, and may lie between two lines of nodes."""
    p = _in_the_plane(random)
    places, weights = np.polynomial.legendre.leggauss(6)
    mean = sum(
        own
        * other
        / 4
        * _plane_density(p, 1, 0, (p["a"] + p["w"] * (i + j) / 2, p["b"] + p["w"] * (i - j) / 2))
        for i, own in zip(places, weights, strict=True)
        for j, other in zip(places, weights, strict=True)
    )
    return Draw(p, [0, 0], 1, 1 + p["c"] * mean)


def _flash(**more: Any) -> dict[str, Any]:
    source = _bell(x - a - b * t) * sp.exp(-(((t - rho) / 0.02) ** 2) / 2) / 0.02
    return {"drift": 0, "diffusion": 1, "terminal": 1 + x, "driver": source + more.pop("driver", 0), **more}


def _draw_flash(random: Random) -> Draw:
    p = _somewhere(random, 3e-3) | {"rho": random.uniform(0.25, 0.8)}

    def rate(time: float) -> float:
        bump = _density(p["a"] + p["b"] * time, time + p["w"] ** 2)
        return bump * math.exp(-(((time - p["rho"]) / 0.02) ** 2) / 2) / 0.02

    return Draw(p, 0, 1, 1 + p["c"] * _integral(rate, p["rho"] - 0.2, p["rho"] + 0.2))


@family(_flash, tightest=1e-4)
def moving_flash(random: Random) -> Draw:
    """A source that is narrow in x and brief in t."""
    return _draw_flash(random)


@family(lambda: _flash(hessian=gamma, driver=sp.Max(gamma - 1e6, 0)), tightest=1e-4)
def moving_flash_under_a_control(random: Random) -> Draw:
    """The control never pays, but calls for the monotone method."""
    return _draw_flash(random)


def _spot_before_default() -> dict[str, Any]:
    alive, dead = sp.symbols("alive dead")
    return _PLANE | {"y": [alive, dead], "terminal": [1 + _SPOT, 1], "driver": [(dead - alive) / 2, 0]}


@family(_spot_before_default, tightest=1e-3)
def spot_in_a_system(random: Random) -> Draw:
    p = _in_the_plane(random)
    return Draw(p, [0, 0], 1, np.array([1 + math.exp(-0.5) * p["c"] * _plane_density(p, 1, p["w"] ** 2), 1]))


def _target() -> dict[str, Any]:
    plane = _PLANE | {"diffusion": sp.eye(2)}
    return plane | {"terminal": 1, "barriers": {x: (None, 1)}, "rebate": 1 + _bell(v - a)}


@family(_target, tightest=1e-4)
def target_on_a_barrier(random: Random) -> Draw:
    """The first passage to 1 has the density of the place 1, over the time."""
    p = _somewhere(random)
    del p["b"]
    gain = _integral(lambda time: _density(1, time) / time * _density(p["a"], time + p["w"] ** 2))
    return Draw(p, [0, 0], 1, 1 + p["c"] * gain)


_DATES = np.arange(1, 13) / 12


def _one_of_twelve() -> dict[str, Any]:
    paid = sp.Piecewise((_bell(x - a), sp.Abs(t - b) < 0.01), (0, True))
    return {"drift": 0, "diffusion": 1, "terminal": 1 + x, "events": [Event(_DATES.tolist(), y=y + paid)]}


@family(_one_of_twelve, tightest=1e-5)
def spike_on_one_date_of_twelve(random: Random) -> Draw:
    p = _somewhere(random) | {"b": random.choice(_DATES[:-1])}
    return Draw(p, 0, 1, 1 + p["c"] * _density(p["a"], p["b"] + p["w"] ** 2))


def _long_jump() -> dict[str, Any]:
    """Only a jump from within a narrow band goes anywhere, and the terminal value is linear."""
    jump = Jump(1, {v: v + _bell(x - a)})
    return {"x": [x, v], "drift": [0, 0], "diffusion": sp.eye(2), "terminal": 1 + v, "jumps": [jump]}


@family(_long_jump, tightest=1e-3)
def jump_from_a_narrow_band(random: Random) -> Draw:
    p = _somewhere(random, 3e-3)
    p = {"a": p["a"], "w": p["w"], "c": p["w"] * random.uniform(1, 5)}
    variance, gap = 1 + p["w"] ** 2, abs(p["a"])

    def visits(variance: float) -> float:
        return 2 * variance * _density(gap, variance) - 2 * gap * normal(-gap / math.sqrt(variance))

    return Draw(p, [0, 0], 1, 1 + p["c"] * (visits(variance) - visits(p["w"] ** 2)))


def _harvest() -> dict[str, Any]:
    premium = c * sp.Max(1 - sp.Abs(v - a) / w, 0)
    return {"x": [x, v], "drift": [0, 1], "diffusion": [[1], [0]], "terminal": x, "obstacle": x + premium}


@family(_harvest, tightest=1e-3, loosest=1e-2)
def peak_along_a_state_without_noise(random: Random) -> Draw:
    """The age v passes the peak for sure, and X is a martingale."""
    p = {"a": random.uniform(0.1, 0.9), "c": random.uniform(0.5, 5), "w": spread(random, 1e-3, 0.1)}
    return Draw(p, [100, 0], 1, 100 + p["c"])


r, vol, date, brief = sp.symbols("r vol date brief")
curve = sp.Function("curve")


@family(
    lambda: {
        "drift": 0,
        "diffusion": vol,
        "driver": -r * y + sp.Piecewise((curve(x), (t > date) & (t < date + brief)), (0, True)),
        "terminal": 1,
        "reflecting": {x: (0, None)},
        "parameters": {curve: Table([1, 2, 3], [0, 1, 0])},
    },
    1e-5,
)
def tabulated_bonus_in_a_brief_window_beside_a_wall(random: Random) -> Draw:
    """The density of reflected Brownian motion is a Gaussian and its image."""
    T, sigma, interest = spread(random, 0.5, 5), spread(random, 0.1, 3), random.uniform(0, 0.08)
    deviation = sigma * math.sqrt(T)
    start, peak = deviation * random.uniform(0.1, 1.5), deviation * random.uniform(0.1, 3)
    half, opens, lasts = (
        deviation * spread(random, 2e-3, 0.08),
        T * random.uniform(0.2, 0.9),
        T * spread(random, 1e-3, 0.09),
    )
    height = spread(random, 0.02, 2) * deviation / (half * lasts)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times, offsets = opens + lasts * (nodes + 1) / 2, (nodes + 1) / 2

    def u(at: float) -> float:
        places = [side * (peak + way * half * offsets[:, None]) for side in (1, -1) for way in (1, -1)]
        density = sum(norm.pdf(place, at, sigma * np.sqrt(times)) for place in places)
        bonus = (weights * (1 - offsets)) @ density @ (weights * np.exp(-interest * times))
        return float(math.exp(-interest * T) + height * half * lasts * bonus / 4)

    params: dict[str, Any] = {"r": interest, "vol": sigma, "date": opens, "brief": lasts}
    params["curve"] = Table([peak - half, peak, peak + half], [0, height, 0])
    return Draw(params, start, T, u(start), 1e-9)
