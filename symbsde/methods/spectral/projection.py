"""The projection's estimates: improve whichever of the basis, the steps and the sample is worst.

The answer is the mean of runs on independent scrambles of Sobol points. Its error is the sum of three parts.

- The basis: what the `Pilot`'s varied runs show, and a share of what the last enrichment changed.
- The time steps: from the pilot's two partitions, and what they miss of a rough driver at short times.
- The sample: standard errors over the scrambles, the `unseen_tail`, and the biases of least squares and of
  Euler's paths.
"""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.basis import Basis
from symbsde.methods.spectral.enrichment import with_neighbours, with_ridges
from symbsde.methods.spectral.greeks import implied_by_value, missing_curvature
from symbsde.methods.spectral.integrator import z_error_from
from symbsde.methods.spectral.partition import MOST_STEPS, fewest_steps, partition
from symbsde.methods.spectral.pilot import Pilot
from symbsde.methods.spectral.sample import Sample
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates
from symbsde.methods.spectral.tail import unseen_tail
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, Sampling
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.short_times import ShortTimes
from symbsde.solve.values import Values

# Every value here is empirical unless its comment derives it.

# Of T. Nearly nothing: the coordinates then follow the law itself, under which a residual has no mean.
_TIME_OFFSET = 1e-10
_CAP_HEADROOM = 3.0  # over the largest terminal z, where z can grow; generous, as this cap is never raised

# Sizes. Those of samples are powers of two, at which Sobol points are balanced.
_FIRST_STEPS, _FIRST_SIZE = 4, 4096
_MOST_TERMS, _MOST_SIZE, _MOST_PILOT_SIZE = 2500, 1 << 22, 1 << 15  # limits on time and memory
_POINTS_PER_TERM = 12  # at least: keeps the fit well conditioned, and from following noise
_NEW_TERMS = 30  # an enrichment may add this many, or double the basis if that is more
_STALLED_GROWTH = 1.05  # a basis that grows by less than this factor has its next terms lost in the noise
_ONE_RUN_ENRICHMENTS = 3  # on given steps, where no error says when to stop

# The error.
_SCRAMBLES = 8
_STANDARD_ERRORS = 4.0  # Student's t with 7 degrees of freedom is 4.03 at 99.5%, two-sided
_ENRICHMENT_SHARE = 0.5  # of the last enrichment's change: stands for what the residuals cannot show
_REGRESSION_BIAS = 0.5  # least squares is biased by about terms / points of its residual, times this
_EULER_BIAS = 0.5  # the share of a correction taken from Euler's paths that may be wrong
_ERROR_FLOOR = 5e-9  # relative: covers the time offset, and the first stage's inset in its step

# When to average, which is dear: when it may succeed, and now and then so as to have a best answer.
_PROMISING_SHARE = 0.8  # of the tolerance, for the basis and steps; the sample needs the rest
_OVERDUE_FACTOR = 3  # the work has grown by this factor since the last answer,
_OVERDUE_SHARE, _OVERDUE_SECONDS = (
    0.05,
    1.0,
)  # plus the lesser of a share of max_seconds and these seconds' worth

# What to refine.
_STEP_SHARE, _BASIS_SHARE = 0.2, 0.3  # of the tolerance: a part below its share is left alone
_STEP_SHARE_OF_OTHERS = 0.5  # so are the steps, while their error is below this share of another part
_UNSTABLE_SHARE = 0.1  # of the terminal value's size: a larger step error means instability
_MOST_UNSTABLE_STEPS = 64  # beyond these, instability is put down to the basis or the sample
_QUADRUPLE_ABOVE = 1.2  # tolerances of sampling error, past which doubling the points is unlikely to do
_BASIS_DOMINATES = 4  # times the sampling error: more points would no longer improve the best answer

# The cost model.
_WORK_PER_ENTRY = 5e-9  # of the basis's table, in one step: see solve/budget.py
_WORK_PER_STATE = 6  # a state's gradient and coefficients, in rows of the table
_SETUP_STEPS = 4  # building and factoring the table, in steps
_PILOT_RUNS = 3  # one run and three on half the steps, rounded up
_RUNS_PER_SCRAMBLE = 0.7  # half the steps, but all of the setup
# Memory, in arrays of one number for every point.
_ARRAYS_PER_ROW, _ARRAYS_PER_PAIR, _ARRAYS_PER_DIFFUSION_ENTRY, _ARRAYS_PER_STATE = 2, 4, 2, 16
_ENRICHMENT_ARRAYS = 1300  # the tables of parents and of candidates, on the pilot's points
_GRAM_COPIES = 3  # matrices of terms by terms
_BYTES_PER_NUMBER = 8.0

