"""The fused operator under one step rule, as a scheme for the refinement study."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.error.curvature import block_around
from symbsde.grid.error.derivatives import NearTheStart
from symbsde.grid.error.far_field import TooNarrow
from symbsde.grid.error.richardson import Convergence
from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import ErrorTerm
from symbsde.grid.failure import Failure, Failures, Replanned
from symbsde.grid.fused.derivative_bounds import derivative_bounds
from symbsde.grid.fused.error.explosion import comparison_explodes
from symbsde.grid.fused.error.free_boundary import corner_without_noise
from symbsde.grid.fused.error.regularity import may_be_rough_at_the_start, of_the_levels, regularity_of
from symbsde.grid.fused.error.terms import ErrorTerms
from symbsde.grid.fused.error.widening import Widening
from symbsde.grid.fused.finer_levels import FinerLevels
from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.grid.fused.plan.domain import Domains
from symbsde.grid.fused.resolutions import Resolutions
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.grid.fused.survey.narrow import nodes_of
from symbsde.grid.scheme import Outlook, Scheme
from symbsde.grid.surface.slices import ExtrapolatedSlices
from symbsde.grid.surface.surface import GridSurface
from symbsde.jit.ahead import compile_ahead
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.method import Estimate
from symbsde.solve.narrow.surface import WithNarrowPayments
from symbsde.solve.options import Options
from symbsde.solve.regularity import worst

_TOO_COARSE = 3  # a level up to this resolution may diverge merely by being coarse, and is then left out
_MOST_FAILURES = 16  # the study then gives up, by when its nodes are about fifty times finer

_Found = TypeVar("_Found")


class FusedScheme(Scheme[FusedLevel]):
    """Joins a plan, a step rule, a runner and the error terms. grid/scheme.py documents its methods."""

    def __init__(self, kind: type[StepRule], domains: Domains, options: Options, budget: Budget) -> None:
        """Schemes that race for one solve share their `domains`."""
        self.name, self.problem, self.options = kind.name, domains.dynamics.problem, options
        self._kind, self._domains, self._budget = kind, domains, budget
        self._widening, self._failures = Widening(), Failures(self.problem)
        # What failures have taught: a factor on the rates that limit the step, and the first resolution.
        self._caution, self._coarsest = 1.0, 0
        self._resolution = 0  # of the latest level
        if options.threads > 1:
            compile_ahead(*kind.loop_kernels(self.problem, options))
        self._make_the_plan()

    def _make_the_plan(self) -> None:
        form = self._kind.code(self.problem, self.options).form
        domain = self._domains.get(form, self._widening.total)
        self._plan = plan = self._kind.make_plan(self._domains.dynamics, form, domain)
        self.region, self.map = plan.region, plan.map
        self._replanning_if_too_narrow(self._choose_the_steps)

    def _choose_the_steps(self) -> None:
        self._rule = rule = self._kind(self._domains.dynamics, self._plan, self.options, self._caution)
        rule.check(self._budget)
        self._runner, self.chain_rule = Runner(rule, self._budget), rule.chain_rule
        if self.options.steps is None:
            self._of_the_problem = regularity_of(rule, self._runner.context.terminal_orientation.oversampled)
            self._resolutions = Resolutions(self._runner, self._of_the_problem, self._coarsest)
            self._terms = ErrorTerms(self._runner)

    def _replanning_if_too_narrow(self, action: Callable[..., _Found], *arguments: object) -> _Found:
        """Return action(*arguments). If that finds the domain too narrow, widen it and raise Replanned.

        A wider domain may reach states that X never does. If the model is undefined there, that is no fault
        of the model, so the study gives up instead of raising ModelError.
        """
        try:
            return action(*arguments)
        except TooNarrow as narrow:
            self._widening.add_for(narrow.excess)
        except ModelError as error:
            if not self._widening.total:
                raise
            raise GiveUp(
                f"the edges of the domain are felt at the start, and on a wider one {error}"
            ) from None
        self._make_the_plan()
        raise Replanned

    def outlook(self, levels: list[FusedLevel], excess: float) -> Outlook | None:
        if len(levels) >= MIN_LEVELS:
            self._give_up_on_a_corner_without_noise(levels)
        return self._resolutions.next(excess)

    def _give_up_on_a_corner_without_noise(self, levels: list[FusedLevel]) -> None:
        """Give up early if u rests on a corner of an obstacle, along a state that has no noise.

        That error is of first order. The study is hopeless if even an error of second order would not meet
        the tolerance within the budget.
        """
        tolerance = self.options.tolerance(levels[-1].start.value)
        if (axis := corner_without_noise(self._rule)) is None or not tolerance:
            return
        before, needed = (
            level.resolution * math.sqrt(self._terms.free_boundary.at_a_corner(level) / tolerance)
            for level in levels[-2:]
        )
        if levels[-1].resolution < before <= needed and self._resolutions.is_out_of_reach(needed):
            name = self.problem.model.states[axis]
            raise GiveUp(
                f"the solution rests on a corner of the obstacle along {name}, which has no noise, so the "
                f"error falls too slowly; loosen rtol, or if {name} follows from t, write it in terms of t"
            )

    def run(self, resolution: int, levels: list[FusedLevel]) -> FusedLevel:
        self._resolution = resolution
        return self._replanning_if_too_narrow(self._run, levels)

    def _run(self, levels: list[FusedLevel]) -> FusedLevel:
        with_snapshots = self.problem.has_standing_obstacles and len(levels) + 1 >= MIN_LEVELS
        level = self._runner.run(self._rule.at_resolution(self._resolution), self._resolution, with_snapshots)
        if level.resolution > self._plan.coarsest:
            self._terms.far_field.begin([*levels, level])
        return level

    def run_on_given_steps(self) -> FusedLevel:
        assert self.options.steps is not None
        return self._runner.run(self._rule.on_partition(self.options.steps))

    def recover(self, failure: Failure) -> None:
        assert isinstance(failure, Diverged)
        rule, is_most_cautious = self._rule, self._caution >= self._rule.most_caution
        if self.options.steps is None and self._resolution <= _TOO_COARSE:
            self._coarsest = self._resolution + 1
            self._choose_the_steps()
            return
        self.problem.check_driver()
        if self.options.steps is not None or rule.most_caution == 1:  # the nodes are the user's choice
            if is_most_cautious:
                raise rule.explain(self._runner.locate(failure), self._budget) from None
            self._caution *= 2
        else:
            count = self._failures.add(failure := self._runner.locate(failure))
            if self._failures.agree_on_a_time and comparison_explodes(rule, failure.place):
                self._failures.refuse_as_an_explosion()
            if count >= _MOST_FAILURES:
                self._failures.give_up()
            # A front needs finer nodes, and a rate that was underestimated shorter steps. They take turns.
            if count % 2 or is_most_cautious:
                self._coarsest = self._resolution + 1
            else:
                self._coarsest, self._caution = self._resolution, 2 * self._caution
        self._choose_the_steps()

    def convergence(self, levels: list[FusedLevel]) -> Convergence:
        parts = [*of_the_levels(self._rule, levels), self._terms.free_boundary.regularity(levels)]
        self._resolutions.regularity = worst([self._of_the_problem, *parts])
        return Convergence(self._resolutions.regularity)

    def check_the_domain(self, levels: list[FusedLevel], errors: Sequence[float]) -> None:
        self._replanning_if_too_narrow(self._terms.far_field.review, levels, errors)

    def error_terms(self, levels: list[FusedLevel]) -> list[ErrorTerm]:
        return self._terms.of_y0(levels)

    def near_the_start(self, levels: list[FusedLevel], component: int) -> NearTheStart:
        plan, last, block = self._plan, levels[-1], None
        cells = np.array(last.setup.mesh.spacing)
        if may_be_rough_at_the_start(self._rule, self._resolutions.regularity, last.setup.mesh.spacing):
            block = block_around([s.ravel() for s in last.setup.mesh.lattice(last.box)], last.u, plan.start)
        return NearTheStart(plan.scale, cells, noise_lengths=cells, is_sharp=plan.faint, block=block)

    def unseen_by_sensitivities(
        self, levels: list[FusedLevel], component: int, terms: Sequence[ErrorTerm], error: float
    ) -> UnseenBySensitivities:
        return self._terms.of_sensitivities(levels, terms, self._resolutions.regularity)

    def surface(self, level: FusedLevel, kept: list[ExtrapolatedSlices]) -> Interpolant:
        plan, mesh, narrow = self._plan, level.setup.mesh, self._rule.fine_survey.narrow
        assert plan.region is not None
        resolution = round(float((plan.scale / mesh.spacing).max()))
        surface = GridSurface(FinerLevels(self._rule), plan.region, kept, resolution)
        return WithNarrowPayments(surface, narrow, nodes_of(mesh), plan.map.locate) if narrow else surface

    def completed(self, estimate: Estimate, level: FusedLevel) -> Estimate:
        estimate = estimate._replace(
            step_expansions=self._rule.step_expansions(level.setup),
            derivative_bounds=functools.partial(derivative_bounds, self._rule, level.setup),
        )
        is_held = any(feature.bounds_y for feature in self.problem.features)
        return estimate.overruled(self.problem, self.options) if is_held else estimate
