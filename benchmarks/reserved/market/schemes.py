"""Three schemes of one state: quadrature between dates, spectral elements, and differences with exercise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import odeint
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from scipy.linalg.lapack import dgtsv
from scipy.optimize import brentq

from benchmarks.posing_wide import Array, bell
from benchmarks.reserved.market.shared import Estimate, gauss

Function = Callable[[Array], Array]
ORDERS = (9, 12)  # of `rolled`, on panels of up to two deviations
DEGREES = (7, 10)  # of `Elements`
REFINEMENTS = (1, 2, 4)  # of `Differences`


def rolled(
    later: Function,
    edges: Array,
    order: int,
    mean: float,
    deviation: float,
    outside: float = 0.0,
    barrier: tuple[float, float] | None = None,
) -> Function:
    """The expectation, after a normal step, of what is `later` within the edges and `outside` beyond them.

    A lower barrier that goes straight from one level to the other pays `outside` too. The chance of
    missing it is that of a Brownian bridge.
    """
    nodes, weights = gauss(edges, order)
    masses = weights * (later(nodes) - outside) / deviation
    width = int((nodes.searchsorted(nodes + 17 * deviation) - np.arange(len(nodes))).max())

    def earlier(s: Array) -> Array:
        first = np.minimum(nodes.searchsorted(s + mean - 8.5 * deviation), len(nodes) - width)
        near = first[:, None] + np.arange(width)
        kernel = bell((nodes[near] - s[:, None] - mean) / deviation)
        if barrier is not None:
            above = np.maximum(s - barrier[0], 0)[:, None]
            kernel *= -np.expm1(-2 * above * (nodes[near] - barrier[1]) / deviation**2)
        return outside + (kernel * masses[near]).sum(axis=1)

    return earlier


def crossings(first: Function, second: Function, edges: Array) -> list[float]:
    """Where two functions that are smooth between the edges change places."""
    probes = np.sort(np.concatenate([gauss(edges, 8)[0], edges[1:] - 1e-12, edges[:-1] + 1e-12]))
    gaps = first(probes) - second(probes)
    changes = (gaps[:-1] * gaps[1:] < 0) & (np.diff(probes) > 1e-11) & (np.abs(np.diff(gaps)) > 1e-13)
    return [
        brentq(lambda s: (first(np.array([s])) - second(np.array([s])))[0], *probes[i : i + 2], xtol=1e-11)
        for i in np.flatnonzero(changes)
    ]


def greater(first: Function, second: Function) -> Function:
    return lambda s: np.maximum(first(s), second(s))


class Elements:
    """Continuous Lobatto elements. A function is an array with a row for each, so data may jump at edges."""

    def __init__(self, edges: Array, degree: int) -> None:
        last = legendre.Legendre.basis(degree)
        self.edges, self.degree = edges, degree
        self.nodes = np.concatenate([[-1], last.deriv().roots().real, [1]])
        self.half = np.diff(edges)[:, None] / 2
        self.weights = 2 / (degree * (degree + 1) * last(self.nodes) ** 2)
        self.basis = BarycentricInterpolator(self.nodes, np.eye(degree + 1), wi=1 / last(self.nodes))
        self.derivative = self.basis.derivative(self.nodes)
        # Just inside, so that each element sees its own side of a step.
        self.x = edges[:-1, None] + self.half * (1 + self.nodes * (1 - 1e-11))
        self.index = degree * np.arange(len(self.half))[:, None] + np.arange(degree + 1)

    def _gathered(self, rows: Array) -> Array:
        return np.bincount(self.index.ravel(), rows.ravel())

    def march(
        self,
        u: Array,
        start: float,
        end: float,
        terms: Callable[[float, Array, Array], tuple[Any, Any]],
        ends: tuple[Any, Any],
    ) -> Array:
        """Solves u_t + a u_xx + rest = 0 back to `start`, where `terms(t, u, u_x)` gives a and the rest.

        An end is a barrier's rebate, or a wall's flux(t, u). Dividing by a leaves a constant stiffness.
        """
        measure, margin = self.half * self.weights, 1e-11 * (end - start)
        mass = measure / terms(end - margin, u, 0 * u)[0]
        first = self._gathered(mass * u) / self._gathered(mass)
        walls = {i: side for i, side in zip((0, -1), ends, strict=True) if callable(side)}
        held = [i for i in (0, -1) if i not in walls]
        first[held] = [ends[i] for i in held]

        def rate(values: Array, elapsed: float) -> Array:
            time, rows = min(max(end - elapsed, start + margin), end - margin), values[self.index]
            slopes = rows @ self.derivative.T / self.half
            a, rest = terms(time, rows, slopes)
            mass = measure / a
            force = self._gathered(mass * rest - (slopes * self.weights) @ self.derivative)
            for i, flux in walls.items():
                force[i] += flux(time, values[i])
            force[held] = 0
            return force / self._gathered(mass)

        span, atol = [0, end - start], 1e-10 * np.abs(first).max() + 1e-14
        options = {"ml": self.degree, "mu": self.degree, "tcrit": span[1:], "mxstep": 100_000}
        found, report = odeint(rate, first, span, rtol=1e-10, atol=atol, full_output=True, **options)
        if "successful" not in report["message"]:
            raise ArithmeticError(report["message"])
        return found[-1][self.index]

    def values(self, u: Array, at: Any) -> Array:
        i = np.clip(self.edges.searchsorted(at) - 1, 0, len(u) - 1)
        return (self.basis((at - self.edges[i]) / self.half[i, 0] - 1) * u[i]).sum(axis=-1)

    def estimate(self, u: Array, at: float, diffusion: float) -> Estimate:
        return float(self.values(u, at)), diffusion * self.values(u @ self.derivative.T / self.half, at)


@dataclass(frozen=True)
class Differences:
    """Central differences on even nodes, with u_s = leak * u at the first and u held at the last."""

    s: Array
    leak: float = 0.0

    def march(
        self,
        u: Array,
        start: float,
        end: float,
        steps: int,
        terms: Callable[[float], tuple[float, float, float, Array]],
    ) -> Array:
        """`terms(t)` gives half the variance, the drift, the discount rate and the obstacle.

        The steps are of BDF2, and shortest near the end. Policy iteration finds where to exercise.
        """
        h, times = self.s[1] - self.s[0], end - (end - start) * np.linspace(0, 1, steps + 1) ** 2
        before, previous, stop = u, math.inf, np.zeros(len(u), dtype=bool)
        for time, dt in zip(times[1:], -np.diff(times), strict=True):
            a, b, rate, obstacle = terms(max(time, start + 1e-12))
            ratio = dt / previous
            known = (1 + ratio) * u - ratio**2 / (1 + ratio) * before
            down, up = -dt * (a / h**2 - b / (2 * h)), -dt * (a / h**2 + b / (2 * h))
            middle = np.full(len(u), (1 + 2 * ratio) / (1 + ratio) - down - up + dt * rate)
            lower, upper = np.full(len(u) - 1, down), np.full(len(u) - 1, up)
            middle[0], upper[0] = middle[0] - 2 * h * self.leak * down, up + down
            middle[-1], lower[-1], known[-1] = 1, 0, u[-1]
            before, previous, slack = u, dt, 1e-13 * np.abs(u).max()
            for _ in self.s:
                free = ~stop
                system = lower * free[1:], np.where(stop, 1, middle), upper * free[:-1]
                u = dgtsv(*system, np.where(stop, obstacle, known))[3]
                push = middle * u - known
                push[1:] += lower * u[:-1]
                push[:-1] += upper * u[1:]
                update = np.where(stop, push > 0, u < obstacle - slack)
                if (update == stop).all():
                    break
                stop = update
        return u

    def estimate(self, u: Array, at: float, vol: float) -> Estimate:
        spline = CubicSpline(self.s, u)
        return float(spline(at)), vol * float(spline(at, 1))


def extrapolated(level: Callable[[int], Estimate]) -> list[Estimate]:
    """Removes the square of the spacing from each pair of `REFINEMENTS`."""
    found = np.array([level(refinement) for refinement in REFINEMENTS])
    return [(value, z) for value, z in found[1:] + np.diff(found, axis=0) / 3]
