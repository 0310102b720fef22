"""The error of a component that `on_exercise` sets, which every level may share.

It is given its value g on the holder's last resting node, and not on the free boundary itself. There u - g
has a kink, so the error is its slope times the distance between the two. That is of first order.
"""

import numpy as np

from symbsde.grid.plan.layout import Kind
from symbsde.grid.space.mesh import Mesh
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
    assert mesh.obstacles is not None
    cells = _CELLS_IF_SMOOTH if mesh.problem.structure.smooth_contact else _CELLS_AT_A_CORNER
    for rule, (side, holder, k) in enumerate(mesh.problem.model.exercise_rules):
        nodes, value = np.flatnonzero(mesh.set_by[k] == rule), mesh.exercise_values[rule]
        gap = np.abs(mesh.u[holder] - mesh.obstacles[int(side < 0), holder])
        for i, (axis, place) in enumerate(zip(mesh.axes, np.unravel_index(nodes, mesh.shape), strict=True)):
            is_on_a_kink = np.isin(axis.x[place], axis.layout.places_of(Kind.KINK))
            along = np.zeros(len(nodes))
            for way in (-1, 1):
                near, far = (
                    nodes + ((place + way * steps).clip(0, len(axis.x) - 1) - place) * mesh.strides[i]
                    for steps in (1, 2)
                )
                rise = mesh.u[k, near] - np.where(np.isfinite(value[near]), value[near], value[nodes])
                first, second = (
                    gap[other] / np.abs(mesh.x[i, other] - mesh.x[i, nodes]) for other in (near, far)
                )
                is_exact = is_on_a_kink & (first > _AT_AN_ANGLE * second)  # the boundary is this corner
                along = np.maximum(along, np.where((mesh.free[k, near] > 0) & ~is_exact, np.abs(rise), 0.0))
            errors[k, nodes] += cells * along
    return errors


def is_set_around_the_start(mesh: Mesh) -> Array:
    """Return by component whether the start is read from set nodes alone, and so is free of that error."""
    if mesh.set_by is None:
        return np.zeros(len(mesh.u), bool)
    near = mesh.shaped(mesh.set_by >= 0)[:, *mesh.around_the_start(4)]
    return np.asarray(near.reshape(len(near), -1).all(axis=1))
