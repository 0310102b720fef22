"""The fused operator's error terms: see grid/error/terms.py for how they add up."""

import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import FAR_FIELD, FREE_BOUNDARY, NARROW_FEATURES, SAMPLED_KINKS, ErrorTerm
from symbsde.grid.fused.error.altered_driver import AlteredDriver
from symbsde.grid.fused.error.far_field import FusedFarField
from symbsde.grid.fused.error.free_boundary import FreeBoundary
from symbsde.grid.fused.error.sampling_error import sampling_error, sampling_errors_of_sensitivities
from symbsde.grid.fused.error.slow_kinks import slow_kinks
from symbsde.grid.fused.grading import SLOPE_ERROR
from symbsde.grid.fused.level.crossing_kinks import error_of_crossing_kinks
from symbsde.grid.fused.plan.domain_radius import MOST_EXPONENT
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.grid.fused.survey.narrow import FeaturesOfSensitivity
from symbsde.solve.regularity import KINK_BETWEEN_NODES, Regularity, worst

_ALTERED_DRIVER = "altered driver"
_CROSSING_KINKS = "crossing kinks"
_TABULATED_MAP = "tabulated map"


class ErrorTerms:
    """The error terms of one plan. Some are measured by further runs, and remember what they have found."""

    def __init__(self, runner: Runner) -> None:
        self._rule = rule = runner.rule
        self.far_field, self.free_boundary = FusedFarField(runner), FreeBoundary(rule)
        self._altered_driver = AlteredDriver(runner)
        by_name = {one.name: one for one in rule.options.sensitivities}
        self._narrow = {
            name: FeaturesOfSensitivity(rule.problem, rule.plan, one) for name, one in by_name.items()
        }

    def of_y0(self, levels: list[FusedLevel]) -> list[ErrorTerm]:
        """Return the terms of the last level."""
        rule, last = self._rule, levels[-1]
        unresolved = [rule.fine_survey.unresolved(last.setup.mesh, last.start)]
        boundary = self.free_boundary.error(levels[-2], last)
        sampled = max(sampling_error(rule, last), slow_kinks(rule, last))
        terms = [
            ErrorTerm(NARROW_FEATURES, unresolved, competes=True, in_a_cell=unresolved),
            ErrorTerm(SAMPLED_KINKS, [sampled], competes=True),
            ErrorTerm(_CROSSING_KINKS, [self._crossing_kinks(levels[-3:])]),
            ErrorTerm(FREE_BOUNDARY, [boundary.value], in_a_cell=[boundary.across_a_cell]),
            self.far_field.term(),
            ErrorTerm(
                _ALTERED_DRIVER,
                [self._altered_driver.error(levels, rule.options.tolerance(last.start.value))],
            ),
        ]
        if rule.plan.map.gradings:  # no level shows the error of the map's table
            terms.append(
                ErrorTerm(_TABULATED_MAP, [0.0], of_gradient=[SLOPE_ERROR * abs(last.start.gradient)])
            )
        return terms

    def _crossing_kinks(self, levels: list[FusedLevel]) -> float:
        if not levels[-1].terminal_mean:
            return 0.0
        error = error_of_crossing_kinks(
            [level.resolution for level in levels], [level.terminal_mean for level in levels]
        )
        return error * math.exp(min(self._rule.plan.rate * self._rule.problem.T, MOST_EXPONENT))

    def of_sensitivities(
        self, levels: list[FusedLevel], terms: Sequence[ErrorTerm], regularity: Regularity
    ) -> UnseenBySensitivities:
        """Return the errors of the sensitivities that their levels need not show.

        `terms` are those of Y0. Such an error of Y0 may double when a parameter does, so it counts
        divided by the parameter's size.
        """
        rule, wanted, last = self._rule, self._rule.options.sensitivities, levels[-1]
        boundary = self.free_boundary.error(levels[-2], last)
        unseen = sum(term.of_y[0] for term in terms if term.name not in (NARROW_FEATURES, FAR_FIELD))
        unseen += boundary.as_it_moves
        narrow = {name: features.weight_missed(last.setup.mesh) for name, features in self._narrow.items()}
        competing = [max(narrow[one.name], unseen / one.size) for one in wanted]
        if rule.places_contact:  # what is left of Y0's erratic error loses an order here
            regularity = worst([regularity, KINK_BETWEEN_NODES]).of_derivative()
        return UnseenBySensitivities(
            regularity,
            noise=np.full(len(wanted), last.rounding),
            competing=np.maximum(competing, sampling_errors_of_sensitivities(rule, last)),
            adding=boundary.on_a_node + self.far_field.error(0).sensitivities,
        )
