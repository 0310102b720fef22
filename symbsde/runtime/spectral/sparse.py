"""The sparse grid's estimates: raise the degree until the answers agree."""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.runtime.budget import Budget, GiveUp
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem
from symbsde.runtime.refine import Estimate
from symbsde.runtime.spectral.connect import Equation, Start, sobol_normals
from symbsde.runtime.spectral.frame import MovingFrame
from symbsde.runtime.spectral.smolyak import MAX_DEGREE, SmolyakNodes
from symbsde.runtime.spectral.steps import MOST_STEPS, STEP_DOUBT, fewest_steps, partition
from symbsde.runtime.truncation import NO_CAP

_LEAD = 0.1  # of T: nodes must not collapse on the start
_NODES_FOR_ONE_RUN = 10_000


class _Level:
    def __init__(self, frame: MovingFrame, degree: int, options: Options, budget: Budget) -> None:
        nodes = SmolyakNodes(frame.problem.d, degree, not frame.independent)
        self.equation = Equation(frame, nodes, budget)
        terminal = frame.terminal(self.equation.correlated)
        self.series = nodes.fit(terminal)
        gradient = frame.terminal_gradient(self.equation.correlated)
        self.speed = self.equation.prepare(options, terminal, gradient, 1.0)
        # The cap rises with the degree, so that the answers differ for as long as it matters.
        self.equation.cap = min(self.equation.cap * (1 + degree / 6), NO_CAP)

    def run(self, steps: int) -> Start:
        return self.equation.march(self.series, partition(self.equation.frame.problem, steps))


def sparse_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    if not problem.facts["smooth_terminal"]:
        raise GiveUp("interpolation does not converge at the terminal value's kinks; use method='projection'")
    frame, d = MovingFrame(problem, _LEAD), problem.d
    if options.steps is not None:
        degree = max(k for k in range(2, 13) if k == 2 or math.comb(d + k, k) <= _NODES_FOR_ONE_RUN)
        level = _Level(frame, degree, options, budget)
        start = level.equation.march(level.series, options.steps)
        yield Estimate("sparse", len(options.steps) - 1, start.value, start.gradient, start.hessian, None)
        raise GiveUp("the run diverged; take more steps")
    moments = _TerminalMoments(frame)
    deviation = (
        frame.deviation(problem.T) / frame.coordinates.slopes(problem.x0)[0]
    )  # in declared coordinates
    values: list[float] = []
    steps, seconds_per_update, previous = 8, 0.0, None
    for degree in range(2, MAX_DEGREE + 1):
        count = math.comb(d + degree, degree)
        fields = 12 * d + (0 if frame.exact else 6 * (d if frame.independent else d * d))
        if (degree + 1) ** d > 2**63:
            return
        budget.reserve(
            f"degree {degree}, {count:,} nodes",
            4.5 * steps * count * seconds_per_update,
            8.0 * count * fields,
        )
        began, updates = budget.elapsed, budget.node_updates
        level = _Level(frame, degree, options, budget)
        if not values:
            steps = fewest_steps(problem, steps, level.speed, level.series[0])
        start, steps, in_time = _converged_in_time(level, steps, options)
        seconds_per_update = (budget.elapsed - began) / (budget.node_updates - updates)
        values.append(start.value)
        error = (
            _error_in_degree(values) * (1 if problem.facts["smooth_equation"] and not frame.has_walls else 3)
            + in_time
        )
        error += moments.mismatch(level.series) + 1e-14 * float(np.abs(level.series).sum())
        if error < math.inf and previous is not None:
            moved, size = (
                np.abs(part * deviation).max()
                for part in (start.gradient - previous.gradient, start.gradient)
            )
            settled = bool(moved <= 10 * options.rtol * size + options.tolerance(start.value))
            yield Estimate("sparse", steps, start.value, start.gradient, start.hessian, float(error), settled)
        previous = start
        if _diverges(values):
            raise GiveUp("its answers drift apart as the degree rises; use method='projection'")


def _converged_in_time(level: _Level, steps: int, options: Options) -> tuple[Start, int, float]:
    """A run, extrapolated from one on half the steps; its steps; and the error that they leave."""
    coarse, failures = level.run(steps // 2), 0
    while True:
        fine = level.run(steps)
        change = fine.value - coarse.value
        failures += not math.isfinite(change)
        if STEP_DOUBT * abs(change) <= options.tolerance(fine.value) / 4 or (
            steps >= MOST_STEPS and math.isfinite(change)
        ):
            return fine.plus(1 / 7, fine, coarse), steps, STEP_DOUBT * abs(change)
        if failures > 3 or steps >= MOST_STEPS:
            raise GiveUp("its runs diverge however short the steps; use method='projection'")
        coarse, steps = fine, 2 * steps


def _error_in_degree(values: list[float]) -> float:
    """Convergence in the degree is not monotone, so the last answer is held against the last three."""
    if len(values) < 5:
        return math.inf
    gaps = [abs(value - values[-1]) for value in values[-2:-6:-1]]
    recent, before = max(gaps[:2]), max(gaps[2:])
    if recent > 0.6 * before and recent > 1e-13 * abs(values[-1]):
        return 6 * max(gaps)
    return 3 * max(recent, 0.25 * gaps[2])


def _diverges(values: list[float]) -> bool:
    changes = np.abs(np.diff(values))
    if len(changes) >= 3 and changes[-1] > 10 * changes[-2] > 100 * max(
        changes[-3], 1e-3 * abs(values[0]), 1e-12
    ):
        return True
    return len(changes) >= 6 and changes[-3:].max() > max(changes[-6:-3].max(), 1e-9 * abs(values[-1]))


class _TerminalMoments:
    """The terminal value's mean and variance by sampling, since it may hide between a sparse grid's nodes."""

    def __init__(self, frame: MovingFrame) -> None:
        samples = np.array(
            [frame.terminal(frame.correlate(sobol_normals(frame.problem.d, 2048, k))) for k in range(8)]
        )
        self._moments = np.array([samples.mean(axis=1), samples.var(axis=1)])

    def mismatch(self, series: Array) -> float:
        (mean, variance), noise = self._moments.mean(axis=1), 3 * self._moments.std(axis=1)
        if abs(series[1:] @ series[1:] - variance) > noise[1] + 0.1 * variance + 1e-24 * mean**2:
            return math.inf
        return float(2 * abs(series[0] - mean)) if abs(series[0] - mean) > noise[0] else 0.0
