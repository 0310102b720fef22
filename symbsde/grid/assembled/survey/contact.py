"""What a level sees of a free boundary while it runs: see grid/error/free_boundary.py.

J is read from the obstacle's multiplier, which is J times the diffusion.
"""

import bisect
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.order import has_noise_on_every_axis
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.exercise import errors_of_set_nodes
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.error.free_boundary import OF_THE_VALUE, Contact, beside_boundary
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.problem import Problem

_EQUAL_PARTS = 5  # the steps are cut into so many parts, with a look between each two
_MOST_STOPS = 16  # further looks are taken at no more than so many stops


class ContactSnapshot(NamedTuple):
    """The free boundary after one step of a level, from which a sensitivity's error is found."""

    step: int
    size: float  # the boundary's greatest error, relative to its component's size
    weights: list[Array]  # see `sensitivity_error` in grid/error/free_boundary.py
    u: Array


class ContactLooks:
    """The looks that one level takes at its free boundary, before it gets to time 0.

    `error` is the greatest that any has counted, by component. `worst` is the look at which the boundary's
    error was greatest, whether or not it stood still.
    """

    def __init__(self, plan: AssembledPlan, mesh: Mesh) -> None:
        self._plan, self._mesh, self.error = plan, mesh, np.zeros(len(mesh.u))
        self.worst: ContactSnapshot | None = None
        self._last: tuple[int, Contact] | None = None  # the latest look, after the number of its interval

    def look(self, t: float, step: int) -> None:
        mesh = self._mesh
        errors = contact_errors(mesh) * mesh.likely * self.chance
        self.error = np.maximum(self.error, (errors * self.stillness(t)).max(axis=1))
        size = float((errors.max(axis=1) / mesh.least_size).max())
        if not self.worst or size > self.worst.size:
            weights = [part * mesh.shaped(self.chance)[mesh.live] for part in free_boundary(mesh)]
            self.worst = ContactSnapshot(step, size, weights, mesh.shaped(mesh.u)[:, *mesh.live].copy())

    @functools.cached_property
    def chance(self) -> Array:
        """By node, a bound on the chance that X gets there."""
        return self._plan.chance([axis.x for axis in self._mesh.axes])

    def stillness(self, t: float) -> Array | float:
        """Return by (component, node) how nearly the boundary has stood still, from the last look until t.

        It is taken to have stood wherever that is not known, as it is not if a stop lies between the two.
        """
        mesh, last = self._mesh, self._last
        if not self._can_average:
            return 1.0
        assert mesh.obstacles is not None
        gap = mesh.shaped(np.abs(mesh.obstacles - mesh.u).min(axis=0))
        now = Contact([slice(0, size) for size in mesh.shape], gap, _resting(mesh))
        self._last = bisect.bisect_right(mesh.problem.schedule.stops, t), now
        if not last or last[0] != self._last[0]:
            return 1.0
        return with_neighbours(np.fmax(now.stillness(last[1]), now.isolated)).reshape(mesh.u.shape)

    @functools.cached_property
    def _can_average(self) -> bool:
        """Whether the error of a boundary that moves is smoothed out before it reaches the start.

        That takes noise, which a control may switch off. The greater error at a corner is not smoothed out,
        and nor is that of a value which exercise sets.
        """
        plan, problem = self._plan, self._plan.problem
        has_corner = any(part.source is Source.CONTACT for part in problem.structure.singularities)
        is_smooth = not (has_corner or problem.model.exercise_rules)
        return is_smooth and not plan.operator.is_monotone and has_noise_on_every_axis(plan.law, plan.scales)


