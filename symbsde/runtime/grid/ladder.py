"""Ever finer runs of one scheme, and the error that their differences reveal."""

import dataclasses
import math
from collections.abc import Iterator

from symbsde.runtime.budget import GiveUp
from symbsde.runtime.estimate import MIN_RUNS, Extrapolation, extrapolate
from symbsde.runtime.grid.march import Diverged
from symbsde.runtime.grid.regularity import SMOOTH, regularity_of
from symbsde.runtime.grid.report import report
from symbsde.runtime.grid.runner import Reading, Runner
from symbsde.runtime.grid.schemes import Run
from symbsde.runtime.refine import Estimate
from symbsde.runtime.truncation import NO_CAP

_RESOLUTIONS = [base << doublings for doublings in range(12) for base in (2, 3)]
# In more dimensions a run costs too much to take such strides.
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}
_FREE_UPDATES = 5e5  # about what setting a few runs up costs
_DOMAIN_SHARE = 0.25  # of the tolerance
# How many tolerances a first derivative, a second one and the surface may still be moving by.
_SLOPE_SLACK, _BEND_SLACK, _SURFACE_SLACK = 20.0, 300.0, 3.0


class TooNarrow(Exception):
    """The edges of the domain are felt at the start."""

    def __init__(self, felt: float) -> None:
        self.felt = felt


class Unstable(Exception):
    def __init__(self, run: Run, where: Diverged) -> None:
        self.run, self.where = run, where


