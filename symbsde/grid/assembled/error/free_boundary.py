"""How much of a free boundary's error reaches the start. survey/contact.py has that error on the boundary."""

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.survey.contact import contact_errors, inherited, with_neighbours
from symbsde.grid.assembled.survey.exercise import is_set_around_the_start
from symbsde.interface.functions import Array


def free_boundary_error(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return the greater of the errors at time 0 and at the later looks, by component."""
    mesh = level.mesh
    if not plan.problem.has_standing_obstacles:
        return np.zeros(len(level.u))
    on_nodes = contact_errors(mesh)
    if mesh.set_by is not None and not (level.slices or level.stationary):
        # An error of first order is worth weighing by the chance that X gets there, as at the later looks.
        on_nodes = np.where(
            mesh.set_by >= 0, on_nodes * plan.chance([axis.x for axis in mesh.axes]), on_nodes
        )
    errors = (on_nodes * mesh.likely).max(axis=1)
    if _is_weighed(level):
        errors = np.fmin(errors, _felt(level, with_neighbours(mesh.shaped(on_nodes)).reshape(mesh.u.shape)))
    errors = np.maximum(errors, level.later_contact.error if level.later_contact else 0.0)
    errors[is_set_around_the_start(mesh) & (not level.slices)] = 0.0
    return inherited(plan.problem, errors, level.size + mesh.least_size)


def chance_of_contact(level: AssembledLevel) -> Array:
    """Return by component the share of an error on the free boundary that reaches the start."""
    if not (_is_weighed(level) and level.mesh.multiplier.any()):
        return np.ones(len(level.u))
    return np.fmin(_felt(level, np.ones(level.mesh.u.shape)), 1.0)


def _is_weighed(level: AssembledLevel) -> bool:
    """A stationary level can solve for that share. A surface reaches the boundary, and so takes all of it."""
    return level.stationary is not None and not level.slices and not level.mesh.form.chained


def _felt(level: AssembledLevel, errors: Array) -> Array:
    """Return what these errors of the resting nodes add to u around the start, or NaN if unknown."""
    mesh = level.mesh
    assert level.stationary
    return level.stationary.response(
        np.where(~mesh.is_at_a_barrier() & ~mesh.is_unconstrained(), errors, 0.0)
    )
