"""Richardson's extrapolation of a quantity over the levels, as weights on the last few of them.

If a quantity v errs by c r^-p at the resolution r, then two levels give its limit as

    v_k + (v_k - v_(k-1)) / ((r_k / r_(k-1))^p - 1).

solve/extrapolation.py finds the order p that the levels show, and the error of that limit.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from symbsde.solve.extrapolation import MIN_LEVELS, Extrapolation, extrapolate, limit_of_two_terms
from symbsde.solve.regularity import Regularity

# Where the drift b outweighs the noise a, upwinding adds a diffusion |b| h / 2 - a. That diffusion vanishes
# abruptly as h falls, which leaves a faint error of first order beneath the second.
SECOND_ORDER = Regularity(hidden_order=2, safety=0.02, expected=(2,), faint_order=1)
FIRST_ORDER = Regularity(hidden_order=1, safety=0.1, expected=(1, 2))
# If levels differ in their stepper or their stencil, the error's constant changes by about this share.
ANOTHER_CONSTANT = 0.4
KEPT = 4  # the last two estimates use only so many levels
_SECOND_SAFETY = 0.3  # the share of a second extrapolation's correction that is counted as error (empirical)
# A safety factor on the error that a fit of two terms shows, for the terms after them.
_FOR_HIGHER_ORDERS = 2.0
AMPLIFIED = 3.0  # about the factor by which the first extrapolation amplifies noise

Weights = tuple[float, ...]  # of the last KEPT levels, the coarsest first
_LAST_ALONE = (0.0, 0.0, 0.0, 1.0)  # no extrapolation
_ONE_BEFORE_ALONE = (0.0, 0.0, 1.0, 0.0)


class Convergence(NamedTuple):
    """What a scheme knows beforehand of how its levels converge."""

    regularity: Regularity
    # Whether the error is a power series in the spacing, so that it can be extrapolated twice.
    is_a_series: bool = False
    masked: float = 0.0  # the share of a correction of first order that may lead to another limit
    mixes_orders: bool = False  # whether errors of the first and the second order may cancel


class Limit(NamedTuple):
    """An estimate of a quantity's limit, as a weighted sum of the levels."""

    error: float
    weights: Weights = _LAST_ALONE
    before: Weights = _ONE_BEFORE_ALONE  # those of the same estimate one level earlier

    def of(self, by_level: Sequence[Any]) -> Any:
        """Return the weighted sum. The weights add up to 1, so it is taken of the small differences."""
        last = total = by_level[-1]
        for weight, own in zip(self.weights[:-1], by_level[-KEPT:-1], strict=True):
            if weight:
                total = total + weight * (own - last)
        return total


class Richardson(NamedTuple):
    """Extrapolates any quantity over the levels of these resolutions."""

    resolutions: list[int]
    convergence: Convergence

    def limit(self, values: list[float], noise: float, known: Regularity) -> Limit:
        """Extrapolate as far as the values show an order that the regularity allows: never, once or twice."""
        r, first = self.resolutions, extrapolate(self.resolutions, values, noise, known)
        if first.order is None:
            return Limit(first.error)
        a, b, c = (first.weight(r[: len(r) - back]) for back in (2, 1, 0))
        earliest, before, now = (-a, 1 + a, 0.0, 0.0), (0.0, -b, 1 + b, 0.0), (0.0, 0.0, -c, 1 + c)
        masked = self.convergence.masked * abs(c * (values[-1] - values[-2])) if first.order == 1 else 0.0
        if self.convergence.is_a_series and first.order in known.expected and len(r) > MIN_LEVELS:
            second, between = self._second_extrapolation(values, noise, first)
            if second.error < first.error:
                b, c = second.weight(between[:-1]), second.weight(between)
                return Limit(
                    second.error + masked,
                    _extrapolated_weights(now, before, c),
                    _extrapolated_weights(before, earliest, b),
                )
        return Limit(first.error + masked, now, before)

    def _second_extrapolation(
        self, values: list[float], noise: float, first: Extrapolation
    ) -> tuple[Extrapolation, list[float]]:
        """Extrapolate the extrapolated values again, and return the result with their resolutions.

        Each of those is the geometric mean of two levels' resolutions. What the first extrapolation leaves
        falls as a power of it.
        """
        assert first.order
        r, later = self.resolutions, range(1, len(values))
        better = [values[k] + first.weight(r[: k + 1]) * (values[k] - values[k - 1]) for k in later]
        between = [math.sqrt(r[k] * r[k - 1]) for k in later]
        next_term = Regularity(first.order + 1, _SECOND_SAFETY, expected=(first.order + 1, first.order + 2))
        return extrapolate(between, better, AMPLIFIED * noise, next_term), between

    def limit_of_y0(self, values: list[float], noise: float) -> Limit:
        """Return the limit whose weights serve for all that is reported.

        If the last three levels err by a h + b h^2 with opposite signs, their differences are small while the
        error is not. Where that may be, the limit of such a fit counts too.
        """
        found = self.limit(values, noise, self.convergence.regularity)
        if not self.convergence.mixes_orders:
            return found
        gap = abs(found.of(values) - limit_of_two_terms(self.resolutions[-3:], values[-3:], 1))
        return found._replace(error=max(found.error, _FOR_HIGHER_ORDERS * gap))

    def error_of(self, reported: float, values: list[float], noise: float, known: Regularity) -> float:
        """Return the error of a quantity that is `reported` with Y0's weights, and not with its own.

        It is the error of the quantity's own limit, plus the gap between the two. If they took different
        orders, a term of Y0's order may hide in its own limit, and be half of the gap.
        """
        own = self.limit(values, noise, known)
        gap = abs(own.of(values) - reported)
        return float(max(own.error, gap / 2) + gap)


def _extrapolated_weights(later: Weights, earlier: Weights, weight: float) -> Weights:
    """Return the weights of later + weight * (later - earlier)."""
    return tuple(own + weight * (own - other) for own, other in zip(later, earlier, strict=True))
