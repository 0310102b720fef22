"""Systems in many states, by regression on simulated paths.

A first set of paths gives a *fit* v of u, backwards in time. On fresh paths the equations are linearised at
it, so the mean of what they pay errs only by the square of v's own error, which the paths' scatter about v
bounds.

    error = the sample's + the steps' + what the linearisation leaves + outcomes too rare to sample

Read study.py, sample.py, basis.py, fit.py, answer.py and start.py.
"""

import math
from collections.abc import Iterator

from symbsde.errors import OptionError
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.regression.study import estimates

    if problem.functions.ridges is None:
        raise OptionError(
            "the regression method is generated only for systems in over three states; use method='auto'"
        )
    return estimates(problem, options, budget)


REGRESSION = Method(
    "regression",
    math.inf,
    takes=frozenset([Need.SYSTEM]),
    estimates=_estimates,
    reasons=dict.fromkeys(
        Need, "that needs nodes, which a system or a model with jumps has in at most three states"
    ),
)
