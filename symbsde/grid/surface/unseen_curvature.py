"""What the Hessian owes to a part of the equation that lies between the nodes.

A source that is narrower than a cell may be too light to matter to u. But by the equation

    du/dt + b . Du + trace(a D2u) / 2 + f = 0,      a = sigma sigma',

it changes u'' by twice its height over a, however narrow it is. So the left side is evaluated about each
point, with u and its derivatives held as they were read. What interpolation from a cell's distance misses
of it at the point itself, the nodes have missed too.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

# The point and its neighbours, in cells; and the weights of its value less the quintic through the others.
_OFFSETS = np.array([0.0, -2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
_WEIGHTS = np.array([256, -3, 25, -150, -150, 25, -3]) / 256
_SAFETY = 2.0  # the formula itself has no margin, and a driver that uses the Hessian may reduce the diffusion


def unseen_curvature(problem: Problem, t: Array, x: Array, u: Values, cells: Array) -> Array:
    """Return a bound on each entry of the Hessian. `cells` are the nodes' spacings, as (state, point)."""
    structure = problem.structure
    if structure.plain_equation and all(s.source is not Source.COEFFICIENT for s in structure.singularities):
        return np.zeros(u.hessian.shape)  # a polynomial of low degree hides nothing between nodes
    missed = []
    for axis, direction in enumerate(np.eye(problem.d)):
        points = [x + offset * direction[:, None] * cells for offset in _OFFSETS]
        found = np.tensordot(_WEIGHTS, [_left_side(problem, t, own, u) for own in points], 1)
        # Beyond the domain, the model's formulas mean nothing.
        is_inside = (points[1][axis] >= problem.low[axis]) & (points[-1][axis] <= problem.high[axis])
        missed.append(np.where(is_inside & np.isfinite(found), np.abs(found), 0.0))
    # Across a ridge with the normal n, the Hessian changes by 2 missed n n' / (n' a n), and n_i^2 / (n' a n)
    # is at most entry (i, i) of a's inverse. Without noise, the drift or the time spreads it over a cell.
    noise = problem.functions.diffusion(t, x, u.value)
    drift = problem.functions.drift(t, x, u.value, _controls(problem, t, x, u))
    spreading = np.abs(drift) * cells + cells**2 / problem.T
    covariance = np.einsum("ikp,jkp->pij", noise, noise) + spreading.T[..., None] * np.eye(problem.d)
    precision = np.linalg.inv(covariance).diagonal(axis1=1, axis2=2).T
    roots = np.sqrt(_SAFETY * 2 * np.stack(missed, axis=-2) * precision)
    return np.asarray(roots[..., None, :] * roots[..., None, :, :])


def _controls(problem: Problem, t: Array, x: Array, u: Values) -> Array:
    """Return the driver's arguments after y, with 0 for any integrals over jumps."""
    controls = np.zeros((problem.model.controls, len(t)))
    known = problem.controls(problem.control(t, x, u.gradient, u.value), u)
    controls[: len(known)] = known
    return controls


def _left_side(problem: Problem, t: Array, x: Array, u: Values) -> Array:
    """Return the left side of the equation above, without du/dt."""
    functions, controls = problem.functions, _controls(problem, t, x, u)
    noise = functions.diffusion(t, x, u.value)
    transport = (functions.drift(t, x, u.value, controls) * u.gradient).sum(axis=-2)
    diffusion = np.einsum("ikp,jkp,...ijp->...p", noise, noise, u.hessian) / 2
    return np.asarray(transport + diffusion + functions.driver(t, x, u.value, controls))
