"""The sparse grid's estimates: raise the degree until the answers agree.

The error at each degree is the sum of

- that in the degree, from the answers at lower degrees (`_error_in_degree`);
- that of the time steps, from a run on half as many (`_converged_in_time`);
- what the steps and the nodes miss of a rough driver at short times (`ShortTimes`);
- any mismatch with the sampled moments of the terminal value (`_TerminalMoments`);
- rounding.

It is raised to the mismatch with the sampled means of a rough driver (`DriverMeans`), unless the gaps between
the degrees show that too.
"""

import collections
import math
from collections.abc import Iterator

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.driver_means import DriverMeans
from symbsde.methods.spectral.greeks import implied_by_value
from symbsde.methods.spectral.integrator import STAGES, extrapolate, integrate, step_error, z_error_from
from symbsde.methods.spectral.partition import MOST_STEPS, fewest_steps, partition
from symbsde.methods.spectral.remainder import Remainder
from symbsde.methods.spectral.smolyak import MAX_DEGREE, SmolyakNodes, can_index
from symbsde.methods.spectral.sobol import sobol_normals
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, LevelSummary, Sampling
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.short_times import ShortTimes, is_smooth_throughout
from symbsde.solve.truncation import NO_CAP
from symbsde.solve.values import Values

# Every value here is empirical unless its comment derives it.

_TIME_OFFSET = 0.1  # of T: keeps the nodes apart at t = 0, where the derivatives are read
_FIRST_DEGREE = 2  # the least that has a Hessian
# Given steps mean one run, at the highest degree within these limits on its cost.
_ONE_RUN_MOST_DEGREE, _ONE_RUN_MOST_NODES = 12, 10_000
# The cap on z is multiplied by 1 + degree / this, so that the answers differ for as long as it matters.
_CAP_GROWTH_DEGREES = 6

_NODE_SPACING = math.pi  # deviations, over the root of the degree: that of a Hermite polynomial's zeros

# The time steps.
_FIRST_STEPS = 8
_STEP_SHARE = 1 / 4  # of the tolerance; the rest is left for the degree
_IN_TIME = 1.0  # times a derivative's change from half the steps: seven times a third-order run's error
_MOST_DIVERGED_RUNS = 3  # after these, shorter steps are not the cure

# The error in the degree.
_COMPARED_DEGREES = 4  # two pairs
_CONTRACTION = 0.6  # above the 1/2 that geometric convergence stays below
_CONVERGING_SAFETY_FACTOR = 3  # covers an error that falls only to 3/4 in two degrees
_STALLED_SAFETY_FACTOR = 6  # for answers that are not seen to converge
_THIRD_GAP_SHARE = 0.25  # guards against three answers that agree by chance
_GAP_ROUNDING = 1e-13  # relative: smaller gaps say nothing about convergence
_NONSMOOTH_SAFETY_FACTOR = 3  # a kink in the equation or a degenerate edge slows the convergence
_SERIES_ROUNDING = 1e-14  # of the sum of the coefficients' sizes: about 45 machine epsilons
_GRADIENT_TOLERANCES = 10  # the gradient converges more slowly, so it has settled at this many times rtol

# Divergence in the degree.
_BLOW_UP_FACTOR = 10  # growth of the change by this much, twice running
_BLOW_UP_RELATIVE_FLOOR, _BLOW_UP_ABSOLUTE_FLOOR = 1e-3, 1e-12  # growth from nearly nothing does not count
_DRIFT_WINDOW = 3  # changes are not monotone, so the largest of this many is compared with those before
_DRIFT_FLOOR = 1e-9  # relative: rounding may grow with the degree

# The check on the terminal value's moments.
_MOMENT_SCRAMBLES, _MOMENT_POINTS = 8, 2048
_MOMENT_DEVIATIONS = 3  # of a single scramble's moment: less than this is sampling noise
_VARIANCE_TOLERANCE = 0.1  # relative: the check is for a missing feature, not for the last digits
_VARIANCE_ROUNDING = 1e-24  # of the squared mean: lets a constant terminal value pass
_MEAN_SAFETY_FACTOR = 2  # the driver may enlarge an error in the mean

