"""The error of an answer from paths.

error = sampling + outcomes too rare to sample + the steps + exercise between the steps
        + the exercise rule's loss + the driver's remainder
"""

from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.methods.paths.means import Means
from symbsde.methods.paths.remainder import Remainder
from symbsde.methods.paths.tails import UNSEEN
from symbsde.solve.problem import Problem

_STANDARD_ERRORS = 4.0  # a normal error is larger once in 16,000
_Z_STANDARD_ERRORS = 5.0  # since the worst of up to 200 entries counts
# On the change between the two extrapolations. That equals the finer one's error if a first-order error is
# taken for one of second order; for an order of 1/2 taken for 1, the error is 2.4 times the change.
_CHANGE_SAFETY, _SLOW_CHANGE_SAFETY = 1.5, 3.0
_CORRECTION_SHARE = 0.2  # counts as error too, since the change may vanish by accident
# What is left to gain by more dates equals their last doubling's gain; or 2.4 times that, where
# Y rests on a jump or a corner, which the paths step over.
_MORE_DATES, _MORE_DATES_SLOWLY = 1.5, 3.0
_REMAINDER_SAFETY = 2.0  # it is measured on the linearised equation's Z, and is of the error's own size
_LEAST_SCALING = 0.5  # of the probed remainder, as more paths show a smaller residual: a kink's falls slowly
# Z0 is the mean of u after the first step times a normal number, over the step's root. An error of u that
# is one-sided meets a number of about this size.
_WEIGHT_IN_Z = 2.0
_FEWEST_EFFECTIVE, _IN_DOUBT = 4.0, 0.1  # paths' worth of the largest residual; and a share of Y0
_ROUNDING = 1e-12  # relative


class Parts(NamedTuple):
    """Of Y0's error, by what would lessen them."""

    sampling: float  # falls with the root of the paths
    rare: float  # falls with the paths
    steps: float
    fit: float  # or a far peak, which no fit has found


class Error:
    def __init__(
        self,
        problem: Problem,
        means: Means,
        remainder: Remainder,
        beyond: tuple[float, float],
        first_step: float,
        size: float,
        at_short_times: float,
    ) -> None:
        """`beyond` is what Tails and FarModes bound, and `size` that of Y0.

        `at_short_times` is what every level's first step misses of a rough driver.
        """
        self._problem, self._means = problem, means
        below, above = self._by_dates()
        self.shift = (above - below) / 2  # to be added to Y0, which is then midway between its bounds
        rare = UNSEEN * float(means.extrapolated.largest[0]) / means.finest.paths + beyond[0]
        fit = (
            float(means.half_gap.mean + 2 * means.half_gap.error) + self._by_remainder(remainder) + beyond[1]
        )
        self.of_the_fit = fit + (above + below) / 2  # what more paths on shorter steps would leave
        self.unseen = unseen = rare + self.of_the_fit + _ROUNDING * abs(size)

        # The change is noisy too, but typically twice the steps' true error, so half of its noise counts.
        sampling = np.hypot(means.extrapolated.error, means.change.error / 2)
        by_steps = self._by_steps(np.abs(means.change.mean), np.abs(means.correction.mean))
        self.of_y = float(_STANDARD_ERRORS * sampling[0] + by_steps[0] + at_short_times + unseen)
        self.of_z = _Z_STANDARD_ERRORS * sampling[1:] + by_steps[1:] + _WEIGHT_IN_Z * unseen / first_step**0.5

        steps = (
            float(self._by_steps(means.change.at_least, means.correction.at_least)[0]) + (above + below) / 2
        )
        steps += at_short_times
        self.parts = Parts(max(self.of_y - rare - steps - fit, 0.0), rare, steps, fit)
        # A mean that a few paths carry, and that they leave in doubt, may be any amount short.
        largest, paths = float(means.finest.largest), means.finest.paths
        self.is_known = bool(
            paths * means.finest.variance >= _FEWEST_EFFECTIVE * largest**2
            or UNSEEN * largest / paths <= _IN_DOUBT * abs(size)
        )
        self.by_cause = {
            "sampling": _STANDARD_ERRORS * sampling[0] + _ROUNDING * abs(size),
            "rare outcomes": rare if self.is_known else np.inf,
            "steps": by_steps[0] + at_short_times + (above + below) / 2,
            "fit": fit,
        }
        # Whether the coarser levels, which hedge less often, bring most of the variance.
        self.is_noisy = bool(sampling[0] ** 2 > 2 * means.finest.error**2)

    def _by_steps(self, change: Array, correction: Array) -> Array:
        finer, coarser = self._means.finer_difference, self._means.coarser_difference
        excess = 2 * np.abs(finer.mean) - np.abs(coarser.mean)  # over a fall of first order
        slow = (finer.mean * coarser.mean > 0) & (excess > 2 * np.hypot(finer.error, coarser.error))
        slow |= any(
            part[:2] == (Shape.JUMP, Source.COEFFICIENT) for part in self._problem.structure.singularities
        )
        found: Array = (
            np.where(slow, _SLOW_CHANGE_SAFETY, _CHANGE_SAFETY) * change + _CORRECTION_SHARE * correction
        )
        return found

    def _by_dates(self) -> tuple[float, float]:
        """How far below and above the value with these dates that with exercise at any time may lie."""
        code, gained = self._problem.model.code, self._means.by_dates
        structure = self._problem.structure
        slow = structure.data_jump or any(part.source is Source.CONTACT for part in structure.singularities)
        factor = _MORE_DATES_SLOWLY if slow else _MORE_DATES
        # The rule's own gain is the noisiest, and counts only as far as it is clear.
        gains = [0.0, *gained.mean[:2].tolist(), float(np.sign(gained.mean[2]) * gained.at_least[2])]
        return -factor * min(gains) * bool(code.upper_obstacle), factor * max(gains) * bool(code.obstacle)

    def _by_remainder(self, probed: Remainder) -> float:
        means = self._means
        scaling = (
            max(float(means.unhedged.mean) / probed.unhedged, _LEAST_SCALING) if probed.unhedged else 1.0
        )
        # Under a quadratic driver it is an exponential mean of the residual, of which that is the first term.
        first_term = float(means.finest.variance + means.finest.mean**2) * probed.strength**2 / 2
        if first_term > _ROUNDING:
            scaling *= max(float(means.exponential.mean) / first_term, 1.0)
        return _REMAINDER_SAFETY * probed.size * scaling
