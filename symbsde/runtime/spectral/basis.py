"""A sparse Hermite basis that can grow: products of polynomials along axes, or along ridges."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from symbsde.runtime.model import Array
from symbsde.runtime.spectral.connect import hermite

Term = tuple[tuple[int, int], ...]  # (variable, degree), by variable
_MOST_FACTORS, _MOST_DEGREE = 4, 10
_SIGNIFICANT = 4.0  # standard errors
_PARENTS = 400


def raised(term: Term, variable: int, by: int) -> Term:
    degrees = dict(term)
    degrees[variable] = degrees.get(variable, 0) + by
    return tuple(sorted(factor for factor in degrees.items() if factor[1]))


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
        self.pairs = np.array(sorted({pair for pair, *_ in self._second}), np.int64).reshape(-1, 2)

    @classmethod
    def quadratic(cls, d: int, second_order: str | None) -> "Basis":
        terms = [(), *(((axis, degree),) for degree in (1, 2) for axis in range(d))]
        return cls(d, terms, np.empty((0, d)), second_order)

    def _derivatives(self, order: int) -> list[tuple[tuple[int, ...], int, int, float]]:
        """(variables, row, term, factor) for each derivative of each term."""
        found = []
        for k, term in enumerate(self.terms):
            for variables, lowered, factor in _differentiate(term, order):
                if len(set(variables)) == 1 or self.second_order == "mixed" or variables[0] >= self.d:
                    found.append((variables, self.rows.setdefault(lowered, len(self.rows)), k, factor))
        return found

    def _operator(self, entries: list, keys: list[tuple[int, ...]]) -> tuple[Array, ...]:
        position = {key: k for k, key in enumerate(keys)}
        return tuple(map(np.array, zip(*((position[key], *rest) for key, *rest in entries), strict=True)))

    @functools.cached_property
    def _operators(self) -> list[tuple[Array, ...]]:
        singles: list[tuple[int, ...]] = [(variable,) for variable in range(len(self.directions))]
        return [
            self._operator(self._first, singles),
            self._operator(self._second, list(map(tuple, self.pairs.tolist()))),
        ]

    def derivative(self, series: Array, order: int) -> sparse.csr_array:
        """Takes a table to the first derivatives by each variable, or the second by each pair."""
        outputs, rows, terms, factors = self._operators[order - 1]
        shape = (len(self.directions) if order == 1 else len(self.pairs), len(self.rows))
        return sparse.csr_array((series[terms] * factors, (outputs, rows)), shape)

    def table(self, zeta: Array, terms: Iterable[Term] | None = None) -> Array:
        """(row, point)."""
        terms = list(self.rows if terms is None else terms)
        highest = np.zeros(len(self.directions), int)
        for variable, degree in itertools.chain.from_iterable(terms):
            highest[variable] = max(highest[variable], degree)
        along = [hermite(x, degree) for x, degree in zip([*zeta, *self.ridges @ zeta], highest, strict=True)]
        table = np.ones((len(terms), zeta.shape[1]))
        for row, term in zip(table, terms, strict=True):
            for variable, degree in term:
                row *= along[variable][degree]
        return table

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        at_zero, size = hermite(np.zeros(1), _MOST_DEGREE)[:, 0].tolist(), len(self.directions)
        jets = [np.zeros((size,) * order) for order in range(3)]
        for coefficient, term in zip(series.tolist(), self.terms, strict=True):
            for order, jet in enumerate(jets):
                for variables, lowered, factor in _differentiate(term, order):
                    for _, degree in lowered:
                        factor *= at_zero[degree]
                    jet[variables] += coefficient * factor
        hessian = jets[2] + np.triu(jets[2], 1).T
        return float(jets[0]), self.directions.T @ jets[1], self.directions.T @ hessian @ self.directions

    def with_ridges(self, ridges: Array) -> "Basis":
        added = [((self.d + k, degree),) for k in range(len(ridges)) for degree in (2, 3, 4)]
        return Basis(self.d, self.terms + added, ridges, self.second_order)

    def grown(
        self, zeta: Array, weights: Array, importance: Array, residuals: list[Array], most: int
    ) -> "Basis":
        """With the neighbours of important terms that the residuals follow most clearly."""
        parents = [self.terms[k] for k in np.argsort(-importance)[:_PARENTS]]
        parents += [((self.d + k, 1),) for k in range(len(self.ridges))]
        steps = [((variable, by),) for by in (1, 2) for variable in range(len(self.directions))]
        root = np.sqrt(weights)
        residuals = [residual * root for residual in residuals]
        left, right = self.table(zeta, parents) * root, self.table(zeta, steps)
        rough = np.sum([np.square((left * residual) @ right.T) for residual in residuals], axis=0)
        known = set(self.terms)
        own = [raised(term, variable, by) for term in self.terms for variable, _ in term for by in (1, 2)]
        best = np.column_stack(np.unravel_index(np.argsort(-rough, axis=None)[: 6 * most], rough.shape))
        candidates = dict.fromkeys(own + [raised(parents[p], *steps[s][0]) for p, s in best.tolist()])
        terms = [term for term in candidates if term not in known and self._allows(term)]
        scores: list[float] = []
        for start in range(0, len(terms), 512):
            table = self.table(zeta, terms[start : start + 512]) * root
            means = np.array(residuals) @ table.T
            noise = np.sqrt(np.square(residuals) @ np.square(table, out=table).T)
            # Powers of a high degree have heavy tails, which make their own noise look large.
            typical = np.sqrt(np.mean(np.square(residuals), axis=1, keepdims=True) * table.sum(axis=1))
            clear = np.abs(means) > _SIGNIFICANT * np.minimum(noise, 2 * typical)
            scores.extend((clear * means**2).sum(axis=0) / table.sum(axis=1))
        ranked = [terms[k] for k in np.argsort(scores)[::-1][:most] if scores[k] > 1e-4 * max(scores)]
        return Basis(self.d, self.terms + ranked, self.ridges, self.second_order)

    def _allows(self, term: Term) -> bool:
        along_ridges, degree = [variable >= self.d for variable, _ in term], sum(k for _, k in term)
        return len(set(along_ridges)) == 1 and len(term) <= _MOST_FACTORS and 2 <= degree <= _MOST_DEGREE


def _differentiate(term: Term, order: int) -> Iterable[tuple[tuple[int, ...], Term, float]]:
    for variables in itertools.combinations_with_replacement([variable for variable, _ in term], order):
        lowered, factor = term, 1.0
        for variable in variables:
            factor *= dict(lowered).get(variable, 0) ** 0.5
            lowered = raised(lowered, variable, -1) if factor else lowered
        if factor:
            yield variables, lowered, factor


def leading_directions(gradients: Array, means: list[Array]) -> Array:
    """Orthonormal rows: the few along which the terminal value varies most, then any others in `means`."""
    values, vectors = np.linalg.eigh(gradients @ gradients.T)
    strong = values > max(0.003 * values.sum(), 3 * np.median(values), 1e-300)
    ridges = list(vectors.T[strong][::-1][:4])
    for mean in means:
        rest = mean - sum(ridge * (ridge @ mean) for ridge in ridges)
        if np.linalg.norm(rest) > max(0.2 * np.linalg.norm(mean), 1e-300):
            ridges.append(rest / np.linalg.norm(rest))
    return np.array([ridge for ridge in ridges if np.abs(ridge).max() < 0.9999]).reshape(-1, len(gradients))
