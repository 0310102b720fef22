"""The refinement study: ever finer levels of one scheme, and the error that they reveal.

error = the greatest of what the levels' differences imply, what slips between the nodes,
            and what sampling the equation's kinks may cost
        + what a free boundary may hide from them
        + the greater of the far field's measured effect, and the bound on the data beyond the domain
        + the effect of truncating z, and of continuing a driver beyond where it is defined
"""

import functools
import math
import operator
from collections.abc import Iterator

import numpy as np

from symbsde.grid.fused.error.altered_driver import AlteredDriver
from symbsde.grid.fused.error.derivative_errors import (
    DerivativeErrors,
    around_the_start,
    declared_hessian_error,
    own_error,
)
from symbsde.grid.fused.error.far_field_watch import FarFieldWatch
from symbsde.grid.fused.error.free_boundary import FreeBoundary, corner_without_noise
from symbsde.grid.fused.error.narrow import FeaturesOfSensitivity
from symbsde.grid.fused.error.regularity import (
    may_be_rough_at_the_start,
    of_dates,
    of_maps,
    of_neighbours,
    of_steps,
    of_truncation,
    regularity_of,
)
from symbsde.grid.fused.error.report import report
from symbsde.grid.fused.error.resolutions import Outlook, Resolutions
from symbsde.grid.fused.error.runner import LevelResult, Runner, Unstable, run_stably
from symbsde.grid.fused.error.sampling_error import sampling_error, sampling_errors_of_sensitivities
from symbsde.grid.fused.error.settling import has_settled, sensitivity_tolerances
from symbsde.interface.functions import Array
from symbsde.solve.budget import GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY, Extrapolation, extrapolate
from symbsde.solve.method import Estimate, greater_part
from symbsde.solve.regularity import KINK_BETWEEN_NODES, worst

_TOO_COARSE = 3  # a level up to this resolution that diverges means nothing
_SWAMPED = 1e-6  # of Y0: greater rounding errors come of values that are far larger than it
_DWARFS = 30  # an error within this multiple of rounding cannot fall further
_FEW = 0.2  # of a table's values


