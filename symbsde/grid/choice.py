"""The engine's two methods, and which of them suits a problem."""

import functools
from collections.abc import Iterator

from symbsde.errors import ModelError, OptionError
from symbsde.grid.assembled.operators import LINES, MONOTONE, Operator
from symbsde.grid.moving_barriers import following
from symbsde.interface.form import MOST_STATES
from symbsde.solve.budget import Budget
from symbsde.solve.features.barriers import MovingBarriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.walls import Walls
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_TAKEN_BY_BOTH = frozenset(
    {
        Need.SYSTEM,
        Need.JUMPS,
        Need.DERIVATIVES,
        Need.OBSTACLE,
        Need.BARRIERS,
        Need.MOVING_BARRIERS,
        Need.WALLS,
        Need.PERIODIC,
        Need.EVENTS,
        Need.REGION,
        Need.SENSITIVITIES,
        Need.STEPS,
    }
)


def _estimates(operator: Operator, problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.grid.assembled.study import estimates  # which imports SciPy, and most solves never need it

    if problem.stationary and options.steps is not None:
        raise OptionError(
            "T is infinite, so there are no steps in time; leave `steps` out, or give a finite T"
        )
    code = problem.model.code.straightened or problem.model.code
    if code.form and code.form.uses_other_hessians:
        raise ModelError(
            "a driver uses the Hessian of another component. Such a system has no comparison principle, and "
            "may have no solution or many; let each driver use its own Hessian alone"
        )
    study = functools.partial(estimates, operator)
    if isinstance(barriers := problem.barriers, MovingBarriers):
        return following(barriers, study, problem, options, budget)
    return study(problem, options, budget)


LINES_METHOD = Method(
    LINES.name,
    MOST_STATES,
    takes=_TAKEN_BY_BOTH,
    estimates=functools.partial(_estimates, LINES),
    reasons={
        Need.NONLINEAR: "its differences are not monotone, and might miss the viscosity solution",
        Need.STATIONARY: "only monotone differences show whether a stationary solution is stable and unique",
    },
)
MONOTONE_METHOD = Method(
    MONOTONE.name,
    MOST_STATES,
    takes=_TAKEN_BY_BOTH | {Need.NONLINEAR, Need.STATIONARY},
    estimates=functools.partial(_estimates, MONOTONE),
)


def method_for(problem: Problem) -> Method:
    """The lines keep the second order under a strong drift. So they are taken wherever noise makes that safe.

    A single Y that has a gradient in its driver, and no events or walls, is usually a control problem. That
    may have thin fronts, which nearly even nodes follow better.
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
