"""The projection's estimates: improve whichever of the basis, the steps and the sample is worst."""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.runtime.budget import Budget, GiveUp
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate
from symbsde.runtime.spectral.basis import Basis, leading_directions
from symbsde.runtime.spectral.connect import Start
from symbsde.runtime.spectral.frame import MovingFrame
from symbsde.runtime.spectral.pilot import Pilot, unseen_tail
from symbsde.runtime.spectral.regression import Sample
from symbsde.runtime.spectral.steps import MOST_STEPS, fewest_steps, partition

_LEAD = 1e-10  # of T: the frame is the law itself, so what the basis lacks has no mean
_SCRAMBLES, _STANDARD_ERRORS = 8, 4.0  # Student's t at 99.5%
_POINTS_PER_TERM = 12
_MOST_TERMS, _MOST_POINTS, _MOST_PILOT_POINTS = 2500, 1 << 22, 1 << 15
_FLOOR = 5e-9  # relative: the lead, and the stages' nudge inside a step


class _Projection:
    """The pilot has at most `_MOST_PILOT_POINTS`; the scrambles that are averaged have `points` each."""

    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        self._problem, self._options, self._budget = problem, options, budget
        self._frame = frame = MovingFrame(problem, _LEAD)
        second_order = None if frame.exact else "pure" if frame.independent else "mixed"
        self.basis, self.steps, self.points = Basis.quadratic(problem.d, second_order), 4, 4096
        self._seconds_per_work = 0.0
        self._reserve(self.points, 0)
        first = Sample(frame, self.basis, self.points, 0, budget)
        gradient = first.terminal_gradient if problem.facts["driver_uses_z"] else None
        speed = first.equation.prepare(options, first.terminal, gradient, 3.0)
        self._cap = first.equation.cap
        if options.steps is None:
            self.steps = fewest_steps(problem, self.steps, speed, first.series[0])
        self.pilot = self._new_pilot()

    def _work(self, points: int, runs: float) -> float:
        return runs * points * (len(self.basis.rows) + 6 * self._problem.d) * (self.steps + 4)

    def _reserve(self, points: int, runs: float) -> None:
        problem, basis = self._problem, self.basis
        entries = 0 if self._frame.exact else len(problem.entries("diffusion", np.float64(0.0), problem.x0))
        rows = 2 * len(basis.rows) + 4 * len(basis.pairs) + 2 * entries + 16 * problem.d
        growing = (rows + 1300) * min(points, _MOST_PILOT_POINTS) + 3 * len(basis.terms) ** 2
        seconds = self._work(points, runs) * self._seconds_per_work
        self._budget.reserve(
            f"{len(basis.terms):,} terms on {points:,} points", seconds, 8.0 * (rows * points + growing)
        )

    def _sample(self, points: int, seed: int) -> Sample:
        sample = Sample(self._frame, self.basis, points, seed, self._budget)
        sample.equation.cap = self._cap
        return sample

    def _new_pilot(self) -> Pilot:
        points, given = min(self.points, _MOST_PILOT_POINTS), self._options.steps
        self._reserve(points, 3)
        began = self._budget.elapsed
        times = [
            partition(self._problem, n) if given is None else given for n in (self.steps, self.steps // 2)
        ]
        pilot = Pilot(self._sample(points, 0), times[0], times[1], self._budget)
        self._seconds_per_work = (self._budget.elapsed - began) / self._work(points, 3)
        return pilot

    def more_steps(self) -> None:
        self.steps *= 2
        self.pilot = self._new_pilot()

    def more_points(self, factor: int) -> bool:
        """Whether the pilot gained any, and so may see terms that it could not."""
        gains = self.points < _MOST_PILOT_POINTS
        self.points *= factor
        if gains:
            self.pilot = self._new_pilot()
        return gains

    def more_terms(self) -> bool:
        """Whether the residuals pointed to any."""
        sample, before, d = self.pilot.sample, len(self.basis.terms), self._problem.d
        source, source_series = np.nan_to_num(sample.source_residual), np.nan_to_num(sample.source_series)
        if before == 2 * d + 1 and d > 1:
            means = [series[1 : d + 1] for series in (sample.series, source_series)]
            self.basis = self.basis.with_ridges(leading_directions(sample.terminal_gradient, means))
        if len(self.basis.terms) == before < _MOST_TERMS:
            importance, most = sample.series**2 + source_series**2, min(max(before, 30), _MOST_TERMS - before)
            self.basis = self.basis.grown(
                sample.nodes.zeta, sample.nodes.weights, importance, [sample.residual, source], most
            )
            if before < len(self.basis.terms) < 1.05 * before:  # the next terms are lost in the noise
                self.points = max(min(2 * self.points, _MOST_PILOT_POINTS), self.points)
        while self.points < _POINTS_PER_TERM * len(self.basis.terms):
            self.points *= 2
        if len(self.basis.terms) > before:
            self.pilot = self._new_pilot()
        return len(self.basis.terms) > before

    def average(self) -> tuple[Start, float]:
        """The mean over independent scrambles, and its sampling error.

        The steps' error hardly depends on the sample, so these runs take half as many, and the pilot
        supplies the difference.
        """
        pilot, given = self.pilot, self._options.steps
        self._reserve(self.points, 0.7 * _SCRAMBLES)
        times = partition(self._problem, self.steps // 2) if given is None else given
        same_size = len(pilot.sample.terminal) == self.points
        moments = (pilot.sample if same_size else self._sample(self.points, 0)).moments()
        starts, changes = [], []
        for seed in range(1, _SCRAMBLES + 1):
            sample = self._sample(self.points, seed)
            changes.append(sample.recentre(moments))
            moments = sample.moments()
            starts.append(vars(sample.run(times, pilot.roughness)).values())
            del sample
        values, gradients, hessians = map(np.array, zip(*starts, strict=True))
        mean = Start(float(values.mean()), gradients.mean(axis=0), hessians.mean(axis=0))
        error = _STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(_SCRAMBLES) + unseen_tail(
            pilot.sample, self.points
        )
        # Least squares is biased by about terms / points of what it misses, and Euler's paths a little.
        error += 0.5 * len(self.basis.terms) / self.points * pilot.sample.spread(pilot.sample.source_residual)
        error += 0.0 if self._frame.exact else 0.5 * abs(np.mean(changes))
        return mean.plus(1.0, pilot.best, pilot.coarse), float(error + _FLOOR * abs(mean.value))

    def estimate(self, start: Start, error: float | None) -> Estimate:
        times = partition(self._problem, self.steps) if self._options.steps is None else self._options.steps
        return Estimate("projection", len(times) - 1, start.value, start.gradient, start.hessian, error)


def projection_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    method = _Projection(problem, options, budget)
    if options.steps is not None:
        for _ in range(3):
            method.more_terms()
        yield method.estimate(method.average()[0], None)
        raise GiveUp("the run diverged; take more steps")
    # What the last growth changed stands in for what the carried residuals cannot show.
    last_growth, can_grow, reported = math.inf, True, 0.0
    while method.steps <= MOST_STEPS and method.points <= _MOST_POINTS:
        pilot = method.pilot
        tolerance = options.tolerance(np.nan_to_num(pilot.best.value))
        by_basis, by_sample = pilot.by_basis + 0.5 * last_growth, 0.0
        # Averaging is dear: do it when it may succeed, and now and then so as to have a best answer.
        overdue = budget.elapsed > 3 * reported + min(0.05 * budget.max_seconds, 1.0)
        if by_basis + pilot.by_steps < (math.inf if overdue else 0.8 * tolerance):
            start, by_sample = method.average()
            reported = budget.elapsed
            yield method.estimate(start, by_basis + pilot.by_steps + by_sample)
        unstable = not pilot.by_steps < 0.1 * (pilot.sample.spread(pilot.sample.terminal) + tolerance)
        worst = max(0.5 * pilot.by_basis, 0.5 * by_sample) if method.steps > 64 or not unstable else 0.0
        if not pilot.by_steps < max(0.2 * tolerance, worst):
            method.more_steps()
        elif by_basis > max(0.3 * tolerance, by_sample) and can_grow:
            can_grow = method.more_terms()
            last_growth = float(np.nan_to_num(abs(method.pilot.best.value - pilot.best.value), nan=math.inf))
        elif method.more_points(4 if by_sample > 1.2 * tolerance else 2):
            can_grow = True
        elif not can_grow and by_basis > max(tolerance, 4 * by_sample):
            if not by_sample:
                start, by_sample = method.average()
                yield method.estimate(start, by_basis + pilot.by_steps + by_sample)
            raise GiveUp("its basis can follow the solution no more closely; loosen rtol")
    raise GiveUp("it does not converge on this problem within its limits on steps and points; loosen rtol")
