"""Smolyak interpolation of total degree k on nested Leja nodes."""

import functools

import numpy as np
from scipy import linalg

from symbsde.runtime.machine import Kernel
from symbsde.runtime.model import Array
from symbsde.runtime.spectral.connect import hermite

MAX_DEGREE = 24
_SWEEP = Kernel("smolyak.triangular_sweep", "FFIIiiiii")


@functools.cache
def _one_axis() -> tuple[Array, ...]:
    """Leja's nodes for the weight exp(-x^2 / 4); L and U of their Vandermonde matrix; the inverses."""
    candidates = np.linspace(12.0, -12.0, 24001)
    nodes, merit = [], np.exp(-(candidates**2) / 4)
    for _ in range(MAX_DEGREE + 1):
        nodes.append(candidates[merit.argmax()])
        merit = merit * np.abs(candidates - nodes[-1])
    upper, lower = hermite(np.array(nodes), MAX_DEGREE).T.copy(), np.eye(MAX_DEGREE + 1)
    for k in range(MAX_DEGREE):  # without pivoting, so that every leading block is factored too
        lower[k + 1 :, k] = upper[k + 1 :, k] / upper[k, k]
        upper[k + 1 :] -= np.outer(lower[k + 1 :, k], upper[k])
    upper = np.triu(upper)
    # By substitution too: a general inverse would leak the large trailing entries into the leading ones.
    inverses = (
        linalg.solve_triangular(factor, np.eye(len(nodes)), lower=factor is lower)
        for factor in (lower, upper)
    )
    return np.array(nodes), lower, upper, *(np.ascontiguousarray(inverse) for inverse in inverses)


def _multi_indices(d: int, degree: int) -> tuple[Array, Array]:
    """All of total degree up to `degree`, by degree, and each one's neighbour below on each axis."""
    indices = np.zeros((1, 0), np.int64)
    for _ in range(d):
        room = degree + 1 - indices.sum(axis=1)
        last = np.arange(room.sum()) - np.repeat(np.cumsum(room) - room, room)
        indices = np.column_stack([np.repeat(indices, room, axis=0), last])
    indices = indices[np.argsort(indices.sum(axis=1), kind="stable")]
    places = (degree + 1) ** np.arange(d)
    keys = indices @ places
    order = np.argsort(keys)
    found = [order[np.searchsorted(keys, keys - place, sorter=order)] for place in places]
    return np.ascontiguousarray(indices.T), np.where(indices.T > 0, found, -1)


class SmolyakNodes:
    """One node for each term. Fitting and evaluating are 2 d triangular sweeps, never a dense matrix."""

    def __init__(self, d: int, degree: int, mixed: bool) -> None:
        self._indices, self._below = _multi_indices(d, degree)
        self._above = np.full(self._below.shape, -1)
        for axis, below in enumerate(self._below):
            self._above[axis, below[below >= 0]] = np.flatnonzero(below >= 0)
        self._raising = np.sqrt(self._indices + 1.0) * (self._above >= 0)
        self.zeta, self.degrees = _one_axis()[0][self._indices], self._indices.sum(axis=0)
        self.directions = np.eye(d)
        self.pairs = np.array([(i, j) for i in range(d) for j in range(i, d) if mixed or i == j])

    def _sweep(self, values: Array, matrix: Array, upwards: bool) -> None:
        neighbours, (d, nodes) = self._above if upwards else self._below, self._indices.shape
        _SWEEP(
            values, matrix, self._indices, neighbours, nodes, values.size // nodes, d, MAX_DEGREE + 1, upwards
        )

    def fit(self, values: Array) -> Array:
        series = values.copy()
        self._sweep(series, _one_axis()[3], False)
        self._sweep(series, _one_axis()[4], True)
        return series

    def values(self, series: Array) -> Array:
        """`series` may have a first axis of several."""
        values = series.T.copy()
        self._sweep(values, _one_axis()[2], True)
        self._sweep(values, _one_axis()[1], False)
        return values.T

    def _slopes(self, series: Array) -> Array:
        slopes: Array = series[self._above] * self._raising
        return slopes

    def gradient(self, series: Array) -> Array:
        return self.values(self._slopes(series))

    def curvatures(self, series: Array) -> Array:
        left, right = self.pairs.T
        return self.values(self._slopes(series)[left[:, None], self._above[right]] * self._raising[right])

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        terms = hermite(np.zeros(1), MAX_DEGREE)[self._indices, 0].prod(axis=0)
        slopes = self._slopes(series)
        return (
            float(series @ terms),
            slopes @ terms,
            np.array([self._slopes(slope) @ terms for slope in slopes]),
        )
