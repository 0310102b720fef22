"""A table with kinks in a state, as the nodes of one level should read it.

Sampling a kink costs what the trapezoidal rule loses on it: an error of second order, which varies with the
kink's place in its cell. So a node takes the table's mean against its hat function, less a twelfth of those
means' second difference. Sums over nodes then agree with integrals, and where the table is smooth its values
change only at fourth order. What is left is of third order. Many knots within one cell all count, too.
"""

from collections.abc import Callable

import numpy as np

from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.interface.functions import Array
from symbsde.interface.pieces import Pieces, polynomials, pulled_back
from symbsde.solve.knots import Averaged
from symbsde.solve.problem import Problem

# The three-point Gauss-Legendre rule on [0, 1].
_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_FINER = 8  # a table's knot is located by interpolation among so many points in each cell
_MARGIN = 4  # nodes beyond the outer knots, by which the averages have become the table's constant again
_MOST_AT_ONCE = 1 << 18  # coefficients in a batch: two megabytes
# The averages of a positive table must stay above this share of its least value. On a coarse level, an
# overshoot might otherwise pass zero.
_LEAST_SHARE = 0.5


class Averaging:
    """The linear map from a table's pieces to its averages at the nodes, along one axis of the table.

    `at_nodes` is the table's argument at each node.
    """

    def __init__(self, table: Pieces, axis: int, argument: Callable[[Array], Array], count: int) -> None:
        """`argument` gives the table's argument at a position among `count` nodes, and must be increasing."""
        fine, last = np.arange(_FINER * (count - 1) + 1) / _FINER, count - 1
        arguments = argument(fine)
        self._axis, self.at_nodes = axis, arguments[::_FINER]
        edges = np.union1d(np.arange(count), np.interp(table.knots[axis], arguments, fine))
        lengths = np.diff(edges)[:, None]
        points = (edges[:-1, None] + lengths * _GAUSS_POINTS).ravel()
        masses = (lengths * _GAUSS_WEIGHTS).ravel()
        cells = np.minimum(points.astype(int), last - 1)
        share, read = points - cells, argument(points)
        # Each point weighs on the two nodes of its cell. An end node, with half a hat, takes its own value.
        self._nodes = np.concatenate([cells, cells + 1, [0, last]])
        weights = np.concatenate(
            [masses * (1 - share) * (cells > 0), masses * share * (cells + 1 < last), [1, 1]]
        )
        self._cells, shares = table.locate(axis, np.concatenate([read, read, self.at_nodes[[0, -1]]]))
        self._powers = weights[:, None] * shares[:, None] ** np.arange(table.coefficients.shape[2 * axis + 1])

    def _batches(self, coefficients: Array) -> list[slice]:
        """Return batches of the quadrature's points, since each point reads a whole row of a 2-D table."""
        size = max(_MOST_AT_ONCE // coefficients[0].size, 1)
        return [slice(first, first + size) for first in range(0, len(self._cells), size)]

    def _values(self, table: Pieces) -> Array:
        """Return the averages, as (node, the other axis's cell, its power)."""
        coefficients = np.moveaxis(table.coefficients, (2 * self._axis, 2 * self._axis + 1), (0, 1))
        means = np.zeros((len(self.at_nodes), *coefficients.shape[2:]))
        for q in self._batches(coefficients):
            terms = np.einsum("qp,qp...->q...", self._powers[q], coefficients[self._cells[q]])
            np.add.at(means, self._nodes[q], terms)
        means[2:-2] -= np.diff(means[1:-1], 2, axis=0) / 12
        return means

    def _pieces(self, table: Pieces, values: Array) -> Pieces:
        """Return a table through these values at the nodes. It is cubic, so that its slope is right too."""
        found = polynomials(self.at_nodes, values, 4, np.gradient(values, self.at_nodes, axis=0))
        knots = [self.at_nodes if axis == self._axis else own for axis, own in enumerate(table.knots)]
        found = np.ascontiguousarray(np.moveaxis(found, (0, 1), (2 * self._axis, 2 * self._axis + 1)))
        return Pieces(knots, found if len(knots) == 2 else found[..., 0, 0])

    def of_change(self, table: Pieces) -> Pieces:
        """Return the average of a table's derivative by a parameter."""
        return self._pieces(table, self._values(table))

    def of_table(self, table: Pieces) -> Pieces:
        """Return the averaged table; or the table itself, if it is positive and the averages near zero."""
        values, least = self._values(table), table.coefficients[:, 0, :, 0].min()
        return (
            table
            if least > 0 and values[..., 0].min() < _LEAST_SHARE * least
            else self._pieces(table, values)
        )

    def pulled_back(self, table: Pieces, by_averaged: Array) -> Array:
        """Return a gradient by the table's coefficients, from one by those of the averaged table."""
        by_values = pulled_back(np.moveaxis(by_averaged, (2 * self._axis, 2 * self._axis + 1), (0, 1)))
        by_means, inner = by_values.copy(), by_values[2:-2] / 12
        by_means[1:-3] -= inner
        by_means[2:-2] += 2 * inner
        by_means[3:-1] -= inner
        gradient = np.zeros(table.coefficients.shape)
        own = np.moveaxis(gradient, (2 * self._axis, 2 * self._axis + 1), (0, 1))
        for q in self._batches(own):
            terms = np.einsum("qp,q...->qp...", self._powers[q], by_means[self._nodes[q]])
            np.add.at(own, self._cells[q], terms)
        return gradient


def averaging_for(problem: Problem, use: Averaged, map: CoordinateMap, nodes: Array) -> Averaging | None:
    """Return the averaging for one use of a table. `nodes` are the s along the axis of that use.

    It is None if no knot lies among the nodes, or if the table's argument is not monotone along them.
    """
    table, arguments = problem.parameters[use.parameter], problem.functions.table_arguments
    assert arguments

    def argument(s: Array) -> Array:
        x = map.states(0.0, [s if i == use.axis else np.zeros(1) for i in range(problem.d)])
        found: Array = arguments.entries(np.float64(0.0), x, np.float64(1.0), np.ones(problem.m))[(use.use,)]
        return found

    at_nodes = argument(nodes)
    if at_nodes[-1] < at_nodes[0]:
        nodes, at_nodes = nodes[::-1], at_nodes[::-1]
    first, last = at_nodes.searchsorted(table.knots[use.table_axis][[0, -1]])
    kept = slice(max(first - _MARGIN, 0), last + _MARGIN)
    nodes, at_nodes = (part[kept][np.isfinite(at_nodes[kept])] for part in (nodes, at_nodes))
    if len(nodes) <= _MARGIN or not (np.diff(at_nodes) > 0).all():
        return None
    return Averaging(
        table, use.table_axis, lambda k: argument(nodes[0] + k * (nodes[1] - nodes[0])), len(nodes)
    )
