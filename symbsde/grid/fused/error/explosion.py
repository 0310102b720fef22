"""Tell a solution that explodes from levels that are unstable."""

import numpy as np

from symbsde.grid.fused.error.scheme import Scheme
from symbsde.grid.fused.level.time_loop import Diverged

_CONFIRMING = 3  # failures in a row, with finer nodes and with shorter steps among them
_SAME_TIME = 0.15  # of the time from T: how closely they must agree
_STEPS, _POINTS = 400, 65


def is_confirmed(scheme: Scheme, failures: list[Diverged]) -> bool:
    elapsed = [scheme.problem.T - failure.time for failure in failures[-_CONFIRMING:]]
    agree = len(elapsed) == _CONFIRMING and max(elapsed) - min(elapsed) <= _SAME_TIME * max(elapsed)
    return agree and _comparison_explodes(scheme, failures[-1].place)


def _comparison_explodes(scheme: Scheme, place: np.ndarray) -> bool:
    """Z vanishes at an extremum of u, so the extremes follow y' = f(t, x, y, 0) at the worst x, at most."""
    problem, plan = scheme.problem, scheme.plan
    s = np.linspace(plan.ends[:, 0], plan.ends[:, 1], _POINTS).T
    x = np.column_stack([np.array(plan.map.states(problem.T, s)), place])
    y, h, z = problem.at_maturity(x) + np.zeros(x.shape[1]), problem.T / _STEPS, np.zeros(problem.m)
    for side in (1.0, -1.0):
        extreme = np.fmax.reduce(side * y)
        for step in range(_STEPS):
            rate = side * problem.functions.driver(
                np.float64(problem.T - (step + 0.5) * h), x, side * extreme, z
            )
            extreme += h * np.fmax.reduce(rate, initial=0.0)
        if extreme == np.inf and not problem.structure.linear:
            return True
    return False
