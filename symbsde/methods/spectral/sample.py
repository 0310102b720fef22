"""One scramble of Sobol points: the terminal value's fit on them, and runs from that fit.

What the fit leaves of the terminal value has no mean, but a nonlinear driver still feels it. So this residual
is carried beside the series at the points, and decays as if it were one Hermite term of its mean degree.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.basis import Basis
from symbsde.methods.spectral.integrator import Stage, integrate
from symbsde.methods.spectral.regression import RegressionNodes
from symbsde.methods.spectral.remainder import Remainder
from symbsde.methods.spectral.sobol import sobol_normals
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates
from symbsde.solve.budget import Budget
from symbsde.solve.values import Values

# A plain sample leaves the high degrees along a ridge direction undetermined, so the first few are sampled
# with a larger standard deviation. Both values are empirical: more of either makes the weights more uneven.
WIDENED_RIDGES, _WIDENING = 2, 1.5

# The mean degree of a residual.
_ASSUMED_DEGREE = 3.0  # where it cannot be measured. Empirical: one above the first basis
_LEAST_DEGREE = 2.0  # the basis holds every term below this
_MOST_DEGREE = 50.0  # empirical: guards against a ratio of two rounding errors


class Means(NamedTuple):
    """Under the law of X at T."""

    terminal: float
    terms: Array


class Sample:
    """`series` is the fit of the `terminal` values at the `nodes`, and `residual` is what it leaves."""

    def __init__(
        self, standard: StandardCoordinates, basis: Basis, size: int, seed: int, budget: Budget
    ) -> None:
        self.standard, self.basis, self.size, self._seed = standard, basis, size, seed
        self.nodes = RegressionNodes(basis, *_weighted_points(basis, size, seed))
        self.remainder = Remainder(standard, self.nodes, budget)
        self.terminal = standard.terminal(self.remainder.correlated)
        self.series = self.nodes.fit(self.terminal)
        self.residual = self.terminal - self.nodes.values(self.series)
        self._carries = not standard.problem.structure.data_jump  # a jump has no gradient to carry
        # Of the last run: the remainder's fit and residual, integrated over time, and each step's last stage.
        self.remainder_series, self.remainder_residual = np.zeros(len(self.series)), np.zeros(size)
        self.curved_residual = np.zeros(size)  # that residual, each time weighted as the Hessian feels it
        self.stages: list[Stage] = []

    @functools.cached_property
    def terminal_gradient(self) -> Array:
        return self.standard.terminal_gradient(self.remainder.correlated)

    @functools.cached_property
    def _residual_gradient(self) -> Array:
        return self.terminal_gradient - self.nodes.gradient(self.series)

    def residual_degree(self) -> float:
        """The terminal residual's mean degree.

        For r = sum c H, E r^2 = sum c^2 and E |grad r|^2 = sum degree c^2, so it is their ratio.
        """
        squares = self.residual**2 @ self.nodes.weights
        if not self._carries or not squares:
            return _ASSUMED_DEGREE
        gradient_squares = np.square(self._residual_gradient).sum(axis=0) @ self.nodes.weights
        return float(np.clip(gradient_squares / squares, _LEAST_DEGREE, _MOST_DEGREE))

    def root_mean_square(self, values: Array) -> float:
        return float(np.sqrt(np.mean(self.nodes.weights * values**2)))

    def means(self) -> Means:
        """From the sample's own points if the law is normal, and otherwise from as many Euler paths."""
        standard = self.standard
        if standard.exact:
            shares = self.nodes.weights / self.size
            return Means(float(self.terminal @ shares), self.nodes.term_values @ shares)
        (points,) = standard.sample_law(np.array([standard.problem.T]), self.size, self._seed)
        terms = self.basis.table(points, self.basis.terms)
        return Means(float(standard.terminal(standard.correlate(points)).mean()), terms.mean(axis=1))

    def recentre(self, means: Means) -> float:
        """Add the residual's mean on other points, which the fit has not seen; return that change."""
        change = float(means.terminal - means.terms @ self.series)
        self.series[0] += change
        return change

    def carried_residual(self, t: float, degree: float | None) -> tuple[Array, Array | None]:
        """What is left of the terminal residual at time t, and its gradient if the driver needs that."""
        problem = self.standard.problem
        decay = self.standard.decay(problem.T, t) ** degree if degree and self._carries else 0.0
        gradient = decay * self._residual_gradient if problem.structure.driver_uses_z and decay else None
        return decay * self.residual, gradient

    def run(self, times: Array, residual_degree: float | None, carry_all: bool = False) -> Values:
        """Without a `residual_degree` the terminal residual is dropped.

        `carry_all` also carries the residuals whose gradient is unknown: the remainder's, and that of a
        terminal value with jumps. That shows how much they matter, though not with what sign.
        """
        standard, problem = self.standard, self.standard.problem
        uses_z = problem.structure.driver_uses_z
        others = np.zeros(self.size) if self._carries else self.residual.copy()
        self.remainder_residual[:], self.remainder_series[:], self.stages = 0.0, 0.0, []
        self.curved_residual[:] = 0.0

        def residual(t: float) -> tuple[Array, Array | None]:
            values, gradient = self.carried_residual(t, residual_degree)
            if carry_all and uses_z:
                surrogate = self._surrogate_gradient(others)
                gradient = surrogate if gradient is None else gradient + surrogate
            return values + carry_all * others, gradient

        def after_step(stage: Stage) -> None:
            h = stage.later - stage.earlier
            unfitted = h * (stage.remainder_values - self.nodes.values(stage.remainder_series))
            self.remainder_residual += unfitted
            self.curved_residual += unfitted * (problem.T / stage.time)
            self.remainder_series += h * stage.remainder_series
            self.stages.append(dataclasses.replace(stage, remainder_values=np.empty(0)))  # to save memory
            others[:] = others * standard.decay(stage.later, stage.earlier) ** _ASSUMED_DEGREE + unfitted

        return integrate(self.remainder, self.series, times, residual, after_step)

    def _surrogate_gradient(self, residual: Array) -> Array:
        """A gradient of the right size, E |grad r|^2 = degree E r^2, directed by a neighbouring point."""
        directions = np.roll(self.nodes.points, 1, axis=1)
        gradient: Array = directions * residual * np.sqrt(_ASSUMED_DEGREE / self.basis.d)
        return gradient


def _weighted_points(basis: Basis, count: int, seed: int) -> tuple[Array, Array]:
    """Importance sampling: each weight is the standard normal density over the widened one."""
    points, widened = sobol_normals(basis.d, count, seed), min(len(basis.ridges), WIDENED_RIDGES)
    weights = _WIDENING**widened * np.exp(0.5 * (1 - _WIDENING**2) * np.square(points[:widened]).sum(axis=0))
    points[:widened] *= _WIDENING
    return _aligned(points, basis.ridges), weights


def _aligned(points: Array, ridges: Array) -> Array:
    """In place: Householder reflections turn the first axes, where Sobol is most even, to the `ridges`."""
    normals: list[Array] = []
    for axis, ridge in enumerate(ridges):
        for normal in normals:
            ridge = ridge - 2 * normal * (normal @ ridge)
        normal = ridge + np.copysign(np.arange(len(ridge)) == axis, ridge[axis], dtype=float)
        normals.append(normal / np.linalg.norm(normal))
    for normal in reversed(normals):
        points -= np.outer(2 * normal, normal @ points)
    return points
