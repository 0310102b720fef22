"""Y0 and its derivatives from fresh paths, never from the fit itself.

Each path is walked on three nested partitions with one Brownian motion, and what it pays is extrapolated.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.curvature import HessianSums
from symbsde.methods.paths.error import Error
from symbsde.methods.paths.far_modes import FarModes
from symbsde.methods.paths.fit import Diverged
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.means import Levels, Means
from symbsde.methods.paths.partition import STRIDES
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.remainder import Remainder, probe_remainder
from symbsde.methods.paths.start import Start
from symbsde.methods.paths.tails import Tails
from symbsde.methods.paths.untilted import untilted_sample
from symbsde.methods.paths.walker import Fit, Stream, Walker, normals, ridges_at, work_of_a_step
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate
from symbsde.solve.short_times import ShortTimes

_BATCH_NUMBERS, _LARGEST_BATCH = 1 << 21, 1024  # a batch's arrays hold about so many numbers; and paths
_ARRAYS = 24  # by time and path, beside the normal numbers
_BATCHES_AT_ONCE = 16  # between two looks at the clock
_PROBED = (512, 256)  # paths; and if they are long
_A_NORMAL, _AN_ACCOUNT = 6e-9, 25e-9  # work, by step: see solve/budget.py


class Answer:
    """`value` and `error` are those of the paths so far."""

    value: float
    error: Error

    def __init__(
        self, forward: Forward, fit: Fit, times: Array, budget: Budget, earlier: "Answer | None"
    ) -> None:
        self._forward, self._budget, self.fit, self.steps = forward, budget, fit, len(times) - 1
        self._walkers = [Walker(forward, fit, times, stride) for stride in STRIDES]
        numbers = self.steps * (forward.m + _ARRAYS)
        self._batch = int(np.clip(2 ** int(math.log2(_BATCH_NUMBERS / numbers + 1)), LANES, _LARGEST_BATCH))
        self._bytes = 8.0 * numbers * self._batch
        by_step = sum(1 / stride for stride in STRIDES) * (work_of_a_step(forward, fit.basis) + _AN_ACCOUNT)
        self.work_of_a_path = self.steps * (by_step + _A_NORMAL * forward.m)
        self._start: Start
        self._means: Means | None = None
        self._curvature: HessianSums
        self._first_bias: float | None = earlier._first_bias if earlier else None
        self._far_modes: FarModes | None = earlier._far_modes if earlier else None
        if forward.problem.structure.nonlinear_in_z and not earlier:
            self._far_modes = FarModes(forward, *untilted_sample(forward, budget))
        self._probe(times, earlier._start if earlier else None)
        self._short_times: ShortTimes = (
            earlier._short_times if earlier else ShortTimes(forward.problem, budget)
        )
        self._missed = self._short_times.missed(times[:: STRIDES[-1]], self._levels.centre, self._start.z)

    def _probe(self, times: Array, earlier: Start | None) -> None:
        """A few paths, kept whole, show what the means over the others do not."""
        forward, fit, problem = self._forward, self.fit, self._forward.problem
        paths, linear = _PROBED[self._batch < _PROBED[1]], problem.structure.linear
        self._budget.reserve(f"{paths} paths", 0.0, 8.0 * paths * self.steps * (forward.d + 3 * forward.m))
        walked = self._walkers[0].walk(normals(paths, self.steps, forward.m, Stream.PROBE), keeps=not linear)
        pathwise = Pathwise(walked)
        if not np.isfinite(pathwise.played).all():
            raise Diverged
        centre, discount = float(pathwise.played.mean()), float(pathwise.discount[-1].mean())
        self._remainder = Remainder() if linear else probe_remainder(forward, walked)
        ridges = ridges_at(forward, fit, walked.end)
        self._by_far_modes = self._far_modes.missed(walked.end) if self._far_modes else 0.0
        self._tails = Tails(forward, walked.end, ridges, discount, self._remainder.strength)
        self._remainder = self._remainder.amplified(self._tails.moved)
        self._start = Start(forward, fit, walked.end, self._budget, earlier)
        second_order = (
            forward.additive_noise and problem.structure.smooth_equation and not problem.schedule.breaks
        )
        orders = np.array([2.0 if second_order else 1.0, *[1.0] * forward.m])
        at_all_times = problem.has_standing_obstacles
        self._levels = Levels(times, orders, at_all_times, centre, self._remainder.strength, linear)

    @property
    def paths(self) -> int:
        return self._means.finest.paths if self._means else 0

    def extend(self, paths: float) -> None:
        """To at least so many paths. Batches have their own seeds and are added in order, on any threads."""
        budget, means = self._budget, self._means
        wanted = range(self.paths // self._batch, math.ceil(paths / self._batch))
        work = len(wanted) * self._batch * self.work_of_a_path
        budget.reserve(f"{wanted.stop * self._batch:,} paths of {self.steps} steps", work, self._bytes)
        with ThreadPoolExecutor(int(min(budget.options.threads, budget.max_bytes // self._bytes))) as pool:
            for first in range(0, len(wanted), _BATCHES_AT_ONCE):
                budget.tick(first / len(wanted))
                for more, curvature in pool.map(self._run_batch, wanted[first : first + _BATCHES_AT_ONCE]):
                    self._curvature = self._curvature.joined(curvature) if means else curvature
                    means = means.joined(more) if means else more
        budget.spend(work)
        if not means or not np.isfinite(means.change.variance).all():
            raise Diverged
        self._means, levels = means, self._levels
        beyond = (self._tails.beyond(self.paths), self._by_far_modes)
        self.error = Error(
            self._forward.problem,
            means,
            self._remainder,
            beyond,
            levels.times[1],
            levels.centre,
            self._missed.value,
        )
        self.value = levels.centre + float(means.extrapolated.mean[0]) + self.error.shift
        if self._first_bias is None:
            self._first_bias = self.error.of_the_fit

    @np.errstate(all="ignore")
    def _run_batch(self, number: int) -> tuple[Means, HessianSums]:
        key = (Stream.ANSWER, self.steps, self.fit.basis.size, number)
        noise = normals(self._batch, self.steps, self._forward.m, *key)
        levels, paid = self._levels, [Pathwise(walker.walk(noise)) for walker in self._walkers]
        brownian = levels.brownian(noise)
        curvature = HessianSums.of(paid, brownian, levels.times, self._start, levels.centre)
        return levels.means(paid, brownian), curvature

    def estimate(self) -> Estimate:
        assert self._means and self._first_bias is not None
        forward, start, error, levels = self._forward, self._start, self.error, self._levels
        directions, gradient = start.directions, start.gradient(start.z + self._means.extrapolated.mean[1:])
        by_bias = directions.slope_of_bias * self._first_bias  # the bumped paths followed the first fit
        gradient_error, hessian_error = forward.declared_errors(
            np.abs(directions.gradient_from_z) @ error.of_z + start.noiseless_error + by_bias,
            self._curvature.error(start, levels.times, error.unseen, levels.exercises_at_all_times),
        )
        estimate = Estimate(
            "paths",
            self.steps,
            forward.declared(self.value, gradient, self._curvature.hessian),
            error.of_y if error.is_known else math.inf,
            np.abs(start.z_projection) @ error.of_z,
            theta=math.nan if np.isnan(hessian_error).all() else None,
            gradient_error=gradient_error,
            hessian_error=hessian_error,
            error_parts=error.by_cause,
        )
        return self._missed.in_derivatives_of(estimate)
