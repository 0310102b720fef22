"""The projection's estimates: improve whichever of the basis, the steps and the sample is worst."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from symbsde.runtime.budget import Budget, GiveUp
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate
from symbsde.runtime.spectral.basis import Basis, leading_directions
from symbsde.runtime.spectral.connect import Start, partition
from symbsde.runtime.spectral.frame import MovingFrame
from symbsde.runtime.spectral.regression import Sample

_LEAD = 1e-10  # of T: the frame is the law itself, so what the basis lacks has no mean
_SCRAMBLES, _STANDARD_ERRORS = 8, 4.0  # Student's t at 99.5%
_POINTS_PER_TERM = 12
_CARRY_DOUBT = 0.4  # of what carrying the residual changes; twice the worst share seen to be wrong
_MOST_TERMS, _MOST_POINTS, _MOST_STEPS = 2500, 1 << 20, 256


@dataclass
class _Pilot:
    """What runs on one sample say about the basis and the steps."""

    sample: Sample
    value: float
    roughness: float
    by_basis: float
    by_steps: float


class _Projection:
    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        self._problem, self._options, self._budget = problem, options, budget
        self._frame = frame = MovingFrame(problem, _LEAD)
        self.basis = Basis.quadratic(
            problem.d, None if frame.exact else "pure" if frame.independent else "mixed"
        )
        self.steps, self.points = 4, 4096
        self._seconds_per_work = 0.0

    def _times(self, steps: int) -> Array:
        if self._options.steps is not None:
            return self._options.steps
        return partition(self._frame, steps, 1.0 if self._problem.facts["smooth_terminal"] else 1.5)

    def _work(self, runs: float) -> float:
        return runs * self.points * (len(self.basis.rows) + 6 * self._problem.d) * (self.steps + 3)

    def _reserve(self, runs: float) -> None:
        problem, terms = self._problem, len(self.basis.terms)
        entries = (
            0 if self._frame.exact else 2 * len(problem.entries("diffusion", np.float64(0.0), problem.x0))
        )
        rows = (
            2 * len(self.basis.rows)
            + 22 * problem.d
            + entries
            + 4 * len(self.basis.pairs)
            + 1300 * (runs < 8)
        )
        label = f"{terms:,} terms on {self.points:,} points"
        self._budget.reserve(
            label, self._work(runs) * self._seconds_per_work, 8.0 * (rows * self.points + 3 * terms**2)
        )

    def _sample(self, seed: int) -> Sample:
        return Sample(self._frame, self.basis, self.points, seed, self._options, self._budget)

    def pilot(self) -> _Pilot:
        self._reserve(3.5)
        began, times = self._budget.elapsed, self._times(self.steps)
        sample = self._sample(0)
        roughness = sample.roughness()
        coarse = sample.run(self._times(self.steps // 2), roughness).value
        bare = sample.run(times, None).value
        sample.equation.cap *= 2
        doubted = sample.run(times, roughness, with_source=True).value
        sample.equation.cap /= 2
        value = sample.run(times, roughness).value
        self._seconds_per_work = (self._budget.elapsed - began) / self._work(3.5)
        by_basis = _CARRY_DOUBT * abs(value - bare) + 2 * abs(doubted - value)
        by_steps = 0.5 * abs(value - coarse)
        return _Pilot(
            sample, value, roughness, *np.nan_to_num([by_basis, by_steps], nan=math.inf, posinf=math.inf)
        )

    def grow(self, sample: Sample) -> bool:
        """Whether the residuals pointed to any new term."""
        before, d = len(self.basis.terms), self._problem.d
        source, source_series = np.nan_to_num(sample.source_residual), np.nan_to_num(sample.source_series)
        if before == 2 * d + 1 and d > 1:
            means = [series[1 : d + 1] for series in (sample.series, source_series)]
            self.basis = self.basis.with_ridges(leading_directions(sample.terminal_gradient, means))
            if len(self.basis.terms) > before:
                return True
        if before < _MOST_TERMS:
            importance = sample.series**2 + source_series**2
            most = min(max(before, 30), _MOST_TERMS - before)
            self.basis = self.basis.grown(sample.nodes.zeta, importance, [sample.residual, source], most)
        if before < len(self.basis.terms) < 1.05 * before:  # the next terms are lost in the noise
            self.points *= 2
        while self.points < _POINTS_PER_TERM * len(self.basis.terms):
            self.points *= 2
        return len(self.basis.terms) > before

    def average(self, pilot: _Pilot) -> tuple[Start, float]:
        """The mean over independent scrambles, and its sampling error."""
        self._reserve(_SCRAMBLES)
        moments, starts, changes = pilot.sample.moments(), [], []
        for seed in range(1, _SCRAMBLES + 1):
            sample = self._sample(seed)
            changes.append(sample.recentre(moments))
            moments = sample.moments()
            starts.append(vars(sample.run(self._times(self.steps), pilot.roughness)).values())
            del sample
        values, gradients, hessians = map(np.array, zip(*starts, strict=True))
        error = _STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(_SCRAMBLES)
        # Least squares is biased by about terms / points of what it misses, and Euler's paths a little.
        error += 0.5 * len(self.basis.terms) / self.points * pilot.sample.source_residual.std()
        error += 0.0 if self._frame.exact else 0.5 * abs(np.mean(changes))
        return Start(float(values.mean()), gradients.mean(axis=0), hessians.mean(axis=0)), float(error)

    def estimate(self, start: Start, error: float | None) -> Estimate:
        steps, error = len(self._times(self.steps)) - 1, None if error is None else float(error)
        return Estimate("projection", steps, start.value, start.gradient, start.hessian, error)


def projection_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    method = _Projection(problem, options, budget)
    pilot, earlier = method.pilot(), math.inf
    if options.steps is not None:
        for _ in range(3):
            pilot = method.pilot() if method.grow(pilot.sample) else pilot
        yield method.estimate(method.average(pilot)[0], None)
        raise GiveUp("the run diverged; take more steps")
    reported, stuck = 0.0, False
    while True:
        tolerance = options.tolerance(pilot.value)
        # What the last growth changed stands in for what the carried residuals cannot show.
        by_basis = pilot.by_basis + 0.5 * (0.0 if stuck else abs(pilot.value - earlier))
        by_sample = 0.0
        # Averaging is dear: do it when it may succeed, and now and then so as to have a best answer.
        overdue = budget.elapsed > 3 * reported + min(0.05 * budget.max_seconds, 1.0)
        if by_basis + pilot.by_steps < (math.inf if overdue else 0.8 * tolerance):
            start, by_sample = method.average(pilot)
            reported = budget.elapsed
            yield method.estimate(start, by_basis + pilot.by_steps + by_sample + 1e-12 * abs(start.value))
        if not pilot.by_steps < max(0.2 * tolerance, 0.5 * min(max(pilot.by_basis, by_sample), 1e300)):
            method.steps *= 2
            before, pilot = pilot.value, method.pilot()
            earlier += np.nan_to_num(pilot.value - before)
        elif by_basis > max(0.3 * tolerance, by_sample) and not stuck:
            stuck = not method.grow(pilot.sample)
            earlier, pilot = pilot.value, pilot if stuck else method.pilot()
        else:
            method.points *= 4 if by_sample > 1.2 * tolerance else 2
            before, pilot = pilot.value, method.pilot()
            earlier, stuck = (before if stuck else earlier + pilot.value - before), False
        if method.steps >= _MOST_STEPS or method.points >= _MOST_POINTS:
            raise GiveUp(
                "it does not converge on this problem within its limits on steps and points; loosen rtol"
            )
