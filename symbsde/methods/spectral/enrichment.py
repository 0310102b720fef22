"""Enlarging the projection's basis: first by ridge directions, then by the terms that residuals follow."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.basis import MOST_DEGREE, Basis, Term, raised

# Every value here is empirical. They decide which terms are tried; the error is estimated elsewhere.

# Ridge directions. An eigenvalue must stand out both from the total and from the bulk of the others.
_LEAST_SHARE_OF_TRACE, _LEAST_MULTIPLE_OF_MEDIAN = 0.003, 3
_MOST_EIGENVECTORS = 4  # the products among ridge directions multiply quickly
_LEAST_NEW_SHARE = 0.2  # of a mean gradient's length that lies outside the directions already chosen
_AXIS_COSINE = 0.9999  # a direction this near an axis would only repeat that axis's terms
_TINY = 1e-300  # a zero gradient has no direction
_RIDGE_DEGREES = (2, 3, 4)  # the first terms along a ridge direction; the axes already span degree 1

# Candidates.
_RAISES = (1, 2)  # of a degree. By two as well, since symmetric data have no odd terms to pass through
_MOST_FACTORS = 4  # of a term: limits the search to interactions of few variables
_PARENTS = 400  # the terms whose products with every variable are screened; limits that cost
_SCREENED_PER_TERM = 6  # products kept for each term wanted, since many are known, barred or noise
_BLOCK_SIZE = 512  # candidates tabulated at once; limits memory

# Selection.
_SIGNIFICANT = 4.0  # standard errors: of thousands of candidates, few should pass by chance
_MOST_NOISE_RATIO = 2  # the standard error used is at most this times that for an independent residual
_LEAST_SHARE_OF_BEST = 1e-4  # a term that gains less than this, beside the best, is not worth its cost


def with_ridges(basis: Basis, gradients: Array, mean_gradients: list[Array]) -> Basis:
    """The basis with powers along the leading directions, if there are any."""
    ridges = _leading_directions(gradients, mean_gradients)
    added = [((basis.d + k, degree),) for k in range(len(ridges)) for degree in _RIDGE_DEGREES]
    return Basis(basis.d, basis.terms + added, ridges, basis.second_order)


def _leading_directions(gradients: Array, mean_gradients: list[Array]) -> Array:
    """Orthonormal rows: the active subspace of `gradients`, then what is new in each of `mean_gradients`.

    The active subspace is spanned by the leading eigenvectors of the sum of g g' over the points.
    """
    eigenvalues, vectors = np.linalg.eigh(gradients @ gradients.T)
    threshold = max(
        _LEAST_SHARE_OF_TRACE * eigenvalues.sum(), _LEAST_MULTIPLE_OF_MEDIAN * np.median(eigenvalues), _TINY
    )
    ridges = list(vectors.T[eigenvalues > threshold][::-1][:_MOST_EIGENVECTORS])
    for mean in mean_gradients:
        rest = mean - sum(ridge * (ridge @ mean) for ridge in ridges)
        if np.linalg.norm(rest) > max(_LEAST_NEW_SHARE * np.linalg.norm(mean), _TINY):
            ridges.append(rest / np.linalg.norm(rest))
    oblique = [ridge for ridge in ridges if np.abs(ridge).max() < _AXIS_COSINE]
    return np.array(oblique).reshape(-1, len(gradients))


def with_neighbours(
    basis: Basis, points: Array, weights: Array, importance: Array, residuals: list[Array], most: int
) -> Basis:
    """The basis with up to `most` neighbours of its terms: those that the residuals follow most clearly."""
    root_weights = np.sqrt(weights)
    weighted = np.array([residual * root_weights for residual in residuals])
    products = _screened_products(basis, points, root_weights, importance, weighted, most)
    known = set(basis.terms)
    candidates = [
        term
        for term in dict.fromkeys(_higher_powers(basis) + products)
        if term not in known and _is_allowed(term, basis.d)
    ]
    gains: list[float] = []
    for start in range(0, len(candidates), _BLOCK_SIZE):
        table = basis.table(points, candidates[start : start + _BLOCK_SIZE]) * root_weights
        gains.extend(_gains(table, weighted))
    best = np.argsort(gains)[::-1][:most]
    added = [candidates[k] for k in best if gains[k] > _LEAST_SHARE_OF_BEST * max(gains)]
    return Basis(basis.d, basis.terms + added, basis.ridges, basis.second_order)


def _higher_powers(basis: Basis) -> list[Term]:
    """Each term, raised in a variable that it already has."""
    return [raised(term, variable, by) for term in basis.terms for variable, _ in term for by in _RAISES]


def _screened_products(
    basis: Basis, points: Array, root_weights: Array, importance: Array, residuals: Array, most: int
) -> list[Term]:
    """Important terms, raised in any variable, where the weighted `residuals` suggest it.

    A parent times H_1 or H_2 of a variable stands in for the raised term, so that one matrix product screens
    every combination.
    """
    parents = [basis.terms[k] for k in np.argsort(-importance)[:_PARENTS]]
    parents += [((basis.d + k, 1),) for k in range(len(basis.ridges))]
    factors = [(variable, by) for by in _RAISES for variable in range(len(basis.directions))]
    left = basis.table(points, parents) * root_weights
    right = basis.table(points, [(factor,) for factor in factors])
    scores = np.sum([np.square((left * residual) @ right.T) for residual in residuals], axis=0)
    best = np.argsort(-scores, axis=None)[: _SCREENED_PER_TERM * most]
    pairs = np.column_stack(np.unravel_index(best, scores.shape)).tolist()
    return [raised(parents[parent], *factors[factor]) for parent, factor in pairs]


def _is_allowed(term: Term, d: int) -> bool:
    """Terms of degree one are barred, since the first basis spans them all."""
    along_ridges, degree = {variable >= d for variable, _ in term}, sum(k for _, k in term)
    return len(along_ridges) == 1 and len(term) <= _MOST_FACTORS and 1 < degree <= MOST_DEGREE


def _gains(table: Array, residuals: Array) -> Array:
    """How much of the residuals' sum of squares each row of `table` would remove. Overwrites the table.

    A row p removes (r . p)^2 / (p . p) from a residual r. That counts only if r . p stands out from its
    sampling noise.
    """
    products = residuals @ table.T
    squares = np.square(table, out=table)
    squared_norms = squares.sum(axis=1)
    noise = np.sqrt(np.square(residuals) @ squares.T)
    # Powers of a high degree have heavy tails, which make their own noise look large.
    independent_noise = np.sqrt(np.mean(np.square(residuals), axis=1, keepdims=True) * squared_norms)
    significant = np.abs(products) > _SIGNIFICANT * np.minimum(noise, _MOST_NOISE_RATIO * independent_noise)
    gains: Array = (significant * products**2).sum(axis=0) / squared_norms
    return gains
