"""u between the nodes and between the steps, by local polynomials."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from symbsde.grid.surface.roughness import Roughness, Stretch, nodes_around, roughness_of
from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.schedule import Schedule
from symbsde.solve.values import Values

_IN_SPACE, _IN_TIME = 6, 4  # nodes of a polynomial
_SLICES_PER_RESOLUTION, _MOST_SLICES, _FEWEST_SLICES = 3, (200, 40), 4  # the second on a line, and in more
_GATHERED = 1 << 20  # numbers at a time
_SETTLED = 4.0  # tolerances by which two estimates may differ at a probe, for a solve to stop refining


def stencil(nodes: Array, points: Array, width: int, order: int) -> tuple[Array, Array]:
    """The nodes around each point, and their weights as (derivative, point, node), by Lagrange's products."""
    around = nodes_around(nodes, points, width)
    width = around.shape[1]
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


def on_other_nodes(axes: Sequence[Array], u: Array, others: Sequence[Array], width: int = 4) -> Array:
    """By cubics at least, since a straight line would have no Hessian."""
    for nodes, points in zip(axes, others, strict=True):
        around, weights = stencil(nodes, points.clip(nodes[0], nodes[-1]), width, 0)
        u = np.einsum("pk...,pk->...p", u[around], weights[0])
    return u


def steps_to_keep(times: Array, schedule: Schedule, resolution: int, d: int) -> set[int]:
    """Of those from one stop to the next. A schedule that stops short of 0 is run for its last stretch."""
    total, elapsed = min(_SLICES_PER_RESOLUTION * resolution, _MOST_SLICES[d > 1]), times[0] - times
    share = float(times[-1] == schedule.stops[0]) if schedule.stops[0] else elapsed[-1] / schedule.T
    wanted = max(math.ceil(total * math.sqrt(share)), _FEWEST_SLICES)
    even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
    return set(np.rint(np.interp(even, elapsed, np.arange(len(times)))).astype(int).tolist())


class LevelSlices(Protocol):
    """One level's u on the region, in the coordinates of its own nodes."""

    def at(self, t: Array, x: Array, order: int, /) -> Values: ...
    def roughness(self, t: Array, x: Array, /) -> Roughness: ...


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
        d = len(x)
        found = Values(*(np.empty((*[d] * k, len(t))) for k in range(order + 1)))
        for chosen, wanted, roots, slices in self._around(t, d):
            slots, shares = stencil(roots, wanted, _IN_TIME, 0)
            own = read(self._axes, slices, slots, shares[0], x[:, chosen], order)
            for name in ("value", "gradient", "hessian")[: order + 1]:
                getattr(found, name)[..., chosen] = getattr(own, name)
        return found

    def roughness(self, t: Array, x: Array) -> Roughness:
        return roughness_of(self._axes, self._around(t, len(x)), _IN_TIME, x)

    def _around(self, t: Array, d: int) -> Iterator[Stretch]:
        """The stretch of each time, for a batch of points at once."""
        starts = np.array([times[0] for times, _ in self._stretches])
        numbers = (np.searchsorted(-starts, -t, "right") - 1).clip(0)
        for number in np.unique(numbers).tolist():
            (times, kept), chosen = self._stretches[number], np.flatnonzero(numbers == number)
            if number not in self._stacked:
                self._stacked[number], kept[:] = np.array(kept), []
            roots = np.sqrt(times[0] - np.array(times))
            for part in np.array_split(chosen, math.ceil(len(chosen) * _IN_TIME * _IN_SPACE**d / _GATHERED)):
                yield Stretch(part, np.sqrt((times[0] - t[part]).clip(0.0)), roots, self._stacked[number])


class Extrapolated(NamedTuple):
    best: Values
    change: Values  # from the extrapolation before
    correction: Values  # what it adds to the finest level


class ExtrapolatedSlices(NamedTuple):
    """The slices of some levels, the coarsest first, with their weights in the last two extrapolations."""

    levels: Sequence[LevelSlices]
    before: Array  # NaN for a single level on given steps
    now: Array

    @classmethod
    def of_three(cls, levels: Sequence[LevelSlices], before: float, now: float) -> "ExtrapolatedSlices":
        """Each extrapolation adds a multiple of the difference from the level before."""
        return cls(levels, np.array([-before, 1 + before, 0.0]), np.array([0.0, -now, 1 + now]))

    @property
    def finest(self) -> LevelSlices:
        return self.levels[-1]

    def at(self, t: Array, x: Array, order: int) -> Extrapolated:
        used = np.flatnonzero(np.abs(self.now) + np.abs(self.before)).tolist()
        found = {k: self.levels[k].at(t, x, order) for k in used}

        def weighted(weights: Array) -> Values:
            first, *rest = (float(weights[k]) * found[k] for k in used)
            return sum(rest, first)

        best = weighted(self.now)
        return Extrapolated(best, weighted(self.now - self.before), best - found[used[-1]])

    def has_settled(self, region: Array, T: float, options: Options, y0: float) -> bool:
        best, change, _ = self.at(*probes(region, T), 0)
        allowed = _SETTLED * options.tolerance(np.maximum(np.abs(best.value), abs(y0)))
        return bool((np.abs(change.value) <= allowed).all())


def probes(region: Array, T: float) -> tuple[Array, Array]:
    """A spread of times and places."""
    lines = [np.linspace(low, high, 23 if len(region) == 1 else 6) for low, high in region]
    t, *x = np.array(list(itertools.product(T * np.array([0.0, 0.37, 0.63, 0.86]), *lines))).T
    return t, np.array(x)
