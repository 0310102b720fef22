"""Y0 and Z0 from fresh paths, never from the fit itself; and their errors.

Each path is walked on three nested partitions with the same Brownian motion, and the three payments are
extrapolated. Z0 is the hedge's own, plus the residual's covariance with the first step's noise over its length.

error = sampling + steps + the exercise rule's loss + the driver's remainder + outcomes too rare to sample
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.fit import Diverged
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.partition import STRIDES
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.remainder import Remainder, probe_remainder
from symbsde.methods.paths.start import Start
from symbsde.methods.paths.tails import UNSEEN, Tails
from symbsde.methods.paths.walker import Fit, Stream, Walker, normals, survey_at, work_of_a_step
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate

_BATCH_NUMBERS, _LARGEST_BATCH = 1 << 21, 1024  # a batch's arrays hold about so many numbers; paths
_BATCHES_AT_ONCE = 16  # between two looks at the clock
_PROBED = 512  # paths
_A_NORMAL, _AN_ACCOUNT = 6e-9, 25e-9  # work, by step: see solve/budget.py

_STANDARD_ERRORS = 4.0  # a normal error is larger once in 16,000
_Z_STANDARD_ERRORS = 5.0  # since the worst of up to 200 entries counts
# On the change between the two extrapolations. That equals the finer one's error if a first-order error is
# taken for one of second order; for an order of 1/2 taken for 1, the error is 2.4 times the change.
_CHANGE_SAFETY, _SLOW_CHANGE_SAFETY = 1.5, 3.0
_CORRECTION_SHARE = 0.2  # counts as error too, since the change may vanish by accident
# Doubling the dates gains half of what is left to gain; or 1 - 1 / sqrt(2) of it, if an obstacle jumps.
_MORE_DATES, _MORE_DATES_AT_A_JUMP = 1.5, 3.0
_REMAINDER_SAFETY = 2.0  # it is measured on the linearised equation's Z, and is of the error's own size
_ROUNDING = 1e-13  # relative


class _Mean(NamedTuple):
    """Of a quantity over the paths, or of each of several."""

    mean: Array
    variance: Array
    largest: Array
    paths: int

    @classmethod
    def of(cls, values: Array) -> "_Mean":
        return cls(values.mean(axis=-1), values.var(axis=-1), np.abs(values).max(axis=-1), values.shape[-1])

    def joined(self, other: "_Mean") -> "_Mean":
        share, gap = other.paths / (self.paths + other.paths), other.mean - self.mean
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return _Mean(
            self.mean + share * gap,
            variance,
            np.maximum(self.largest, other.largest),
            self.paths + other.paths,
        )

    @property
    def error(self) -> Array:
        return np.sqrt(self.variance / self.paths)

    @property
    def at_least(self) -> Array:
        """What its size surely is."""
        return np.maximum(np.abs(self.mean) - 2 * self.error, 0.0)


class _Means(NamedTuple):
    """The first four are of Y0 and then of each entry of Z0."""

    extrapolated: _Mean
    change: _Mean  # from the coarser extrapolation
    correction: _Mean  # from the finest level
    coarser_difference: _Mean
    finest: _Mean
    half_gap: _Mean  # between the bounds of exercise
    more_dates: _Mean  # what each bound gains by every second date
    played_dates: _Mean  # and what the fit's rule does
    unhedged: _Mean
    exponential: _Mean  # of the driver's strength times the residual, less its first two terms


class Errors(NamedTuple):
    """By what would lessen them."""

    sampling: float  # falls with the root of the paths
    rare: float  # falls with the paths
    steps: float
    fit: float
    noisy_steps: bool  # whether most of the variance is from hedging only once a step


class Answer:
    def __init__(self, forward: Forward, fit: Fit, times: Array, budget: Budget) -> None:
        self._forward, self._budget, self.fit, self.times = forward, budget, fit, times
        self._walkers = [Walker(forward, fit, times, stride) for stride in STRIDES]
        self.steps, self._batches, self._means = len(times) - 1, 0, None
        numbers = self.steps * (forward.m + 24)
        self._batch = int(np.clip(2 ** int(math.log2(_BATCH_NUMBERS / numbers + 1)), LANES, _LARGEST_BATCH))
        self._bytes = 8.0 * numbers * self._batch * budget.options.threads
        by_step = sum(1 / stride for stride in STRIDES) * (work_of_a_step(forward, fit.basis) + _AN_ACCOUNT)
        self.work_of_a_path = self.steps * (by_step + _A_NORMAL * forward.m)

        problem, structure = forward.problem, forward.problem.structure
        self._at_all_times = bool(problem.obstacles) and not problem.schedule.dates
        smooth = structure.smooth_equation and not problem.schedule.breaks
        self._orders = np.array([2.0 if smooth and forward.additive_noise else 1.0, *[1.0] * forward.m])
        self._probe()

    def _probe(self) -> None:
        """A few paths, kept whole, show what the sums over the others do not."""
        forward, fit, linear = self._forward, self.fit, self._forward.problem.structure.linear
        paths = min(_PROBED, 2 * self._batch)
        self._budget.reserve(f"{paths} paths", 0.0, 8.0 * paths * self.steps * (forward.d + 3 * forward.m))
        walked = self._walkers[0].walk(normals(paths, self.steps, forward.m, Stream.PROBE), keeps=not linear)
        pathwise = Pathwise(walked)
        if not np.isfinite(pathwise.played).all():
            raise Diverged
        self._centre, self._discount = float(pathwise.played.mean()), float(pathwise.discount[-1].mean())
        self._remainder = Remainder() if linear else probe_remainder(forward, walked)
        room = forward.room(fit.basis.terms, forward.problem.T)
        ridges = survey_at(forward, fit.basis, fit.slices[-1], room, walked.end).level[fit.basis.parts :]
        self._tails = Tails(forward, walked.end, ridges, self._centre, self._remainder.strength)
        self._start = Start(forward, fit, walked.end)

    @property
    def paths(self) -> int:
        return self._batches * self._batch

    def extend(self, paths: float) -> None:
        """To at least so many paths. Batches have their own seeds and are added in order, on any threads."""
        budget, wanted = self._budget, range(self._batches, math.ceil(paths / self._batch))
        work = len(wanted) * self._batch * self.work_of_a_path
        budget.reserve(f"{wanted.stop * self._batch:,} paths of {self.steps} steps", work, self._bytes)
        with ThreadPoolExecutor(budget.options.threads) as pool:
            for first in range(0, len(wanted), _BATCHES_AT_ONCE):
                budget.tick(first / len(wanted))
                for means in pool.map(self._run_batch, wanted[first : first + _BATCHES_AT_ONCE]):
                    self._means = _Means(*map(_Mean.joined, self._means, means)) if self._means else means
                    self._batches += 1
        budget.spend(work)
        if not np.isfinite(self.means.change.variance).all():
            raise Diverged

    @property
    def means(self) -> _Means:
        assert self._means is not None
        return self._means

    @np.errstate(all="ignore")
    def _run_batch(self, number: int) -> _Means:
        forward = self._forward
        noise = normals(
            self._batch, self.steps, forward.m, Stream.ANSWER, self.steps, self.fit.basis.size, number
        )
        first_steps = np.diff(self.times[: STRIDES[-1] + 1])
        first = noise[:, : STRIDES[-1]].transpose(1, 2, 0, 3).reshape(STRIDES[-1], forward.m, -1)
        increments = np.cumsum(np.sqrt(first_steps)[:, None, None] * first, axis=0)
        levels = [Pathwise(walker.walk(noise)) for walker in self._walkers]
        # A payment times these gives its part in Y0 and in Z0.
        weights = [np.vstack([np.ones(self._batch), increments[k - 1] / self.times[k]]) for k in STRIDES]
        # The levels are compared on the same dates, so that they differ by their steps alone.
        every = [STRIDES[-1] // stride if self._at_all_times else 1 for stride in STRIDES]
        fine, middle, coarse = (
            (level.stopped(dates).played - self._centre) * weight
            for level, dates, weight in zip(levels, every, weights, strict=True)
        )
        richardson = 1 / (2 ** self._orders[:, None] - 1)
        correction, finest = richardson * (fine - middle), levels[0].on_all_dates
        fewer = levels[0].stopped(every=2) if self._at_all_times else finest
        residual = finest.played - self._centre
        extrapolated, tilted = residual * weights[0] + correction, self._remainder.strength * residual
        extrapolated[0] += (finest.low + finest.high) / 2 - finest.played
        means = _Means(
            extrapolated=extrapolated,
            change=fine + correction - middle - richardson * (middle - coarse),
            correction=correction,
            coarser_difference=middle - coarse,
            finest=residual,
            half_gap=(finest.high - finest.low) / 2,
            more_dates=np.array([finest.high - fewer.high, finest.low - fewer.low]),
            played_dates=finest.played - fewer.played,
            unhedged=levels[0].unhedged(self._centre) if self._remainder.size else 0 * residual,
            exponential=np.expm1(tilted) - tilted,
        )
        return _Means(*map(_Mean.of, means))

    def _by_dates(self) -> tuple[float, float]:
        """How far below and above the value with these dates that with exercise at any time may lie."""
        means, problem = self.means, self._forward.problem
        factor = _MORE_DATES_AT_A_JUMP if problem.structure.data_jump else _MORE_DATES
        gains = [0.0, *means.more_dates.mean, np.sign(means.played_dates.mean) * means.played_dates.at_least]
        has_upper, has_lower = problem.model.code.upper_obstacle, problem.model.code.obstacle
        return -factor * min(gains) * bool(has_upper), factor * max(gains) * bool(has_lower)

    @property
    def value(self) -> float:
        below, above = self._by_dates()
        return self._centre + float(self.means.extrapolated.mean[0] + (above - below) / 2)

    def _by_steps(self, change: Array, correction: Array) -> Array:
        means = self.means
        finer = means.correction.mean * (2**self._orders - 1)
        noise = 2 * np.hypot(means.correction.error * (2**self._orders - 1), means.coarser_difference.error)
        slow = (finer * means.coarser_difference.mean > 0) & (
            2 * np.abs(finer) - np.abs(means.coarser_difference.mean) > noise
        )
        found: Array = (
            np.where(slow, _SLOW_CHANGE_SAFETY, _CHANGE_SAFETY) * change + _CORRECTION_SHARE * correction
        )
        return found

    def _by_fit(self) -> float:
        means, probed = self.means, self._remainder
        loss = means.half_gap.mean + 2 * means.half_gap.error
        remainder = probed.size * (
            max(means.unhedged.mean / probed.unhedged, 0.5) if probed.unhedged else 1.0
        )
        # Under a quadratic driver it is an exponential mean of the residual, of which that is the first term.
        second_order = (means.finest.variance + means.finest.mean**2) * probed.strength**2 / 2
        if second_order > _ROUNDING:
            remainder *= max(means.exponential.mean / second_order, 1.0)
        return float(loss + _REMAINDER_SAFETY * remainder)

    def _by_rare_outcomes(self) -> float:
        largest = float(self.means.extrapolated.largest[0])
        return UNSEEN * largest / self.paths + self._discount * self._tails.beyond(self.paths)

    def _errors(self) -> Array:
        """Of Y0, and then of each entry of Z0."""
        means, m = self.means, self._forward.m
        sampling = np.hypot(means.extrapolated.error, means.change.error / 2)
        sampling *= [_STANDARD_ERRORS, *[_Z_STANDARD_ERRORS] * m]
        # An error of u at the first step's end is one of Z0 too, once divided by that step's noise.
        unseen = self._by_fit() + sum(self._by_dates()) / 2 + self._by_rare_outcomes()
        unseen *= np.array([1.0, *[2 * self.times[1] ** -0.5] * m])
        steps = self._by_steps(np.abs(means.change.mean), np.abs(means.correction.mean))
        found: Array = sampling + steps + unseen + _ROUNDING * self.steps**0.5 * abs(self.value)
        return found

    @property
    def errors(self) -> Errors:
        means, fit = self.means, self._by_fit()
        steps = float(self._by_steps(means.change.at_least, means.correction.at_least)[0])
        noisy = means.extrapolated.variance[0] + means.change.variance[0] / 4 > 2 * means.finest.variance
        steps, rare = steps + sum(self._by_dates()) / 2, self._by_rare_outcomes()
        return Errors(max(float(self._errors()[0]) - rare - steps - fit, 0.0), rare, steps, fit, bool(noisy))

    def estimate(self) -> Estimate:
        errors = self._errors()
        start = self._start.values(self.value, self._start.z + self.means.extrapolated.mean[1:])
        # Where there are more noises than directions, z0 is this estimate's projection on those.
        diffusion = self._forward.start_diffusion
        z_error = np.abs(np.linalg.pinv(diffusion) @ diffusion) @ errors[1:]
        return Estimate("paths", self.steps, start, float(errors[0]), z_error)
