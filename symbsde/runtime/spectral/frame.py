"""The frame w = mean(t) + deviation(t) * (root @ zeta), in which X is about standard normal."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from symbsde.errors import ModelError
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.law import constant_coefficients, sample_paths
from symbsde.runtime.model import Array
from symbsde.runtime.problem import Problem

_PATHS, _KNOTS, _SUBSTEPS, _DEGREE = 4096, 12, 3, 3
_EULER_STEPS = 32


class MovingFrame:
    """The variance runs `lead` ahead of the law's. Arrays of points have their components first.

    If `exact`, the linear part of the equation is Hermite's operator; otherwise that only approximates it.
    """

    def __init__(self, problem: Problem, lead: float) -> None:
        self.problem, self._lead = problem, lead * problem.T
        self.coordinates = Coordinates(problem, problem.facts["log"])
        problem.check_driver()
        drift, diffusion = constant_coefficients(self.coordinates)
        columns = [j for _, j in problem.entries("diffusion", np.float64(0.0), problem.x0)]
        self.independent = len(columns) == len(set(columns))  # no two states share a noise
        covariance = diffusion @ diffusion.T
        walls = np.isfinite([problem.low, problem.high]).any(axis=0) & ~np.array(self.coordinates.is_log)
        self.has_walls = bool(walls.any())
        self.exact = (
            problem.facts["constant"] and not self.has_walls and _least_correlation(covariance) > 1e-8
        )
        # Polynomials in t / T for (mean - start) / t and for log(variance / t).
        self._mean, self._log_variance = drift[None], np.log(covariance.diagonal())[None]
        if not self.exact:
            covariance = self._fit_to_paths()
        self._root = self._unroot = None
        if not self.independent:
            values, vectors = np.linalg.eigh(_correlation(covariance))
            values = np.sqrt(np.maximum(values, 1e-8 if self.exact else 1e-3))
            # The symmetric root keeps each zeta closest to its own state.
            self._root, self._unroot = vectors * values @ vectors.T, vectors / values @ vectors.T
        self._extra_rate, self.push = 0.0, np.zeros(problem.m)
        if self.exact and problem.facts["driver_uses_z"]:
            self._follow_driver(drift, diffusion)
        if not self.exact:
            middles = (np.arange(_KNOTS) + 0.5) / _KNOTS * problem.T
            self._extra_rate = float(np.median([self._diffusivity(t) - self.rate(t) for t in middles]))

    def _follow_driver(self, drift: Array, diffusion: Array) -> None:
        """By Girsanov's theorem the driver's mean slope in z is a drift, which the frame can carry.

        The mean is taken in the frame that carries it, so it is found by damped iteration.
        """
        problem, T = self.problem, np.float64(self.problem.T)
        normals = np.random.default_rng(2018).standard_normal((problem.d, 256))
        correlated = self.correlate(np.hstack([normals, -normals]))
        for iteration in range(1, 21):
            x = self.states(T, correlated)
            z = problem.control(T, x, problem.evaluate("terminal_dx", (problem.d,), T, x))
            slopes = problem.evaluate(
                "driver_dz", (problem.m,), T, x, problem.evaluate("terminal", (), T, x), z
            )
            change = slopes.mean(axis=1) - self.push
            distance = np.linalg.norm(change) * np.sqrt(T)
            if not 1e-9 < distance < np.inf or (iteration > 1 and distance < 0.05):
                break
            self.push = self.push + change * (
                min(1 / iteration, 1 / distance) if np.ptp(slopes, axis=1).any() else 1.0
            )
            self._mean = (drift + diffusion @ self.push)[None]

    def _fit_to_paths(self) -> Array:
        problem, start = self.problem, self.coordinates.start
        knots = np.linspace(0.0, problem.T, _KNOTS + 1)
        _, *paths = sample_paths(self.coordinates, start, knots, _SUBSTEPS, np.ones(_PATHS))
        means, variances = np.mean(paths, axis=2), np.var(paths, axis=2)
        if not np.isfinite(variances).all():
            raise ModelError("the paths of X overflow or are not numbers; check the parameters and domain")
        variances = np.maximum(
            variances, 1e-2 * variances[-1] * knots[1:, None] / problem.T + 1e-8 * knots[1:, None]
        )
        fractions = knots[1:] / problem.T
        self._mean = polynomial.polyfit(fractions, (means - start) / knots[1:, None], _DEGREE)
        self._log_variance = polynomial.polyfit(fractions, np.log(variances / knots[1:, None]), _DEGREE)
        covariance: Array = np.atleast_2d(np.cov(paths[-1])) + 1e-12 * np.diag(variances[-1])
        return covariance

    def _diffusivity(self, t: float) -> float:
        """Half the variance rate of zeta at the centre, averaged over its axes."""
        x = self.coordinates.declared(self.mean(t))
        diffusion = np.zeros((self.problem.d, self.problem.m))
        for index, entry in self.coordinates.coefficients(np.float64(t), x)[1].items():
            diffusion[index] = entry
        return float(np.square(self.standardise(t, diffusion)).sum() / (2 * self.problem.d))

    def mean(self, t: float) -> Array:
        mean: Array = self.coordinates.start + t * polynomial.polyval(t / self.problem.T, self._mean)
        return mean

    def deviation(self, t: float) -> Array:
        deviation: Array = np.sqrt(
            (t + self._lead) * np.exp(polynomial.polyval(t / self.problem.T, self._log_variance))
        )
        return deviation

    def velocity(self, t: float, correlated: Array) -> Array:
        """dw/dt at fixed zeta."""
        fraction, T = t / self.problem.T, self.problem.T
        mean: Any = polynomial.polyval(
            fraction, polynomial.polyder(np.vstack([np.zeros(self.problem.d), self._mean]))
        )
        growth = (
            1 / (t + self._lead) + polynomial.polyval(fraction, polynomial.polyder(self._log_variance)) / T
        )
        velocity: Array = mean[:, None] + (0.5 * growth * self.deviation(t))[:, None] * correlated
        return velocity

    def rate(self, t: float) -> float:
        """Hermite's operator damps a term of degree k at k times this rate."""
        return 0.5 / (t + self._lead) + self._extra_rate

    def decay(self, later: float, earlier: float) -> float:
        """What a term of degree one is multiplied by between two times."""
        ratio = (earlier + self._lead) / (later + self._lead)
        return float(np.sqrt(ratio) * np.exp(self._extra_rate * (earlier - later)))

    def correlate(self, zeta: Array) -> Array:
        return zeta if self._root is None else self._root @ zeta

    def states(self, t: float, correlated: Array) -> Array:
        return self.coordinates.declared(self.mean(t)[:, None] + self.deviation(t)[:, None] * correlated)

    def standardise(self, t: float, changes: Array) -> Array:
        """From changes of w to changes of zeta."""
        scaled: Array = (changes.T / self.deviation(t)).T
        return scaled if self._unroot is None else np.tensordot(self._unroot, scaled, 1)

    def by_working(self, t: float, gradient: Array) -> Array:
        """From a gradient by zeta to one by w."""
        result: Array = (gradient if self._unroot is None else self._unroot @ gradient) / self.deviation(t)[
            :, None
        ]
        return result

    def sample_law(self, times: Array, count: int, seed: int) -> list[Array]:
        """zeta along Euler paths of X, at each of the rising `times`."""
        knots = np.union1d(times, self.problem.stops)
        substeps = max(_EULER_STEPS // (len(knots) - 1), 1)
        paths = sample_paths(self.coordinates, self.coordinates.start, knots, substeps, np.ones(count), seed)
        return [
            self.standardise(t, w - self.mean(t)[:, None])
            for t, w in zip(knots, paths, strict=True)
            if t in times
        ]

    def terminal(self, correlated: Array) -> Array:
        T = np.float64(self.problem.T)
        x = self.states(T, correlated)
        values = self.problem.evaluate("terminal", (), T, x)
        if not np.isfinite(values).all():
            place = self.problem.describe(x[:, np.isfinite(values).argmin()])
            raise ModelError(f"terminal is not a finite number at {place}; check the parameters and domain")
        return values

    def terminal_gradient(self, correlated: Array) -> Array:
        """By zeta."""
        T = np.float64(self.problem.T)
        x = self.states(T, correlated)
        by_x = self.problem.evaluate("terminal_dx", (self.problem.d,), T, x)
        by_x /= self.coordinates.slopes(x)[0]
        by_x *= self.deviation(T)[:, None]
        by_x[~np.isfinite(by_x)] = 0.0
        return self.correlate(by_x)

    def declared_derivatives(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """At the start, from those by zeta."""
        first, second = self.coordinates.slopes(self.problem.x0)
        gradient = self.by_working(0.0, gradient[:, None])[:, 0]
        hessian = self.by_working(0.0, self.by_working(0.0, hessian).T)
        return first * gradient, hessian * np.outer(first, first) + np.diag(second * gradient)


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal())
    correlation: Array = covariance / np.outer(deviations, deviations)
    return correlation


def _least_correlation(covariance: Array) -> float:
    return float(np.linalg.eigvalsh(_correlation(covariance))[0]) if covariance.diagonal().all() else 0.0