# The cost of a degree.
_WORK_PER_NUMBER = 7e-9  # of those arrays, in one stage: see solve/budget.py
_ARRAYS_PER_STATE, _ARRAYS_PER_SECOND_DERIVATIVE = 12, 6  # each of one number for every node
_BYTES_PER_NUMBER = 8.0


class _Level:
    """The sparse grid of one degree, with the terminal value's series on it."""

    def __init__(self, standard: StandardCoordinates, degree: int, options: Options, budget: Budget) -> None:
        self._problem, self._standard, self._degree, self._budget = standard.problem, standard, degree, budget
        nodes = SmolyakNodes(self._problem.d, degree, mixed=not standard.independent)
        self.remainder = remainder = Remainder(standard, nodes, budget)
        terminal = standard.terminal(remainder.correlated)
        gradient = standard.terminal_gradient(remainder.correlated)
        self.series = nodes.fit(terminal)
        self.stiffness = remainder.stiffness(terminal, gradient)
        cap = remainder.choose_cap(options, terminal, gradient, headroom=1.0)
        remainder.cap = min(cap * (1 + degree / _CAP_GROWTH_DEGREES), NO_CAP)

    def run_on(self, times: Array) -> Values:
        work = _reserve(self._standard, self._degree, len(times) - 1, self._budget)
        start = integrate(self.remainder, self.series, times)
        self._budget.spend(work)
        return start

    def run(self, steps: int) -> Values:
        return self.run_on(partition(self._problem, steps))


def sparse_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    if not problem.structure.smooth_terminal:
        raise GiveUp("interpolation does not converge at the terminal value's kinks; use method='auto'")
    standard = StandardCoordinates(problem, _TIME_OFFSET)
    if options.steps is not None:
        start = _Level(standard, _degree_for_one_run(problem.d), options, budget).run_on(options.steps)
        yield Estimate("sparse", len(options.steps) - 1, start, None)
        # The caller asks for another only if that one was not finite.
        raise GiveUp("the run diverged; take more steps")
    yield from _rising_degrees(standard, options, budget)


