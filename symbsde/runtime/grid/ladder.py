"""Ever finer runs of one scheme, and the error that their differences reveal."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from symbsde.runtime import estimate as estimation
from symbsde.runtime.budget import GiveUp
from symbsde.runtime.estimate import MIN_RUNS, Extrapolation, extrapolate
from symbsde.runtime.grid.march import Diverged
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.grid.report import report
from symbsde.runtime.grid.runner import Reading, Runner
from symbsde.runtime.grid.schemes import Run
from symbsde.runtime.refine import Estimate
from symbsde.runtime.truncation import NO_CAP

_RESOLUTIONS = [base << doublings for doublings in range(12) for base in (2, 3)]
# In more dimensions a run costs too much to take such strides.
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}
_FREE_UPDATES = 5e5
_DOMAIN_SHARE = 0.25  # of the tolerance
# How many tolerances the gradient, the Hessian, a sensitivity and the surface may still be moving by.
_SLACK = (20.0, 300.0, 20.0, 3.0)


class TooNarrow(Exception):
    """The edges of the domain are felt at the start."""

    def __init__(self, felt: float) -> None:
        self.felt = felt


class Unstable(Exception):
    def __init__(self, run: Run, where: Diverged) -> None:
        self.run, self.where = run, where


def _regularity(plan: Plan, crossing_kinks: bool) -> estimation.Regularity:
    facts, model = plan.problem.facts, plan.problem.model
    free_boundary = model.obstacles and not model.has_dates
    if plan.aligned and plan.anchors and (facts["discontinuous"] or not free_boundary):
        return estimation.ON_LANDMARKS
    if facts["discontinuous"] and not plan.aligned:
        return estimation.DISCONTINUOUS
    if free_boundary or (facts["kinks_in_x"] and not plan.aligned):
        return estimation.FREE_BOUNDARY
    if plan.chart != "grid":
        return estimation.FIRST_ORDER
    if facts["terminal_jumps"] and (facts["superlinear"] or not facts["smooth_equation"] or crossing_kinks):
        return estimation.SINGULAR
    regular = (
        facts["smooth_equation"] and (facts["smooth_terminal"] or facts["linear"]) and not model.has_dates
    )
    regular = regular and not crossing_kinks
    return estimation.SMOOTH if regular and plan.noisy and not plan.ends.any() else estimation.KINKED


class Ladder:
    def __init__(self, runner: Runner, widen_below: float) -> None:
        """A wider domain is asked for only if the edges are felt by less than `widen_below`."""
        self._runner, self._widen_below = runner, widen_below
        self._scheme, self._options, self._plan = runner.scheme, runner.scheme.options, runner.plan
        self._regularity = _regularity(self._plan, runner.terminal_layout.oversampled)
        self._resolutions: list[int] = []
        self._readings: list[Reading] = []
        self._edge_effect, self._edge_checked_at = np.zeros(1), -1

    def climb(self) -> Iterator[Estimate]:
        for resolution in _CLOSER.get(self._plan.problem.d) or _RESOLUTIONS[self._first_rung() :]:
            run = self._scheme.at_resolution(resolution)
            if len(self._readings) > 1:  # only two runs' slices are ever needed
                self._readings[-2] = dataclasses.replace(self._readings[-2], slices=None)
            try:
                self._readings.append(self._runner.read(run))
            except Diverged as where:
                if resolution > 3:
                    raise Unstable(run, where) from None
                self._resolutions, self._readings, self._edge_checked_at = (
                    [],
                    [],
                    -1,
                )  # too coarse to mean anything
                continue
            self._resolutions.append(resolution)
            if self._edge_checked_at < 0 and resolution > 2:
                self._check_edges(len(self._readings) - 1)
            if len(self._readings) >= MIN_RUNS:
                found = self._extrapolate(0)
                if found.error < math.inf:
                    yield self._estimate(found)
                self._check_progress(found)

    def _first_rung(self) -> int:
        """Skip the coarsest runs while finer ones cost less than setting a run up, and are likely to be needed."""
        plan, regularity = self._plan, self._regularity
        wanted = (
            -math.log10(self._options.rtol or 1e-6)
            - 3
            + (regularity != estimation.SMOOTH)
            + 2 * regularity.erratic
        )
        nodes = math.prod(((plan.limits[:, 1] - plan.limits[:, 0]) / plan.scale).tolist())
        rung, free = 0, _FREE_UPDATES * (1 + len(plan.problem.dates) / 4 + 3 * regularity.erratic)
        while (
            rung < wanted - 0.5
            and nodes * self._scheme.density * _RESOLUTIONS[rung + MIN_RUNS] ** (plan.problem.d + 2) < free
        ):
            rung += 1
        return rung

    def _extrapolate(self, position: int) -> Extrapolation:
        values = [float(reading.numbers[position]) for reading in self._readings]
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
        self._edge_effect = np.abs(narrower.numbers - reading.numbers)
        felt = self._edge_effect[0] + self._plan.reach.neglected - 4 * reading.noise
        if _DOMAIN_SHARE * self._options.tolerance(self._readings[-1].numbers[0]) < felt < self._widen_below:
            raise TooNarrow(felt)

    def _estimate(self, found: Extrapolation) -> Estimate:
        last, facts = self._readings[-1], self._plan.problem.facts
        tolerance = self._options.tolerance(last.numbers[0])
        # A truncated driver pushes harder on finer grids, and so towards the edges.
        if (
            facts["superlinear"]
            and found.error < tolerance
            and len(self._readings) - 4 > self._edge_checked_at
        ):
            self._check_edges(len(self._readings) - 4)
        # Where widening did not help, it was the coarse run's own ripples that reached the edges.
        if (
            found.error < self._edge_effect[0] > _DOMAIN_SHARE * tolerance
            and self._edge_checked_at < len(self._readings) - 2
        ):
            self._check_edges(len(self._readings) - 2)
        error = max(found.error, 2 * self._scheme.survey.unresolved(last.run.mesh, last.run.steps))
        error += float(self._edge_effect[0]) + self._plan.reach.neglected
        if isinstance(self._options.truncation, tuple) and last.run.cap < NO_CAP:
            error += self._truncation_effect(last)
        estimate = report(self._scheme, self._readings, found.weight(self._resolutions), error)
        return (
            self._with_companions(estimate, found)
            if error <= tolerance or estimate.sensitivities
            else estimate
        )

    def _truncation_effect(self, last: Reading) -> float:
        """The user's bound may grow too slowly for refinement to show its effect, so run without it."""
        try:
            free = self._runner.read(dataclasses.replace(last.run, cap=NO_CAP))
        except Diverged:
            return math.inf
        return 2 * abs(float(free.numbers[0] - last.numbers[0]))

    def _with_companions(self, estimate: Estimate, found: Extrapolation) -> Estimate:
        """Judge the gradient, Hessian, sensitivities and surface by their last change."""
        options, problem, scale, d = self._options, self._plan.problem, self._plan.scale, self._plan.problem.d
        older, old, new = (reading.numbers for reading in self._readings[-3:])
        weight = found.weight(self._resolutions)
        change = np.abs(
            new + weight * (new - old) - old - found.weight(self._resolutions[:-1]) * (old - older)
        )
        tolerance, first = options.tolerance(estimate.y0), 1 + d + d * d
        units = np.concatenate([scale, np.outer(scale, scale).ravel()])
        moved, size = change[1:first] * units, np.abs(new[1:first]) * units
        settled = moved[:d].max() <= _SLACK[0] * options.rtol * size[:d].max() + 2 * tolerance
        settled &= moved[d:].max() <= _SLACK[1] * (options.rtol * size[d:].max() + tolerance)
        errors = {}
        for position, name in enumerate(options.sensitivities, first):
            own = self._extrapolate(position)
            value = new[position] + own.weight(self._resolutions) * (new[position] - old[position])
            errors[name] = float(
                own.error + abs(value - estimate.sensitivities[name]) + self._edge_effect[position]
            )
            per_unit = tolerance / (abs(problem.par[list(problem.model.defaults).index(name)]) or 1.0)
            settled &= errors[name] <= _SLACK[2] * (options.rtol * abs(value) + per_unit)
        probes = slice(first + len(errors), None)
        settled &= (
            change[probes] <= _SLACK[3] * np.maximum(options.rtol * np.abs(new[probes]), tolerance)
        ).all()
        return dataclasses.replace(estimate, settled=bool(settled), sensitivity_errors=errors)
