"""The Hessian at the start, from what the paths pay and their first step.

If that step has the length h and the Brownian increment dW, then by Gaussian integration by parts

    E[u(h, X_h) (dW dW' - h I)] / h^2  =  sigma' (the Hessian) sigma + O(h).

The noise grows as 1 / h, so it is read on the middle level, and the coarsest level shows the term in h.
Nothing is learnt of a state that Z does not see.
"""

from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.partition import STRIDES
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.start import Start

# Six for the worst of 20,000 entries, and two because the same noise may hide the change between the levels.
_STANDARD_ERRORS = 8.0
_CHANGE_SAFETY = 3.0  # at an order of 1/2, as beside a free boundary, the error is 2.4 times the change
_WEIGHT = 4.0  # an error of u that is one-sided meets a (dW^2 - h) / h of about this size
# The Hessian jumps at a free boundary. If the share of the paths that stop on the first step lies between
# these, the start is too near to one for any step to tell the two sides apart.
_FEW_STOP, _ALL_STOP = 0.1, 0.99


class Curvature(NamedTuple):
    """Sums over paths. The matrices are by w."""

    paths: int
    stopped: int  # on the middle level's first step
    middle: Array
    square: Array  # of the middle level's terms
    coarse: Array

    @classmethod
    def of(cls, levels: list[Pathwise], brownian: Array, times: Array, start: Start, y: float) -> "Curvature":
        """`brownian` is (time, noise, path) from the first step's end on, and `y` a first guess of Y0."""
        from_z, sums = start.directions.from_z, []
        covariance = from_z @ from_z.T
        for level, stride in zip(levels[1:], STRIDES[1:], strict=True):
            h, dw = times[stride], brownian[stride - 1]
            # The first step's hedge would take the curvature out too, so only its slope is kept.
            residual = (level.played + level.first_hedge - start.z @ dw - y) / h
            weights = from_z @ dw / np.sqrt(h)
            weighted = weights * residual
            sums.append(weighted @ weights.T - covariance * residual.sum())
            if stride == STRIDES[1]:
                # Without the cross term of the square, which is negative unless it is negligible.
                square = np.square(weighted) @ np.square(weights).T + covariance**2 * (residual @ residual)
        stopped = int(np.count_nonzero(levels[1].on_all_dates.when == 1))
        return cls(brownian.shape[-1], stopped, sums[0], square, sums[1])

    def joined(self, other: "Curvature") -> "Curvature":
        return Curvature(*map(np.add, self, other))  # type: ignore[arg-type]

    @property
    def hessian(self) -> Array:
        return self.middle / self.paths

    def error(self, start: Start, times: Array, unseen: float, stops_at_any_time: bool) -> Array:
        """NaN where there is no bound. `unseen` is the error of Y0 that neither paths nor steps show."""
        directions = start.directions
        lengths = np.where(directions.seen_by_z, np.linalg.norm(directions.from_z, axis=1), np.nan)
        if stops_at_any_time and _FEW_STOP < self.stopped / self.paths < _ALL_STOP:
            lengths[:] = np.nan
        sampled = _STANDARD_ERRORS * np.sqrt(self.square) + _CHANGE_SAFETY * np.abs(self.middle - self.coarse)
        found: Array = sampled / self.paths + _WEIGHT * unseen / times[STRIDES[1]] * np.outer(
            lengths, lengths
        )
        return found
