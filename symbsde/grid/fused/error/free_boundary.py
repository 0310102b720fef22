"""The error of a free boundary that refinement does not show.

Contact falls on a node, a share p of a cell from the true boundary, where u's second derivative jumps by J.
That costs u up to J h^2 p (1 - p) / 2, or at most J h^2 / 8, and its gradient nearby up to J h / 2. One
that moves averages over p, and refinement shows the mean. But levels agree too well if it stands still, as a
perpetual option's does, or if it passes so near the start that every level has the start on the obstacle.

A boundary stands still where it moves by less than a cell in a third of the steps. Its cost then
counts by the chance that X gets there. A sensitivity's is of first order: see grid/error/contact.py.

Levels also agree too well if u rests on only a node or two, as on a narrow peak. Placing the contact inside
its cell leaves an error of the next order, but needs more nodes than that.

Across a boundary with the normal n, a cell is h = sum |n_i| h_i wide, and the second difference along axis i
is J (n_i h_i)^2. So the roots of those differences add up.

Where u rests on a corner of the obstacle, its slope jumps instead, by S. Nodes cut S h p (1 - p) off.
"""

import functools
from typing import NamedTuple

import numpy as np

from symbsde.grid.error import contact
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
    isolated: float  # where u rests on fewer than three nodes in a row. In more states any rim does, so 0


class _Contact:
    """The contact of u with one obstacle, at one time. Arrays are over the active region."""

    def __init__(self, mesh: Mesh, snapshot: Snapshot, obstacle: Function) -> None:
        self.box, t = snapshot.box, np.float64(snapshot.t)
        self.s = mesh.lattice(snapshot.box)
        self.axes = [along.ravel() for along in self.s]
        height = obstacle.lazily(t, mesh.plan.map.states(t, self.s))
        self._gap = np.abs(snapshot.u - height)
        self.rests = self._gap <= _RESTS * np.abs(height)
        self.beside_boundary = [contact.beside_boundary(self.rests, axis) for axis in range(mesh.d)]

    def curvature_jumps(self) -> Array:
        """Return J h^2 on the nodes beside the free boundary, and 0 elsewhere."""
        roots = np.zeros(self._gap.shape)
        for axis, beside in enumerate(self.beside_boundary):
            along, found, chosen = (array.swapaxes(0, axis) for array in (self._gap, roots, beside))
            second = np.abs(along[2:] - 2 * along[1:-1] + along[:-2])
            found[1:-1] += np.sqrt(np.fmax(chosen[1:-1] * second, 0.0))
        return roots**2

    def free_share(self, axis: int) -> Array:
        """Return, by node, 0 on the obstacle and 1 off it; but on the first free node, the gap over J h^2.

        That rises from 0 to 1 as the boundary recedes by a cell. So a sum along the axis measures in cells
        where the boundary lies.
        """
        along, found = self._gap.swapaxes(0, axis), 1.0 * ~self.rests
        second = np.abs(along[2:] - 2 * along[1:-1] + along[:-2])
        is_first = (self.beside_boundary[axis] & ~self.rests).swapaxes(0, axis)[1:-1]
        np.copyto(found.swapaxes(0, axis)[1:-1], np.fmin(along[1:-1] / second, 1.0), where=is_first)
        return found

    def stillness(self, other: "_Contact") -> Array:
        """Return, by node, how nearly the boundary stands still between this contact's time and the other's.

        Beside the boundary it is 1 less the cells by which it has moved, and it is never below 0. Over a
        whole cell, the boundary's error averages to the mean that refinement shows.
        """
        common = [
            (max(own.start, its.start), min(own.stop, its.stop))
            for own, its in zip(self.box, other.box, strict=True)
        ]
        here, there = (
            tuple(
                slice(low - held.start, max(high, low) - held.start)
                for (low, high), held in zip(common, box, strict=True)
            )
            for box in (self.box, other.box)
        )
        found = np.zeros(self.rests.shape)
        for axis, (own, its) in enumerate(zip(self.beside_boundary, other.beside_boundary, strict=True)):
            if (in_both := own[here] & its[there]).any():
                changes = np.abs(self.free_share(axis)[here] - other.free_share(axis)[there]).swapaxes(
                    0, axis
                )
                moved = changes.copy()
                moved[1:] += changes[:-1]
                moved[:-1] += changes[1:]
                found[here] = np.maximum(found[here], in_both * (1 - moved.swapaxes(0, axis)))
        return found


