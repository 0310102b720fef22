"""States that live on circles, crossed with the other features. The answers are sums of Fourier modes."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy import linalg, optimize, special

from benchmarks.family import Draw, Random, family, spread, x, y
from symbsde import Event, Jump

a, b, c, m, r, s, w, v, e, z = sp.symbols("a b c m r s w v e z")
rate, low, high, shift, kappa, gamma, y1, y2 = sp.symbols("rate low high shift kappa gamma y1 y2")
TURN = {x: (-sp.pi, sp.pi)}
Keywords = dict[str, Any]


def _signed(random: Random, least: float, most: float) -> float:
    return random.choice([-1, 1]) * spread(random, least, most)


def _start(random: Random) -> float:
    """Anywhere on three turns; or on the seam, or beside it."""
    return random.choice(
        [random.uniform(-9, 9), math.pi, math.pi + _signed(random, 1e-3, 0.1)], p=[0.6, 0.1, 0.3]
    )


def _normal_turn(deviation: sp.Expr) -> Jump:
    density = sp.exp(-(((e - m) / deviation) ** 2) / 2) / (deviation * sp.sqrt(2 * sp.pi))
    return Jump(rate, {x: x + e}, e, density)


def _two_waves() -> Keywords:
    return {"drift": b, "diffusion": s, "terminal": 2 + sp.cos(x) + a * sp.sin(7 * x), "periodic": TURN}


@family(_two_waves, tightest=1e-6)
def waves_carried_round_a_circle(random: Random) -> Draw:
    """Up to ten turns, with so little noise that the shorter wave lasts, though coarse levels damp it."""
    p = {"a": spread(random, 1e-3, 1), "b": _signed(random, 1, 60), "s": spread(random, 1e-3, 0.5)}
    start = _start(random)
    first, seventh = (np.exp(1j * k * (start + p["b"]) - (k * p["s"]) ** 2 / 2) for k in (1, 7))
    return Draw(p, start, 1, 2 + first.real + p["a"] * seventh.imag)


def _sawtooth() -> Keywords:
    return {
        "drift": b,
        "diffusion": s,
        "terminal": x,
        "periodic": {x: (low, high)},
        "parameters": {high: 2},
        "jumps": [_normal_turn(w)],
        "events": [Event([0.5], x={x: x + shift}, y=y + c * x)],
    }


@family(_sawtooth, tightest=1e-6)
def sawtooth_with_jumps_and_an_event(random: Random) -> Draw:
    """The state itself is paid, on a date that may be T and at T. So each payment has a jump on the seam."""
    first, length, T = random.uniform(-2, 2), spread(random, 0.5, 10), random.choice([0.5, 1.0, 2.0])
    p = {"low": first, "high": first + length, "c": random.uniform(0, 1), "rate": spread(random, 0.1, 3)}
    sizes = {"b": (0.01, 2), "s": (0.03, 0.5), "w": (0.02, 1), "m": (0.01, 1), "shift": (0.05, 3)}
    p |= {name: length * spread(random, *ends) for name, ends in sizes.items()}
    p["b"] *= random.choice([-1, 1])
    start, k = first + length * (_start(random) / math.tau + 0.5), math.tau / length * np.arange(1, 400)
    exponent = 1j * k * p["b"] - (k * p["s"]) ** 2 / 2
    exponent += p["rate"] * np.expm1(1j * k * p["m"] - (k * p["w"]) ** 2 / 2)

    def mean(time: float, moved: float) -> float:
        waves = np.exp(1j * k * (start + moved - first) + time * exponent)
        return first + length / 2 - (2 * waves.imag / k).sum()

    return Draw(p, start, T, mean(T, p["shift"]) + p["c"] * mean(0.5, 0.0))


def _two_rotors() -> Keywords:
    return {
        "y": [y1, y2],
        "drift": b - a * sp.sin(x),
        "diffusion": s,
        "driver": [x**2 - r * y1 + c * (y2 - y1), sp.cos(x) - r * y2 + c * (y1 - y2)],
        "terminal": [0, 0],
        "T": sp.oo,
        "periodic": TURN,
        "jumps": [_normal_turn(w)],
    }


@family(_two_rotors, tightest=1e-6)
def regimes_of_a_rotor_for_ever(random: Random) -> Draw:
    """One regime's income has a kink on the seam. The answer is Galerkin's, with a tridiagonal matrix."""
    p = {"a": spread(random, 0.1, 3), "b": _signed(random, 0.05, 5), "s": spread(random, 0.5, 2)}
    p |= {"r": spread(random, 0.05, 2), "c": spread(random, 0.1, 5), "rate": spread(random, 0.1, 2)}
    p |= {"m": random.uniform(-3, 3), "w": spread(random, 0.2, 3)}
    start, k = _start(random), np.arange(-20_000.0, 20_001.0)
    own = (
        1j * k * p["b"]
        - (k * p["s"]) ** 2 / 2
        + p["rate"] * np.expm1(1j * k * p["m"] - (k * p["w"]) ** 2 / 2)
    )
    square, cosine = np.where(k, 2 * (-1) ** k / np.maximum(k**2, 1), math.pi**2 / 3), (np.abs(k) == 1) / 2

    def value(discount: float, income: np.ndarray) -> float:
        bands = np.array([-p["a"] * k / 2, discount - own, p["a"] * k / 2])
        return (linalg.solve_banded((1, 1), bands, income + 0j) @ np.exp(1j * k * start)).real

    total, gap = value(p["r"], square + cosine), value(p["r"] + 2 * p["c"], square - cosine)
    return Draw(p, start, math.inf, np.array([total + gap, total - gap]) / 2)


def _steered_to_a_peak() -> Keywords:
    peak = c * sp.exp(kappa * (sp.cos(x - m) - 1))
    return {
        "z": z,
        "drift": b,
        "diffusion": s,
        "driver": gamma * z**2 / 2,
        "terminal": 1 + sp.log(1 + peak) / gamma,
        "periodic": TURN,
    }


@family(_steered_to_a_peak, tightest=1e-6)
def control_towards_a_narrow_peak(random: Random) -> Draw:
    """By Cole and Hopf's transform. The peak may be far narrower than a cell, and anywhere on the circle."""
    p = {"b": _signed(random, 0.05, 8), "s": spread(random, 0.2, 2), "gamma": _signed(random, 0.5, 3)}
    p |= {"c": spread(random, 0.1, 10), "kappa": spread(random, 1, 1e5)}
    start, T, k = _start(random), spread(random, 0.1, 2), np.arange(1, 400)
    p["m"] = start + random.choice([random.uniform(-3, 3), math.pi + _signed(random, 1e-3, 0.1)])
    waves = np.cos(k * (start + p["b"] * T - p["m"])) * np.exp(-((k * p["s"]) ** 2) * T / 2)
    mean = special.ive(0, p["kappa"]) + 2 * special.ive(k, p["kappa"]) @ waves
    return Draw(p, start, T, 1 + math.log1p(p["c"] * mean) / p["gamma"])


