"""The errors of the gradient, the Hessian and du/dt at the start.

Each is judged by its own levels. But those may agree by accident, so it is at least the error of the
derivative before it, divided by the length over which that error may vary. They are found in the coordinates
of the scheme's nodes, and then carried to the declared states.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.error.curvature import jump_of_the_hessian
from symbsde.grid.error.richardson import Richardson
from symbsde.grid.level import AtTheStart
from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.values import Values

# A second difference amplifies noise by the sum of its weights' magnitudes, which is about this on six or
# eight nodes.
_SECOND_DIFFERENCE = 6.0
# An error that varies as a Gaussian's k-th derivative gains about sqrt(k + 1) over a deviation when it is
# differentiated. The leading error of the gradient is a fifth derivative or so.
_STEEPER = 2.5


def carried(errors: Array, weights: Array) -> Array:
    """Return the error of `quantity @ weights`. An entry that has no weight may have an infinite error."""
    if math.isfinite(errors.sum()):
        return np.asarray(errors @ np.abs(weights))
    return np.asarray(np.where(weights != 0, errors[..., None] * np.abs(weights), 0.0).sum(axis=-2))


class ChainRule(NamedTuple):
    """Turns derivatives by the nodes' coordinates s into derivatives by the states x, at the start."""

    first: Array  # ds_i / dx_j
    second: Array  # d^2 s_i / dx_j^2; the mixed derivatives are 0

    def declared(self, by_s: Values) -> Values:
        hessian = self.first.T.dot(by_s.hessian).dot(self.first) + np.diag(by_s.gradient.dot(self.second))
        return Values(by_s.value, by_s.gradient.dot(self.first), hessian, by_s.sensitivities)

    def error_of_the_hessian(self, of_gradient: Array, of_hessian: Array) -> Array:
        through_first = carried(carried(of_hessian, self.first).T, self.first)
        return np.asarray(through_first + np.diag(carried(of_gradient, self.second)))


class NearTheStart(NamedTuple):
    """The last level's nodes around the start, for one component. The first four fields are by axis."""

    lengths: Array  # the distance over which an error usually varies: about a standard deviation
    cells: Array  # the spacing of the nodes
    noise_lengths: Array  # over which the level's noise varies
    is_sharp: Sequence[bool] | Array  # whether too little noise acts along the axis to spread a kink
    # If u'' may jump there: the nodes around the start by axis, u on them, and the start itself.
    block: tuple[list[Array], Array, Array] | None = None
    # If the levels give du/dt: the sizes of its derivatives by u, its gradient and its Hessian.
    equation: Values | None = None


class DerivativeErrors(NamedTuple):
    """Computes the errors of one component's derivatives on demand. Only the gradient's is always needed."""

    richardson: Richardson
    levels: list[AtTheStart]
    reported: Values
    near: NearTheStart
    error: float  # of Y0
    # The sums over the error terms: see ErrorTerm.
    in_a_cell: float
    added_to_gradient: Any
    added_to_hessian: Any

    def of_gradient(self) -> Array:
        """Return the error of the gradient by the nodes' coordinates.

        Along an axis that `is_sharp` a kink may lie at the start, and Y0's error has then arisen within a
        cell.
        """
        near, noise, errors = self.near, self.levels[-1].noise, []
        known = self.richardson.convergence.regularity.of_derivative()
        by_axis = zip(*[level.values.gradient.tolist() for level in self.levels], strict=True)
        for i, values in enumerate(by_axis):
            own = self.richardson.error_of(
                self.reported.gradient[i], list(values), noise / near.noise_lengths[i], known
            )
            length = near.cells[i] if near.is_sharp[i] else near.lengths[i]
            errors.append(max(own, self.error / length, self.in_a_cell / near.cells[i]))
        return np.asarray(np.array(errors) + self.added_to_gradient)

    def of_hessian(self) -> Array:
        """Return the error of each entry of the Hessian by the nodes' coordinates."""
        near, errors = self.near, np.zeros(self.reported.hessian.shape)
        noise = _SECOND_DIFFERENCE * self.levels[-1].noise / np.outer(near.noise_lengths, near.noise_lengths)
        for i, j in itertools.combinations_with_replacement(range(len(errors)), 2):
            values = [float(level.values.hessian[i, j]) for level in self.levels]
            errors[i, j] = errors[j, i] = self._by_levels(self.reported.hessian[i, j], values, noise[i, j])
        lengths = np.where(near.is_sharp, near.cells, near.lengths) if near.block else near.lengths
        inherited = _STEEPER * np.divide.outer(self.of_gradient(), lengths)
        errors = np.maximum(errors, np.maximum(inherited, inherited.T))
        errors += self.in_a_cell / np.outer(near.cells, near.cells) + self.added_to_hessian
        return np.asarray(errors + (jump_of_the_hessian(*near.block) if near.block else 0.0))

    def of_declared_hessian(self, chain_rule: ChainRule | None) -> Array:
        """Return the error of each entry of the Hessian by the declared states."""
        found = self.of_hessian()
        return chain_rule.error_of_the_hessian(self.of_gradient(), found) if chain_rule else found

    def of_theta(self, reported: float, horizon: float) -> float:
        """Return the error of du/dt. It is at least what the other errors change in the equation."""
        if not (equation := self.near.equation):  # a stationary solution has no du/dt
            return 0.0
        values = [level.theta or 0.0 for level in self.levels]
        own = self._by_levels(reported, values, self.levels[-1].noise / horizon)
        errors = np.append(self.of_gradient(), self.of_hessian())
        inherited = carried(errors, np.append(equation.gradient, equation.hessian)[:, None]).item()
        return float(max(own, equation.value * self.error + inherited))

    def _by_levels(self, reported: float, values: list[float], noise: float) -> float:
        """Return the error of a second derivative, or of du/dt, as its own levels show it.

        Near a free boundary they may not converge, and then their scatter is taken as the error.
        """
        known = self.richardson.convergence.regularity.of_derivative().of_derivative()
        error = self.richardson.error_of(reported, values, noise, known)
        if error < math.inf:
            return error
        return float(STALLED_SAFETY * np.ptp([*values[-MIN_LEVELS:], reported]) + noise)
