"""The refinement study: ever finer levels of one scheme, and the error that they reveal.

error = the greater of what the levels' differences imply and what slips between the nodes
        + the far field's effect + the data beyond the domain
        + the effect of truncating z, and of continuing a driver beyond where it is defined
"""

import math
import operator
from collections.abc import Iterator

import numpy as np

from symbsde.finite_differences.level.level import Level
from symbsde.finite_differences.level.time_loop import Diverged
from symbsde.finite_differences.study import far_field
from symbsde.finite_differences.study.far_field import FarFieldEffect
from symbsde.finite_differences.study.regularity import of_steps, regularity_of
from symbsde.finite_differences.study.report import report
from symbsde.finite_differences.study.runner import LevelResult, Runner
from symbsde.finite_differences.study.settling import GRADIENT_SLACK, has_settled
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.budget import GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, Extrapolation, extrapolate
from symbsde.solve.method import Estimate
from symbsde.solve.regularity import SMOOTH, Regularity, worst
from symbsde.solve.truncation import NO_CAP
from symbsde.solve.values import Values

# Nodes to a standard deviation. In more dimensions a level costs too much to take such strides.
_RESOLUTIONS = [base << doublings for doublings in range(12) for base in (2, 3)]
_CLOSER = {3: [2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64], 4: [2, 3, 4, 5, 6, 8, 10, 12, 16]}
_TOO_COARSE = 3  # a level up to this resolution that diverges means nothing
_FREE_UPDATES = 5e5  # about what setting a few levels up costs
_DIGITS_OF_FIRST_LEVELS = 3.5  # that the first four give a smooth problem; each further level adds about one

_EDGE_ROUNDING = 50  # times the rounding: a smaller effect of the far field, as it is scaled up, is none
_CAP_BINDS = 0.5  # a cap on z may bind unless the terminal value's z is below this share of it
_SOLUTION_MOVED = 0.05  # of Y0: beyond it, the level that was measured on had another solution
_NEARLY = 30  # times the tolerance: beside a greater error, the far field's is nothing
_STILL_THERE = 0.95  # of its last value: an effect that refinement does not shrink is the model's own
_DWARFS = 30  # an error within this multiple of rounding cannot fall further
# On measurements that are each of the size of an error, and not a bound on it.
_UNRESOLVED_SAFETY, _TRUNCATION_SAFETY, _MIRROR_SAFETY = 2.0, 2.0, 4.0


