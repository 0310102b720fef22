"""Moving coordinates s in which X is about standard normal at every time.

With w the working coordinates and R the symmetric square root of their correlation matrix,

    w = mean(t) + deviation(t) * (R @ s).

Let w have a constant drift b and covariance rate C. With a small time offset tau, take mean = w(0) + b t and
deviation^2 = (t + tau) diag C, and write v(t, s) = u(t, w). The chain rule gives

    u_t + b . grad u + C : hess u / 2  =  v_t + kappa(t) (laplacian v - s . grad v),
    kappa(t) = 1 / (2 (t + tau)).

The bracket is the Ornstein-Uhlenbeck operator, for which a Hermite term of total degree k is an eigenfunction
with eigenvalue -k. So the linear part is diagonal: backwards in time it multiplies that term's coefficient by
exp(-k * the integral of kappa), which is `decay` ** k.

Where the coefficients vary, the mean and deviation are fitted to simulated paths. The same operator is then
only an approximation, and `remainder` makes up the difference.

Arrays of points have their components first. `correlated` is R @ s, which does not change with time.
"""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.solve.coordinates import Coordinates
from symbsde.solve.dynamics import SEED, Dynamics
from symbsde.solve.problem import Problem

# Bounds on the eigenvalues of the correlation matrix, since R must be inverted. Both are empirical.
_SINGULAR_EIGENVALUE = 1e-8  # below this, a constant covariance counts as singular
_LEAST_SAMPLED_EIGENVALUE = 1e-3  # keeps the nodes apart in a direction that the paths hardly explore

# The fit to paths. These empirical sizes can be small, since the remainder corrects for a poor fit.
_PATHS = 4096
_KNOTS, _SUBSTEPS = 12, 3  # times at which moments are taken, and Euler steps from each to the next
_DEGREE_IN_TIME = 3  # low beside the knots, to smooth their sampling noise
# Empirical floors on variance / t, whose logarithm is fitted.
_LEAST_SHARE_OF_FINAL_VARIANCE = 1e-2  # for a state whose noise starts late
_LEAST_VARIANCE_RATE = 1e-8  # for a state without noise
_DIAGONAL_SHIFT = 1e-12  # of the variance: keeps the correlation of a state without noise from being 0 / 0

# Over the horizon, in `sample_law`. Empirical: the bias of these paths enters the projection's answer.
_EULER_STEPS = 32

# The iteration for the effective drift. It can be rough, since the remainder holds whatever it leaves.
# A distance is how far a change of drift moves X by T, in standard deviations. The values are empirical.
_DRIFT_ANTITHETIC_PAIRS = 256
_MOST_DRIFT_ITERATIONS = 20
_ROUNDING_DISTANCE = 1e-9  # not worth even a first update
_SETTLED_DISTANCE = 0.05  # not worth a further update