_Z_STANDARD_ERRORS = 8.0  # Student's t at 99.995%, since the worst of up to 200 entries counts
_HESSIAN_STANDARD_ERRORS = 16.0  # likewise, for the worst of the few hundred entries that a basis holds


def projection_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    method = _Projection(problem, options, budget)
    if options.steps is not None:
        for _ in range(_ONE_RUN_ENRICHMENTS):
            method.more_terms()
        start, _sampling_error = method.average()
        yield method.estimate(start, None)
        # The caller asks for another only if that one was not finite.
        raise GiveUp("the run diverged; take more steps")
    yield from _refinements(method, options, budget)


def _refinements(method: "_Projection", options: Options, budget: Budget) -> Iterator[Estimate]:
    enrichment_change, can_enrich, work_at_last_answer = math.inf, True, 0.0
    while method.steps <= MOST_STEPS and method.size <= _MOST_SIZE:
        pilot = method.pilot
        tolerance = options.tolerance(np.nan_to_num(pilot.best.value))
        basis_error = pilot.basis_error + _ENRICHMENT_SHARE * enrichment_change
        parts = {"basis": basis_error, "steps": pilot.step_error}
        pilot_error = sum(parts.values())
        sampling_error = 0.0  # unless it is measured

        if pilot_error < (
            math.inf if _is_overdue(budget, work_at_last_answer) else _PROMISING_SHARE * tolerance
        ):
            start, sampling_error = method.average()
            work_at_last_answer = budget.work
            yield method.estimate(start, parts | {"sampling": sampling_error})

        if _needs_more_steps(pilot, method.steps, sampling_error, tolerance):
            method.more_steps()
        elif can_enrich and basis_error > max(_BASIS_SHARE * tolerance, sampling_error):
            can_enrich = method.more_terms()
            change = abs(method.pilot.best.value - pilot.best.value)
            enrichment_change = float(np.nan_to_num(change, nan=math.inf))
        elif method.more_points(4 if sampling_error > _QUADRUPLE_ABOVE * tolerance else 2):
            can_enrich = True
        elif not can_enrich and basis_error > max(tolerance, _BASIS_DOMINATES * sampling_error):
            if not sampling_error:  # leave a best answer with the refusal
                start, sampling_error = method.average()
                yield method.estimate(start, parts | {"sampling": sampling_error})
            raise GiveUp("its basis can follow the solution no more closely; loosen rtol")
    raise GiveUp("it does not converge on this problem within its limits on steps and points; loosen rtol")


def _is_overdue(budget: Budget, work_at_last_answer: float) -> bool:
    least_wait = min(_OVERDUE_SHARE * budget.options.max_seconds, _OVERDUE_SECONDS)
    return budget.work > _OVERDUE_FACTOR * work_at_last_answer + least_wait


def _needs_more_steps(pilot: Pilot, steps: int, sampling_error: float, tolerance: float) -> bool:
    """Whether the step error matters beside the tolerance and the other errors.

    An unstable run inflates those others too, so then they are no excuse.
    """
    terminal_size = pilot.sample.root_mean_square(pilot.sample.terminal)
    is_stable = pilot.step_error < _UNSTABLE_SHARE * (terminal_size + tolerance)
    acceptable = _STEP_SHARE * tolerance
    if is_stable or steps > _MOST_UNSTABLE_STEPS:
        acceptable = max(acceptable, _STEP_SHARE_OF_OTHERS * max(pilot.basis_error, sampling_error))
    return not pilot.step_error < acceptable


