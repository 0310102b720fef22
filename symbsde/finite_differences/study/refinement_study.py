"""The refinement study: ever finer levels of one scheme, and the error that they reveal.

error = the greater of what the levels' differences imply and what slips between the nodes
        + the change on a narrower domain + the data beyond the domain + the effect of a user's truncation
"""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.finite_differences.level.level import Level
from symbsde.finite_differences.level.time_loop import Diverged
from symbsde.finite_differences.study.regularity import regularity_of
from symbsde.finite_differences.study.report import report
from symbsde.finite_differences.study.runner import LevelResult, Runner
from symbsde.finite_differences.study.settling import GRADIENT_SLACK, has_settled
from symbsde.solve.budget import GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, Extrapolation, extrapolate
from symbsde.solve.method import Estimate
from symbsde.solve.regularity import SMOOTH
from symbsde.solve.truncation import NO_CAP
from symbsde.solve.values import Values

# Nodes to a standard deviation. In more dimensions a level costs too much to take such strides.
_RESOLUTIONS = [base << doublings for doublings in range(12) for base in (2, 3)]
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}
_TOO_COARSE = 3  # a level up to this resolution that diverges means nothing
_FREE_UPDATES = 5e5  # about what setting a few levels up costs
_DIGITS_OF_FIRST_LEVELS = 3.5  # that the first four give a smooth problem; each further level adds about one

_TRIM = 1 / 4  # of a scale, by which the domain is narrowed: the density at its edge then about trebles
_DOMAIN_SHARE = 0.25  # of the tolerance, that the edges may take
_EDGE_ROUNDING = 4  # times the rounding: a smaller change on the narrower domain is none
_STALE_CHECK = 4  # levels after which the edges are checked again, if the truncation moves with the level
_DWARFS = (
    30  # an error within this multiple of rounding, or of the edges' effect over it, cannot fall further
)
# On two measurements that are each of the size of an error, and not a bound on it.
_UNRESOLVED_SAFETY = _TRUNCATION_SAFETY = 2.0


class TooNarrow(Exception):
    """The edges of the domain are felt at the start."""

    def __init__(self, felt: float) -> None:
        self.felt = felt


class Unstable(Exception):
    def __init__(self, level: Level, where: Diverged) -> None:
        self.level, self.where = level, where


def run_stably(runner: Runner, level: Level) -> LevelResult:
    try:
        return runner.run(level)
    except Diverged as where:
        raise Unstable(level, where) from None


