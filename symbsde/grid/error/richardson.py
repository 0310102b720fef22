"""Richardson's extrapolation of a method of second order, as weights on its levels."""

from typing import NamedTuple

import numpy as np

from symbsde.grid.error.hessian import Judge
from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import MIN_LEVELS, extrapolate, limit_of_two_terms
from symbsde.solve.regularity import Regularity

# Where the drift b outweighs the noise a, upwinding adds a diffusion |b| h / 2 - a. That it ends as h falls
# is an error of first order.
SECOND_ORDER = Regularity(hidden_order=2, safety=0.02, expected=(2,), faint_order=1)
FIRST_ORDER = Regularity(hidden_order=1, safety=0.1, expected=(1, 2))
_SECOND_SAFETY = 0.3  # of a second extrapolation, as for an order that is only likely
_FOR_HIGHER_ORDERS = 2.0  # on an error that two terms explain, for those that follow
_AMPLIFIED = 3.0  # what the first does to noise

# For the studies that use it.
KEPT = 4  # levels, whose slices the last two extrapolations use
SLACK = 20.0  # tolerances, relatively, to which the gradient and the sensitivities should settle
ACROSS_A_CELL = 4.0  # contact errs by J h^2 / 8 in u, and by J h / 2 in its slope
SQUARED = 2.0  # what no level shows may go as the square of a parameter, as a variance does


def finer(resolution: int) -> int:
    """4, 6, 8, 12, 16, ..."""
    return resolution * 4 // 3 if resolution % 3 == 0 else resolution * 3 // 2


def at_least(needed: float, resolution: int) -> int:
    """The first from this one on that is as fine as needed."""
    return resolution if resolution >= needed else at_least(needed, finer(resolution))


class Richardson(NamedTuple):
    resolutions: list[int]
    is_a_series: bool  # whether the error is one in the spacing, so that its second term can be removed too
    masked: float = 0.0  # the share of a correction of first order that may lead to another limit

    def __call__(self, values: Array, noise: float, known: Regularity) -> tuple[float, Array]:
        """The error, and the levels' weights in the estimate before the last and in the last."""
        r, rows = self.resolutions, np.eye(len(values))
        found = extrapolate(r, values.tolist(), noise, known)
        if found.order is None:
            return found.error, rows[-2:]
        rows = _improved(rows, r, found.order)
        masked = self.masked * abs(rows[-1] @ values - values[-1]) * (found.order == 1)
        if self.is_a_series and found.order in known.expected and len(rows) >= MIN_LEVELS:
            next_term = Regularity(
                found.order + 1, _SECOND_SAFETY, expected=(found.order + 1, found.order + 2)
            )
            r = np.sqrt(np.multiply(r[1:], r[:-1])).tolist()  # what is left falls as a power of these
            second = extrapolate(r, (rows @ values).tolist(), _AMPLIFIED * noise, next_term)
            if second.error < found.error:
                rows = _improved(rows, r, second.order) if second.order else rows
                return second.error + masked, rows[-2:]
        return found.error + masked, rows[-2:]

    def with_two_orders(self, weights: Array, values: Array) -> float:
        """Return the error of what the weights give, if the last three levels err by a h + b h^2.

        Where a and b have opposite signs, the levels' differences are small while the error is not.
        """
        limit = limit_of_two_terms(self.resolutions[-3:], values[-3:].tolist(), 1)
        return _FOR_HIGHER_ORDERS * abs(float(weights @ values - limit))

    def error_under(self, weights: Array, values: Array, noise: float, known: Regularity) -> float:
        """Of what is reported with Y0's weights: its own error, plus the gap to its own extrapolation.

        If the two took different orders, a term of the other may hide in its own.
        """
        error, own = self(values, noise, known)
        gap = abs(float((own[-1] - weights) @ values))
        return max(error, gap / 2) + gap

    def judge(self, weights: Array, known: Regularity) -> Judge:
        return lambda values, _, noise: self.error_under(weights, values, noise, known)


def _improved(rows: Array, r: list[int], order: float) -> Array:
    better: Array = rows[1:] + np.diff(rows, axis=0) / ((np.array(r[1:]) / r[:-1]) ** order - 1)[:, None]
    return better