class FreeBoundary:
    """Estimates the error of the free boundaries from a level's u at time 0 and its snapshots."""

    def __init__(self, rule: StepRule) -> None:
        self._rule, self._problem = rule, rule.problem
        self._at_the_start: dict[Mesh, tuple[list[_Contact], _CurvatureJumps]] = {}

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
            as_it_moves = max(standing, isolated) / 8
            standing *= _AFTER_PLACING * spacing / rule.plan.scale[0]
        smooth_fit = max(near, standing, isolated) / 8
        return BoundaryError(max(smooth_fit, self.at_a_corner(last)), near / 2, as_it_moves, on_a_node)

    def at_a_corner(self, level: FusedLevel) -> float:
        """Return S h / 4 if u may rest on a corner that the nodes cut off or overshoot, and else 0."""
        return self._curvature_jumps(level).anywhere / 4 if _has_corner_between_nodes(self._rule) else 0.0

    def _curvature_jumps(self, level: FusedLevel) -> _CurvatureJumps:
        """Return the level's J h^2 at time 0, each the greatest over the obstacles."""
        mesh = level.setup.mesh
        if mesh not in self._at_the_start:
            snapshot = Snapshot(0.0, level.box, level.u, {})
            contacts = [_Contact(mesh, snapshot, obstacle) for obstacle in self._problem.obstacles]
            by_obstacle = [self._curvature_jumps_of(mesh, one) for one in contacts]
            self._at_the_start[mesh] = contacts, _CurvatureJumps(*map(max, zip(*by_obstacle, strict=True)))
        return self._at_the_start[mesh][1]

    def _curvature_jumps_of(self, mesh: Mesh, found: _Contact) -> _CurvatureJumps:
        if not found.rests.any():
            return _CurvatureJumps(0.0, 0.0, 0.0, 0.0)
        curvature_jumps, isolated = found.curvature_jumps() * self._off_breakpoints(mesh, found), 0.0
        if mesh.d == 1:
            few = ~(found.rests[2:] & found.rests[1:-1] & found.rests[:-2])
            isolated = curvature_jumps[2:-2][found.rests[2:-2] & few[2:] & few[1:-1] & few[:-2]].max(
                initial=0.0
            )
        by_axis = zip(found.s, mesh.plan.start.tolist(), mesh.spacing, strict=True)
        cells = functools.reduce(np.maximum, [np.abs(s - start) / step for s, start, step in by_axis])
        near, read = curvature_jumps[cells < _NEAR].max(), curvature_jumps[cells < _READ].max()
        return _CurvatureJumps(float(near), float(read), float(curvature_jumps.max()), float(isolated))

    def _off_breakpoints(self, mesh: Mesh, found: _Contact) -> Array:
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
            found = _Contact(mesh, middle, obstacle)
            stillness = found.stillness(at_zero)
            # If nothing else depends on time, a boundary only slows down on the way back from T.
            if varies or not any(beside.any() for beside in at_zero.beside_boundary):
                stillness = np.maximum(
                    stillness, found.stillness(_Contact(mesh, last.snapshots[0], obstacle))
                )
            passes_the_start = bool(wanted and self._curvature_jumps(last).near)
            if not (stillness.any() or passes_the_start):
                continue
            is_off = self._off_breakpoints(mesh, found)
            chance = stillness * is_off * _chance(self._rule, found.s)
            worst = max(worst, float((found.curvature_jumps() * chance).max()))
            # A boundary that passes the start has no time to average out. This snapshot gives its jumps.
            chance = 1.0 * is_off if passes_the_start else chance
            jump = (found.curvature_jumps() * chance).max()
            weights = [chance * beside for beside in found.beside_boundary]
            for k, variation in enumerate(() if self._rule.places_contact else wanted):
                if variation in middle.sensitivities:
                    errors[k] += contact.sensitivity_error(
                        found.axes, middle.sensitivities[variation], weights
                    )
                else:  # the adjoint has no field; take it that doubling a value moves the boundary a scale
                    errors[k] += jump / 2 * (mesh.plan.scale / mesh.spacing).max() / variation.size
        return worst, errors


def _chance(rule: StepRule, lattice: list[Array]) -> Array:
    """Return a bound on the chance that X gets to each node: the least Gaussian tail along any axis.

    An open end of the domain is at least its radius away, in deviations. A state that reverts to its mean
    has as many tries as its noise adds up to variances.
    """
    plan, chance = rule.plan, np.ones([s.size for s in lattice])
    tries = np.maximum(rule.rates.typical_variance * rule.problem.T / plan.deviation**2, 1.0)
    for i, s in enumerate(lattice):
        places = np.array([plan.centre[:, i].min(), plan.centre[:, i].max(), *plan.ends[i]])
        if plan.map.gradings:
            s, places = plan.map.gradings[i].position(s), plan.map.gradings[i].position(places)
        for side, boundary in enumerate(plan.boundaries[i]):
            if not boundary.closed:
                share = np.maximum((s - places[side]) / (places[2 + side] - places[side]), 0.0)
                chance = np.fmin(
                    chance, tries[i] * np.exp(-((share * plan.radius.deviations[side, i]) ** 2) / 2)
                )
    return chance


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