class _Projection:
    """The present `basis`, `steps` and `size` of each scramble, and a `pilot` for them on fewer points."""

    def __init__(self, problem: Problem, options: Options, budget: Budget) -> None:
        self._problem, self._options, self._budget = problem, options, budget
        self._standard = standard = StandardCoordinates(problem, _TIME_OFFSET)
        second_order = None if standard.exact else "pure" if standard.independent else "mixed"
        self.basis = Basis.quadratic(problem.d, second_order)
        self._short_times = ShortTimes(problem, budget)
        self.steps = _FIRST_STEPS
        self.size = _FIRST_SIZE
        self._first_terms = len(self.basis.terms)
        self._z_scatter = np.zeros(problem.m)  # of the last average
        self._derivative_scatter = Values(0.0)  # likewise
        self._reserve(self.size, runs=0)
        first = Sample(standard, self.basis, self.size, 0, budget)
        gradient = first.terminal_gradient if problem.structure.driver_uses_z else None
        self._cap = first.remainder.choose_cap(options, first.terminal, gradient, _CAP_HEADROOM)
        if options.steps is None:
            stiffness = first.remainder.stiffness(first.terminal, gradient)
            self.steps = fewest_steps(problem, self.steps, stiffness, first.series[0])
        self.pilot = self._new_pilot()

    def _work(self, size: int, runs: float) -> float:
        rows = len(self.basis.rows) + _WORK_PER_STATE * self._problem.d
        return _WORK_PER_ENTRY * runs * size * rows * (self.steps + _SETUP_STEPS)

    def _bytes(self, size: int) -> float:
        """For a sample of this size and the pilot's together."""
        problem, basis = self._problem, self.basis
        exact = self._standard.exact
        entries = 0 if exact else len(problem.functions.diffusion.entries(np.float64(0.0), problem.x0))
        arrays = (
            _ARRAYS_PER_ROW * len(basis.rows)
            + _ARRAYS_PER_PAIR * len(basis.pairs)
            + _ARRAYS_PER_DIFFUSION_ENTRY * entries
            + _ARRAYS_PER_STATE * problem.d
        )
        pilot = (arrays + _ENRICHMENT_ARRAYS) * min(size, _MOST_PILOT_SIZE)
        return _BYTES_PER_NUMBER * (arrays * size + pilot + _GRAM_COPIES * len(basis.terms) ** 2)

    def _reserve(self, size: int, runs: float) -> None:
        """Give up if these runs are not expected to fit in the time and memory that are left."""
        label = f"{len(self.basis.terms):,} terms on {size:,} points"
        self._budget.reserve(label, self._work(size, runs), self._bytes(size))

    def _times(self, steps: int) -> Array:
        """The caller's partition if there is one, and otherwise one of about this many steps."""
        return partition(self._problem, steps) if self._options.steps is None else self._options.steps

    def _sample(self, size: int, seed: int) -> Sample:
        sample = Sample(self._standard, self.basis, size, seed, self._budget)
        sample.remainder.cap = self._cap
        return sample

    def _new_pilot(self) -> Pilot:
        size = min(self.size, _MOST_PILOT_SIZE)
        self._reserve(size, _PILOT_RUNS)
        times, coarse_times = self._times(self.steps), self._times(self.steps // 2)
        pilot = Pilot(self._sample(size, 0), times, coarse_times, self._short_times, self._budget)
        self._budget.spend(self._work(size, _PILOT_RUNS))
        return pilot

    def more_steps(self) -> None:
        self.steps *= 2
        self.pilot = self._new_pilot()

    def more_points(self, factor: int) -> bool:
        """Whether the pilot gained any, and so may see terms that it could not."""
        gains = self.size < _MOST_PILOT_SIZE
        self.size *= factor
        if gains:
            self.pilot = self._new_pilot()
        return gains

    def more_terms(self) -> bool:
        """Whether the residuals pointed to any."""
        before = len(self.basis.terms)
        if before == self._first_terms and self._problem.d > 1:
            self._add_ridges()
        if len(self.basis.terms) == before < _MOST_TERMS:
            self._add_neighbours()
        while self.size < _POINTS_PER_TERM * len(self.basis.terms):
            self.size *= 2
        grew = len(self.basis.terms) > before
        if grew:
            self.pilot = self._new_pilot()
        return grew

    def _add_ridges(self) -> None:
        sample = self.pilot.sample
        linear = slice(1, self._problem.d + 1)  # the linear terms' coefficients are the mean gradient
        mean_gradients = [sample.series[linear], np.nan_to_num(sample.remainder_series)[linear]]
        self.basis = with_ridges(self.basis, sample.terminal_gradient, mean_gradients)

    def _add_neighbours(self) -> None:
        sample, nodes, before = self.pilot.sample, self.pilot.sample.nodes, len(self.basis.terms)
        importance = sample.series**2 + np.nan_to_num(sample.remainder_series) ** 2
        residuals = [sample.residual, np.nan_to_num(sample.remainder_residual)]
        most = min(max(before, _NEW_TERMS), _MOST_TERMS - before)
        self.basis = with_neighbours(self.basis, nodes.points, nodes.weights, importance, residuals, most)
        if before < len(self.basis.terms) < _STALLED_GROWTH * before and self.size < _MOST_PILOT_SIZE:
            self.size = min(2 * self.size, _MOST_PILOT_SIZE)

    def average(self) -> tuple[Values, float]:
        """The mean over independent scrambles, and its sampling error.

        The steps' error hardly depends on the sample, so these runs take half as many, and the pilot
        supplies the difference.
        """
        pilot = self.pilot
        self._reserve(self.size, _RUNS_PER_SCRAMBLE * _SCRAMBLES)
        starts, corrections = self._run_scrambles(self._times(self.steps // 2))
        self._budget.spend(self._work(self.size, _RUNS_PER_SCRAMBLE * _SCRAMBLES))
        values = np.array([start.value for start in starts])
        mean = Values(
            float(values.mean()),
            np.mean([start.gradient for start in starts], axis=0),
            np.mean([start.hessian for start in starts], axis=0),
        )
        error = _STANDARD_ERRORS * values.std(ddof=1) / math.sqrt(_SCRAMBLES)
        error += unseen_tail(pilot.sample, self.size)
        residual_size = pilot.sample.root_mean_square(pilot.sample.remainder_residual)
        error += _REGRESSION_BIAS * len(self.basis.terms) / self.size * residual_size
        if not self._standard.exact:
            error += _EULER_BIAS * abs(np.mean(corrections))
            # The bias under the law of X is measured on the pilot's fit. It depends on how a fit goes on
            # beyond its sample, so the scrambles' may be larger by their distance from the pilot's run.
            error += abs(mean.value - np.mean(corrections) - pilot.coarse.value)
        error += _ERROR_FLOOR * abs(mean.value)
        controls = [self._control(start) for start in starts]
        by_steps = np.abs(self._control(pilot.best - pilot.coarse))
        self._z_scatter = (
            _Z_STANDARD_ERRORS * np.std(controls, axis=0, ddof=1) / math.sqrt(_SCRAMBLES) + by_steps
        )
        gradients, hessians = np.array([s.gradient for s in starts]), np.array([s.hessian for s in starts])
        self._derivative_scatter = _SCRAMBLES**-0.5 * Values(
            0.0,
            _Z_STANDARD_ERRORS * gradients.std(axis=0, ddof=1),
            _HESSIAN_STANDARD_ERRORS * hessians.std(axis=0, ddof=1),
        )
        return mean + (pilot.best - pilot.coarse), float(error)

    def _run_scrambles(self, times: Array) -> tuple[list[Values], list[float]]:
        """A run on each, and the correction to its terminal mean, which comes from the scramble before."""
        pilot = self.pilot
        means = (pilot.sample if pilot.sample.size == self.size else self._sample(self.size, 0)).means()
        starts, corrections = [], []
        for seed in range(1, _SCRAMBLES + 1):
            sample = self._sample(self.size, seed)
            corrections.append(sample.recentre(means))
            means = sample.means()
            starts.append(sample.run(times, pilot.residual_degree))
            del sample  # frees its table before the next is built
        return starts, corrections

    def estimate(self, start: Values, parts: dict[str, float] | None) -> Estimate:
        steps = len(self._times(self.steps)) - 1
        if parts is None:
            return Estimate("projection", steps, start, None)
        error = sum(parts.values())
        errors = self._derivative_scatter + self.pilot.derivative_errors
        errors += Values(error, *implied_by_value(self._standard, error))
        estimate = Estimate(
            "projection",
            steps,
            start,
            error,
            self._z_scatter + z_error_from(self._problem, error),
            gradient_error=errors.gradient,
            hessian_error=errors.hessian + missing_curvature(self.pilot.sample),
            sampling=Sampling(_SCRAMBLES * self.size),
            error_parts=parts,
        )
        return self.pilot.missed.in_derivatives_of(estimate)

    def _control(self, start: Values) -> Array:
        return self._problem.control(np.float64(0.0), self._problem.x0, start.gradient)
