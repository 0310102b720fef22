"""The method of lines: systems, and jumps, as the equations

    -du_k/dt = F_k(t, x, every u_j and Du_j, D^2 u_k, the means of what each jump does to u)

Three-point differences on graded nodes turn them into ordinary differential equations. The backward formula
of second order solves those, with the jumps extrapolated from the last two steps, and a factor for each axis.

In reading order:

    study, pilot                        the levels, and the coarse ones that settle the plan
    law, plan, layout, axis, timing     where X goes, and so the nodes and the steps
    level, mesh, march                  one level; `contract`, `smoothing` and `reflection` have the features
    records, kernels, blocks            one step
    landings, jump_terms, means         the jumps
    order, unseen, narrow, ripples      the error
    leaks, atoms                        and what is refused for want of one
"""

from collections.abc import Iterator

from symbsde.errors import OptionError
from symbsde.interface.equation import MOST_STATES
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.lines.study import estimates  # which imports SciPy

    if problem.model.code.lines is None:
        raise OptionError("the lines method is generated only for systems and jumps; use method='auto'")
    return estimates(problem, options, budget)


LINES = Method(
    "lines",
    MOST_STATES,
    takes=frozenset(
        {
            Need.SYSTEM,
            Need.JUMPS,
            Need.DERIVATIVES,
            Need.OBSTACLE,
            Need.BARRIERS,
            Need.WALLS,
            Need.EVENTS,
            Need.REGION,
            Need.SENSITIVITIES,
        }
    ),
    estimates=_estimates,
    reasons={
        Need.NONLINEAR: "its steps are not monotone, and might miss the viscosity solution",
        Need.STATIONARY: "it only steps back from a finite T",
        Need.MOVING_BARRIERS: "its nodes stand still",
        Need.STEPS: "it chooses its own, to stay stable",
    },
)