class RefinementStudy:
    def __init__(self, runner: Runner, widen_below: float) -> None:
        """A wider domain is asked for only if the edges are felt by less than `widen_below`."""
        self._runner, self._scheme, self._widen_below = runner, runner.scheme, widen_below
        self._problem, self._options, self._plan = (
            self._scheme.problem,
            self._scheme.options,
            self._scheme.plan,
        )
        self._regularity = regularity_of(self._scheme, runner.course.terminal_orientation.oversampled)
        self._resolutions: list[int] = []
        self._results: list[LevelResult] = []
        self._edge_change, self._edges_checked_at = Values(0.0), -1

    def estimates(self) -> Iterator[Estimate]:
        for resolution in _CLOSER.get(self._problem.d) or _RESOLUTIONS[self._levels_to_skip() :]:
            self._run(resolution)
            if self._results and self._edges_checked_at < 0 and resolution > _RESOLUTIONS[0]:
                self._check_edges(len(self._results) - 1)
            if len(self._results) >= MIN_LEVELS:
                found = self._extrapolate([result.start.value for result in self._results])
                if found.error < math.inf:
                    yield self._estimate(found)
                self._check_progress(found)

    def _levels_to_skip(self) -> int:
        """The coarsest, while finer ones cost less than their set-up and will be needed."""
        plan, erratic = self._plan, self._regularity.erratic
        digits = -math.log10(self._options.rtol or 1e-6)
        wanted = digits - _DIGITS_OF_FIRST_LEVELS + (self._regularity != SMOOTH) + 2 * erratic
        work = self._scheme.density * math.prod(((plan.ends[:, 1] - plan.ends[:, 0]) / plan.scale).tolist())
        skipped, free = 0, _FREE_UPDATES * (1 + len(self._problem.schedule.dates) / 4 + 3 * erratic)
        while skipped < wanted and work * _RESOLUTIONS[skipped + MIN_LEVELS] ** (self._problem.d + 2) < free:
            skipped += 1
        return skipped

    def _run(self, resolution: int) -> None:
        level = self._scheme.at_resolution(resolution)
        if len(self._results) > 1 and self._results[-2].slices:  # only two levels' slices are ever needed
            self._results[-2] = self._results[-2]._replace(slices=None)
        try:
            self._results.append(run_stably(self._runner, level))
            self._resolutions.append(resolution)
        except Unstable:
            if resolution > _TOO_COARSE:
                raise
            self._resolutions, self._results, self._edges_checked_at = [], [], -1

    def _extrapolate(self, values: list[float]) -> Extrapolation:
        return extrapolate(self._resolutions, values, self._results[-1].rounding, self._regularity)

    @property
    def _tolerance(self) -> float:
        return self._options.tolerance(self._results[-1].start.value)

    @property
    def _domain_error(self) -> float:
        return float(abs(self._edge_change.value) + self._plan.radius.neglected)

    def _estimate(self, found: Extrapolation) -> Estimate:
        last, tolerance = self._results[-1], self._tolerance
        self._check_edges_again(found.error)
        unresolved = self._scheme.fine_look.unresolved(last.level.mesh, last.level.steps)
        error = (
            max(found.error, _UNRESOLVED_SAFETY * unresolved)
            + self._domain_error
            + self._truncation_error(last)
        )
        weights = found.weight(self._resolutions[:-1]), found.weight(self._resolutions)
        estimate = report(self._scheme, self._results, weights[1], error)
        errors = self._sensitivity_errors(estimate)
        settled = (
            error <= tolerance
            and self._are_precise(estimate, errors)
            and has_settled(self._results, weights, self._plan.scale, self._options.rtol, tolerance)
        )
        return estimate._replace(settled=settled, sensitivity_errors=errors)

    def _check_progress(self, found: Extrapolation) -> None:
        if self._tolerance < found.error < _DWARFS * self._results[-1].rounding:
            raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")
        if max(self._tolerance, _DWARFS * found.error) < self._domain_error:
            raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol")

    def _check_edges(self, number: int) -> None:
        """Repeat a coarse level on a narrower domain. The change stands for the wider one's error."""
        result, self._edges_checked_at = self._results[number], number
        narrower = result.level._replace(trim=_TRIM, trim_share=self._scheme.tail_trim)
        self._edge_change = run_stably(self._runner, narrower).start - result.start
        felt = self._domain_error - _EDGE_ROUNDING * result.rounding
        if _DOMAIN_SHARE * self._tolerance < felt < self._widen_below:
            raise TooNarrow(felt)

    def _check_edges_again(self, error: float) -> None:
        levels, checked, tolerance = len(self._results), self._edges_checked_at, self._tolerance
        # Where widening did not help, it was the coarse level's own ripples that reached the edges.
        if abs(self._edge_change.value) > max(error, _DOMAIN_SHARE * tolerance) and checked < levels - 2:
            self._check_edges(levels - 2)
        # A truncated driver's effective drift is greater on finer levels, and carries more from the edges.
        elif self._problem.structure.nonlinear_in_z and error < tolerance and checked < levels - _STALE_CHECK:
            self._check_edges(levels - _STALE_CHECK)

    def _truncation_error(self, last: LevelResult) -> float:
        """The user's bound may grow too slowly for refinement to show its effect, so run without it."""
        if not self._options.truncation_rule or last.level.cap == NO_CAP:
            return 0.0
        try:
            free = self._runner.run(last.level._replace(cap=NO_CAP))
        except Diverged:
            return math.inf
        return float(_TRUNCATION_SAFETY * abs(free.start.value - last.start.value))

    def _sensitivity_errors(self, estimate: Estimate) -> tuple[float, ...]:
        """Each is judged as Y0 is, plus the gap between its own extrapolation and the reported one."""
        errors = []
        for k, reported in enumerate(estimate.start.sensitivities.tolist()):
            values = [float(result.start.sensitivities[k]) for result in self._results]
            own = self._extrapolate(values)
            best = values[-1] + own.weight(self._resolutions) * (values[-1] - values[-2])
            errors.append(
                own.error + abs(best - reported) + float(np.abs(self._edge_change.sensitivities[k]))
            )
        return tuple(errors)

    def _are_precise(self, estimate: Estimate, errors: tuple[float, ...]) -> bool:
        """Whether a relative change of each parameter is known as well as one of a state."""
        problem, options = self._problem, self._options
        for name, value, error in zip(
            options.sensitivities, estimate.start.sensitivities, errors, strict=True
        ):
            size = abs(problem.parameters[problem.model.positions[name]]) or 1.0
            if not error * size <= GRADIENT_SLACK * options.tolerance(abs(estimate.y0) + abs(value) * size):
                return False
        return True
