"""u between the nodes and between the steps, by local polynomials."""

import itertools
import math
import warnings
from collections.abc import Sequence

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.values import Values

_IN_SPACE, _IN_TIME = 6, 4  # nodes of a polynomial
_SLICES_PER_RESOLUTION, _MOST_SLICES, _FEWEST_SLICES = 3, (200, 40), 4  # the second on a line, and in more
_GATHERED = 1 << 20  # numbers at a time
SETTLED = 4.0  # tolerances by which two levels may differ at a point, for it to be within the promised ten


def stencil(nodes: Array, points: Array, width: int, order: int) -> tuple[Array, Array]:
    """The nodes around each point, and their weights as (derivative, point, node), by Lagrange's products."""
    width = min(width, len(nodes))
    around = (np.searchsorted(nodes, points) - width // 2).clip(0, len(nodes) - width)[:, None] + np.arange(
        width
    )
    own, weights = nodes[around], np.zeros((order + 1, len(points), width))
    weights[0] = 1.0
    for other in range(width):
        gaps = own - own[:, other, None]
        gaps[:, other] = np.inf
        factor = (points - own[:, other])[:, None] / gaps
        factor[:, other] = 1.0
        weights[1:] = weights[1:] * factor + np.arange(1, order + 1)[:, None, None] * weights[:-1] / gaps
        weights[0] *= factor
    return around, weights


def read(axes: Sequence[Array], slices: Array, slots: Array, shares: Array, x: Array, order: int) -> Values:
    """At each point, a sum of some of the slices, which are (slot, node...), with these shares."""
    d, count = x.shape
    flat, matrices = slots, []
    for nodes, points in zip(axes, x, strict=True):
        around, weights = stencil(nodes, points, _IN_SPACE, order)
        flat = (flat[:, :, None] * len(nodes) + around[:, None]).reshape(count, -1)
        matrices.append(weights.transpose(1, 2, 0))
    block = shares[:, None] @ slices.ravel()[flat].reshape(count, slots.shape[1], -1)
    for matrix in matrices:
        block = block.reshape(count, matrix.shape[1], -1).transpose(0, 2, 1) @ matrix
    jets, unit = block.reshape(count, -1).T, (order + 1) ** np.arange(d)[::-1]
    found = Values(jets[0])
    if order:
        found.gradient = jets[unit]
    if order > 1:
        found.hessian = jets[unit + unit[:, None]]
    return found


def at_a_point(axes: Sequence[Array], u: Array, x: Array) -> Values:
    found = read(axes, u, np.zeros((1, 1), int), np.ones((1, 1)), x[:, None], 2)
    return Values(float(found.value[0]), found.gradient[:, 0], found.hessian[..., 0])


def on_other_nodes(axes: Sequence[Array], u: Array, others: Sequence[Array]) -> Array:
    """By cubics, since a straight line would have no Hessian."""
    for nodes, points in zip(axes, others, strict=True):
        around, weights = stencil(nodes, points.clip(nodes[0], nodes[-1]), 4, 0)
        u = np.einsum("pk...,pk->...p", u[around], weights[0])
    return u


def steps_to_keep(times: Array, T: float, resolution: int, d: int) -> set[int]:
    """Of those from one stop to the next."""
    total, elapsed = min(_SLICES_PER_RESOLUTION * resolution, _MOST_SLICES[d > 1]), times[0] - times
    wanted = max(math.ceil(total * math.sqrt(elapsed[-1] / T)), _FEWEST_SLICES)
    even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
    return set(np.rint(np.interp(even, elapsed, np.arange(len(times)))).astype(int).tolist())


class Slices:
    """One level's u at some times. Between two stops it is smooth in the square root of the time left."""

    def __init__(self, axes: Sequence[Array]) -> None:
        self._axes = axes
        self._stretches: list[tuple[list[float], list[Array]]] = []  # the latest first
        self._stacked: dict[int, Array] = {}

    def begin(self) -> None:
        self._stretches.append(([], []))

    def keep(self, t: float, u: Array) -> None:
        for kept, new in zip(self._stretches[-1], (t, u.copy()), strict=True):
            kept.append(new)  # type: ignore[attr-defined]

    def at(self, t: Array, x: Array, order: int) -> Values:
        d, starts = len(x), np.array([times[0] for times, _ in self._stretches])
        found = Values(*(np.empty((*[d] * k, len(t))) for k in range(order + 1)))
        numbers = (np.searchsorted(-starts, -t, "right") - 1).clip(0)
        for number in np.unique(numbers).tolist():
            (times, kept), chosen = self._stretches[number], np.flatnonzero(numbers == number)
            if number not in self._stacked:
                self._stacked[number], kept[:] = np.array(kept), []
            nodes = np.sqrt(times[0] - np.array(times))
            for part in np.array_split(chosen, math.ceil(len(chosen) * _IN_TIME * _IN_SPACE**d / _GATHERED)):
                slots, shares = stencil(nodes, np.sqrt((times[0] - t[part]).clip(0.0)), _IN_TIME, 0)
                own = read(self._axes, self._stacked[number], slots, shares[0], x[:, part], order)
                for name in ("value", "gradient", "hessian")[: order + 1]:
                    getattr(found, name)[..., part] = getattr(own, name)
        return found


class ExtrapolatedSlices:
    """The last levels' slices, extrapolated as Y0 was."""

    def __init__(
        self,
        region: Array,
        slices: Sequence[Slices],
        weights: tuple[Array, Array],
        options: Options,
        size: float,
        T: float,
    ) -> None:
        """`weights` are the levels' in the estimate before the last, and in the last."""
        self.region = region
        self._slices = slices
        self._weights = weights
        self._options = options
        self._size = size
        self._T = T

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        before, now = self._weights
        used = np.flatnonzero(np.abs(now) + np.abs(before) * warn).tolist()
        found = {k: self._slices[k].at(t, x, order) for k in used}
        first, *rest = (float(now[k]) * found[k] for k in used)
        best = sum(rest, first)
        if warn and (
            count := self._unsettled(
                best.value, np.where(t < self._T, before[used] @ [found[k].value for k in used], best.value)
            )
        ):
            warnings.warn(
                f"{count:,} of these points lie too close to a kink, a jump or a date for the surface to be "
                "within ten tolerances there; solve from such a point, with its own x0 and T",
                stacklevel=7,
            )
        return best

    def has_settled(self, t: Array, x: Array) -> bool:
        values = np.array([kept.at(t, x, 0).value for kept in self._slices])
        return not self._unsettled(*(weights @ values for weights in self._weights[::-1]))

    def _unsettled(self, value: Array, other: Array) -> int:
        allowed = SETTLED * (self._options.atol + self._options.rtol * np.maximum(np.abs(value), self._size))
        return int((~(np.abs(value - other) <= allowed)).sum())


def probes(region: Array, T: float) -> tuple[Array, Array]:
    """A spread of times and places."""
    lines = [np.linspace(low, high, 23 if len(region) == 1 else 6) for low, high in region]
    t, *x = np.array(list(itertools.product(T * np.array([0.0, 0.37, 0.63, 0.86]), *lines))).T
    return t, np.array(x)
