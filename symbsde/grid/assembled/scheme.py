"""An assembled operator with the stepper that suits it, as a scheme for the refinement study."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from symbsde.grid.assembled.error.narrow import narrow_features
from symbsde.grid.assembled.error.regularity import has_jumping_coefficients, has_steps, regularity_of
from symbsde.grid.assembled.error.terms import error_terms, unseen_by_sensitivities
from symbsde.grid.assembled.far_field import AssembledFarField
from symbsde.grid.assembled.finer_levels import FinerLevels, jump_means
from symbsde.grid.assembled.given_steps import on_given_steps
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.periodic_surface import read_on_circles
from symbsde.grid.assembled.pilot import Pilot
from symbsde.grid.assembled.plan.first_plan import first_plan
from symbsde.grid.assembled.plan.offsets import offsets_at, offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import coarsest_of, steps_explicitly
from symbsde.grid.assembled.recovery import after_a_failure, has_unresolved_front
from symbsde.grid.assembled.sensitivity.sensitivities import Sensitivities
from symbsde.grid.assembled.sensitivity.validity import refuse_steps_that_pass_the_nodes
from symbsde.grid.assembled.space.knock_in import nodes_in, own_side
from symbsde.grid.assembled.time.explicit import Explicit
from symbsde.grid.assembled.time.implicit import Implicit
from symbsde.grid.assembled.time.uniqueness import check_other_guesses
from symbsde.grid.assembled.widening import DomainSearch, Widened
from symbsde.grid.error.curvature import block_around
from symbsde.grid.error.derivatives import NearTheStart
from symbsde.grid.error.far_field import TooNarrow
from symbsde.grid.error.richardson import Convergence
from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import ErrorTerm
from symbsde.grid.failure import Failure, Failures, Replanned
from symbsde.grid.plan.atoms import Atoms
from symbsde.grid.resolutions import at_least, finer
from symbsde.grid.scheme import Outlook, Scheme
from symbsde.grid.surface.slices import ExtrapolatedSlices
from symbsde.grid.surface.surface import GridSurface
from symbsde.jit.ahead import compile_ahead
from symbsde.solve.budget import Budget
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.method import Estimate
from symbsde.solve.narrow.surface import WithNarrowPayments
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_MEMORIES_SHOWN = 3  # for which paths and pictures follow a stationary solution
_ASTRAY = 1e3  # tolerances: a far field so large was measured on a level that had diverged


class AssembledScheme(Scheme[AssembledLevel]):
    """Its first plan is only a guess, since the coefficients may depend on u. The first level corrects it."""

    def __init__(self, operator: Operator, problem: Problem, options: Options, budget: Budget) -> None:
        self.name, self.problem, self.options, self._budget = operator.name, problem, options, budget
        if (
            options.threads > 1
        ):  # the stepper takes about as long to compile as all that a plan and a mesh need
            compile_ahead((Explicit if steps_explicitly(problem, operator) else Implicit).kernel)
        refuse_steps_that_pass_the_nodes(problem, options.sensitivities)
        plan = first_plan(problem, options, operator)
        beside_atoms = Atoms(plan).check() if has_steps(problem) else 0.0
        self._pilot, self._failures = Pilot(plan, budget), Failures(problem)
        self._planner: Pilot | DomainSearch = self._pilot  # whichever has the latest plan
        spread = plan.spread if operator.is_monotone else plan.scales
        self._coarsest = at_least(max(plan.fronts.resolution_on(spread), beside_atoms), coarsest_of(plan))

    @property
    def _plan(self) -> AssembledPlan:
        return self._planner.plan

    def outlook(self, levels: list[AssembledLevel], excess: float) -> Outlook:
        return Outlook(finer(levels[-1].resolution) if levels else self._coarsest)

    def run(self, resolution: int, levels: list[AssembledLevel]) -> AssembledLevel:
        if not levels:
            level, wider, widened = self._first_level()
            self._sensitivities = Sensitivities(self._plan, level, self._budget)  # which gives it its own
            self._far_field = AssembledFarField(self._plan, wider, level, widened, self._budget)
            return level
        level = self._sensitivities.level(resolution, like=levels[-1])
        if (self._far_field.term().of_y > _ASTRAY * self.options.tolerance(level.size)).any():
            raise Failure(0.0, self.problem.x0)
        return level

    def check_the_domain(self, levels: list[AssembledLevel], errors: Sequence[float]) -> None:
        try:
            self._far_field.review(levels, errors)
        except TooNarrow:
            self._pilot.plan = self._far_field.wider
            raise Replanned from None

    def _first_level(self) -> Widened:
        """Correct the plan by a pilot, and widen its domain. Return the coarsest level of the final plan."""
        self._planner = self._pilot
        first = self._pilot.first_level(self._coarsest)
        if first.stationary:
            check_other_guesses(first.stationary)
            self.problem.show_until(_MEMORIES_SHOWN * first.memory or 1.0)
        self._planner = search = DomainSearch(self._pilot.plan, self._budget)
        found = search.widen(first)
        self.region, self._narrow = self._plan.region, narrow_features(self._plan, found.level.size)
        return found

    def run_on_given_steps(self) -> AssembledLevel:
        self._first_level()
        self._planner.plan, level = on_given_steps(self._plan, self._budget)
        return level

    def recover(self, failure: Failure) -> None:
        self._failures.add(failure)
        self._pilot.plan, self._coarsest = after_a_failure(self._failures, self._plan, self._coarsest)

    def convergence(self, levels: list[AssembledLevel]) -> Convergence | None:
        if has_unresolved_front(self._plan, levels[-3:]):
            return None
        self._known, is_a_series = regularity_of(self._plan, levels)
        # The added diffusion makes up the real one to a total that shrinks with the cell. While it does, the
        # levels lead to the solution without the real one.
        masked = levels[-1].findings.masked
        return Convergence(self._known, is_a_series, masked, has_jumping_coefficients(self.problem))

    def error_terms(self, levels: list[AssembledLevel]) -> Iterable[ErrorTerm]:
        return error_terms(self._plan, levels[-1], self._narrow, self._far_field.term())

    def near_the_start(self, levels: list[AssembledLevel], component: int) -> NearTheStart:
        problem, plan, last = self.problem, self._plan, levels[-1]
        lengths = plan.first_sharpness * plan.scales * [c.dx_dw(c.start) for c in plan.coordinates]
        has_kinks = bool(problem.structure.singularities)
        box = own_side(problem, component, last.axes, problem.x0)
        return NearTheStart(
            lengths,
            lengths / last.resolution,
            noise_lengths=lengths,  # most of it is Newton's, which is smooth
            is_sharp=[has_kinks and i in last.findings.unresolved for i in range(problem.d)],
            block=block_around(nodes_in(box, last.axes), last.u[component][box], problem.x0),
            equation=None if problem.stationary else _equation_at_the_start(last, component),
        )

    def unseen_by_sensitivities(
        self, levels: list[AssembledLevel], component: int, terms: Sequence[ErrorTerm], error: float
    ) -> UnseenBySensitivities:
        last, far_field = levels[-1], self._far_field.error(component)
        return unseen_by_sensitivities(self._plan, last, component, terms, error, self._known, far_field)

    def surface(self, level: AssembledLevel, kept: list[ExtrapolatedSlices]) -> Interpolant:
        plan = self._plan
        assert plan.region is not None
        surface = GridSurface(FinerLevels(plan), plan.region, kept, level.resolution)
        nodes, locate = (
            offsets_of(plan.coordinates, level.axes),
            functools.partial(offsets_at, plan.coordinates),
        )
        return WithNarrowPayments(surface, self._narrow, nodes, locate)

    def completed(self, estimate: Estimate, level: AssembledLevel) -> Estimate:
        means = functools.partial(jump_means, level.slices[self.problem.model.n :])
        return read_on_circles(self._plan, estimate._replace(jump_means=means))


def _equation_at_the_start(level: AssembledLevel, k: int) -> Values:
    """Return the sizes of F's derivatives by a component's own jet. That by u is taken to be 1 / T."""
    terms, node, problem = level.mesh.terms, level.mesh.start_node, level.mesh.problem
    by_hessian = np.diag(terms.diffusion[k, :, node])
    by_hessian[np.triu_indices(problem.d, 1)] = terms.mixed[k, :, node]
    return Values(1 / problem.T, np.abs(terms.drift[k, :, node]), np.abs(by_hessian))