class RefinementStudy:
    def __init__(self, runner: Runner, coarsest: int) -> None:
        self._runner, self._scheme = runner, runner.scheme
        self._problem, self._options = self._scheme.problem, self._scheme.options
        self._plan = self._scheme.plan
        self._of_the_problem = regularity_of(self._scheme, runner.course.terminal_orientation.oversampled)
        self._regularity = self._of_the_problem
        self._resolutions: list[int] = []
        self._results: list[LevelResult] = []
        self._planned = Resolutions(runner, self._regularity, coarsest)
        self._far_field, self._altered_driver = FarFieldWatch(runner), AlteredDriver(runner)
        self._free_boundary = FreeBoundary(self._scheme)
        by_name = {one.name: one for one in self._options.sensitivities}
        self._narrow = {
            name: FeaturesOfSensitivity(self._problem, self._plan, one) for name, one in by_name.items()
        }

    def progress(self) -> Iterator[Estimate | Outlook]:
        for resolution in self._planned:
            yield self._planned.outlook(resolution)
            try:
                yield from self._refine_to(resolution)
            except Unstable as failure:
                if resolution > _TOO_COARSE:
                    failure.resolution = resolution
                    raise
                self._resolutions, self._results, self._far_field = [], [], FarFieldWatch(self._runner)

    def _refine_to(self, resolution: int) -> Iterator[Estimate]:
        if self._results and self._results[-1].looks:  # only the finest level's looks are needed
            self._results[-1] = self._results[-1]._replace(looks=())
        if len(self._results) > 2 and self._results[-3].slices:  # only three levels' slices are ever needed
            self._results[-3] = self._results[-3]._replace(slices=None)
        with_looks = self._problem.has_standing_obstacles and len(self._results) + 1 >= MIN_LEVELS
        self._results.append(run_stably(self._runner, self._scheme.at_resolution(resolution), with_looks))
        self._resolutions.append(resolution)
        of_the_levels = (
            of_steps(self._scheme, self._resolutions, self._results),
            of_truncation(self._scheme, self._results),
            of_maps(self._scheme, self._results),
            of_neighbours(self._scheme, self._results),
            of_dates(self._scheme, self._results),
            self._free_boundary.regularity(self._results),
            self._scheme.regularity_on(self._results[-3:][0].level.mesh),
        )
        self._regularity = self._planned.regularity = worst([self._of_the_problem, *of_the_levels])
        if resolution > self._plan.coarsest:
            self._far_field.begin(self._results)
        if len(self._results) >= MIN_LEVELS:
            found = self._extrapolate([result.start.value for result in self._results])
            self._far_field.review(self._resolutions, self._results, found.error)
            if found.error < math.inf:
                yield self._estimate(found)
            if self._tolerance < found.error < _DWARFS * self._results[-1].rounding:
                raise _swamped(self._results[-1])
            self._give_up_on_a_corner_without_noise()

    def _give_up_on_a_corner_without_noise(self) -> None:
        """Its error is of first order. It is hopeless if even the second would not meet the tolerance."""
        if (axis := corner_without_noise(self._scheme)) is None or not self._tolerance:
            return
        before, needed = (
            resolution * math.sqrt(self._free_boundary.at_a_corner(result) / self._tolerance)
            for resolution, result in zip(self._resolutions[-2:], self._results[-2:], strict=True)
        )
        if self._resolutions[-1] < before <= needed and self._planned.is_out_of_reach(needed):
            name = self._problem.model.states[axis]
            raise GiveUp(
                f"the solution rests on a corner of the obstacle along {name}, which has no noise, so the "
                f"error falls too slowly; loosen rtol, or if {name} follows from t, write it in terms of t"
            )

    def _extrapolate(self, values: list[float]) -> Extrapolation:
        return extrapolate(self._resolutions, values, self._results[-1].rounding, self._regularity)

    @property
    def _tolerance(self) -> float:
        return self._options.tolerance(self._results[-1].start.value)

    def _estimate(self, found: Extrapolation) -> Estimate:
        last, tolerance = self._results[-1], self._tolerance
        unresolved = self._scheme.fine_look.unresolved(last.level.mesh, last.start)
        beyond = max(abs(self._far_field.change.value), self._plan.neglected)
        altered = self._altered_driver.error(self._results, tolerance)
        boundary = self._free_boundary.error(self._results[-2], last)
        sampled = sampling_error(self._scheme, last)
        parts = greater_part({"mesh": found.error, "narrow features": unresolved, "sampled kinks": sampled})
        parts |= {"free boundary": boundary.value, "far field": beyond, "altered driver": altered}
        error = sum(parts.values())
        self._planned.excess = error / tolerance if error < math.inf and tolerance else math.inf
        weights = found.weight(self._resolutions[:-1]), found.weight(self._resolutions)
        derivatives = self._derivative_errors(weights[1], error, max(unresolved, boundary.across_a_cell))
        gradient_error = derivatives.of_gradient()
        hessian_error = functools.partial(declared_hessian_error, derivatives, self._problem.x0)
        estimate = report(self._scheme, self._results, weights, float(error), gradient_error, hessian_error)
        errors = self._sensitivity_errors(
            estimate,
            sampled + boundary.value + boundary.as_it_moves + self._plan.neglected + altered,
            boundary.on_a_node,
        )
        settled = (
            error <= tolerance
            and math.isfinite(gradient_error.sum())
            and all(map(operator.le, errors, sensitivity_tolerances(self._options, estimate.start)))
            and has_settled(self._results, weights, self._plan.scale, self._options.rtol, tolerance)
        )
        return estimate._replace(settled=settled, sensitivity_errors=errors, error_parts=parts)

    def _derivative_errors(self, weight: float, error: float, across_a_cell: float) -> DerivativeErrors:
        last, regularity = self._results[-1], self._regularity
        may_be_rough = may_be_rough_at_the_start(self._scheme, regularity, last.level.mesh.spacing)
        return DerivativeErrors(
            plan=self._plan,
            resolutions=list(self._resolutions),
            starts=[result.start for result in self._results],
            weight=weight,
            regularity=regularity,
            spacing=last.level.mesh.spacing,
            rounding=last.rounding,
            error=error,
            across_a_cell=across_a_cell,
            far_field=self._far_field.change.gradient,
            nodes=around_the_start(last) if may_be_rough else None,
        )

    def _sensitivity_errors(self, estimate: Estimate, unseen: float, of_contact: Array) -> tuple[float, ...]:
        """`unseen` is the part of Y0's error that no level shows. It may double as a parameter does."""
        last, regularity, wanted = self._results[-1], self._regularity, self._options.sensitivities
        if not wanted:
            return ()
        if self._scheme.places_contact:  # what is left of Y0's erratic error loses an order here
            regularity = worst([regularity, KINK_BETWEEN_NODES]).of_derivative()
        by_level = np.array([result.start.sensitivities for result in self._results]).T
        errors = np.array(
            [
                own_error(self._resolutions, regularity, values, reported, last.rounding)
                for values, reported in zip(by_level.tolist(), estimate.start.sensitivities, strict=True)
            ]
        )
        sampled = sampling_errors_of_sensitivities(self._scheme, last)
        for name, features in self._narrow.items():
            own = [k for k, variation in enumerate(wanted) if variation.name == name]
            unresolved = features.weight_missed(last.level.mesh)
            errors[own] = np.maximum(
                _pooled(errors[own], by_level[own]), max(unresolved, unseen / wanted[own[0]].size)
            )
        errors = np.maximum(errors, sampled)
        return tuple((errors + of_contact + np.abs(self._far_field.change.sensitivities)).tolist())


def _pooled(errors: Array, by_level: Array) -> Array:
    """Among a table's many values, the differences of a few fail to fall by chance.

    They are parts of one gradient, so each of those takes the others' worst error besides its own spread.
    """
    stalled = np.isinf(errors)
    if not stalled.any() or stalled.mean() > _FEW:
        return errors
    spread = np.ptp(by_level[:, -MIN_LEVELS:], axis=1)
    return np.where(stalled, errors[~stalled].max() + STALLED_SAFETY * spread, errors)


def _swamped(result: LevelResult) -> GiveUp:
    """Return the refusal of a level whose error is mostly rounding."""
    greatest, y0 = float(np.abs(result.u).max()), abs(result.start.value)
    if result.rounding > _SWAMPED * y0 and _SWAMPED * greatest > y0:
        return GiveUp(
            f"u reaches {greatest:.1g} far out, where a heavy tail still gives X weight, and the errors made "
            "there swamp Y0; take the logarithm of the state as the state, or cap the data with Min"
        )
    return GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")
