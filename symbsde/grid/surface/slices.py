"""The few times at which a level keeps u on the region, and interpolation among them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.surface.local_polynomials import QUINTICS, Polynomials, read, stencil
from symbsde.grid.surface.roughness import Roughness, Stretch, roughness_of
from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.schedule import Schedule
from symbsde.solve.values import Values

_SLICES_PER_RESOLUTION, _MOST_SLICES, _FEWEST_SLICES = 3, (200, 40), 4  # the second on a line, and in more
_GATHERED = 1 << 20  # numbers at a time
_SETTLED = 4.0  # tolerances by which two estimates may differ at a probe, for a solve to stop refining


def steps_to_keep(times: Array, schedule: Schedule, resolution: int, d: int) -> set[int]:
    """Of those from one stop to the next. A schedule that stops short of 0 is run for its last stretch."""
    total, elapsed = min(_SLICES_PER_RESOLUTION * resolution, _MOST_SLICES[d > 1]), times[0] - times
    share = float(times[-1] == schedule.stops[0]) if schedule.stops[0] else elapsed[-1] / schedule.T
    wanted = max(math.ceil(total * math.sqrt(share)), _FEWEST_SLICES)
    even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
    return set(np.rint(np.interp(even, elapsed, np.arange(len(times)))).astype(int).tolist())


class Slices:
    """One level's u at some times. Between two stops it is smooth in the square root of the time left."""

    def __init__(self, axes: Sequence[Array], polynomials: Polynomials = QUINTICS) -> None:
        self._axes, self._polynomials = axes, polynomials
        self._stretches: list[tuple[list[float], list[Array]]] = []  # the latest first
        self._stacked: dict[int, Array] = {}

    def begin(self) -> None:
        """Call it at T and at each stop, before keeping u there."""
        self._stretches.append(([], []))

    def keep(self, t: float, u: Array) -> None:
        """It replaces a slice that has been kept for the same time since the last `begin`."""
        times, kept = self._stretches[-1]
        if times and times[-1] == t:
            del times[-1], kept[-1]
        times.append(t)
        kept.append(u.copy())

    def at(self, t: Array, x: Array, order: int) -> Values:
        d = len(x)
        found = Values(*(np.empty((*[d] * k, len(t))) for k in range(order + 1)))
        for chosen, wanted, roots, slices in self._around(t, d):
            slots, shares = stencil(roots, wanted, self._polynomials.in_time, 0)
            own = read(self._axes, slices, slots, shares[0], x[:, chosen], order, self._polynomials)
            for name in ("value", "gradient", "hessian")[: order + 1]:
                getattr(found, name)[..., chosen] = getattr(own, name)
        return found

    def roughness(self, t: Array, x: Array) -> Roughness:
        return roughness_of(self._axes, self._around(t, len(x)), self._polynomials.in_time, x)

    def _around(self, t: Array, d: int) -> Iterator[Stretch]:
        """The stretch of each time, for a batch of points at once."""
        starts = np.array([times[0] for times, _ in self._stretches])
        numbers = (np.searchsorted(-starts, -t, "right") - 1).clip(0)
        for number in np.unique(numbers).tolist():
            (times, kept), chosen = self._stretches[number], np.flatnonzero(numbers == number)
            if number not in self._stacked:
                self._stacked[number], kept[:] = np.array(kept), []
            roots = np.sqrt(times[0] - np.array(times))
            gathered = len(chosen) * self._polynomials.in_time * self._polynomials.in_space**d
            for part in np.array_split(chosen, math.ceil(gathered / _GATHERED)):
                yield Stretch(part, np.sqrt((times[0] - t[part]).clip(0.0)), roots, self._stacked[number])


class Extrapolated(NamedTuple):
    best: Values
    change: Values  # from the extrapolation before
    correction: Values  # what it adds to the finest level


class ExtrapolatedSlices(NamedTuple):
    """The slices of some levels, the coarsest first, with their weights in the last two extrapolations."""

    levels: Sequence[Slices]
    before: Array  # NaN for a single level on given steps
    now: Array

    @classmethod
    def of_three(cls, levels: Sequence[Slices], before: float, now: float) -> "ExtrapolatedSlices":
        """Each extrapolation adds a multiple of the difference from the level before."""
        return cls(levels, np.array([-before, 1 + before, 0.0]), np.array([0.0, -now, 1 + now]))

    @property
    def finest(self) -> Slices:
        return self.levels[-1]

    def at(self, t: Array, x: Array, order: int) -> Extrapolated:
        used = np.flatnonzero(np.abs(self.now) + np.abs(self.before)).tolist()
        found = {k: self.levels[k].at(t, x, order) for k in used}

        def weighted(weights: Array) -> Values:
            first, *rest = (float(weights[k]) * found[k] for k in used)
            return sum(rest, first)

        best = weighted(self.now)
        return Extrapolated(best, weighted(self.now - self.before), best - found[used[-1]])

    def has_settled(self, t: Array, x: Array, options: Options, y0: float) -> bool:
        """Return whether the last two extrapolations nearly agree at these points."""
        best, change, _ = self.at(t, x, 0)
        allowed = _SETTLED * options.tolerance(np.maximum(np.abs(best.value), abs(y0)))
        return bool((np.abs(change.value) <= allowed).all())


def probes(region: Array, T: float) -> tuple[Array, Array]:
    """A spread of times and places."""
    lines = [np.linspace(low, high, 23 if len(region) == 1 else 6) for low, high in region]
    t, *x = np.array(list(itertools.product(T * np.array([0.0, 0.37, 0.63, 0.86]), *lines))).T
    return t, np.array(x)
