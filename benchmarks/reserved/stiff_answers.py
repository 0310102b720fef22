"""Transforms and integrals that the stiff families share. None of it uses symbsde."""

import math
from collections.abc import Callable
from typing import Any

import mpmath as mp
import numpy as np

from benchmarks.reserved.answers import Real, rule


def affine(vol: float, pull: Any, inflow: float, load: Any, T: float) -> tuple[Any, Any]:
    """A and B in E exp(load int V dt) = exp(A + B V), for dV = (inflow - pull V) dt + vol sqrt(V) dW."""
    root = np.sqrt(pull**2 - 2 * vol**2 * load)
    rest, grown = 2 * load / (root + pull), -np.expm1(-root * T)
    bend = vol**2 * rest * grown / (2 * root)
    return inflow * (rest * T - 2 * np.log1p(bend) / vol**2), (rest * grown + rest * bend) / (1 + bend)


def heston_minimum(p: Any, spot: complex, variance: complex, rate: complex | None = None) -> complex:
    """The price of min(S, K) by Lewis's integral, with no interest or an independent square-root rate.

    The imaginary parts of the states are a direction, and that of the result is the derivative along it.
    """
    moneyness = math.log(spot.real / p.K)

    def terms(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = 0.5 + 1j * u
        level, slope = affine(p.xi, p.k - p.rho * p.xi * power, p.k * p.mean, power * (power - 1) / 2, p.H)
        exponent = power * moneyness + level + slope * variance.real
        change = power * spot.imag / spot.real + slope * variance.imag
        if rate is not None:
            level, slope = affine(p.eta, p.pull, p.pull * p.r, power - 1, p.H)
            exponent, change = exponent + level + slope * rate.real, change + slope * rate.imag
        return exponent, change

    probes = np.geomspace(1, 1e7, 100)
    exponents = terms(probes)[0]
    last = max(int(np.argmax(exponents.real < -34)), 1)
    turns = np.abs(np.diff(exponents[: last + 1]) / np.diff(probes[: last + 1])).max()
    top = probes[last]
    u, weights = rule([*np.geomspace(0.05, top, 60), *np.linspace(0, top, int(top * turns / 4) + 20)])
    exponent, change = terms(u)
    masses = p.K / math.pi * np.exp(exponent) * weights / (u * u + 0.25)
    return complex(masses.sum().real, (masses @ change).real)


def sabr_time_value(p: Any, forward: complex, vol: complex) -> complex:
    """Antonov, Konikov and Spector's integral for uncorrelated SABR that is absorbed at zero."""
    clock, order = p.nu**2 * p.H, 1 / (2 * (1 - p.beta))
    here, there = (2 * order * p.nu * level ** (1 - p.beta) / vol for level in (forward, p.K))
    near, gap = (here - there) ** 2, 4 * here * there
    reach = math.sqrt(clock + 10 * math.sqrt(clock))
    root, masses = rule([0, *reach * np.geomspace(1e-4, 1, 12), *np.linspace(0, reach, 12)])

    def tail(square: np.ndarray) -> np.ndarray:
        """The hyperbolic heat kernel's tail at sinh(s)^2 = square, times ds / (sinh(s) d square)."""
        s = np.arcsinh(np.sqrt(square))[:, None]
        u, rise = s + root**2, np.sqrt(2 * np.sinh(s + root**2 / 2) * np.sinh(root**2 / 2))
        integral = (2 * root * u * np.exp(-u * u / (2 * clock)) * rise) @ masses
        return (
            integral * math.exp(-clock / 8) / (math.sqrt(math.pi * clock**3) * square * np.sqrt(1 + square))
        )

    angle, weights = rule([0, *np.geomspace(1e-6, math.pi, 40), *np.linspace(0, math.pi, 12)])
    inner = np.sin(order * angle) * np.sin(angle) * tail(near + gap * np.sin(angle / 2) ** 2) @ weights
    angle, weights = rule(np.linspace(0, 8, 41) ** 2)
    outer = np.exp(-order * angle) * np.sinh(angle) * tail(near + gap * np.cosh(angle / 2) ** 2) @ weights
    return np.sqrt(p.K * forward) / math.pi * gap * (inner + math.sin(order * math.pi) * outer)


def inverse_laplace(transform: Callable[[Real], Real], T: Real, count: int = 40) -> Real:
    """On Abate and Valko's fixed Talbot contour, which gives about 0.6 digits for each point."""
    radius = 2 * count / (5 * T)
    total = mp.exp(radius * T) * transform(radius) / 2
    for k in range(1, count):
        angle = mp.pi * k / count
        cot = mp.cot(angle)
        point = radius * angle * mp.mpc(cot, 1)
        total += mp.exp(point * T) * transform(point) * mp.mpc(1, angle + (angle * cot - 1) * cot)
    return mp.re(total) * radius / count