def later_steps(ends: Sequence[int]) -> set[int]:
    """Return the steps after which to look. `ends` has the number of steps taken at each stop.

    A boundary that a stop removes has stood longest just before it. The last step is left out, since the
    boundary at time 0 is examined anyway.
    """
    even = (ends[-1] * k // _EQUAL_PARTS for k in range(1, _EQUAL_PARTS))
    return {*even, *ends[:: 1 + len(ends) // _MOST_STOPS]} - {0, ends[-1]}


def with_neighbours(values: Array) -> Array:
    """Return the greatest of each node and its neighbours. The first axis is that of the components."""
    found = values.copy()
    for i in range(1, values.ndim):
        own, given = found.swapaxes(0, i), values.swapaxes(0, i)
        np.maximum(own[1:], given[:-1], out=own[1:])
        np.maximum(own[:-1], given[1:], out=own[:-1])
    return found


def _along(marked: Array, axis: int) -> Array:
    """Mark the nodes that are within two of a marked one along this axis."""
    found = marked.copy()
    own, given = found.swapaxes(0, axis), marked.swapaxes(0, axis)
    for gap in (1, 2):
        own[gap:] |= given[:-gap]
        own[:-gap] |= given[gap:]
    return found


def _resting(mesh: Mesh) -> Array:
    """Return the nodes that an obstacle pushes; but not a lone one on its corner, where contact is exact."""
    rests = mesh.shaped(mesh.multiplier != 0)
    for i, axis in enumerate(mesh.axes):
        along = rests.swapaxes(0, 1 + i)
        for k in np.searchsorted(axis.x, axis.layout.places_of(Kind.KINK)).tolist():
            if 0 < k < len(along) - 1:
                along[k] &= along[k - 1] | along[k + 1]
    return rests


def contact_errors(mesh: Mesh) -> Array:
    """Return J h^2 / 8 on the resting nodes beside a free boundary, and 0 on the others.

    The first resting node has only a part of the multiplier, so the second is read too. Cells change their
    size at an anchor, and h is the wider one. Without noise, the drift takes the diffusion's place.

    Only the axes that cross the boundary share the multiplier. Where several do, the boundary is oblique to
    them, and its place in a cell varies along it. That leaves about this much of its greatest error.
    """
    rests = _resting(mesh)
    if not rests.any():
        return errors_of_set_nodes(mesh)
    is_free = mesh.shaped((mesh.multiplier == 0) & (mesh.free > 0))
    beside = (rests & with_neighbours(with_neighbours(is_free))).reshape(mesh.u.shape)
    k, nodes = np.nonzero(beside)
    cells = mesh.widest_cells[:, nodes].T
    exchange = (
        2 * mesh.terms.diffusion[k, :, nodes] / cells**2 + np.abs(mesh.terms.drift[k, :, nodes]) / cells
    )
    if mesh.problem.d > 1:
        crosses = np.array(
            [_along(is_free, 1 + i).reshape(mesh.u.shape)[beside] for i in range(mesh.problem.d)]
        ).T
        exchange *= crosses | ~crosses.any(axis=1, keepdims=True)
    errors = errors_of_set_nodes(mesh)
    curvature_jumps = 2 * np.abs(mesh.multiplier[beside]) / np.fmax(exchange.sum(axis=1), 0.0)  # J h^2
    errors[beside] = OF_THE_VALUE * np.nan_to_num(curvature_jumps, posinf=0.0)
    return errors


def free_boundary(mesh: Mesh) -> list[Array]:
    """Return by axis the likely nodes at which u leaves an obstacle, as (component, live node...)."""
    rests = _resting(mesh)
    if not rests.any():
        return []
    counted = mesh.shaped(mesh.likely) & ~with_neighbours(mesh.shaped(mesh.free == 0))  # a barrier is none
    return [(beside_boundary(rests, 1 + i) & counted)[:, *mesh.live] for i in range(mesh.problem.d)]


def is_at_contact(mesh: Mesh) -> Array:
    """Return by component whether the start is read across a free boundary."""
    near = mesh.shaped(contact_errors(mesh) > 0)[:, *mesh.around_the_start(3)]
    found = np.asarray(near.reshape(len(near), -1).any(axis=1))
    for k, j in mesh.form.follows:
        found[k] |= found[j]
    return found


def through_rebates(problem: Problem, errors: Array, size: Array) -> Array:
    """Return the errors by component, once a knocked one has the relative error of those in its rebate."""
    errors = errors.copy()
    for k, j in form_of(problem).follows:
        errors[k] = np.maximum(errors[k], errors[j] * size[k] / size[j])
    return errors


def inherited(problem: Problem, errors: Array, size: Array) -> Array:
    """Return the errors by component, once each has the relative error of those that drive it."""
    form = form_of(problem)
    driven, driving = np.array([*(link[:2] for link in form.couplings), *form.follows, (0, 0)]).T
    for _ in range(problem.model.n - 1):
        np.maximum.at(errors, driven, errors[driving] * size[driven] / size[driving])
    return errors
