"""The engine's methods, and the schemes that each may run for a problem."""

import functools
from collections.abc import Callable, Iterator

from symbsde.errors import ModelError, OptionError
from symbsde.grid import race, study
from symbsde.grid.assembled.operators import LINES, MONOTONE, Operator
from symbsde.grid.fused.plan.domain import Domains
from symbsde.grid.fused.rules.explicit import ExplicitRule
from symbsde.grid.fused.rules.nodes import work_of_implicit_steps
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.scheme import FusedScheme
from symbsde.grid.moving_barriers import following
from symbsde.grid.race import Candidate
from symbsde.grid.scheme import Outlook
from symbsde.interface.form import MOST_STATES
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.solve.budget import Budget
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.barriers import MovingBarriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.walls import Walls
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# Schemes are imported only when their study begins, since most solves need one, and some need SciPy.
Candidates = Callable[[Problem, Options, Budget], list[Candidate]]


def _estimates(
    candidates: Candidates, problem: Problem, options: Options, budget: Budget
) -> Iterator[Estimate]:
    """Yield a method's estimates. Moving barriers are first fixed by a change of coordinates."""

    def solve(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
        return race.estimates(candidates(problem, options, budget), budget)

    if isinstance(barriers := problem.barriers, MovingBarriers):
        return following(barriers, solve, problem, options, budget)
    return solve(problem, options, budget)


def _fused(
    rule: type[StepRule], domains: Domains, options: Options, budget: Budget
) -> Iterator[Estimate | Outlook]:
    return study.progress(FusedScheme(rule, domains, options, budget), budget)


def explicit(domains: Domains, options: Options, budget: Budget) -> Candidate:
    """Return the candidate that takes explicit steps on even nodes."""
    return Candidate(functools.partial(_fused, ExplicitRule, domains, options, budget))


def implicit(domains: Domains, options: Options, budget: Budget) -> Candidate:
    """Return the candidate that takes implicit steps on graded nodes."""

    def begin() -> Iterator[Estimate | Outlook]:
        from symbsde.grid.fused.rules.implicit import ImplicitRule

        return _fused(ImplicitRule, domains, options, budget)

    return Candidate(begin, functools.partial(work_of_implicit_steps, domains.dynamics.problem, options))


RIVALS = [explicit, implicit]  # explicit steps are first, since they plan sooner and locate a fault better


def _of_the_grid(problem: Problem, options: Options, budget: Budget) -> list[Candidate]:
    """Return the candidates of method="grid". Only explicit steps can follow a given `steps` or `zeta`."""
    domains = Domains(Dynamics(problem, problem.structure.logarithmic), options)
    asks_for_even_steps = options.steps is not None or options.zeta is not None
    return [rival(domains, options, budget) for rival in ([explicit] if asks_for_even_steps else RIVALS)]


def _of_the_paper(problem: Problem, options: Options, budget: Budget) -> list[Candidate]:
    """Return the one candidate of method="paper"."""
    from symbsde.grid.paper.given_zeta import GivenZeta
    from symbsde.grid.paper.rule import PaperRule

    rule = PaperRule if options.zeta is None else GivenZeta
    domains = Domains(Dynamics(problem, rule.code(problem, options).form.logarithmic), options)
    return [Candidate(functools.partial(_fused, rule, domains, options, budget))]


def _assembled(operator: Operator, problem: Problem, options: Options, budget: Budget) -> list[Candidate]:
    """Return the one candidate of method="lines" or "monotone", or refuse what neither can solve."""
    from symbsde.grid.assembled.scheme import AssembledScheme

    if problem.stationary and options.steps is not None:
        raise OptionError(
            "T is infinite, so there are no steps in time; leave `steps` out, or give a finite T"
        )
    if problem.model.code.form and problem.model.code.form.uses_other_hessians:
        raise ModelError(
            "a driver uses the Hessian of another component. Such a system has no comparison principle, and "
            "may have no solution or many; let each driver use its own Hessian alone"
        )
    return [Candidate(lambda: study.progress(AssembledScheme(operator, problem, options, budget), budget))]


_TAKEN_BY_ALL = frozenset({Need.REGION, Need.STEPS})
_CONTRACTS = _TAKEN_BY_ALL | {
    Need.OBSTACLE,
    Need.BARRIERS,
    Need.MOVING_BARRIERS,
    Need.WALLS,
    Need.EVENTS,
    Need.SENSITIVITIES,
}
_ANY_FORM = _CONTRACTS | {Need.SYSTEM, Need.JUMPS, Need.DERIVATIVES, Need.PERIODIC}

GRID = Method(
    "grid",
    MAX_GRID_DIMENSION,
    takes=_CONTRACTS | {Need.ZETA, Need.TRUNCATION_RULE},
    estimates=functools.partial(_estimates, _of_the_grid),
)
PAPER = Method(
    "paper",
    MAX_GRID_DIMENSION,
    takes=_TAKEN_BY_ALL | {Need.ZETA, Need.DECLARED_COORDINATES, Need.TRUNCATION_RULE},
    estimates=functools.partial(_estimates, _of_the_paper),
)
LINES_METHOD = Method(
    LINES.name,
    MOST_STATES,
    takes=_ANY_FORM,
    estimates=functools.partial(_estimates, functools.partial(_assembled, LINES)),
    reasons={
        Need.NONLINEAR: "its differences are not monotone, and might miss the viscosity solution",
        Need.STATIONARY: "only monotone differences show whether a stationary solution is stable and unique",
    },
)
MONOTONE_METHOD = Method(
    MONOTONE.name,
    MOST_STATES,
    takes=_ANY_FORM | {Need.NONLINEAR, Need.STATIONARY},
    estimates=functools.partial(_estimates, functools.partial(_assembled, MONOTONE)),
)


def method_for(problem: Problem) -> Method:
    """Choose between the two assembled operators, "lines" and "monotone".

    The method of lines keeps the second order under a strong drift, so it is taken wherever there is enough
    noise for it to converge to the right solution. Monotone differences are taken for an equation that is
    nonlinear in the Hessian, an infinite T, or a control that steers a state without noise.

    A single Y that has a gradient in its driver, and no jumps, events or walls, is usually a control problem.
    That may have thin fronts, which the monotone method's nearly even nodes follow better.
    """
    if Need.NONLINEAR in problem.needs or problem.stationary:
        return MONOTONE_METHOD
    code = problem.model.code.straightened or problem.model.code
    if code.form and not {*code.form.steered} <= {*code.form.noisy}:  # it steers without noise
        return MONOTONE_METHOD
    is_plain_control = not problem.structure.semilinear and not (
        problem.model.components or code.jumps or problem.feature(Events) or problem.feature(Walls)
    )
    return MONOTONE_METHOD if is_plain_control else LINES_METHOD
