"""The error of the last of a sequence of ever finer runs, and how far to extrapolate it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

MIN_RUNS = 4
_ORDERS = (4.0, 3.0, 2.0, 1.0)  # in the resolution, which is the number of nodes along an axis


@dataclass(frozen=True)
class Regularity:
    """What a model's structure says about the errors that may hide beneath the observed order."""

    hidden_order: float  # the slowest that they may fall
    doubt: float  # the share of an extrapolation that may be wrong
    erratic: bool = False  # whether they depend on where a kink falls between nodes
    expected: tuple[float, ...] = (4.0,)  # the orders that theory gives


@dataclass(frozen=True)
class Extrapolation:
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
    a, b = math.log(r1 / r0), math.log(r2 / r1)
    wanted = math.log(first / second)
    order = 2 * (wanted - math.log(a / b)) / (a + b)
    for _ in range(3):
        if not 0.01 < order < 30:
            break
        order += 2 * (wanted - math.log(math.expm1(a * order) / -math.expm1(-b * order))) / (a + b)
    return order


def extrapolate(
    resolutions: Sequence[float], values: Sequence[float], noise: float, regularity: Regularity
) -> Extrapolation:
    """`noise` is the size of rounding errors, below which differences say nothing about the order."""
    if len(values) < MIN_RUNS:
        return Extrapolation(math.inf)
    r, v = resolutions[-5:], values[-5:]
    if max(v[-3:]) - min(v[-3:]) <= 4 * noise:
        return Extrapolation(8 * noise)
    older, newer = observed_order(r[-4:-1], v[-4:-1]), observed_order(r[-3:], v[-3:])
    best = Extrapolation(_unextrapolated(r, v, older, newer, regularity) + noise)
    for order in () if regularity.erratic else _ORDERS:
        if abs(newer - order) < 0.12 * order and abs(older - order) < 0.3 * order:
            # An order that drifts away from its value is a slower error coming to light.
            drift = 3 * max(abs(newer - order) - 0.5 * abs(older - order), 0.0) / order
            error = _after_extrapolation(r, v, order, regularity, drift) + 4 * noise
            if error < best.error:
                best = Extrapolation(error, order)
    return best


def _implied(r: Sequence[float], v: Sequence[float], order: float) -> list[float]:
    """The last value's error according to each difference, if errors fall with this order."""
    return [
        abs(v[k] - v[k - 1]) / ((r[k] / r[k - 1]) ** order - 1) * (r[k] / r[-1]) ** order
        for k in range(1, len(v))
    ]


def _after_extrapolation(
    r: Sequence[float], v: Sequence[float], order: float, regularity: Regularity, drift: float
) -> float:
    better = [v[k] + (v[k] - v[k - 1]) / ((r[k] / r[k - 1]) ** order - 1) for k in (-3, -2, -1)]
    hidden = min(regularity.hidden_order, order)
    # An unexpected order is a mixture of others as often as not.
    doubt = max(regularity.doubt, 1 / r[-1] ** 2 if order in regularity.expected else 0.4) + drift
    last = 2.5 * _implied(r[-3:], better, min(hidden + 1, order))[-1]
    # The older difference guards against a last one that is small by chance.
    return max(last, 2 * _implied(r[-3:], better, hidden + 1)[0]) + doubt * abs(better[-1] - v[-1])


def _unextrapolated(
    r: Sequence[float], v: Sequence[float], older: float, newer: float, regularity: Regularity
) -> float:
    steps = [abs(b - a) for a, b in zip(v, v[1:], strict=False)]
    if not regularity.erratic and older > 0.5 and newer > 0.5 and abs(older - newer) < 0.3 * newer:
        return 1.5 * max(
            _implied(r[-4:], v[-4:], 0.85 * min(older, newer, 4.0, regularity.hidden_order + 1.5))
        )
    early, late = max(steps[:2]), max(steps[-2:])
    rate = math.log(early / late) / math.log(r[-2] / r[1]) if early > 0 and late > 0 else 0.0
    if rate <= 0.25:
        return math.inf if steps[-1] > 0.5 * max(steps) else 8 * max(steps)
    if regularity.erratic:
        order = min(max(rate, 0.75 * regularity.hidden_order), regularity.hidden_order)
        return 2 * max(_implied(r, v, order)[-3:] + _implied(r, v, order + 1)[:1])
    order = min(max(0.75 * rate, 0.5), 3.0, regularity.hidden_order + 1)
    # Once a narrow feature is resolved, errors collapse, and the runs before that say nothing more.
    collapsed = late < 1e-3 * early
    return 2 * max(_implied(r, v, order)[-2 if collapsed else -3 :])
