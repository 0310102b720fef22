"""The monotone method: second-order BSDEs, coupled ones, and infinite horizons, as one equation.

    -du/dt = F(t, x, u, Du, D^2 u),   or 0 = F if T is infinite

Such an equation has many weak solutions. A consistent, stable scheme that is monotone converges to the
viscosity solution (Barles and Souganidis, 1991), which wider differences miss. So F is read on three points
along each axis, and given whatever more diffusion keeps their weights positive.

Read study.py, pilot.py, plan.py, mesh.py, kernels.py, and then march.py or stationary.py.
"""

from collections.abc import Iterator

from symbsde.errors import OptionError
from symbsde.interface.equation import MOST_STATES, MOST_STATIONARY_STATES
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.monotone.study import estimates  # most solves never need it

    if problem.stationary and problem.d > MOST_STATIONARY_STATES:
        raise OptionError(
            f"an infinite T takes at most {MOST_STATIONARY_STATES} states; give a long, finite T"
        )
    if problem.model.code.equation is None:
        raise OptionError("the monotone method is not generated for this model; use method='auto'")
    return estimates(problem, options, budget)


MONOTONE = Method(
    "monotone",
    MOST_STATES,
    takes=frozenset(
        [
            Need.DERIVATIVES,
            Need.NONLINEAR,
            Need.STATIONARY,
            Need.OBSTACLE,
            Need.BARRIERS,
            Need.REGION,
            Need.SENSITIVITIES,
        ]
    ),
    estimates=_estimates,
    reasons={
        **dict.fromkeys(
            [Need.EVENTS, Need.WALLS, Need.MOVING_BARRIERS],
            "they rest on wider differences, which are not monotone",
        ),
        Need.STEPS: "it chooses its own, to stay monotone",
    },
)