class Ladder:
    def __init__(self, runner: Runner, widen_below: float) -> None:
        """A wider domain is asked for only if the edges are felt by less than `widen_below`."""
        self._runner, self._widen_below = runner, widen_below
        self._scheme, self._options, self._plan = runner.scheme, runner.scheme.options, runner.plan
        self._regularity = regularity_of(self._plan, runner.terminal_layout.oversampled)
        self._resolutions: list[int] = []
        self._readings: list[Reading] = []
        self._edge_effect, self._edge_checked_at = [0.0], -1

    def climb(self) -> Iterator[Estimate]:
        for resolution in _CLOSER.get(self._plan.problem.d) or _RESOLUTIONS[self._first_rung() :]:
            self._run(resolution)
            if self._readings and self._edge_checked_at < 0 and resolution > 2:
                self._check_edges(len(self._readings) - 1)
            if len(self._readings) >= MIN_RUNS:
                found = self._extrapolate(0)
                if found.error < math.inf:
                    yield self._estimate(found)
                self._check_progress(found)

    def _first_rung(self) -> int:
        """Skip the coarsest runs while finer ones cost less than their set-up, and will be needed."""
        plan, erratic = self._plan, self._regularity.erratic
        wanted = -math.log10(self._options.rtol or 1e-6) - 3.5 + (self._regularity != SMOOTH) + 2 * erratic
        work = self._scheme.density * math.prod(
            ((plan.limits[:, 1] - plan.limits[:, 0]) / plan.scale).tolist()
        )
        rung, free = 0, _FREE_UPDATES * (1 + len(plan.problem.dates) / 4 + 3 * erratic)
        while rung < wanted and work * _RESOLUTIONS[rung + MIN_RUNS] ** (plan.problem.d + 2) < free:
            rung += 1
        return rung

    def _run(self, resolution: int) -> None:
        run = self._scheme.at_resolution(resolution)
        if len(self._readings) > 1 and self._readings[-2].slices:  # only two runs' slices are ever needed
            self._readings[-2] = dataclasses.replace(self._readings[-2], slices=None)
        try:
            self._readings.append(self._runner.read(run))
            self._resolutions.append(resolution)
        except Diverged as where:
            if resolution > 3:
                raise Unstable(run, where) from None
            # Too coarse to mean anything: start again from the next.
            self._resolutions, self._readings, self._edge_checked_at = [], [], -1

    def _extrapolate(self, position: int) -> Extrapolation:
        values = [reading.numbers[position] for reading in self._readings]
        return extrapolate(self._resolutions, values, self._readings[-1].noise, self._regularity)

    def _check_progress(self, found: Extrapolation) -> None:
        last = self._readings[-1]
        tolerance = self._options.tolerance(last.numbers[0])
        if tolerance < found.error < 30 * last.noise:
            raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")
        if max(tolerance, 30 * found.error) < self._edge_effect[0] + self._plan.reach.neglected:
            raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol")

    def _check_edges(self, level: int) -> None:
        """Repeat a coarse run on a narrower box. The change bounds what the edges do to the wider one."""
        reading, self._edge_checked_at = self._readings[level], level
        try:
            narrower = self._runner.read(reading.run, narrower=True)
        except Diverged as where:
            raise Unstable(reading.run, where) from None
        self._edge_effect = [abs(a - b) for a, b in zip(narrower.numbers, reading.numbers, strict=True)]
        felt = self._edge_effect[0] + self._plan.reach.neglected - 4 * reading.noise
        if _DOMAIN_SHARE * self._options.tolerance(self._readings[-1].numbers[0]) < felt < self._widen_below:
            raise TooNarrow(felt)

    def _check_edges_again(self, error: float, tolerance: float) -> None:
        runs, checked = len(self._readings), self._edge_checked_at
        # Where widening did not help, it was the coarse run's own ripples that reached the edges.
        if self._edge_effect[0] > max(error, _DOMAIN_SHARE * tolerance) and checked < runs - 2:
            self._check_edges(runs - 2)
        # A truncated driver pushes harder on finer grids, and so towards the edges.
        elif self._plan.problem.facts["superlinear"] and error < tolerance and checked < runs - 4:
            self._check_edges(runs - 4)

    def _estimate(self, found: Extrapolation) -> Estimate:
        last = self._readings[-1]
        tolerance = self._options.tolerance(last.numbers[0])
        self._check_edges_again(found.error, tolerance)
        error = max(found.error, 2 * self._scheme.survey.unresolved(last.run.mesh, last.run.steps))
        error += self._edge_effect[0] + self._plan.reach.neglected
        if isinstance(self._options.truncation, tuple) and last.run.cap < NO_CAP:
            error += self._truncation_effect(last)
        estimate = report(self._scheme, self._readings, found.weight(self._resolutions), error)
        errors, precise = self._sensitivity_errors(estimate)
        settled = precise and error <= tolerance and self._has_settled(found, tolerance)
        return dataclasses.replace(estimate, settled=settled, sensitivity_errors=errors)

    def _truncation_effect(self, last: Reading) -> float:
        """The user's bound may grow too slowly for refinement to show its effect, so run without it."""
        try:
            free = self._runner.read(dataclasses.replace(last.run, cap=NO_CAP))
        except Diverged:
            return math.inf
        return 2 * abs(free.numbers[0] - last.numbers[0])

    def _sensitivity_errors(self, estimate: Estimate) -> tuple[dict[str, float], bool]:
        """Each is judged as Y0 is. Also whether all are about as precise as was asked."""
        options, problem = self._options, self._plan.problem
        old, new = (reading.numbers for reading in self._readings[-2:])
        errors, precise = {}, True
        for k, (name, reported) in enumerate(estimate.sensitivities.items(), 1 + problem.d + problem.d**2):
            own = self._extrapolate(k)
            value = new[k] + own.weight(self._resolutions) * (new[k] - old[k])
            errors[name] = own.error + abs(value - reported) + self._edge_effect[k]
            size = abs(problem.values[list(problem.model.defaults).index(name)]) or 1.0
            precise &= (
                errors[name] <= _SLOPE_SLACK * options.tolerance(abs(estimate.y0) + abs(value) * size) / size
            )
        return errors, precise

    def _has_settled(self, found: Extrapolation, tolerance: float) -> bool:
        """Judge the gradient, the Hessian and the surface by their last change."""
        rtol, scale, d = self._options.rtol, self._plan.scale.tolist(), self._plan.problem.d
        before, now = found.weight(self._resolutions[:-1]), found.weight(self._resolutions)
        values = self._readings[-1].numbers
        changes = [
            abs((1 + now) * (new - old) - before * (old - older))
            for older, old, new in zip(*(reading.numbers for reading in self._readings[-3:]), strict=True)
        ]
        units = [1.0, *scale, *(a * b for a in scale for b in scale)]
        for positions, slack, floor in (
            (range(1, 1 + d), _SLOPE_SLACK, 2 * tolerance),
            (range(1 + d, len(units)), _BEND_SLACK, _BEND_SLACK * tolerance),
        ):
            allowed = slack * rtol * max(abs(values[k]) * units[k] for k in positions) + floor
            if max(changes[k] * units[k] for k in positions) > allowed:
                return False
        probes = range(len(units) + len(self._options.sensitivities), len(values))
        return all(changes[k] <= _SURFACE_SLACK * max(rtol * abs(values[k]), tolerance) for k in probes)
