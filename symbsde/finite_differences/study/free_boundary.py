"""The error of a free boundary that refinement does not show.

Contact falls on a node, a share p of a cell from the true boundary, where u's second derivative jumps by J.
That costs u up to J h^2 p (1 - p) / 2, or at most J h^2 / 8, and its gradient nearby up to J h / 2. One
that moves averages over p, and refinement shows the mean. But levels agree too well if it stands still, as a
perpetual option's does, or if it passes so near the start that every level has the start on the obstacle.

So they do if u rests on only a node or two, as on a narrow peak. Placing the contact inside its cell leaves
an error of the next order, but needs more nodes than that.

Across a boundary with the normal n, a cell is h = sum |n_i| h_i wide, and the second difference along axis i
is J (n_i h_i)^2. So the roots of those differences add up.

Where u rests on a corner of the obstacle, its slope jumps instead, by S. Nodes cut S h p (1 - p) off.
"""

from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.study.runner import LevelResult
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.interface.functions import Function
from symbsde.interface.structure import Source
from symbsde.solve.regularity import KINK_BETWEEN_NODES, SMOOTH, Regularity

_STILL = 0.05  # du/dt, as a share of the diffusion's term: below it, the solution is taken as stationary
_NEAR = 2.01  # cells from the start: as far as the differences reach
_BESIDE = 1.01  # cells from a breakpoint: as far as a second difference feels it
_RESTS = 1e-13  # relative: numpy and the kernels may round an obstacle differently
_AFTER_PLACING = 1.0  # a parabola follows u - obstacle to this share for each scale from the contact
_READ = 4.0  # cells either side of the start, from which it is read


class BoundaryError(NamedTuple):
    value: float = 0.0
    across_a_cell: float = 0.0  # the gradient's, times the spacing
    as_it_moves: float = 0.0  # a sensitivity's, times its parameter


class _Bends(NamedTuple):
    """J h^2 at time 0: the second difference of the gap between u and an obstacle, where it opens."""

    near: float  # the start
    anywhere: float
    isolated: (
        float  # where u rests on fewer than three nodes in a row; in more states, the rim of any region does
    )


def free_boundary_error(scheme: Scheme, before: LevelResult, last: LevelResult) -> BoundaryError:
    if not scheme.problem.has_standing_obstacles:
        return BoundaryError()
    near, anywhere, isolated = np.max(
        [_bends(scheme, last, obstacle) for obstacle in scheme.problem.obstacles], axis=0
    )
    # One that was near on the level before has spoilt the last difference.
    shrunk = (last.level.mesh.spacing[0] / before.level.mesh.spacing[0]) ** 2
    near = max(
        near, *(shrunk * _bends(scheme, before, obstacle).near for obstacle in scheme.problem.obstacles)
    )
    at_start = _bend_if_stationary(scheme, last)
    # The boundary's J counts by the discounted chance of contact. That product is about u's second derivative
    # at the start, unless a source or a second boundary cancels it there.
    may_cancel = at_start and (len(scheme.problem.obstacles) > 1 or scheme.problem.structure.driver_uses_x)
    standing = max(at_start, anywhere if may_cancel else 0.0)
    # What placing leaves is of the next order, but changes wholly as a parameter moves the contact by a cell.
    as_it_moves = max(standing, isolated) / 8 * scheme.places_contact
    if scheme.places_contact:
        standing *= _AFTER_PLACING * last.level.mesh.spacing[0] / scheme.plan.scale[0]
    smooth_fit = max(near, standing, isolated) / 8
    return BoundaryError(
        max(smooth_fit, anywhere / 4 * _has_corner_between_nodes(scheme)), near / 2, as_it_moves
    )


def of_contact(scheme: Scheme, results: list[LevelResult]) -> Regularity:
    """A placed contact is regular, unless the start is read across it."""
    if not scheme.places_contact or len(results) < 3:
        return SMOOTH
    near = any(_bends(scheme, results[-3], obstacle, _READ).near for obstacle in scheme.problem.obstacles)
    return KINK_BETWEEN_NODES if near else SMOOTH


def _has_corner_between_nodes(scheme: Scheme) -> bool:
    corners = [part for part in scheme.problem.structure.singularities if part.source is Source.CONTACT]
    # Along a state without noise, upwind differences overshoot a corner by as much, even if it is on a node.
    has_noise = all(axis in scheme.dynamics.noisy_axes for axis, _ in scheme.problem.breakpoints)
    return any(not (scheme.fits_breakpoints and corner.at_breakpoint and has_noise) for corner in corners)


def _bends(scheme: Scheme, last: LevelResult, obstacle: Function, cells: float = _NEAR) -> _Bends:
    mesh, t = last.level.mesh, np.float64(0.0)
    s = np.ix_(*(mesh.at(i, np.arange(float(held.start), held.stop)) for i, held in enumerate(last.box)))
    height = obstacle(t, np.array(np.broadcast_arrays(*mesh.plan.map.states(t, s))))
    gap = np.abs(last.u - height)
    rests, roots = (gap <= _RESTS * np.abs(height)).astype(int), np.zeros(gap.shape)
    isolated = np.zeros(gap.shape, bool)
    for axis in range(mesh.d) if rests.any() else ():
        resting, along, found = (array.swapaxes(0, axis) for array in (rests, gap, roots))
        in_a_row = resting[2:] + resting[1:-1] + resting[:-2]
        parting, few = in_a_row % 3 > 0, in_a_row < 3
        isolated.swapaxes(0, axis)[2:-2] |= (resting[2:-2] > 0) & few[2:] & few[1:-1] & few[:-2]
        found[1:-1] += np.sqrt(np.fmax(parting * np.abs(along[2:] - 2 * along[1:-1] + along[:-2]), 0.0))
    bends = roots**2
    for axis, places in enumerate(mesh.plan.alignment.places) if scheme.fits_breakpoints else ():
        # With noise, a corner on a node errs alike on every level, and refinement shows that.
        for place in places if axis in scheme.dynamics.noisy_axes else ():
            bends *= np.abs(s[axis] - place) > _BESIDE * mesh.spacing[axis]
    near = [
        np.abs(line.ravel() - start) < cells * step
        for line, start, step in zip(s, mesh.plan.start, mesh.spacing, strict=True)
    ]
    return _Bends(
        float(bends[np.ix_(*near)].max()), float(bends.max()), float((bends * isolated).max()) * (mesh.d == 1)
    )


def _bend_if_stationary(scheme: Scheme, last: LevelResult) -> float:
    """u's second derivative at the start, times h^2; or 0 if u changes with time there.

    Where u is stationary, sigma^2 u_xx / 2 balances the rest of the equation.
    """
    problem, plan, t = scheme.problem, scheme.plan, np.float64(0.0)
    functions, x, u = problem.functions, problem.x0, plan.map.declared(plan.start, problem.x0, last.start)
    diffusion, variance = functions.diffusion(t, x), scheme.rates.typical_variance
    spread = float(np.sum(diffusion @ diffusion.T * u.hessian)) / 2
    rest = functions.drift(t, x) @ u.gradient + functions.driver(t, x, u.value, u.gradient @ diffusion)
    if not abs(spread + rest) < _STILL * abs(spread):
        return 0.0
    crossing = np.square(last.level.mesh.spacing)[variance > 0] / variance[variance > 0]
    return float(2 * abs(rest) * crossing.max(initial=0.0))
