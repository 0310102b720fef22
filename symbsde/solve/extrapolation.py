"""The error of the last of a sequence of ever finer levels, and how far to extrapolate it.

If values behave as c + a / r^p in the resolution r, the difference of two gives the error of each
(`_implied`). All else here is about what p may be trusted. The factors are empirical: they were set so
that the families of benchmarks/ are covered.

the levels show                 the error is taken as         and bounded by
an order that theory allows     a / r^p + a smaller term      the extrapolated values' differences, plus a
                                                              share of the correction
some steady order               a / r^p, with p a bit lower   the last two differences
no steady order                 of the lowest order possible  the last three differences
a turn, also when extrapolated  of two orders as well         that fit too
differences that do not fall    unknown                       nothing
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from symbsde.solve.regularity import Regularity

MIN_LEVELS = 4  # two overlapping triples, each with an observed order
MOST_LEVELS = 5  # older ones are too coarse to say anything of the last
_ORDERS = (6.0, 4.0, 3.0, 2.0, 1.0)  # that an extrapolation may use

# Rounding: levels that agree to this many times its size have converged, to twice that.
_ROUNDING_SPREAD = 4.0

# To extrapolate, the newer and the older triple must show the order to within these shares of it.
_NEWER_AGREES, _OLDER_AGREES = 0.12, 0.3
_OLDEST_AGREES = 0.8  # an order that sets in more abruptly may be an accident: all its correction counts
# An observed order nears its limit about twice as closely at each level. One that does not is a slower
# error coming to light, and this multiple of the relative excess joins the safety factor.
_ORDER_SETTLES, _UNSETTLED_SAFETY = 0.5, 3.0
_UNEXPECTED_SAFETY = 0.4  # an order that theory does not give is a mixture of others as often as not
# On the last difference of the extrapolated values, and on the one before: the last may be small by chance.
_LAST_SAFETY, _OLDER_SAFETY = 2.5, 2.0

# Without extrapolation, a steady order is taken a little lower, and at most so far above the hidden one.
_LEAST_ORDER, _STEADY_DISCOUNT, _STEADY_EXCESS, _STEADY_SAFETY = 0.5, 0.85, 1.5, 1.5
# An unsteady one is read from how the largest differences fall, and discounted more.
_UNSTEADY_DISCOUNT, _UNSTEADY_SAFETY = 0.75, 2.0
# Differences that fall more slowly than this order have stalled. They bound nothing, unless the last has
# fallen below a share of the largest: then a geometric series of ratio 7/8 bounds the rest.
_STALLED_ORDER, _STALLED_SHARE, STALLED_SAFETY = 0.25, 0.5, 8.0
# Differences collapse by this much once a narrow feature is resolved. Older ones then count at full order.
_COLLAPSE = 1e-3


class Extrapolation(NamedTuple):
    """The answer is last + weight * (last - previous)."""

    error: float
    order: float | None = None

    def weight(self, resolutions: Sequence[float]) -> float:
        return 0.0 if self.order is None else 1 / ((resolutions[-1] / resolutions[-2]) ** self.order - 1)


def observed_order(resolutions: Sequence[float], values: Sequence[float]) -> float:
    """p such that three values fit c + a / resolution^p; NaN if they do not close in from one side."""
    (r0, r1, r2), first, second = resolutions, values[1] - values[0], values[2] - values[1]
    if not first * second > 0:
        return math.nan
    # first / second = (exp(a p) - 1) / (1 - exp(-b p)), whose logarithm is nearly linear in p.
    a, b = math.log(r1 / r0), math.log(r2 / r1)
    wanted = math.log(first / second)
    order = 2 * (wanted - math.log(a / b)) / (a + b)
    for _ in range(3):
        if not 0.01 < order < 30:  # no order at all, or one that would overflow
            break
        order += 2 * (wanted - math.log(math.expm1(a * order) / -math.expm1(-b * order))) / (a + b)
    return order


def extrapolate(
    resolutions: Sequence[float], values: Sequence[float], rounding: float, regularity: Regularity
) -> Extrapolation:
    """`rounding` is the size of rounding errors, below which differences say nothing about the order."""
    if len(values) < MIN_LEVELS:
        return Extrapolation(math.inf)
    r, v = resolutions[-MOST_LEVELS:], values[-MOST_LEVELS:]
    if max(v[-3:]) - min(v[-3:]) <= _ROUNDING_SPREAD * rounding:
        return Extrapolation(2 * _ROUNDING_SPREAD * rounding)
    older, newer = observed_order(r[-4:-1], v[-4:-1]), observed_order(r[-3:], v[-3:])
    oldest = observed_order(r[:3], v[:3])  # of four levels it is `older`, and adds no evidence
    if math.isnan(oldest):  # just after a turn, a steady order is the other error taking over
        older = math.nan
    best = Extrapolation(_unextrapolated(r, v, older, newer, regularity) + rounding)
    if regularity.plateaus:  # every level, however old, shows how large the constant of first order may be
        scatter = max(
            abs(value - v[-1]) * own / r[-1] for own, value in zip(resolutions, values, strict=True)
        )
        return Extrapolation(max(best.error, _UNSTEADY_SAFETY * scatter))
    for order in () if regularity.erratic else _ORDERS:
        # A first order that nothing explains is one node on a narrow feature, which this would erase.
        explained = order > 1 or regularity.hidden_order <= 1 or order in regularity.expected
        if (
            explained
            and order <= max(regularity.expected)  # one above the theory's is two errors cancelling
            and abs(newer - order) < _NEWER_AGREES * order
            and abs(older - order) < _OLDER_AGREES * order
        ):
            doubt = (
                _UNSETTLED_SAFETY * max(abs(newer - order) - _ORDER_SETTLES * abs(older - order), 0.0) / order
            )
            doubt += 0.0 if abs(oldest - order) < _OLDEST_AGREES * order else 1.0
            error = _after_extrapolation(r, v, order, regularity, doubt) + _ROUNDING_SPREAD * rounding
            if error < best.error:
                best = Extrapolation(error, order)
    return best


def _implied(r: Sequence[float], v: Sequence[float], order: float) -> list[float]:
    """The last value's error according to each difference, if errors fall with this order."""
    return [
        abs(v[k] - v[k - 1]) / ((r[k] / r[k - 1]) ** order - 1) * (r[k] / r[-1]) ** order
        for k in range(1, len(v))
    ]


