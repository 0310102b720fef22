"""One sample of points: a least-squares fit on them, and runs that show what the fit leaves out."""

import functools

import numpy as np
from scipy import linalg

from symbsde.runtime.budget import Budget
from symbsde.runtime.law import sample_paths
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.spectral.basis import Basis
from symbsde.runtime.spectral.connect import Equation, Start, sobol_normals
from symbsde.runtime.spectral.frame import MovingFrame

_RIDGE = 1e-8  # terms may be collinear
_LACKING_DEGREE = 3.0  # assumed of what the basis lacks, where that cannot be measured
_EULER_STEPS = 48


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


class RegressionNodes:
    def __init__(self, basis: Basis, zeta: Array) -> None:
        self.zeta, self._basis = zeta, basis
        self.degrees, self.directions, self.pairs = basis.degrees, basis.directions, basis.pairs
        self._table = basis.table(zeta)
        self._terms = self._table[: len(basis.terms)]
        self.means = self._terms.mean(axis=1)
        gram = self._terms @ self._terms.T
        gram[np.diag_indices(len(gram))] += _RIDGE * zeta.shape[1] * (basis.degrees > 1)
        self._factor = linalg.cho_factor(gram, check_finite=False)

    def fit(self, values: Array) -> Array:
        series: Array = linalg.cho_solve(self._factor, self._terms @ values, check_finite=False)
        return series

    def values(self, series: Array) -> Array:
        values: Array = series @ self._terms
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

    def __init__(
        self, frame: MovingFrame, basis: Basis, count: int, seed: int, options: Options, budget: Budget
    ) -> None:
        self._frame, self._basis, self._seed = frame, basis, seed
        facts = frame.problem.facts
        self.nodes = RegressionNodes(basis, _along(basis.ridges, sobol_normals(frame.problem.d, count, seed)))
        self.equation = Equation(frame, self.nodes, budget)
        self.terminal = frame.terminal(self.equation.correlated)
        self.series = self.nodes.fit(self.terminal)
        self.residual = self.terminal - self.nodes.values(self.series)
        if facts["superlinear"]:
            self.equation.truncate(options, self.terminal, self.terminal_gradient, 3.0)
        self._carries = not facts["terminal_jumps"]  # a jump has no gradient to carry
        self.source_residual = np.zeros(count)  # the driver's, summed over the last run's steps
        self.source_series = np.zeros(len(self.series))

    @functools.cached_property
    def terminal_gradient(self) -> Array:
        return self._frame.terminal_gradient(self.equation.correlated)

    @functools.cached_property
    def _residual_gradient(self) -> Array:
        return self.terminal_gradient - self.nodes.gradient(self.series)

    def roughness(self) -> float:
        """The mean degree of the terminal residual."""
        energy = self.residual @ self.residual
        if not self._carries or not energy:
            return _LACKING_DEGREE
        return float(np.clip(np.vdot(self._residual_gradient, self._residual_gradient) / energy, 2.0, 50.0))

    def moments(self) -> tuple[float, Array]:
        """The means of the terminal value and of each term under the law of X at T."""
        frame = self._frame
        if frame.exact:
            return float(self.terminal.mean()), self.nodes.means
        T, count = frame.problem.T, len(self.terminal)
        knots = np.union1d(np.linspace(0.0, T, 5), frame.problem.stops)
        substeps = max(_EULER_STEPS // (len(knots) - 1), 1)
        *_, w = sample_paths(
            frame.coordinates, frame.coordinates.start, knots, substeps, np.ones(count), self._seed
        )
        zeta = frame.standardise(T, w - frame.mean(T)[:, None])
        return float(frame.terminal(frame.correlate(zeta)).mean()), self._basis.table(
            zeta, self._basis.terms
        ).mean(axis=1)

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
        frame, T, uses_z = self._frame, self._frame.problem.T, self._frame.problem.facts["driver_uses_z"]
        lost = np.zeros(len(self.residual)) if self._carries else self.residual.copy()
        self.source_residual[:], self.source_series[:] = 0.0, 0.0

        def lacking(t: float) -> tuple[Array, Array | None]:
            share = frame.decay(T, t) ** roughness if roughness and self._carries else 0.0
            value, gradient = (
                share * self.residual,
                share * self._residual_gradient if uses_z and share else None,
            )
            if with_source and uses_z:
                made_up = np.roll(self.nodes.zeta, 1, axis=1) * (
                    lost * np.sqrt(_LACKING_DEGREE / frame.problem.d)
                )
                gradient = made_up if gradient is None else gradient + made_up
            return value + lost if with_source else value, gradient

        def watch(later: float, earlier: float, rate: Array, fitted: Array) -> None:
            missed = (later - earlier) * (rate - self.nodes.values(fitted))
            self.source_residual += missed
            self.source_series += (later - earlier) * fitted
            lost[:] = lost * frame.decay(later, earlier) ** _LACKING_DEGREE + missed

        return self.equation.march(self.series, times, lacking, watch)
