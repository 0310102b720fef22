"""The slopes of a natural cubic spline, and the transpose that takes a gradient back through them.

With cells of width h and rises d, a continuous second derivative that vanishes at both ends means

    s[i-1] / h[i-1] + 2 (1 / h[i-1] + 1 / h[i]) s[i] + s[i+1] / h[i] = 3 (d[i-1] / h[i-1]^2 + d[i] / h[i]^2),

without the terms of any cell beyond an end. The matrix is symmetric and tridiagonal, so both directions cost
time and memory in proportion to the knots. Arrays have the knot, or the cell, first.
"""

import numpy as np

from symbsde.interface.functions import Array


def natural_slopes(knots: Array, values: Array) -> Array:
    widths = _widths(knots, values.ndim)
    pull = 3 * np.diff(values, axis=0) / widths**2
    return _solved(knots, _on_knots(pull, pull))


def by_rises(knots: Array, by_coefficients: Array) -> Array:
    """A gradient by each inner cell's rise, from one by its cubic's coefficients: see pieces.polynomials."""
    _, linear, square, cube = np.moveaxis(by_coefficients[1:-1], 1, 0)
    widths = _widths(knots, linear.ndim)
    by_slopes = _on_knots(widths * (linear - 2 * square + cube), widths * (cube - square))
    by_pulls = _solved(knots, by_slopes)
    return np.asarray(3 * square - 2 * cube + 3 * (by_pulls[:-1] + by_pulls[1:]) / widths**2)


def _widths(knots: Array, dimensions: int) -> Array:
    return np.diff(knots).reshape(-1, *[1] * (dimensions - 1))


def _on_knots(to_the_left: Array, to_the_right: Array) -> Array:
    """The sum of what each cell gives to its two ends."""
    total = np.zeros((len(to_the_left) + 1, *to_the_left.shape[1:]))
    total[:-1] += to_the_left
    total[1:] += to_the_right
    return total


def _solved(knots: Array, right_side: Array) -> Array:
    from scipy.linalg import solveh_banded

    inverse = 1 / np.diff(knots)
    bands = np.array([np.append(0.0, inverse), 2 * _on_knots(inverse, inverse)])
    found = solveh_banded(bands, right_side.reshape(len(knots), -1), check_finite=False)
    return np.asarray(found).reshape(right_side.shape)
