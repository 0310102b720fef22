"""The gradient and the Hessian by central differences over neighbouring paths, and their errors."""

import itertools

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

_NEIGHBOUR = 1e-4  # of a state's size: second differences then lose half of the digits to rounding
_WIDTHS = (1, 2, 4)  # of that spacing. A kink between the neighbours may make two agree, but not three
# On the largest change from a wider spacing. Across a kink at any place, the error is under 3 times that.
_WIDTH_SAFETY = 4.0
# On the largest change over the last four levels, whose steps span a factor of 8/3 or more. At first order
# the error is at most 0.6 times that.
_LEVEL_SAFETY = 2.0


class Neighbours:
    """`starts` is (axis, path): a cube of three points to an axis for each width. The first is x0."""

    def __init__(self, problem: Problem) -> None:
        self._d, size = problem.d, np.where(problem.x0, np.abs(problem.x0), 1.0)
        self._spacing = _NEIGHBOUR * np.maximum(size, _NEIGHBOUR)
        cube = np.array(list(itertools.product((0, -1, 1), repeat=problem.d))) * self._spacing
        moves = np.vstack([width * cube for width in _WIDTHS])
        # An edge of the domain then acts as a kink, which the errors show.
        self.starts: Array = np.clip(problem.x0 + moves, problem.low, problem.high).T

    def derivatives(self, y: Array, number: int = 0) -> tuple[Array, Array]:
        """From Y at the `starts`, at that one of the widths."""
        d, spacing = self._d, _WIDTHS[number] * self._spacing
        cube = y.reshape(len(_WIDTHS), *(3,) * d)[number][np.ix_(*[[1, 0, 2]] * d)]
        centre, first = (1,) * d, [np.gradient(cube, spacing[i], axis=i) for i in range(d)]
        hessian = np.array(
            [[np.gradient(by_i, spacing[j], axis=j)[centre] for j in range(d)] for by_i in first]
        )
        hessian[np.diag_indices(d)] *= 2  # along one axis, those differences span one cell and not two
        return np.array([by_i[centre] for by_i in first]), hessian

    def errors(self, levels: list[Array], noise: float) -> tuple[Array, Array]:
        """Of the last level's derivatives. `noise` is the error of Y that may differ from start to start."""
        finest = self.derivatives(levels[-1])
        wider = [self.derivatives(levels[-1], number) for number in range(1, len(_WIDTHS))]
        coarser = [self.derivatives(y) for y in levels[:-1]]

        def gap(others: list[tuple[Array, Array]], order: int) -> Array:
            return np.asarray(np.max([np.abs(other[order] - finest[order]) for other in others], axis=0))

        # On a kink itself every width gives the mean of the two slopes, and only the Hessian shows it.
        on_a_kink = self._spacing * gap(wider, 1).diagonal()
        of_gradient = _WIDTH_SAFETY * (gap(wider, 0) + on_a_kink) + _LEVEL_SAFETY * gap(coarser, 0)
        of_hessian = _WIDTH_SAFETY * gap(wider, 1) + _LEVEL_SAFETY * gap(coarser, 1)
        # The sizes of the weights add up to 1 / spacing in a first difference, and 4 / spacing^2 in a second.
        return (
            of_gradient + noise / self._spacing,
            of_hessian + 4 * noise / np.outer(self._spacing, self._spacing),
        )
