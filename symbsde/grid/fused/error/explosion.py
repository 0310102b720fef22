"""Tell a solution that explodes from levels that are unstable."""

import numpy as np

from symbsde.grid.fused.rules.rule import StepRule

_STEPS, _POINTS = 400, 65


def comparison_explodes(rule: StepRule, place: np.ndarray) -> bool:
    """Z vanishes at an extremum of u, so the extremes follow y' = f(t, x, y, 0) at the worst x, at most."""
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
