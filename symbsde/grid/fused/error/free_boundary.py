"""The fused operator's error at a free boundary: see grid/error/free_boundary.py.

J h^2 is read from the gap between u and the obstacle, at time 0 and after each third of the steps.
In one state, implicit steps place the contact inside its cell. That leaves an error of the next order, if u
rests on three nodes or more.

Where u rests on a corner of the obstacle, its slope jumps instead, by S. Nodes cut S h p (1 - p) off.
"""

import functools
from typing import NamedTuple

import numpy as np

from symbsde.grid.error.free_boundary import ACROSS_A_CELL, OF_THE_VALUE, Contact, sensitivity_error
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import FusedLevel, Snapshot
from symbsde.interface.functions import Array, Function
from symbsde.interface.structure import Source
from symbsde.solve.regularity import KINK_BETWEEN_NODES, SMOOTH, Regularity

_STILL = 0.05  # if du/dt is below this share of the diffusion's term, the solution is taken as stationary
_NEAR = 2.01  # cells from the start: as far as the differences reach
_READ = 4.0  # cells either side of the start, from which it is read
_BESIDE = 1.01  # cells from a breakpoint: as far as a second difference feels it
_RESTS = 1e-13  # u rests on an obstacle within this relative gap, as numpy and the kernels may round apart
# Placing the contact within its cell fits a parabola to u - obstacle. That leaves this share of J h^2, times
# the cell over the scale.
_AFTER_PLACING = 1.0


class BoundaryError(NamedTuple):
    """The errors that a free boundary adds."""

    value: float  # Y0's
    across_a_cell: float  # the gradient's, times the spacing
    as_it_moves: float  # a sensitivity's, times its parameter
    on_a_node: Array  # by sensitivity, where the contact is not placed in its cell


class _CurvatureJumps(NamedTuple):
    """J h^2 at time 0: the second difference of the gap between u and an obstacle, where it opens."""

    near: float  # within _NEAR cells of the start
    read: float  # among the nodes from which the start is read
    anywhere: float
    isolated: float  # where u rests on only a node or two


class _ContactOnMesh(Contact):
    """The contact with one obstacle in a snapshot. `s` are the nodes of its box, shaped to broadcast."""

    def __init__(self, mesh: Mesh, snapshot: Snapshot, obstacle: Function) -> None:
        self.s, t = mesh.lattice(snapshot.box), np.float64(snapshot.t)
        height = obstacle.lazily(t, mesh.plan.map.states(t, self.s))
        gap = np.abs(snapshot.u - height)
        super().__init__(snapshot.box, gap, gap <= _RESTS * np.abs(height))