def _rising_degrees(standard: StandardCoordinates, options: Options, budget: Budget) -> Iterator[Estimate]:
    problem, moments = standard.problem, _TerminalMoments(standard)
    is_smooth = problem.structure.smooth_equation and not standard.has_degenerate_edges
    safety_factor = 1 if is_smooth else _NONSMOOTH_SAFETY_FACTOR
    values: list[float] = []
    starts: list[Values] = []
    steps, previous, short_times = _FIRST_STEPS, None, ShortTimes(problem, budget)
    driver_means, is_first_estimate = None, True
    levels: list[LevelSummary] = []
    remainders = collections.deque[Remainder](maxlen=_COMPARED_DEGREES + 1)
    for degree in range(_FIRST_DEGREE, MAX_DEGREE + 1):
        if not can_index(problem.d, degree):
            return
        _reserve(standard, degree, steps + steps // 2, budget)  # its first two runs
        began = budget.elapsed
        level = _Level(standard, degree, options, budget)
        if degree == _FIRST_DEGREE:
            steps = fewest_steps(problem, steps, level.stiffness, level.series[0])
        start, steps, change = _converged_in_time(level, steps, options)

        values.append(start.value)
        starts.append(start)
        levels.append(
            LevelSummary(_node_count(problem.d, degree), steps, start.value, budget.elapsed - began)
        )
        remainders.append(level.remainder)
        error = float(_error_in_degree(values)) * safety_factor + abs(change.value)
        error += moments.mismatch(level.series) + _SERIES_ROUNDING * float(np.abs(level.series).sum())
        if error < math.inf and previous is not None:
            settled = _gradient_has_settled(standard, start, previous, options)
            controls = [problem.control(np.float64(0.0), problem.x0, each.gradient) for each in starts]
            # X takes about T / degree to spread over the nodes' spacing, so shorter steps resolve no more.
            missed = short_times.missed(partition(problem, min(steps, degree)), start.value, controls[-1])
            error += missed.value
            if is_first_estimate and not is_smooth_throughout(problem, start.value, controls[-1]):
                driver_means = DriverMeans(standard, start.value, controls[-1])
            is_first_estimate = False
            if driver_means and (mismatch := driver_means.mismatch(level.remainder)) > error:
                # If the degrees' gaps in those means show all of it, nothing hides from the nodes. The
                # answers are then steadier only because the true y and z cancel what the held ones leave.
                shown = _error_in_degree([driver_means.paid(each) for each in remainders])
                error = error if shown >= mismatch else mismatch
            of_z, of_gradient, of_hessian = (
                safety_factor * _error_in_degree(answers)
                for answers in (controls, [s.gradient for s in starts], [s.hessian for s in starts])
            )
            in_gradient, in_hessian = implied_by_value(standard, error)
            in_time = np.abs(problem.control(np.float64(0.0), problem.x0, change.gradient))
            of_steps = abs(change.value) + missed.value
            estimate = Estimate(
                "sparse",
                steps,
                start,
                float(error),
                of_z + in_time + z_error_from(problem, error),
                settled,
                gradient_error=of_gradient + np.abs(change.gradient) + in_gradient,
                hessian_error=of_hessian + np.abs(change.hessian) + in_hessian,
                sampling=Sampling(spacing=_NODE_SPACING / math.sqrt(degree)),
                error_parts={"basis": error - of_steps, "steps": of_steps},
                levels=tuple(levels),
            )
            yield missed.in_derivatives_of(estimate)
        previous = start
        if _diverges(values):
            raise GiveUp("its answers drift apart as the degree rises; use method='projection' or 'paths'")


def _node_count(d: int, degree: int) -> int:
    return math.comb(d + degree, degree)


def _degree_for_one_run(d: int) -> int:
    degrees = range(_FIRST_DEGREE, _ONE_RUN_MOST_DEGREE + 1)
    return max((k for k in degrees if _node_count(d, k) <= _ONE_RUN_MOST_NODES), default=_FIRST_DEGREE)


def _reserve(standard: StandardCoordinates, degree: int, steps: int, budget: Budget) -> float:
    """The work of these steps. Gives up if they are not expected to fit."""
    d = standard.problem.d
    count = _node_count(d, degree)
    second_derivatives = 0 if standard.exact else d if standard.independent else d * d
    arrays = _ARRAYS_PER_STATE * d + _ARRAYS_PER_SECOND_DERIVATIVE * second_derivatives
    work = _WORK_PER_NUMBER * STAGES * steps * count * arrays
    budget.reserve(f"degree {degree}, {count:,} nodes", work, _BYTES_PER_NUMBER * count * arrays)
    return work


def _converged_in_time(level: _Level, steps: int, options: Options) -> tuple[Values, int, Values]:
    """A run, extrapolated from one on half the steps; its steps; and the errors that they leave."""
    coarse, diverged_runs = level.run(steps // 2), 0
    while True:
        fine = level.run(steps)
        error = step_error(fine, coarse)
        diverged_runs += not math.isfinite(error)
        is_accurate = error <= _STEP_SHARE * options.tolerance(fine.value)
        if is_accurate or (steps >= MOST_STEPS and math.isfinite(error)):
            change = _IN_TIME * (fine - coarse)
            return extrapolate(fine, coarse), steps, Values(error, change.gradient, change.hessian)
        if diverged_runs > _MOST_DIVERGED_RUNS or steps >= MOST_STEPS:
            raise GiveUp("its runs diverge however short the steps; use method='projection' or 'paths'")
        coarse, steps = fine, 2 * steps


def _error_in_degree(values: list[float] | list[Array]) -> Array:
    """The error of the last answer, or of each of its entries, from its gaps to the four before it.

    Convergence is not monotone: symmetric data gain only from every other degree. So the gaps are taken in
    pairs. If the error e of the last answer is q times that of two degrees before, and keeps its sign, then

        recent = e (1/q - 1),    older = e (1/q^2 - 1).

    Hence recent / older = q / (1 + q) < 1/2, and e = recent q / (1 - q). A ratio well above 1/2 shows that
    the answers are not converging in this way, and then only the widest gap is trusted.
    """
    if len(values) <= _COMPARED_DEGREES:
        return np.full(np.shape(values[-1]), math.inf)
    answers = np.array(values[-_COMPARED_DEGREES - 1 :])
    fourth, third, second, first = gaps = np.abs(answers[:-1] - answers[-1])
    recent, older = np.maximum(first, second), np.maximum(third, fourth)
    return np.where(
        (recent > _CONTRACTION * older) & (recent > _GAP_ROUNDING * np.abs(answers[-1])),
        _STALLED_SAFETY_FACTOR * gaps.max(axis=0),
        _CONVERGING_SAFETY_FACTOR * np.maximum(recent, _THIRD_GAP_SHARE * third),
    )


def _gradient_has_settled(
    standard: StandardCoordinates, start: Values, previous: Values, options: Options
) -> bool:
    """Gradients are compared over a standard deviation of each state, which gives them the units of y."""
    w_by_x, _ = standard.coordinates.derivatives(standard.problem.x0)
    deviation = standard.deviation(standard.problem.T) / w_by_x
    change = np.abs((start.gradient - previous.gradient) * deviation).max()
    size = np.abs(start.gradient * deviation).max()
    return bool(change <= _GRADIENT_TOLERANCES * options.rtol * size + options.tolerance(start.value))


def _diverges(values: list[float]) -> bool:
    """Whether the changes from one degree to the next blow up, or drift upwards."""
    changes = np.abs(np.diff(values))
    if len(changes) >= 3:
        oldest, middle, newest = changes[-3:]
        baseline = max(oldest, _BLOW_UP_RELATIVE_FLOOR * abs(values[0]), _BLOW_UP_ABSOLUTE_FLOOR)
        if newest > _BLOW_UP_FACTOR * middle > _BLOW_UP_FACTOR**2 * baseline:
            return True
    if len(changes) < 2 * _DRIFT_WINDOW:
        return False
    older, recent = changes[-2 * _DRIFT_WINDOW : -_DRIFT_WINDOW], changes[-_DRIFT_WINDOW:]
    return bool(recent.max() > max(older.max(), _DRIFT_FLOOR * abs(values[-1])))


class _TerminalMoments:
    """The terminal value's mean and variance by sampling, since it may hide between a sparse grid's nodes."""

    def __init__(self, standard: StandardCoordinates) -> None:
        scrambles = (sobol_normals(standard.problem.d, _MOMENT_POINTS, k) for k in range(_MOMENT_SCRAMBLES))
        samples = np.array([standard.terminal(standard.correlate(points)) for points in scrambles])
        moments = np.array([samples.mean(axis=1), samples.var(axis=1)])
        self._mean, self._variance = moments.mean(axis=1)
        self._last_variance = 0.0
        self._mean_noise, self._variance_noise = _MOMENT_DEVIATIONS * moments.std(axis=1)

    def mismatch(self, series: Array) -> float:
        """The error that a wrong mean implies; infinite if the variance is wrong.

        The terms are orthonormal, so the series' variance is the sum of its other coefficients' squares.
        """
        mean, variance = series[0], float(series[1:] @ series[1:])
        allowed = (
            self._variance_noise + _VARIANCE_TOLERANCE * self._variance + _VARIANCE_ROUNDING * self._mean**2
        )
        # A heavy tail makes the sampling noise as large as the variance; the series' own must settle too.
        gain, self._last_variance = variance - self._last_variance, variance
        unsettled = abs(gain) > _VARIANCE_TOLERANCE * variance + _VARIANCE_ROUNDING * self._mean**2
        absent = variance <= _VARIANCE_ROUNDING * self._mean**2 < _VARIANCE_TOLERANCE * self._variance
        if unsettled or absent or abs(variance - self._variance) > allowed:
            return math.inf
        gap = abs(mean - self._mean)
        return float(_MEAN_SAFETY_FACTOR * gap) if gap > self._mean_noise else 0.0
