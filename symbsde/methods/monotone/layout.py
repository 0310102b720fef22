"""Where the nodes of one axis lie, alike at every resolution.

They are even in a coordinate s between *anchors*: the ends, the start, and the model's kinks. Each stretch
has a whole number of units, and a level at resolution r cuts each unit into r / 2 cells.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.offsets import Offsets
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.hidden_features import zeros
from symbsde.solve.problem import Problem

# w - w0 = scale (M s - (M - 1) L tanh(s / L)): cells grow by the factor M over about L scales.
_GROWTH, _GRADUALLY = 4.0, 3.0
_UNITS = 2  # in a scale
_MOST_LOGARITHM = 80.0  # from the start's: an eighth power of the state is still a number
_SEARCHED = 1021  # cells in which a switch's zeros are sought
_MOST_KINKS = 40
# Of a scale. Explicit steps pay for the smallest cell, and any steps for rounding in one.
_CLOSEST_ON_A_LINE, _CLOSEST, _SAME = 1e-4, 0.25, 1e-10
_CLOSEST_START = 0.02


class Kind(enum.Enum):
    OPEN, BARRIER, EDGE, KINK, START = range(5)


class Anchor(NamedTuple):
    x: float
    kind: Kind


@dataclasses.dataclass(frozen=True)
class Grading(Offsets):
    """Between x and s."""

    scale: float

    def x(self, s: Array) -> Array:
        return np.asarray(self.state(self.scale * _stretched(s)))

    def s(self, x: Array) -> Array:
        """By Newton's method, from the outside, where it is monotone."""
        wanted = self.offset(x) / self.scale
        s = wanted.copy()
        for _ in range(7):
            s -= (_stretched(s) - wanted) / (1 + (_GROWTH - 1) * np.tanh(s / _GRADUALLY) ** 2)
        return s


def _stretched(s: Array) -> Array:
    found: Array = _GROWTH * s - (_GROWTH - 1) * _GRADUALLY * np.tanh(s / _GRADUALLY)
    return found


@dataclasses.dataclass(frozen=True)
class Layout:
    axis: int
    grading: Grading
    anchors: tuple[Anchor, ...]
    units: tuple[int, ...]
    follows_kinks: bool  # whether each that is square to this axis is an anchor
    is_cut_short: bool  # whether an open end stops where numbers would overflow

    def nodes(self, resolution: int) -> tuple[Array, Array]:
        """Their x, and the numbers of the anchors among them."""
        numbers = np.cumsum([0, *self.units]) * (resolution // _UNITS)
        places = np.array([m.x for m in self.anchors])
        x = self.grading.x(np.interp(np.arange(numbers[-1] + 1), numbers, self.grading.s(places)))
        x[numbers] = places
        return x, numbers

    @property
    def is_closed(self) -> bool:
        return Kind.OPEN not in (self.anchors[0].kind, self.anchors[-1].kind)

    def following(self, problem: Problem) -> "Layout":
        """For a problem whose parameters differ a little: each barrier and kink takes its nodes along."""
        low, high = self.anchors[0].x, self.anchors[-1].x
        places = {
            Kind.KINK: kinks(problem, self.axis, self.grading, low, high),
            Kind.BARRIER: np.array(_barriers(problem, self.axis)),
        }
        anchors = [
            anchor._replace(x=float(places[anchor.kind][np.abs(places[anchor.kind] - anchor.x).argmin()]))
            if len(places.get(anchor.kind, ()))
            else anchor
            for anchor in self.anchors
        ]
        return dataclasses.replace(self, anchors=tuple(anchors))


def _barriers(problem: Problem, i: int) -> tuple[float, float]:
    barriers = problem.feature(Barriers)
    return (barriers.low[i], barriers.high[i]) if barriers else (-math.inf, math.inf)


def limits(problem: Problem, i: int) -> tuple[Anchor, Anchor]:
    """Beyond which X cannot be."""
    (low, high), (lowest, highest) = _barriers(problem, i), (problem.low[i], problem.high[i])
    return (
        Anchor(low, Kind.BARRIER) if low >= lowest and low > -math.inf else Anchor(lowest, Kind.EDGE),
        Anchor(high, Kind.BARRIER) if high <= highest and high < math.inf else Anchor(highest, Kind.EDGE),
    )


def kinks(problem: Problem, i: int, grading: Grading, low: float, high: float) -> Array:
    """The zeros of the switches that vary along axis i alone."""
    code = problem.model.code.equation
    assert code
    own = [k for k, axis in enumerate(code.switch_axes) if axis == i]
    switches = code.switches.bound(problem.parameters)
    if not own:
        return np.empty(0)

    def values(along: Array) -> Array:
        x = [along if axis == i else start for axis, start in enumerate(problem.x0)]
        entries = switches.entries(np.float64(problem.T), x)
        return np.array([entries[(k,)] for k in own])

    ends = grading.s(np.array([low, high]))
    return zeros(values, grading.x(np.linspace(ends[0], ends[1], _SEARCHED + 1)))[0]


def lay_out(problem: Problem, i: int, grading: Grading, reach: Array, within: Layout | None = None) -> Layout:
    """As far as the offsets `reach`. It keeps the nodes of a narrower layout, if it is given one."""
    held = reach if grading.low is None else reach.clip(-_MOST_LOGARITHM, _MOST_LOGARITHM)
    far = grading.state(held).tolist()
    margin = grading.state(held + grading.scale * np.array([-1, 1])).tolist()
    ends = [
        limit
        if side * limit.x <= side * beyond and (grading.low is None or limit.x > grading.low)
        else Anchor(x, Kind.OPEN)
        for limit, side, x, beyond in zip(limits(problem, i), (-1, 1), far, margin, strict=True)
    ]
    anchors, closest = list(ends), _CLOSEST_ON_A_LINE if problem.d == 1 else _CLOSEST

    def gap(x: float) -> float:
        return (
            float(np.abs(grading.offset(np.array([m.x for m in anchors])) - grading.offset(x)).min())
            / grading.scale
        )

    anchors += [anchor for anchor in within.anchors if gap(anchor.x) > _SAME] if within else []
    follows, found = True, kinks(problem, i, grading, ends[0].x, ends[1].x)
    for x in found[np.argsort(np.abs(grading.offset(found)))].tolist():
        if gap(x) > closest and len(anchors) < _MOST_KINKS:
            anchors.append(Anchor(x, Kind.KINK))
        follows &= gap(x) < _SAME
    if gap(grading.start) > max(closest, _CLOSEST_START):
        anchors.append(Anchor(grading.start, Kind.START))
    anchors.sort(key=lambda anchor: anchor.x)
    units = (
        np.rint(_UNITS * np.diff(grading.s(np.array([anchor.x for anchor in anchors])))).clip(1).astype(int)
    )
    is_cut_short = any(end.kind is Kind.OPEN and a != b for end, a, b in zip(ends, held, reach, strict=True))
    return Layout(i, grading, tuple(anchors), tuple(units.tolist()), follows, is_cut_short)
