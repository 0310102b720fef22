"""The assembled operators' error at a free boundary: see grid/error/free_boundary.py.

survey/contact.py has the error on the boundary. This is how much of it reaches the start.
"""

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.survey.contact import contact_errors, inherited, with_neighbours
from symbsde.grid.assembled.survey.exercise import is_set_around_the_start
from symbsde.interface.functions import Array

_NEAR = 4  # nodes from the start: as far as it was read on the level before


def free_boundary_error(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return the greater of the errors at time 0 and at the later looks, by component."""
    mesh = level.mesh
    if not plan.problem.has_standing_obstacles:
        return np.zeros(len(level.u))
    on_nodes = contact_errors(mesh)
    if level.looks and not level.slices:  # a surface reaches the boundary, and so takes all of its error
        is_near = np.zeros(mesh.shape, bool)
        is_near[mesh.around_the_start(_NEAR)] = True
        on_nodes = on_nodes * np.maximum(level.looks.chance * level.looks.stillness(0.0), is_near.ravel())
    errors = (on_nodes * mesh.likely).max(axis=1)
    if _is_weighed(level):
        felt = _felt(level, with_neighbours(mesh.shaped(on_nodes)).reshape(mesh.u.shape))
        # A component of a system also feels the others' boundaries, and may have none of its own.
        errors = np.where(np.isnan(felt), errors, felt) if len(errors) > 1 else np.fmin(errors, felt)
    errors = np.maximum(errors, level.looks.error if level.looks else 0.0)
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
