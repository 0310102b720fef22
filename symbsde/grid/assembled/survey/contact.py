"""The error that comes of a free boundary's place in its cell, which every level may share.

Contact falls on a node, beside which u'' jumps by J = multiplier / diffusion. That costs at most J h^2 / 8.
"""

import numpy as np

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.exercise import errors_of_set_nodes
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.error.contact import ContactSnapshot, beside_boundary
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem


def with_neighbours(values: Array) -> Array:
    """Return the greatest of each node and its neighbours. The first axis is that of the components."""
    found = values.copy()
    for i in range(1, values.ndim):
        own, given = found.swapaxes(0, i), values.swapaxes(0, i)
        np.maximum(own[1:], given[:-1], out=own[1:])
        np.maximum(own[:-1], given[1:], out=own[:-1])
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
    errors = errors_of_set_nodes(mesh)
    errors[beside] = np.nan_to_num(
        np.abs(mesh.multiplier[beside]) / np.fmax(exchange.sum(axis=1), 0.0) / 4, posinf=0.0
    )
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


def look_at_contact(mesh: Mesh, chance: Array, step: int, worst: ContactSnapshot | None) -> ContactSnapshot:
    """Look at a time after 0. Return the worst look so far, with each component's greatest error."""
    errors = (contact_errors(mesh) * mesh.likely * chance).max(axis=1)
    if worst and (errors / mesh.least_size).max() <= (worst.error / mesh.least_size).max():
        return worst._replace(error=np.maximum(errors, worst.error))
    weights = [part * mesh.shaped(chance)[mesh.live] for part in free_boundary(mesh)]
    errors = np.maximum(errors, worst.error if worst else 0.0)
    return ContactSnapshot(step, errors, weights, mesh.shaped(mesh.u)[:, *mesh.live].copy())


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
