"""The grid method: the expansion carried to second order in time, on fourth-order differences.

u(t - h) = u + h w1 + h^2 w2 / 2 + O(h^3), where w1 = L u + f. A generated sweep evaluates w1; the steppers
compose such sweeps into a step that has w2 right without differentiating across a kink of the driver.
"""

from collections.abc import Iterator

from symbsde.grid import moving_barriers
from symbsde.grid.fused.schemes import race
from symbsde.grid.fused.schemes.scheme import GridScheme
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.solve.budget import Budget
from symbsde.solve.features.barriers import MovingBarriers
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    if barriers := problem.feature(MovingBarriers):
        return moving_barriers.following(barriers, race.estimates, problem, options, budget)
    return race.estimates(problem, options, budget)


GRID = Method(
    GridScheme.name,
    MAX_GRID_DIMENSION,
    takes=frozenset(
        {
            Need.OBSTACLE,
            Need.BARRIERS,
            Need.MOVING_BARRIERS,
            Need.WALLS,
            Need.EVENTS,
            Need.SENSITIVITIES,
            Need.REGION,
            Need.STEPS,
            Need.ZETA,
            Need.TRUNCATION_RULE,
        }
    ),
    estimates=_estimates,
)