class TooNarrow(Exception):
    """The edges of the domain are felt at the start, `excess` times more than they may be."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


class Unstable(Exception):
    def __init__(self, level: Level, where: Diverged) -> None:
        self.level, self.where = level, where
        self.resolution = 0


def run_stably(runner: Runner, level: Level) -> LevelResult:
    try:
        return runner.run(level)
    except Diverged as where:
        raise Unstable(level, where) from None


class RefinementStudy:
    def __init__(self, runner: Runner, coarsest: int) -> None:
        self._runner, self._scheme, self._coarsest = runner, runner.scheme, coarsest
        self._problem, self._options, self._plan = (
            self._scheme.problem,
            self._scheme.options,
            self._scheme.plan,
        )
        self._of_the_problem = regularity_of(self._scheme, runner.course.terminal_orientation.oversampled)
        self._regularity = self._of_the_problem
        self._resolutions: list[int] = []
        self._results: list[LevelResult] = []
        self._last_continuation = math.inf
        self._far_field: FarFieldEffect | None = None

    def estimates(self) -> Iterator[Estimate]:
        resolutions = _CLOSER.get(self._problem.d) or _RESOLUTIONS[self._levels_to_skip() :]
        coarsest = self._coarsest
        if far_field.is_demanding(self._plan) and self._problem.d <= 2:
            coarsest = max(coarsest, far_field.resolution_for_growth(self._problem, self._plan))
        for resolution in (resolution for resolution in resolutions if resolution >= coarsest):
            try:
                yield from self._refine_to(resolution)
            except Unstable as failure:
                if resolution > _TOO_COARSE:
                    failure.resolution = resolution
                    raise
                self._resolutions, self._results, self._far_field = [], [], None

    def _refine_to(self, resolution: int) -> Iterator[Estimate]:
        if len(self._results) > 2 and self._results[-3].slices:  # only three levels' slices are ever needed
            self._results[-3] = self._results[-3]._replace(slices=None)
        self._results.append(run_stably(self._runner, self._scheme.at_resolution(resolution)))
        self._resolutions.append(resolution)
        self._regularity = worst([self._of_the_problem, of_steps(self._resolutions, self._results)])
        if self._far_field is None and resolution > _RESOLUTIONS[0]:
            self._measure_far_field(len(self._results) - 1)
        if len(self._results) >= MIN_LEVELS:
            found = self._extrapolate([result.start.value for result in self._results])
            self._measure_far_field_again(found.error)
            if found.error < math.inf:
                yield self._estimate(found)
            if self._tolerance < found.error < _DWARFS * self._results[-1].rounding:
                raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")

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

    def _extrapolate(self, values: list[float]) -> Extrapolation:
        return extrapolate(self._resolutions, values, self._results[-1].rounding, self._regularity)

    @property
    def _tolerance(self) -> float:
        return self._options.tolerance(self._results[-1].start.value)

    @property
    def _far_field_change(self) -> Values:
        assert self._far_field
        return self._far_field.change

    def _estimate(self, found: Extrapolation) -> Estimate:
        last, tolerance = self._results[-1], self._tolerance
        unresolved = _UNRESOLVED_SAFETY * self._scheme.fine_look.unresolved(last.level.mesh)
        others = self._plan.neglected + self._truncation_error(last) + self._continuation_error()
        others += self._front_error(last)
        error = max(found.error, unresolved) + abs(self._far_field_change.value) + others
        weights = found.weight(self._resolutions[:-1]), found.weight(self._resolutions)
        gradient_error = self._gradient_error(weights[1], error, unresolved)
        estimate = report(self._scheme, self._results, weights, float(error), gradient_error)
        errors = self._sensitivity_errors(estimate)
        settled = (
            error <= tolerance
            and math.isfinite(gradient_error.sum())
            and all(map(operator.le, errors, self._sensitivity_tolerances(estimate.start)))
            and has_settled(self._results, weights, self._plan.scale, self._options.rtol, tolerance)
        )
        return estimate._replace(settled=settled, sensitivity_errors=errors)

    def _measure_far_field(self, number: int) -> None:
        result, tolerance = self._results[number], self._tolerance
        structure = self._problem.structure
        varies = structure.driver_uses_x or self._problem.schedule.events
        gaussian = structure.constant_coefficients and not varies
        try:
            change = far_field.measure(
                lambda level: self._runner.run(level).start, result.level, result.start, tolerance, gaussian
            )
        except Diverged as where:
            raise Unstable(result.level, where) from None
        self._far_field = FarFieldEffect(change, number, result.level.cap)
        felt = self._felt(change, result)
        if felt > far_field.SHARE * tolerance:
            raise TooNarrow(felt / (far_field.SHARE * tolerance + 1e-300))

    def _felt(self, change: Values, result: LevelResult) -> float:
        """The far field's effect on Y0, or on a sensitivity where that takes more of what it is allowed."""
        felt = [abs(change.value) + self._plan.neglected]
        allowed = self._sensitivity_tolerances(result.start)
        felt += [
            self._tolerance * part / most
            for part, most in zip(change.sensitivities, allowed, strict=True)
            if most
        ]
        return float(max(felt) - _EDGE_ROUNDING * result.rounding)

    def _measure_far_field_again(self, error: float) -> None:
        """The tolerance, and the solution along which it was measured, may have changed since."""
        assert self._far_field
        structure, levels, measured = self._problem.structure, len(self._results), self._far_field
        felt = self._felt(measured.change, self._results[-1])
        # Under a cap that binds, the effective drift is greater on finer levels.
        capped = structure.nonlinear_in_z and (
            structure.driver_uses_x or self._plan.radius.linearisation.largest_z > _CAP_BINDS * measured.cap
        )
        then, now = self._results[measured.level_number].start.value, self._results[-1].start.value
        moved = not structure.linear and abs(then - now) > _SOLUTION_MOVED * abs(now)
        if felt > far_field.SHARE * self._tolerance and error < abs(now):
            raise TooNarrow(felt / (far_field.SHARE * self._tolerance + 1e-300))
        # A coarse level does not resolve fast growth far out, and so understates what it brings.
        growing = far_field.is_demanding(self._plan) and error < _NEARLY * self._tolerance
        if (capped or moved or growing) and measured.level_number < levels - 3:
            self._measure_far_field(levels - 3 if error < self._tolerance else levels - 2)

    def _own_error(
        self, values: list[float], reported: float, rounding: float, regularity: Regularity
    ) -> float:
        """Judged as Y0 is, plus the gap between its own extrapolation and the reported one."""
        own = extrapolate(self._resolutions, values, rounding, regularity)
        return own.error + abs(
            values[-1] + own.weight(self._resolutions) * (values[-1] - values[-2]) - reported
        )

    def _gradient_error(self, weight: float, error: float, unresolved: float) -> Array:
        """By s. Its levels may agree by accident, so it is at least Y0's error over a scale.

        What slips between the nodes may be narrower than that, and so may a kink under faint noise.
        """
        last, errors = self._results[-1], []
        regularity = self._regularity.of_derivative()
        for i, values in enumerate(
            zip(*(result.start.gradient.tolist() for result in self._results), strict=True)
        ):
            reported, spacing = values[-1] + weight * (values[-1] - values[-2]), last.level.mesh.spacing[i]
            own = self._own_error(list(values), reported, last.rounding / spacing, regularity)
            width = spacing if self._plan.faint[i] else self._plan.scale[i]
            errors.append(max(own, error / width, unresolved / spacing))
        # The chance of getting r deviations away changes by r times itself for each that the start moves.
        beyond = self._plan.neglected * self._plan.radius.deviations.max(axis=0) / self._plan.deviation
        gradient_error: Array = errors + np.abs(self._far_field_change.gradient) + beyond
        return gradient_error

    def _front_error(self, last: LevelResult) -> float:
        """A tall jump under a cap converges so slowly, and from both sides, that differences say little."""
        kinds = {(part.source, part.shape) for part in self._problem.structure.singularities}
        if last.level.cap == NO_CAP or (Source.TERMINAL, Shape.JUMP) not in kinds:
            return 0.0
        noise = np.sqrt(self._scheme.rates.typical_variance)
        width = self._scheme.fine_look.front_width(last.level.mesh, last.level.cap, noise)
        return float(width @ np.abs(last.start.gradient))

    def _continuation_error(self) -> float:
        """See derive/driver.py. A coarser level crosses further into where the driver is undefined."""
        if not self._problem.structure.partial_driver:
            return 0.0
        result = self._results[-2]
        change = abs(
            run_stably(self._runner, result.level._replace(mirror=2.0)).start.value - result.start.value
        )
        if change > self._tolerance and change > _STILL_THERE * self._last_continuation:
            raise GiveUp(
                "y or z goes where a root or a logarithm in the driver is undefined; "
                "guard its argument with Max"
            )
        self._last_continuation = change
        return float(_MIRROR_SAFETY * change)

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
        rounding, by_far_field = (
            self._results[-1].rounding,
            np.abs(self._far_field_change.sensitivities).tolist(),
        )
        sequences = zip(*(result.start.sensitivities.tolist() for result in self._results), strict=True)
        return tuple(
            self._own_error(list(values), reported, rounding, self._regularity) + felt
            for values, reported, felt in zip(
                sequences, estimate.start.sensitivities.tolist(), by_far_field, strict=True
            )
        )

    def _sensitivity_tolerances(self, start: Values) -> list[float]:
        """At which a relative change of each parameter is known as well as one of a state."""
        problem, options = self._problem, self._options
        sizes = [
            abs(problem.parameters[problem.model.positions[name]]) or 1.0 for name in options.sensitivities
        ]
        return [
            GRADIENT_SLACK * options.tolerance(abs(start.value) + abs(value) * size) / size
            for value, size in zip(start.sensitivities.tolist(), sizes, strict=True)
        ]
