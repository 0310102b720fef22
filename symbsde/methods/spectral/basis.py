"""The projection's sparse Hermite basis: products of polynomials along axes, or along ridge directions.

Variables 0 to d - 1 are the standard coordinates s. Variable d + k is ridges[k] . s, which is standard normal
too, since the ridge directions are orthonormal.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symbsde.interface.functions import Array
from symbsde.methods.spectral.hermite import hermite

Term = tuple[tuple[int, int], ...]  # (variable, degree) for each factor, by variable
MOST_DEGREE = 10  # of a term. Empirical: higher powers have tails too heavy to fit on a sample


class _Derivative(NamedTuple):
    """The derivative of term number `term` by `variables` is `factor` times row `row` of the table."""

    variables: tuple[int, ...]
    row: int
    term: int
    factor: float


class _Operator(NamedTuple):
    """`_Derivative`s as arrays, with each one's variables numbered among the `outputs`."""

    outputs: Array
    rows: Array
    terms: Array
    factors: Array


def raised(term: Term, variable: int, by: int) -> Term:
    """The term with its degree in one variable changed."""
    degrees = dict(term)
    degrees[variable] = degrees.get(variable, 0) + by
    return tuple(sorted((each, degree) for each, degree in degrees.items() if degree))


class Basis:
    """The factors of a term are all along axes or all along `ridges`, so that they are independent."""

    def __init__(self, d: int, terms: Iterable[Term], ridges: Array, second_order: str | None) -> None:
        """`second_order` says which second derivatives are needed: None, "pure" or "mixed"."""
        self.d, self.terms, self.ridges, self.second_order = d, list(terms), ridges, second_order
        self.directions = np.vstack([np.eye(d), ridges])
        self.degrees = np.array([sum(degree for _, degree in term) for term in self.terms])
        # The terms come first among the rows of a table, and then whatever else their derivatives need.
        self.rows = {term: k for k, term in enumerate(self.terms)}
        self._first = self._derivatives(1)
        self._second = self._derivatives(2) if second_order else []
        self.pairs = np.array(sorted({each.variables for each in self._second}), np.int64).reshape(-1, 2)

    @classmethod
    def quadratic(cls, d: int, second_order: str | None) -> "Basis":
        """The constant, the d linear terms and the d squares, in that order."""
        terms = [(), *(((axis, degree),) for degree in (1, 2) for axis in range(d))]
        return cls(d, terms, np.empty((0, d)), second_order)

    def _derivatives(self, order: int) -> list[_Derivative]:
        """Those of this order that are needed, adding to `rows` any product that they bring in."""
        found = []
        for k, term in enumerate(self.terms):
            for variables, lowered, factor in _differentiate(term, order):
                # Ridge directions can share a noise even where the axes do not.
                if len(set(variables)) == 1 or self.second_order == "mixed" or min(variables) >= self.d:
                    row = self.rows.setdefault(lowered, len(self.rows))
                    found.append(_Derivative(variables, row, k, factor))
        return found

    @functools.cached_property
    def _first_operator(self) -> _Operator:
        return _operator(self._first, [(variable,) for variable in range(len(self.directions))])

    @functools.cached_property
    def _second_operator(self) -> _Operator:
        return _operator(self._second, list(map(tuple, self.pairs.tolist())))

    def derivative(self, series: Array, order: int) -> sparse.csr_array:
        """The matrix that takes a table to the first derivatives by each variable, or the second by pair."""
        outputs, rows, terms, factors = self._first_operator if order == 1 else self._second_operator
        shape = (len(self.directions) if order == 1 else len(self.pairs), len(self.rows))
        return sparse.csr_array((series[terms] * factors, (outputs, rows)), shape)

    def table(self, points: Array, terms: Iterable[Term] | None = None) -> Array:
        """The values of the `terms`, or else of all `rows`, as (row, point)."""
        terms = list(self.rows if terms is None else terms)
        highest = np.zeros(len(self.directions), int)
        for variable, degree in itertools.chain.from_iterable(terms):
            highest[variable] = max(highest[variable], degree)
        variables = [*points, *self.ridges @ points]
        polynomials = [hermite(x, degree) for x, degree in zip(variables, highest, strict=True)]
        table = np.ones((len(terms), points.shape[1]))
        for row, term in zip(table, terms, strict=True):
            for variable, degree in term:
                row *= polynomials[variable][degree]
        return table

    @functools.cached_property
    def _at_centre(self) -> list[tuple[Array, Array, Array]]:
        """By order, the terms' derivatives at s = 0: each one's flat index, its term and its value."""
        at_zero, size, found = hermite(np.zeros(1), MOST_DEGREE)[:, 0].tolist(), len(self.directions), []
        for order in range(3):
            places, terms, values = [], [], []
            for k, term in enumerate(self.terms):
                for variables, lowered, factor in _differentiate(term, order):
                    places.append(sum(each * size**power for power, each in enumerate(variables[::-1])))
                    terms.append(k)
                    values.append(math.prod((at_zero[degree] for _, degree in lowered), start=factor))
            found.append((np.array(places, np.int64), np.array(terms, np.int64), np.array(values)))
        return found

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian by s, at s = 0."""
        size = len(self.directions)
        value, gradient, triangle = (
            np.bincount(places, series[terms] * values, size**order).reshape((size,) * order)
            for order, (places, terms, values) in enumerate(self._at_centre)
        )
        hessian = triangle + np.triu(triangle, 1).T
        return float(value), self.directions.T @ gradient, self.directions.T @ hessian @ self.directions


def _differentiate(term: Term, order: int) -> Iterable[tuple[tuple[int, ...], Term, float]]:
    """Each non-zero derivative as (variables, product, its factor), from H_k' = sqrt(k) H_(k-1)."""
    for variables in itertools.combinations_with_replacement([variable for variable, _ in term], order):
        lowered, factor = term, 1.0
        for variable in variables:
            factor *= dict(lowered).get(variable, 0) ** 0.5
            lowered = raised(lowered, variable, -1) if factor else lowered
        if factor:
            yield variables, lowered, factor


def _operator(derivatives: list[_Derivative], outputs: list[tuple[int, ...]]) -> _Operator:
    position = {variables: k for k, variables in enumerate(outputs)}
    variables, rows, terms, factors = zip(*derivatives, strict=True)
    numbers = np.array([position[each] for each in variables])
    return _Operator(numbers, np.array(rows), np.array(terms), np.array(factors))