class StandardCoordinates:
    """The map between s and the states, and the damping of a Hermite series in s.

    `exact`: the linear part of the equation is the Ornstein-Uhlenbeck operator, and not merely near it.
    `independent`: no two states share a noise, so R is the identity.
    `effective_drift`: the part of df/dz, one entry for each noise, that the mean follows.
    """

    def __init__(self, problem: Problem, time_offset: float) -> None:
        """`time_offset` is tau / T. Without it, all the nodes would meet at x0 when t = 0."""
        self.problem, self._time_offset = problem, time_offset * problem.T
        self.dynamics = Dynamics(problem, problem.structure.logarithmic)
        self.coordinates = self.dynamics.coordinates
        problem.check_driver()
        drift, diffusion = self.dynamics.at_start
        covariance = diffusion @ diffusion.T
        self.independent = _noises_are_separate(problem)
        self.has_degenerate_edges = _has_degenerate_edges(self.coordinates)
        self.exact = (
            problem.structure.constant_coefficients
            and not self.has_degenerate_edges
            and _is_regular(covariance)
        )

        # Polynomials in t / T for (mean - start) / t and for log(variance / t).
        self._mean, self._log_variance = drift[None], np.log(covariance.diagonal())[None]
        if not self.exact:
            self._mean, self._log_variance, covariance = _fit_to_paths(self.dynamics)

        self._root = self._inverse_root = None
        if not self.independent:
            least = _SINGULAR_EIGENVALUE if self.exact else _LEAST_SAMPLED_EIGENVALUE
            self._root, self._inverse_root = _root_and_inverse(_correlation(covariance), least)

        self._extra_damping, self.effective_drift = 0.0, np.zeros(problem.m)
        if not self.exact:
            self._match_damping_to_diffusion()
        elif problem.structure.driver_uses_z:
            self._follow_effective_drift(drift, diffusion)

    def _follow_effective_drift(self, drift: Array, diffusion: Array) -> None:
        """Move the mean with the driver's average derivative in z, theta.

        Since z = sigma' grad u, a term theta . z of the driver is a drift sigma theta (Girsanov's theorem).
        The average is taken at T in the coordinates that follow it, so it is found by damped iteration.
        """
        problem, T = self.problem, np.float64(self.problem.T)
        normals = np.random.default_rng(SEED).standard_normal((problem.d, _DRIFT_ANTITHETIC_PAIRS))
        correlated = self.correlate(np.hstack([normals, -normals]))
        for iteration in range(1, _MOST_DRIFT_ITERATIONS + 1):
            x = self.states(T, correlated)
            z = problem.control(T, x, problem.functions.terminal_dx(T, x))
            y = problem.functions.terminal(T, x)
            by_z = problem.functions.driver_dz(T, x, y, z)
            change = by_z.mean(axis=1) - self.effective_drift
            distance = np.linalg.norm(change) * np.sqrt(T)
            if not _ROUNDING_DISTANCE < distance < np.inf or (iteration > 1 and distance < _SETTLED_DISTANCE):
                break
            # A running mean that moves at most one standard deviation. A constant df/dz is taken whole.
            relaxation = min(1 / iteration, 1 / distance) if np.ptp(by_z, axis=1).any() else 1.0
            self.effective_drift = self.effective_drift + change * relaxation
            self._mean = (drift + diffusion @ self.effective_drift)[None]

    def _match_damping_to_diffusion(self) -> None:
        """Add a constant to kappa, so that little diffusion is left for the explicit step."""
        middles = (np.arange(_KNOTS) + 0.5) / _KNOTS * self.problem.T
        self._extra_damping = float(np.median([self._diffusivity(t) - self.damping(t) for t in middles]))

    def _diffusivity(self, t: float) -> float:
        """Half the variance rate of s at the centre, averaged over its axes."""
        x = self.coordinates.declared(self.mean(t))
        _, noise = self.dynamics.coefficients(np.float64(t), x)
        diffusion = np.zeros((self.problem.d, self.problem.m))
        for index, entry in noise.items():
            diffusion[index] = entry
        return float(np.square(self.standardise(t, diffusion)).sum() / (2 * self.problem.d))

    def mean(self, t: float) -> Array:
        mean: Array = self.dynamics.start + t * polynomial.polyval(t / self.problem.T, self._mean)
        return mean

    def deviation(self, t: float) -> Array:
        variance_rate = np.exp(polynomial.polyval(t / self.problem.T, self._log_variance))
        deviation: Array = np.sqrt((t + self._time_offset) * variance_rate)
        return deviation

    def velocity(self, t: float, correlated: Array) -> Array:
        """dw/dt at fixed s."""
        fraction, T = t / self.problem.T, self.problem.T
        displacement = np.vstack([np.zeros(self.problem.d), self._mean])  # (mean - start) / T
        of_mean: Any = polynomial.polyval(fraction, polynomial.polyder(displacement))
        of_log_variance = (
            1 / (t + self._time_offset)
            + polynomial.polyval(fraction, polynomial.polyder(self._log_variance)) / T
        )
        velocity: Array = of_mean[:, None] + (0.5 * of_log_variance * self.deviation(t))[:, None] * correlated
        return velocity

    def damping(self, t: float) -> float:
        """kappa: a term of degree k decays at k times this rate."""
        return 0.5 / (t + self._time_offset) + self._extra_damping

    def decay(self, later: float, earlier: float) -> float:
        """exp(-the integral of kappa): what a term of degree one is multiplied by between two times."""
        ratio = (earlier + self._time_offset) / (later + self._time_offset)
        return float(np.sqrt(ratio) * np.exp(self._extra_damping * (earlier - later)))

    def correlate(self, points: Array) -> Array:
        return points if self._root is None else self._root @ points

    def states(self, t: float, correlated: Array) -> Array:
        """In declared coordinates."""
        return self.coordinates.declared(self.mean(t)[:, None] + self.deviation(t)[:, None] * correlated)

    def standardise(self, t: float, changes: Array) -> Array:
        """From changes of w to changes of s."""
        scaled: Array = (changes.T / self.deviation(t)).T
        return scaled if self._inverse_root is None else np.tensordot(self._inverse_root, scaled, 1)

    def working_gradient(self, t: float, gradient: Array) -> Array:
        """From a gradient by s to one by w."""
        by_correlated = gradient if self._inverse_root is None else self._inverse_root @ gradient
        by_w: Array = by_correlated / self.deviation(t)[:, None]
        return by_w

    def declared_derivatives(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """At the start, from those by s."""
        first, second = self.coordinates.derivatives(self.problem.x0)
        gradient = self.working_gradient(0.0, gradient[:, None])[:, 0]
        hessian = self.working_gradient(0.0, self.working_gradient(0.0, hessian).T)
        return first * gradient, hessian * np.outer(first, first) + np.diag(second * gradient)

    def sample_law(self, times: Array, count: int, seed: int, inflation: float = 1.0) -> list[Array]:
        """s along Euler paths of X, at each of the rising `times`. `inflation` multiplies their noise."""
        knots = np.union1d(times, self.problem.schedule.stops)
        substeps = max(_EULER_STEPS // (len(knots) - 1), 1)
        scales = np.full(count, inflation)
        paths = self.dynamics.sample_paths(self.dynamics.start, knots, substeps, scales, seed)
        return [
            self.standardise(t, w - self.mean(t)[:, None])
            for t, w in zip(knots, paths, strict=True)
            if t in times
        ]

    def terminal(self, correlated: Array) -> Array:
        T = np.float64(self.problem.T)
        x = self.states(T, correlated)
        values = self.problem.functions.terminal(T, x)
        if not np.isfinite(values).all():
            place = self.problem.model.describe(x[:, np.isfinite(values).argmin()])
            raise ModelError(f"terminal is not a finite number at {place}; check the parameters and domain")
        return values

    def terminal_gradient(self, correlated: Array) -> Array:
        """By s."""
        T = np.float64(self.problem.T)
        x = self.states(T, correlated)
        w_by_x, _ = self.coordinates.derivatives(x)
        gradient = self.problem.functions.terminal_dx(T, x)
        gradient /= w_by_x
        gradient *= self.deviation(T)[:, None]
        gradient[~np.isfinite(gradient)] = 0.0
        return self.correlate(gradient)  # R is its own transpose


def _noises_are_separate(problem: Problem) -> bool:
    columns = [j for _, j in problem.functions.diffusion.entries(np.float64(0.0), problem.x0)]
    return len(columns) == len(set(columns))


def _has_degenerate_edges(coordinates: Coordinates) -> bool:
    """Whether a state's domain has a finite end that no logarithm removes."""
    bounded = np.isfinite([coordinates.low, coordinates.high]).any(axis=0)
    return bool((bounded & ~np.array(coordinates.is_log)).any())


def _fit_to_paths(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """The polynomials for the mean and for the variance, and the covariance at T."""
    T, start = dynamics.problem.T, dynamics.start
    knots = np.linspace(0.0, T, _KNOTS + 1)
    _, *paths = dynamics.sample_paths(start, knots, _SUBSTEPS, np.ones(_PATHS))
    means, variances = np.mean(paths, axis=2), np.var(paths, axis=2)
    if not np.isfinite(variances).all():
        raise ModelError("the paths of X overflow or are not numbers; check the parameters and domain")
    t, fractions = knots[1:, None], knots[1:] / T
    floor = _LEAST_SHARE_OF_FINAL_VARIANCE * variances[-1] * t / T + _LEAST_VARIANCE_RATE * t
    variances = np.maximum(variances, floor)
    mean = polynomial.polyfit(fractions, (means - start) / t, _DEGREE_IN_TIME)
    log_variance = polynomial.polyfit(fractions, np.log(variances / t), _DEGREE_IN_TIME)
    covariance = np.atleast_2d(np.cov(paths[-1])) + _DIAGONAL_SHIFT * np.diag(variances[-1])
    return mean, log_variance, covariance


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal())
    correlation: Array = covariance / np.outer(deviations, deviations)
    return correlation


def _is_regular(covariance: Array) -> bool:
    if not covariance.diagonal().all():
        return False
    return bool(np.linalg.eigvalsh(_correlation(covariance)).min() > _SINGULAR_EIGENVALUE)


def _root_and_inverse(correlation: Array, least_eigenvalue: float) -> tuple[Array, Array]:
    """Of all square roots, the symmetric one keeps each standard coordinate closest to its own state."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    roots = np.sqrt(np.maximum(eigenvalues, least_eigenvalue))
    return vectors * roots @ vectors.T, vectors / roots @ vectors.T