def _extrapolated(r: Sequence[float], v: Sequence[float], order: float) -> list[float]:
    """Richardson's step, from each value and the one before."""
    return [v[k] + (v[k] - v[k - 1]) / ((r[k] / r[k - 1]) ** order - 1) for k in range(1, len(v))]


def _after_extrapolation(
    r: Sequence[float], v: Sequence[float], order: float, regularity: Regularity, doubt: float
) -> float:
    better = _extrapolated(r[-4:], v[-4:], order)
    hidden = min(regularity.hidden_order, order)
    # In an expected expansion the next term is r or r^2 times smaller, on the coarser level of the two.
    share = r[-2] ** -min(order / 2, 2.0) if order in regularity.expected else _UNEXPECTED_SAFETY
    if order < min(regularity.expected):  # the order may still be rising, and so the correction too large
        share = max(
            share,
            1 - Extrapolation(0, min(regularity.expected)).weight(r) / Extrapolation(0, order).weight(r),
        )
    if order not in regularity.expected and 1 < hidden < order:  # or falling, and the correction too small
        share = max(share, Extrapolation(0, hidden).weight(r) / Extrapolation(0, order).weight(r) - 1)
    left = hidden + (hidden >= 2 or hidden == order)  # the order of what this extrapolation leaves
    if hidden <= 1 < order:  # a term of first order may be the whole of the last difference
        doubt += _implied(r[-2:], v[-2:], hidden)[0] / (abs(better[-1] - v[-1]) or 1.0)
    older, last = _implied(r[-3:], better, left)
    remainder = max(_LAST_SAFETY * last, _OLDER_SAFETY * older)
    slowest = min(hidden, regularity.faint_order)
    if slowest < order and (better[2] - better[1]) * (better[1] - better[0]) < 0:
        remainder = max(remainder, _UNSTEADY_SAFETY * _after_a_turn(r[-4:], better, order, slowest))
    return remainder + (max(regularity.safety, share) + doubt) * abs(better[-1] - v[-1])


