"""A weighted least-squares fit of a Hermite basis on scattered points."""

import functools

import numpy as np
from scipy import linalg

from symbsde.interface.functions import Array
from symbsde.methods.spectral.basis import Basis

# Tikhonov's regularisation, relative to the Gram matrix's diagonal, which is about the number of points.
# Terms along a ridge direction may be combinations of those along the axes. The size is empirical.
_TIKHONOV = 1e-10


class RegressionNodes:
    """`Nodes` that outnumber the terms. `term_values` is (term, point)."""

    def __init__(self, basis: Basis, points: Array, weights: Array | None = None) -> None:
        self.points, self._basis = points, basis
        self.weights = np.ones(points.shape[1]) if weights is None else weights
        self.degrees, self.directions, self.pairs = basis.degrees, basis.directions, basis.pairs
        self._table = basis.table(points)
        self.term_values = self._table[: len(basis.terms)]

    @functools.cached_property
    def _cholesky(self) -> tuple[Array, bool]:
        """Of the normal equations. The constant and linear terms are not penalised, so they fit exactly."""
        weighted = self.term_values * np.sqrt(self.weights)
        gram = weighted @ weighted.T
        gram[np.diag_indices(len(gram))] += _TIKHONOV * self.points.shape[1] * (self.degrees > 1)
        factor: tuple[Array, bool] = linalg.cho_factor(gram, check_finite=False)
        return factor

    def fit(self, values: Array) -> Array:
        products = self.term_values @ (self.weights * values)
        series: Array = linalg.cho_solve(self._cholesky, products, check_finite=False)
        return series

    def values(self, series: Array) -> Array:
        values: Array = series @ self.term_values
        return values

    def gradient(self, series: Array) -> Array:
        by_variable, d = self._basis.derivative(series, 1) @ self._table, self._basis.d
        gradient: Array = by_variable[:d]
        if len(by_variable) > d:
            gradient += self._basis.ridges.T @ by_variable[d:]
        return gradient

    def second_derivatives(self, series: Array) -> Array:
        derivatives: Array = self._basis.derivative(series, 2) @ self._table
        return derivatives

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        return self._basis.at_centre(series)
