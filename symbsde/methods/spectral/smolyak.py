"""Smolyak interpolation of total degree k on nested Leja nodes.

A multi-index names both a Hermite term, by its degree on each axis, and a node, by its place in the Leja
sequence on each axis. On one axis, the matrix V of H_j at node i takes a series to its values. Factor it as
V = L U. The multi-indices of total degree up to k are downward closed, and a triangular factor reads only
indices on one side of the one that it writes. So in d dimensions V is U along every axis and then L along
every axis, without leaving the set, and its inverse is the inverses in the other order.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from symbsde.interface.functions import Array
from symbsde.methods.spectral.hermite import hermite
from symbsde.methods.spectral.triangular import triangular_product

MAX_DEGREE = 24  # an empirical limit: it sets the size of the one-axis tables, and ends the refinement
# Leja's nodes are picked from a grid of spacing 0.001. It extends beyond 2 sqrt(MAX_DEGREE) = 9.8, within
# which a polynomial of that degree times exp(-x^2 / 4) has its maximum.
_CANDIDATE_RADIUS, _CANDIDATES = 12.0, 24001


@dataclass(frozen=True)
class _Axis:
    """The nodes on one axis, the factors of their matrix V = L U, and the factors' inverses."""

    nodes: Array
    lower: Array
    upper: Array
    lower_inverse: Array
    upper_inverse: Array


@functools.cache
def _one_axis() -> _Axis:
    nodes = _leja_nodes()
    lower, upper = _lu_without_pivoting(hermite(nodes, MAX_DEGREE).T)
    # By substitution: a general inverse would mix the large trailing entries into the leading ones.
    lower_inverse = linalg.solve_triangular(lower, np.eye(len(nodes)), lower=True)
    upper_inverse = linalg.solve_triangular(upper, np.eye(len(nodes)), lower=False)
    return _Axis(
        nodes, lower, upper, np.ascontiguousarray(lower_inverse), np.ascontiguousarray(upper_inverse)
    )


def _leja_nodes() -> Array:
    """Each maximises its distances' product to those before, times the root of the normal density."""
    candidates = np.linspace(_CANDIDATE_RADIUS, -_CANDIDATE_RADIUS, _CANDIDATES)
    nodes, objective = [], np.exp(-(candidates**2) / 4)
    for _ in range(MAX_DEGREE + 1):
        nodes.append(candidates[objective.argmax()])
        objective = objective * np.abs(candidates - nodes[-1])
    return np.array(nodes)


def _lu_without_pivoting(matrix: Array) -> tuple[Array, Array]:
    """Without pivoting, every leading block is factored too, so one table serves all degrees."""
    lower, upper = np.eye(len(matrix)), matrix.copy()
    for k in range(len(matrix) - 1):
        lower[k + 1 :, k] = upper[k + 1 :, k] / upper[k, k]
        upper[k + 1 :] -= np.outer(lower[k + 1 :, k], upper[k])
    return lower, np.triu(upper)


def can_index(d: int, degree: int) -> bool:
    """Whether a multi-index, read as d digits in base degree + 1, fits a signed 64-bit integer."""
    return bool((degree + 1) ** d <= 2**63)


def _multi_indices(d: int, degree: int) -> tuple[Array, Array]:
    """All of total degree up to `degree`, by degree, and each one's neighbour below on each axis, or -1.

    Both are (axis, node).
    """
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
    """`Nodes`, one for each term. Fitting and evaluating are 2 d triangular products, never a dense one."""

    def __init__(self, d: int, degree: int, mixed: bool) -> None:
        """`mixed` says whether mixed second derivatives are needed."""
        self._axis = _one_axis()
        self._indices, self._below = _multi_indices(d, degree)
        self._above = np.full(self._below.shape, -1)
        for axis, below in enumerate(self._below):
            self._above[axis, below[below >= 0]] = np.flatnonzero(below >= 0)
        # H_(k+1)' = sqrt(k + 1) H_k, so a derivative's coefficient is this times that of the term above.
        self._derivative_factors = np.sqrt(self._indices + 1.0) * (self._above >= 0)
        self.points, self.degrees = self._axis.nodes[self._indices], self._indices.sum(axis=0)
        self.directions = np.eye(d)
        self.pairs = np.array([(i, j) for i in range(d) for j in range(i, d) if mixed or i == j])

    def _multiply(self, values: Array, matrix: Array, *, upper: bool) -> None:
        """In place, by a triangular matrix along every axis. `values` is (node,) or (node, field)."""
        neighbours = self._above if upper else self._below
        d, nodes = self._indices.shape
        fields = values.size // nodes
        triangular_product(values, matrix, self._indices, neighbours, nodes, fields, d, len(matrix), upper)

    def fit(self, values: Array) -> Array:
        series = values.copy()
        self._multiply(series, self._axis.lower_inverse, upper=False)
        self._multiply(series, self._axis.upper_inverse, upper=True)
        return series

    def values(self, series: Array) -> Array:
        """`series` may have a first axis of several."""
        values = series.T.copy()
        self._multiply(values, self._axis.upper, upper=True)
        self._multiply(values, self._axis.lower, upper=False)
        return values.T

    def _differentiate(self, series: Array) -> Array:
        """The series of the first derivative along each axis, as (axis, term)."""
        derivatives: Array = series[self._above] * self._derivative_factors
        return derivatives

    def gradient(self, series: Array) -> Array:
        return self.values(self._differentiate(series))

    def second_derivatives(self, series: Array) -> Array:
        left, right = self.pairs.T
        first = self._differentiate(series)
        return self.values(first[left[:, None], self._above[right]] * self._derivative_factors[right])

    @functools.cached_property
    def terms_at_centre(self) -> Array:
        terms: Array = hermite(np.zeros(1), int(self.degrees[-1]))[self._indices, 0].prod(axis=0)
        return terms

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        terms, first = self.terms_at_centre, self._differentiate(series)
        hessian = np.array([self._differentiate(derivative) @ terms for derivative in first])
        return float(series @ terms), first @ terms, hessian