def _after_a_turn(r: Sequence[float], better: Sequence[float], order: float, hidden: float) -> float:
    """The last extrapolated value's error, if all three are left with a / r^hidden + b / r^(order + 2).

    The two cancel in the differences, which then say too little.
    """
    (s0, s1, s2), (f0, f1, f2) = (
        _extrapolated(r, [own**-p for own in r], order) for p in (hidden, order + 2)
    )
    older, last = better[1] - better[0], better[2] - better[1]
    a, b = older * (f2 - f1) - last * (f1 - f0), last * (s1 - s0) - older * (s2 - s1)  # by Cramer's rule
    return abs((a * s2 + b * f2) / ((s1 - s0) * (f2 - f1) - (s2 - s1) * (f1 - f0)))


def _unextrapolated(
    r: Sequence[float], v: Sequence[float], older: float, newer: float, regularity: Regularity
) -> float:
    hidden, highest = regularity.hidden_order, max(4.0, *regularity.expected)
    steady = older > _LEAST_ORDER and newer > _LEAST_ORDER and abs(older - newer) < _OLDER_AGREES * newer
    if steady and not regularity.erratic:
        most = hidden + _STEADY_EXCESS * (hidden > 1)
        order = _STEADY_DISCOUNT * min(older, newer, max(regularity.expected), most)
        return _STEADY_SAFETY * max(_implied(r[-3:], v[-3:], order))
    differences = [abs(b - a) for a, b in zip(v, v[1:], strict=False)]
    early, late = max(differences[:2]), max(differences[-2:])
    rate = math.log(early / late) / math.log(r[-2] / r[1]) if early > 0 and late > 0 else 0.0
    if rate <= _STALLED_ORDER:
        largest = max(differences)
        return math.inf if differences[-1] > _STALLED_SHARE * largest else STALLED_SAFETY * largest
    # Around a turn two errors cancel in the differences, so the last one then counts as of first order.
    last = _implied(r, v, max(newer, 1.0) if newer > 0 and older > 0 else 1.0)[-1]
    if regularity.erratic:
        order = min(max(rate, _UNSTEADY_DISCOUNT * hidden), hidden)
        return _UNSTEADY_SAFETY * max(last, *_implied(r, v, order)[-3:], _implied(r, v, order + 1)[0])
    # An error of less than second order soon outlasts whatever falls faster on coarse levels.
    # After a turn, the hidden one has taken over already.
    just_turned = len(v) > MIN_LEVELS and math.isnan(older)
    most = min(hidden + (hidden >= 2 and not just_turned), max(regularity.expected))
    order = min(max(_UNSTEADY_DISCOUNT * rate, _LEAST_ORDER), _UNSTEADY_DISCOUNT * highest, most)
    if hidden <= 1:  # and its differences vanish where it turns
        return _UNSTEADY_SAFETY * max(_implied(r, v, order)[-3:] + _implied(r, v, highest)[:1])
    third_last = _implied(r, v, highest if late < _COLLAPSE * early else order)[-3]
    mixed = 0.0 if newer > 0 or hidden > 2 else abs(limit_of_two_terms(r[-3:], v[-3:], 2) - v[-1])
    return _UNSTEADY_SAFETY * max(last, third_last, mixed, *_implied(r, v, order)[-2:])


def limit_of_two_terms(r: Sequence[float], v: Sequence[float], order: int) -> float:
    """Return c if three values are c + a / r^order + b / r^(2 order), by Neville's scheme in r^-order."""
    older, newer = _extrapolated(r, v, order)
    return float(newer + (newer - older) / ((r[2] / r[0]) ** order - 1))
