"""The few times at which a level keeps u on the region, and interpolation among them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.surface.local_polynomials import QUINTICS, Polynomials, read, stencil
from symbsde.grid.surface.roughness import Roughness, SlicesBetweenStops, roughness_of
from symbsde.interface.functions import Array
from symbsde.solve.options import Options
from symbsde.solve.schedule import Schedule
from symbsde.solve.values import Values

_SLICES_PER_RESOLUTION = 3  # over the whole horizon, so that interpolation in time improves with each level
_MOST_SLICES_1D = 200  # these two bound the memory
_MOST_SLICES_ND = 40
_FEWEST_SLICES = 4  # between two stops: enough for a cubic
_GATHERED = 1 << 20  # numbers that are interpolated from in one batch, to bound the memory
# A solve stops refining its surface once two estimates differ by at most so many tolerances at every probe.
# The error there is then within the ten tolerances that are promised.
_SETTLED = 4.0
_PROBE_TIMES = (0.0, 0.37, 0.63, 0.86)  # shares of T
_PROBES_1D = 23  # along the axis
_PROBES_ND = 6  # along each axis


def steps_to_keep(times: Array, schedule: Schedule, resolution: int, d: int) -> set[int]:
    """Return the indices of the `times`, which run from one stop to the next, at which to keep a slice.

    They are even in the square root of the time elapsed. A schedule that ends before reaching 0 is run only
    for the sake of its last interval, which then gets all the slices.
    """
    total = min(_SLICES_PER_RESOLUTION * resolution, _MOST_SLICES_ND if d > 1 else _MOST_SLICES_1D)
    elapsed = times[0] - times
    if schedule.stops[0]:
        share = 1.0 if times[-1] == schedule.stops[0] else 0.0
    else:
        share = elapsed[-1] / schedule.T
    wanted = max(math.ceil(total * math.sqrt(share)), _FEWEST_SLICES)
    even = elapsed[-1] * np.linspace(0.0, 1.0, wanted + 1) ** 2
    return set(np.rint(np.interp(even, elapsed, np.arange(len(times)))).astype(int).tolist())


class Slices:
    """One level's u at some times. Between two stops it is smooth in the square root of the time left."""

    def __init__(self, axes: Sequence[Array], polynomials: Polynomials = QUINTICS) -> None:
        self._axes, self._polynomials = axes, polynomials
        self._intervals: list[tuple[list[float], list[Array]]] = []  # the latest first
        self._stacked: dict[int, Array] = {}

    def begin(self) -> None:
        """Begin a new interval between stops. Call it at T and at each stop, before keeping u there."""
        self._intervals.append(([], []))

    def keep(self, t: float, u: Array) -> None:
        """Keep a copy of u. It replaces any slice that has been kept for time t since the last `begin`."""
        times, kept = self._intervals[-1]
        if times and times[-1] == t:
            del times[-1], kept[-1]
        times.append(t)
        kept.append(u.copy())

    def at(self, t: Array, x: Array, order: int) -> Values:
        """Return u and its derivatives up to `order` at the points (t, x)."""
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

    def _around(self, t: Array, d: int) -> Iterator[SlicesBetweenStops]:
        """Yield the slices of each interval that holds some of the times t, with a batch of those points."""
        starts = np.array([times[0] for times, _ in self._intervals])
        numbers = (np.searchsorted(-starts, -t, "right") - 1).clip(0)
        for number in np.unique(numbers).tolist():
            (times, kept), chosen = self._intervals[number], np.flatnonzero(numbers == number)
            if number not in self._stacked:
                self._stacked[number], kept[:] = np.array(kept), []
            roots = np.sqrt(times[0] - np.array(times))
            gathered = len(chosen) * self._polynomials.in_time * self._polynomials.in_space**d
            for part in np.array_split(chosen, math.ceil(gathered / _GATHERED)):
                yield SlicesBetweenStops(
                    part, np.sqrt((times[0] - t[part]).clip(0.0)), roots, self._stacked[number]
                )


class Extrapolated(NamedTuple):
    """The extrapolated u at some points, with the two differences from which its error is estimated."""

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
        """Return three levels under two extrapolations, each by a multiple of the last difference.

        `before` is that multiple for the first two levels, and `now` for the last two.
        """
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
    """Return the times and the states, spread over the region, at which a surface's convergence is judged."""
    lines = [np.linspace(low, high, _PROBES_1D if len(region) == 1 else _PROBES_ND) for low, high in region]
    t, *x = np.array(list(itertools.product(T * np.array(_PROBE_TIMES), *lines))).T
    return t, np.array(x)
