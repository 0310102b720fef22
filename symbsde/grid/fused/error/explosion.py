"""Tell a solution that explodes from levels that are unstable."""

import numpy as np

from symbsde.grid.fused.rules.rule import StepRule

_STEPS = 400  # Euler steps of the comparison equation over the horizon
_POINTS = 65  # along the domain's diagonal, over which the worst x is sought


def comparison_explodes(rule: StepRule, place: np.ndarray) -> bool:
    """Return whether an ordinary differential equation that bounds u explodes within the horizon.

    Z vanishes at an extremum of u, so the extremes grow at most as y' = f(t, x, y, 0) does at the worst x.
    `place` is where the levels failed.
    """
    problem, plan = rule.problem, rule.plan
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