def _stopped_near_the_top() -> Keywords:
    return {
        "drift": 0,
        "diffusion": s,
        "driver": -r * y,
        "terminal": 0,
        "obstacle": sp.cos(x - m),
        "T": sp.oo,
        "periodic": TURN,
    }


@family(_stopped_near_the_top, tightest=1e-6)
def perpetual_stopping_on_a_circle(random: Random) -> Draw:
    """Off an arc about the top, u is a hyperbolic cosine about the bottom, which meets the prize smoothly."""
    p = {"s": spread(random, 0.3, 2), "r": spread(random, 0.05, 2), "m": random.uniform(-3, 3)}
    start, k = _start(random), math.sqrt(2 * p["r"]) / p["s"]
    arc = optimize.brentq(lambda q: math.tan(q) - k * math.tanh(k * (math.pi - q)), 0, 1.57, xtol=1e-15)
    gap = abs(math.remainder(start - p["m"], math.tau))
    waiting = math.cos(arc) * math.cosh(k * (math.pi - gap)) / math.cosh(k * (math.pi - arc))
    return Draw(p, start, math.inf, math.cos(gap) if gap < arc else waiting)


def _flywheel() -> Keywords:
    return {
        "x": [x, v],
        "drift": [v, kappa * (m - v)],
        "diffusion": [[0], [s]],
        "terminal": 2 + sp.cos(x),
        "periodic": TURN,
    }


@family(_flywheel, tightest=1e-4)
def noiseless_angle_of_a_flywheel(random: Random) -> Draw:
    """Its speed is an Ornstein-Uhlenbeck process, so the angle is a wrapped Gaussian."""
    p = {"kappa": spread(random, 0.3, 3), "m": _signed(random, 0.3, 6), "s": spread(random, 0.2, 2)}
    start, speed, T, k = _start(random), p["m"] + random.normal(), spread(random, 0.3, 2), p["kappa"]
    lag = -math.expm1(-k * T) / k
    variance = (p["s"] / k) ** 2 * (T - lag - k * lag**2 / 2)
    mean = start + p["m"] * T + (speed - p["m"]) * lag
    return Draw(p, [start, speed], T, 2 + math.cos(mean) * math.exp(-variance / 2))


def _band() -> Keywords:
    return {
        "x": [v, x],
        "drift": [0, b],
        "diffusion": [[s, 0], [0, w]],
        "terminal": sp.cos(v) * sp.Abs(x),
        "periodic": TURN,
        "reflecting": {v: (0, None)},
        "barriers": {v: (None, sp.pi / 2)},
    }


@family(_band, tightest=1e-5)
def band_between_a_wall_and_a_barrier(random: Random) -> Draw:
    """The two states are independent, and cos(v) is the slowest mode of the one that is not periodic."""
    p = {"b": _signed(random, 0.1, 5), "s": spread(random, 0.3, 1.5), "w": spread(random, 0.2, 2)}
    start, across, T, k = _start(random), random.uniform(0, 1.4), spread(random, 0.1, 2), np.arange(1, 400, 2)
    waves = np.cos(k * (start + p["b"] * T)) * np.exp(-((k * p["w"]) ** 2) * T / 2) / k**2
    distance = math.pi / 2 - 4 / math.pi * waves.sum()
    return Draw(p, [across, start], T, math.cos(across) * math.exp(-(p["s"] ** 2) * T / 2) * distance)
