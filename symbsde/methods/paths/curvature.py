"""The Hessian at the start, from what the paths pay and their first step.

If that step has the length h and the Brownian increment dW, then by Gaussian integration by parts

    E[u(h, X_h) (dW dW' - h I)] / h^2  =  sigma' (the Hessian) sigma + O(h).

Each path is walked on three nested partitions. The noise of this formula grows as 1 / h, so the finest is not
used: the middle one gives the Hessian, and the change from the coarsest shows the term in h. The formula says
nothing of a state whose derivative Z does not determine.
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
# An error of u that lies in one tail is multiplied by (dW^2 - h) / h there, which is about this large.
_TAIL_WEIGHT = 4.0
# The Hessian jumps at a free boundary. If the share of the paths that stop on the first step lies between
# these, the start is too near to one for any step to tell the two sides apart.
_FEW_STOP, _ALL_STOP = 0.1, 0.99


class HessianSums(NamedTuple):
    """Sums over paths, from which the Hessian by w and its error follow."""

    paths: int
    stopped: int  # the paths that are exercised at the end of the middle partition's first step
    middle: Array  # the formula's terms on the middle partition
    square: Array  # their squares, for the standard error
    coarse: Array  # its terms on the coarsest partition

    @classmethod
    def of(
        cls, levels: list[Pathwise], brownian: Array, times: Array, start: Start, y: float
    ) -> "HessianSums":
        """From one batch of paths, with what they pay on each of the partitions, the `levels`.

        `brownian` is W by (time, noise, path), from the first step's end on. `y` is a first guess of Y0.
        """
        gradient_from_z, sums = start.directions.gradient_from_z, []
        covariance = gradient_from_z @ gradient_from_z.T
        for level, stride in zip(levels[1:], STRIDES[1:], strict=True):
            h, dw = times[stride], brownian[stride - 1]
            # The fit's martingale over the first step would cancel the curvature too. So it is put back,
            # and only Z0 dW serves as a control variate.
            residual = (level.played + level.first_hedge - start.z @ dw - y) / h
            weights = gradient_from_z @ dw / np.sqrt(h)
            weighted = weights * residual
            sums.append(weighted @ weights.T - covariance * residual.sum())
            if stride == STRIDES[1]:
                # An upper bound: the square's cross term, left out, is negative or negligible.
                square = np.square(weighted) @ np.square(weights).T + covariance**2 * (residual @ residual)
        stopped = int(np.count_nonzero(levels[1].on_all_dates.when == 1))
        return cls(brownian.shape[-1], stopped, sums[0], square, sums[1])

    def joined(self, other: "HessianSums") -> "HessianSums":
        return HessianSums(*map(np.add, self, other))  # type: ignore[arg-type]

    @property
    def hessian(self) -> Array:
        return self.middle / self.paths

    def error(self, start: Start, times: Array, unseen: float, stops_at_any_time: bool) -> Array:
        """The Hessian's error, which is NaN where there is no bound.

        `unseen` is the part of Y0's error that neither the paths' scatter nor the change with the steps
        shows.
        """
        directions = start.directions
        lengths = np.where(
            directions.determined_by_z, np.linalg.norm(directions.gradient_from_z, axis=1), np.nan
        )
        if stops_at_any_time and _FEW_STOP < self.stopped / self.paths < _ALL_STOP:
            lengths[:] = np.nan
        sampled = _STANDARD_ERRORS * np.sqrt(self.square) + _CHANGE_SAFETY * np.abs(self.middle - self.coarse)
        of_unseen = _TAIL_WEIGHT * unseen / times[STRIDES[1]] * np.outer(lengths, lengths)
        found: Array = sampled / self.paths + of_unseen
        return found
