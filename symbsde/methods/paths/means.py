"""The means over paths from which an answer and its error are made. No path is kept."""

from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.partition import STRIDES
from symbsde.methods.paths.pathwise import Pathwise


class Mean(NamedTuple):
    """Of a quantity, or of each of several."""

    mean: Array
    variance: Array
    largest: Array
    paths: int

    @classmethod
    def of(cls, values: Array) -> "Mean":
        return cls(values.mean(axis=-1), values.var(axis=-1), np.abs(values).max(axis=-1), values.shape[-1])

    def joined(self, other: "Mean") -> "Mean":
        share, gap = other.paths / (self.paths + other.paths), other.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return Mean(
            self.mean + share * gap,
            variance,
            np.maximum(self.largest, other.largest),
            self.paths + other.paths,
        )

    @property
    def error(self) -> Array:
        """Its standard error."""
        return np.sqrt(self.variance / self.paths)

    @property
    def at_least(self) -> Array:
        """What its size very likely is."""
        found: Array = np.maximum(np.abs(self.mean) - 2 * self.error, 0.0)
        return found


class Means(NamedTuple):
    """The first five are of Y0 and then of each entry of Z0, less a first guess."""

    extrapolated: Mean
    correction: Mean  # that extrapolating made
    change: Mean  # from the extrapolation of the two coarser levels
    finer_difference: Mean  # between the levels
    coarser_difference: Mean
    finest: Mean  # that level's Y0
    half_gap: Mean  # between the bounds of exercise
    by_dates: Mean  # what the upper bound, the lower and the fit's rule each gain by every second date
    unhedged: Mean  # see Pathwise
    exponential: Mean  # of the driver's strength times the residual, less its first two terms

    def joined(self, other: "Means") -> "Means":
        return Means(*map(Mean.joined, self, other))


class Levels(NamedTuple):
    """How the levels, which share their Brownian motion, are combined."""

    times: Array  # of the finest
    orders: Array  # of the steps' error, in Y0 and each entry of Z0
    exercises_at_all_times: bool
    centre: float  # a first guess of Y0
    strength: float  # see Remainder
    is_linear: bool

    def brownian(self, normals: Array) -> Array:
        """(time, noise, path), at the end of each step within the coarsest level's first."""
        longest = STRIDES[-1]
        first = normals[:, :longest].transpose(1, 2, 0, 3).reshape(longest, normals.shape[2], -1)
        return np.cumsum(np.sqrt(np.diff(self.times[: longest + 1]))[:, None, None] * first, axis=0)

    def means(self, levels: list[Pathwise], brownian: Array) -> Means:
        """Z0 is the hedge's own, plus E[residual dW] / h over the first step."""
        times, longest = self.times, STRIDES[-1]
        weights = [np.vstack([np.ones(brownian.shape[-1]), brownian[k - 1] / times[k]]) for k in STRIDES]
        # The levels are compared on the same dates, so that they differ by their steps alone.
        every = [longest // stride if self.exercises_at_all_times else 1 for stride in STRIDES]
        fine, middle, coarse = (
            (level.stopped(dates).played - self.centre) * weight
            for level, dates, weight in zip(levels, every, weights, strict=True)
        )
        richardson = 1 / (2 ** self.orders[:, None] - 1)
        correction, finest = richardson * (fine - middle), levels[0].on_all_dates
        fewer = levels[0].stopped(every=2) if self.exercises_at_all_times else finest
        residual = finest.played - self.centre
        extrapolated, tilted = residual * weights[0] + correction, self.strength * residual
        extrapolated[0] += (finest.low[0] + finest.high[0]) / 2 - finest.played
        gains = [finest.high[0] - finest.high[1], finest.low[0] - finest.low[1], finest.played - fewer.played]
        return Means(
            extrapolated=Mean.of(extrapolated),
            correction=Mean.of(correction),
            change=Mean.of(fine + correction - middle - richardson * (middle - coarse)),
            finer_difference=Mean.of(fine - middle),
            coarser_difference=Mean.of(middle - coarse),
            finest=Mean.of(residual),
            half_gap=Mean.of((finest.high[0] - finest.low[0]) / 2),
            by_dates=Mean.of(np.array(gains) * self.exercises_at_all_times),
            unhedged=Mean.of(0 * residual if self.is_linear else levels[0].unhedged(self.centre)),
            exponential=Mean.of(np.expm1(tilted) - tilted),
        )
