"""Hermite polynomials, and what the integrator asks of a set of nodes that carries a series in them.

H_k = He_k / sqrt(k!) are orthonormal under the standard normal law, and H_k' = sqrt(k) H_(k-1).
A term is a product of them in independent variables, and a `series` is the array of the terms'
coefficients. The constant term comes first, so series[0] is the mean.
"""

from typing import Protocol

import numpy as np

from symbsde.interface.functions import Array


def hermite(x: Array, degree: int) -> Array:
    """H_0 to H_degree on a new first axis, from x H_k = sqrt(k + 1) H_(k+1) + sqrt(k) H_(k-1)."""
    table = np.ones((degree + 1, *x.shape))
    for k in range(degree):
        table[k + 1] = (x * table[k] - np.sqrt(k) * table[k - 1]) / np.sqrt(k + 1)
    return table


class Nodes(Protocol):
    """The series is in the variables `directions` @ s. The first d are the standard coordinates s."""

    points: Array  # (axis, node), in standard coordinates
    degrees: Array  # the total degree of each term
    directions: Array  # (variable, axis), unit vectors
    pairs: Array  # (pair, 2): the two variables of each second derivative

    def fit(self, values: Array) -> Array:
        """The series for these values at the nodes."""

    def values(self, series: Array) -> Array:
        """At the nodes."""

    def gradient(self, series: Array) -> Array:
        """By s, as (axis, node)."""

    def second_derivatives(self, series: Array) -> Array:
        """By each of the `pairs`, as (pair, node)."""

    def at_centre(self, series: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian by s, at s = 0."""


def decayed(series: Array, nodes: Nodes, decay: float) -> Array:
    """With each term multiplied by `decay` to the power of its degree."""
    result: Array = series * (decay ** np.arange(nodes.degrees.max() + 1))[nodes.degrees]
    return result