class FreeBoundary:
    """Estimates the error of the free boundaries from a level's u at time 0 and its snapshots."""

    def __init__(self, rule: StepRule) -> None:
        self._rule, self._problem = rule, rule.problem
        self._at_the_start: dict[Mesh, tuple[list[_ContactOnMesh], _CurvatureJumps]] = {}

    def regularity(self, levels: list[FusedLevel]) -> Regularity:
        """Return a lower order if the contact is placed in its cell, but the start is read across it."""
        if not self._rule.places_contact:
            return SMOOTH
        return KINK_BETWEEN_NODES if self._curvature_jumps(levels[-3]).read else SMOOTH

    def error(self, before: FusedLevel, last: FusedLevel) -> BoundaryError:
        """Return the errors of the `last` level. `before` is the level before it."""
        rule, problem, spacing = self._rule, self._problem, last.setup.mesh.spacing[0]
        if not problem.has_standing_obstacles:
            return BoundaryError(0.0, 0.0, 0.0, np.zeros(len(rule.options.sensitivities)))
        near, _, anywhere, isolated = self._curvature_jumps(last)
        # One that was near on the level before has spoilt the last difference.
        near = max(near, (spacing / before.setup.mesh.spacing[0]) ** 2 * self._curvature_jumps(before).near)
        standing, on_a_node = self._where_it_stands(last)
        if at_start := _curvature_if_stationary(rule, last):
            # J times the discounted chance of contact is then about u's second derivative at the start,
            # unless a source or a second boundary cancels it there.
            may_cancel = len(problem.obstacles) > 1 or problem.structure.driver_uses_x
            standing = max(at_start, anywhere if may_cancel else 0.0)
        # What placing leaves is of the next order, but changes wholly as the contact moves by a cell.
        as_it_moves = 0.0
        if rule.places_contact:
            as_it_moves = OF_THE_VALUE * max(standing, isolated)
            standing *= _AFTER_PLACING * spacing / rule.plan.scale[0]
        smooth_fit = OF_THE_VALUE * max(near, standing, isolated)
        return BoundaryError(
            max(smooth_fit, self.at_a_corner(last)), ACROSS_A_CELL * near, as_it_moves, on_a_node
        )

    def at_a_corner(self, level: FusedLevel) -> float:
        """Return S h / 4 if u may rest on a corner that the nodes cut off or overshoot, and else 0."""
        return self._curvature_jumps(level).anywhere / 4 if _has_corner_between_nodes(self._rule) else 0.0

    def _curvature_jumps(self, level: FusedLevel) -> _CurvatureJumps:
        """Return the level's J h^2 at time 0, each the greatest over the obstacles."""
        mesh = level.setup.mesh
        if mesh not in self._at_the_start:
            snapshot = Snapshot(0.0, level.box, level.u, {})
            contacts = [_ContactOnMesh(mesh, snapshot, obstacle) for obstacle in self._problem.obstacles]
            by_obstacle = [self._curvature_jumps_of(mesh, one) for one in contacts]
            self._at_the_start[mesh] = contacts, _CurvatureJumps(*map(max, zip(*by_obstacle, strict=True)))
        return self._at_the_start[mesh][1]

    def _curvature_jumps_of(self, mesh: Mesh, found: _ContactOnMesh) -> _CurvatureJumps:
        if not found.rests.any():
            return _CurvatureJumps(0.0, 0.0, 0.0, 0.0)
        curvature_jumps = found.curvature_jumps() * self._off_breakpoints(mesh, found)
        isolated = curvature_jumps[found.isolated].max(initial=0.0)
        by_axis = zip(found.s, mesh.plan.start.tolist(), mesh.spacing, strict=True)
        cells = functools.reduce(np.maximum, [np.abs(s - start) / step for s, start, step in by_axis])
        near, read = curvature_jumps[cells < _NEAR].max(), curvature_jumps[cells < _READ].max()
        return _CurvatureJumps(float(near), float(read), float(curvature_jumps.max()), float(isolated))

    def _off_breakpoints(self, mesh: Mesh, found: _ContactOnMesh) -> Array:
        """Mark the nodes that are not beside a fitted breakpoint of a state with noise.

        There a corner on a node errs alike on every level, and refinement shows that.
        """
        is_off = np.ones(found.rests.shape, bool)
        for axis, places in enumerate(mesh.plan.alignment.places) if self._rule.fits_breakpoints else ():
            for place in places if axis in self._rule.dynamics.noisy_axes else ():
                is_off &= np.abs(found.s[axis] - place) > _BESIDE * mesh.spacing[axis]
        return is_off

    def _where_it_stands(self, last: FusedLevel) -> tuple[float, Array]:
        """Return the greatest J h^2 of a standing boundary times its chance, and BoundaryError.on_a_node."""
        mesh, wanted, middle = last.setup.mesh, self._rule.options.sensitivities, last.snapshots[-1]
        worst, errors = 0.0, np.zeros(len(wanted))
        varies = self._problem.structure.uses_time or self._problem.schedule.events
        for obstacle, at_zero in zip(self._problem.obstacles, self._at_the_start[mesh][0], strict=True):
            found = _ContactOnMesh(mesh, middle, obstacle)
            # If nothing else depends on time, a boundary only slows down on the way back from T.
            others = [at_zero]
            if varies or not any(beside.any() for beside in at_zero.beside_boundary):
                others.append(_ContactOnMesh(mesh, last.snapshots[0], obstacle))
            stillness = found.stillness(*others)
            passes_the_start = bool(wanted and self._curvature_jumps(last).near)
            if not (stillness.any() or passes_the_start):
                continue
            is_off = self._off_breakpoints(mesh, found)
            positions = [mesh.plan.map.stretch(i, s.ravel()) for i, s in enumerate(found.s)]
            chance = stillness * is_off * mesh.plan.marginals.chance(positions)
            worst = max(worst, float((found.curvature_jumps() * chance).max()))
            # A boundary that passes the start has no time to average out. This snapshot gives its jumps.
            chance = 1.0 * is_off if passes_the_start else chance
            jump = (found.curvature_jumps() * chance).max()
            weights = [chance * beside for beside in found.beside_boundary]
            for k, variation in enumerate(() if self._rule.places_contact else wanted):
                if variation in middle.sensitivities:
                    errors[k] += sensitivity_error(
                        [s.ravel() for s in found.s], middle.sensitivities[variation], weights
                    )
                else:  # the adjoint has no field; take it that doubling a value moves the boundary a scale
                    errors[k] += (
                        ACROSS_A_CELL * jump * (mesh.plan.scale / mesh.spacing).max() / variation.size
                    )
        return worst, errors


def corner_without_noise(rule: StepRule) -> int | None:
    """Return an axis without noise on which an obstacle has a corner, if that is known."""
    problem = rule.problem
    if {part.source for part in problem.structure.singularities if part.at_breakpoint} != {Source.CONTACT}:
        return None
    return next((axis for axis, _ in problem.breakpoints if axis not in rule.dynamics.noisy_axes), None)


def _has_corner_between_nodes(rule: StepRule) -> bool:
    """Return whether an obstacle has a corner that the nodes do not follow exactly."""
    corners = [part for part in rule.problem.structure.singularities if part.source is Source.CONTACT]
    # Along a state without noise, upwind differences overshoot a corner by as much, even if it is on a node.
    has_noise = all(axis in rule.dynamics.noisy_axes for axis, _ in rule.problem.breakpoints)
    return any(not (rule.fits_breakpoints and corner.at_breakpoint and has_noise) for corner in corners)


def _curvature_if_stationary(rule: StepRule, last: FusedLevel) -> float:
    """Return u's second derivative at the start, times h^2; or 0 if u changes with time there.

    Where u is stationary, sigma^2 u_xx / 2 balances the rest of the equation.
    """
    problem, t = rule.problem, np.float64(0.0)
    functions, x, u = problem.functions, problem.x0, rule.chain_rule.declared(last.start)
    diffusion, variance = functions.diffusion(t, x), rule.rates.typical_variance
    spread = float(np.vdot(diffusion @ diffusion.T, u.hessian)) / 2
    rest = functions.drift(t, x) @ u.gradient + functions.driver(t, x, u.value, u.gradient @ diffusion)
    if not abs(spread + rest) < _STILL * abs(spread):
        return 0.0
    crossing = np.square(last.setup.mesh.spacing)[variance > 0] / variance[variance > 0]
    return float(2 * abs(rest) * crossing.max(initial=0.0))
