"""The error of a free boundary that stands still, as a perpetual option's does.

Contact falls on a node, a share p of a cell from the true boundary, where u's second derivative jumps by J.
That costs J h^2 p (1 - p) / 2, or at most J h^2 / 8. A boundary that moves averages over p, and refinement
shows the mean. One that stands can keep its node over several levels, which then agree too well. J, times the
discounted chance of contact, is about the second derivative at the start.
"""

import numpy as np

from symbsde.finite_differences.study.runner import LevelResult
from symbsde.finite_differences.study.scheme import Scheme

_STILL = 0.05  # du/dt, as a share of the diffusion's term: below it, the solution is taken as stationary
# Cells between the start and the boundary. So near, du/dt vanishes by smooth fit, though differences across
# the boundary do not show it. Any nearer, the start is on the obstacle.
_NEAR = (0.2, 2.0)


def standing_boundary_error(scheme: Scheme, last: LevelResult) -> float:
    problem, plan, t = scheme.problem, scheme.plan, np.float64(0.0)
    standing = [feature for feature in problem.features if feature.bounds_y and not feature.events]
    if not standing:
        return 0.0
    functions, x, u = problem.functions, problem.x0, plan.map.declared(plan.start, problem.x0, last.start)
    diffusion, variance = functions.diffusion(t, x), scheme.rates.typical_variance
    spread = float(np.sum(diffusion @ diffusion.T * u.hessian)) / 2
    rest = functions.drift(t, x) @ u.gradient + functions.driver(t, x, u.value, u.gradient @ diffusion)
    # Where du/dt = 0, J = 2 |rest| / variance, and u leaves the obstacle by J h^2 / 2 in the first cell.
    crossing = np.square(last.level.mesh.spacing)[variance > 0] / variance[variance > 0]
    in_a_cell = float(abs(rest) * crossing.max(initial=0.0))
    gap = min(abs(u.value - source.value(t, x)) for feature in standing for source in feature.prescribed)
    is_near = _NEAR[0] ** 2 * in_a_cell < gap < _NEAR[1] ** 2 * in_a_cell
    return in_a_cell / 4 if is_near or abs(spread + rest) < _STILL * abs(spread) else 0.0
