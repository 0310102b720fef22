"""One sample of points: a least-squares fit on them, and runs that show what the fit leaves out."""

import dataclasses
import functools

import numpy as np
from scipy import linalg

from symbsde.runtime.budget import Budget
from symbsde.runtime.model import Array
from symbsde.runtime.spectral.basis import Basis
from symbsde.runtime.spectral.connect import Equation, Stage, Start, sobol_normals
from symbsde.runtime.spectral.frame import MovingFrame

_RIDGE = 1e-10  # terms may be collinear
WIDE_RIDGES, _WIDER = 2, 1.5
_LACKING_DEGREE = 3.0  # assumed of what the basis lacks, where that cannot be measured


def _along(ridges: Array, points: Array) -> Array:
    """Reflect the points so that their first coordinates, which Sobol spreads best, run along the ridges."""
    mirrors: list[Array] = []
    for axis, ridge in enumerate(ridges):
        for mirror in mirrors:
            ridge = ridge - 2 * mirror * (mirror @ ridge)
        mirror = ridge + np.copysign(np.arange(len(ridge)) == axis, ridge[axis], dtype=float)
        mirrors.append(mirror / np.linalg.norm(mirror))
    for mirror in reversed(mirrors):
        points -= np.outer(2 * mirror, mirror @ points)
    return points


def _weighted_points(basis: Basis, count: int, seed: int) -> tuple[Array, Array]:
    """Spread wider along the main ridges, whose high degrees a plain sample would leave undetermined."""
    points, wide = sobol_normals(basis.d, count, seed), min(len(basis.ridges), WIDE_RIDGES)
    weights = _WIDER**wide * np.exp(0.5 * (1 - _WIDER**2) * np.square(points[:wide]).sum(axis=0))
    points[:wide] *= _WIDER
    return _along(basis.ridges, points), weights


class RegressionNodes:
    def __init__(self, basis: Basis, zeta: Array, weights: Array | None = None) -> None:
        self.zeta, self._basis = zeta, basis
        self.weights = np.ones(zeta.shape[1]) if weights is None else weights
        self.degrees, self.directions, self.pairs = basis.degrees, basis.directions, basis.pairs
        self._table = basis.table(zeta)
        self.terms = self._table[: len(basis.terms)]

    @functools.cached_property
    def _factor(self) -> tuple[Array, bool]:
        weighted = self.terms * np.sqrt(self.weights)
        gram = weighted @ weighted.T
        gram[np.diag_indices(len(gram))] += _RIDGE * self.zeta.shape[1] * (self.degrees > 1)
        factor: tuple[Array, bool] = linalg.cho_factor(gram, check_finite=False)
        return factor

    def fit(self, values: Array) -> Array:
        series: Array = linalg.cho_solve(
            self._factor, self.terms @ (self.weights * values), check_finite=False
        )
        return series

    def values(self, series: Array) -> Array:
        values: Array = series @ self.terms
        return values

    def gradient(self, series: Array) -> Array:
        by_variable, d = self._basis.derivative(series, 1) @ self._table, self._basis.d
        gradient: Array = by_variable[:d]
        if len(by_variable) > d:
            gradient += self._basis.ridges.T @ by_variable[d:]
        return gradient

    def curvatures(self, series: Array) -> Array:
        curvatures: Array = self._basis.derivative(series, 2) @ self._table
        return curvatures

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        return self._basis.at_centre(series)


class Sample:
    """The fit's terminal residual is carried along beside the series, fading as its own roughness says."""

    def __init__(self, frame: MovingFrame, basis: Basis, count: int, seed: int, budget: Budget) -> None:
        self.frame, self.basis, self._seed = frame, basis, seed
        self.nodes = RegressionNodes(basis, *_weighted_points(basis, count, seed))
        self.equation = Equation(frame, self.nodes, budget)
        self.terminal = frame.terminal(self.equation.correlated)
        self.series = self.nodes.fit(self.terminal)
        self.residual = self.terminal - self.nodes.values(self.series)
        self._carries = not frame.problem.facts["terminal_jumps"]  # a jump has no gradient to carry
        # Of the last run: the driver's fit and residual, summed over the steps, and each step's last series.
        self.source_series, self.source_residual = np.zeros(len(self.series)), np.zeros(count)
        self.stages: list[Stage] = []

    @functools.cached_property
    def terminal_gradient(self) -> Array:
        return self.frame.terminal_gradient(self.equation.correlated)

    @functools.cached_property
    def _residual_gradient(self) -> Array:
        return self.terminal_gradient - self.nodes.gradient(self.series)

    def roughness(self) -> float:
        """The mean degree of the terminal residual."""
        energy = self.residual**2 @ self.nodes.weights
        if not self._carries or not energy:
            return _LACKING_DEGREE
        return float(
            np.clip(np.square(self._residual_gradient).sum(axis=0) @ self.nodes.weights / energy, 2.0, 50.0)
        )

    def moments(self) -> tuple[float, Array]:
        """The means of the terminal value and of each term under the law of X at T."""
        frame, shares = self.frame, self.nodes.weights / len(self.terminal)
        if frame.exact:
            return float(self.terminal @ shares), self.nodes.terms @ shares
        (zeta,) = frame.sample_law(np.array([frame.problem.T]), len(shares), self._seed)
        terms = self.basis.table(zeta, self.basis.terms)
        return float(frame.terminal(frame.correlate(zeta)).mean()), terms.mean(axis=1)

    def spread(self, values: Array) -> float:
        """The root mean square."""
        return float(np.sqrt(np.mean(self.nodes.weights * values**2)))

    def recentre(self, moments: tuple[float, Array]) -> float:
        """Take the mean from other points, which the fit has not seen; return the change."""
        change = float(moments[0] - moments[1] @ self.series)
        self.series[0] += change
        return change

    def run(self, times: Array, roughness: float | None, with_source: bool = False) -> Start:
        """Without a `roughness` the terminal residual is dropped.

        `with_source` also carries the driver's own residual, with a made-up gradient of the right size.
        That shows how much it matters, though not with what sign.
        """
        frame, problem = self.frame, self.frame.problem
        uses_z = problem.facts["driver_uses_z"]
        lost = np.zeros(len(self.residual)) if self._carries else self.residual.copy()
        self.source_residual[:], self.source_series[:], self.stages = 0.0, 0.0, []

        def lacking(t: float) -> tuple[Array, Array | None]:
            share = frame.decay(problem.T, t) ** roughness if roughness and self._carries else 0.0
            gradient = share * self._residual_gradient if uses_z and share else None
            if with_source and uses_z:
                made_up = np.roll(self.nodes.zeta, 1, axis=1) * lost * np.sqrt(_LACKING_DEGREE / problem.d)
                gradient = made_up if gradient is None else gradient + made_up
            return share * self.residual + with_source * lost, gradient

        def watch(stage: Stage) -> None:
            h = stage.later - stage.earlier
            missed = h * (stage.rate - self.nodes.values(stage.fitted))
            self.source_residual += missed
            self.source_series += h * stage.fitted
            self.stages.append(dataclasses.replace(stage, rate=np.empty(0)))
            lost[:] = lost * frame.decay(stage.later, stage.earlier) ** _LACKING_DEGREE + missed

        return self.equation.march(self.series, times, lacking, watch)
