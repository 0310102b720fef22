"""The error of a component that `on_exercise` sets, which every level may share.

It is given its value g on the holder's last resting node, and not on the free boundary itself. There u - g
has a kink, so the error is its slope times the distance between the two. That is of first order.
"""

import itertools

import numpy as np

from symbsde.grid.assembled.contract.exercise import MOST_CHANGES
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.form import VALUE
from symbsde.interface.functions import Array

# A holder that leaves its obstacle smoothly rests on the node nearest to the free boundary, since its
# discrete solution has the right slope. One that leaves from a corner between two nodes may rest on either.
_CELLS_IF_SMOOTH, _CELLS_AT_A_CORNER = 0.5, 1.0
# The mean slope of a holder's gap to its obstacle over one cell, as a share of that over two. It is at most
# 2/3 if the holder leaves smoothly, and tends to 1 if it leaves at an angle.
_AT_AN_ANGLE = 0.8


def errors_of_set_nodes(mesh: Mesh) -> Array:
    """Return by (component, node) that error on the set nodes beside a free one, and 0 on the others."""
    errors = np.zeros(mesh.u.shape)
    if mesh.set_by is None:
        return errors
    cells = _CELLS_IF_SMOOTH if mesh.problem.structure.smooth_contact else _CELLS_AT_A_CORNER
    for rule, (_, _, k) in enumerate(mesh.problem.model.exercise_rules):
        nodes = np.flatnonzero(mesh.set_by[k] == rule)
        # Where the steps gave up choosing, the boundary may lie anywhere among those nodes.
        undecided = mesh.shaped(mesh.set_changes[k] >= MOST_CHANGES)
        for i, way in itertools.product(range(mesh.problem.d), (-1, 1)):
            more = np.broadcast_to(undecided.sum(axis=i, keepdims=True), mesh.shape).ravel()[nodes]
            errors[k, nodes] += (cells + more) * _cost_of_a_cell(mesh, rule, nodes, i, way)
    return errors


def _cost_of_a_cell(mesh: Mesh, rule: int, nodes: Array, i: int, way: int) -> Array:
    """Return for each of a rule's nodes the error of a boundary that lies one cell that way along axis i."""
    assert mesh.obstacles is not None
    (side, holder, k), axis = mesh.problem.model.exercise_rules[rule], mesh.axes[i]
    place, value = np.unravel_index(nodes, mesh.shape)[i], mesh.exercise_values[rule]
    behind, near, far = (
        nodes + ((place + way * steps).clip(0, len(axis.x) - 1) - place) * mesh.strides[i]
        for steps in (-1, 1, 2)
    )
    rise = mesh.u[k, near] - np.where(np.isfinite(value[near]), value[near], value[nodes])
    gap = np.abs(mesh.u[holder] - mesh.obstacles[int(side < 0), holder])
    first, second = (gap[other] / np.abs(mesh.x[i, other] - mesh.x[i, nodes]) for other in (near, far))
    is_on_a_corner = np.isin(axis.x[place], axis.layout.places_of(Kind.KINK)) & (
        first > _AT_AN_ANGLE * second
    )

    # If the holder's driver uses the component, a misplaced boundary may move itself further, by this share.
    # It is the most that the component changes that driver by, over the obstacle's push.
    feedback = np.zeros(len(nodes))
    if (holder, k, VALUE) in mesh.form.couplings:
        slope = mesh.terms.couplings[mesh.form.couplings.index((holder, k, VALUE)), near]
        push = np.abs(mesh.multiplier[holder, [nodes, behind]]).max(axis=0)
        reach = np.ptp(mesh.u[k, mesh.likely])
        feedback = np.where((side * slope * rise > 0) & (push > 0), np.abs(slope) * reach / push, 0.0)
    cost = np.where(feedback < 1, np.abs(rise) / (1 - feedback), np.inf)
    return np.where((mesh.free[k, near] > 0) & ~is_on_a_corner, cost, 0.0)


def is_set_around_the_start(mesh: Mesh) -> Array:
    """Return by component whether the start is read from set nodes alone, and so is free of that error."""
    if mesh.set_by is None:
        return np.zeros(len(mesh.u), bool)
    near = mesh.shaped(mesh.set_by >= 0)[:, *mesh.around_the_start(4)]
    return np.asarray(near.reshape(len(near), -1).all(axis=1))
