"""The errors of a sensitivity that the differences between levels need not show, however it was found."""

from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.error.free_boundary import chance_of_contact
from symbsde.grid.assembled.error.switches import standing_switch
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.survey.contact import free_boundary, inherited, is_at_contact
from symbsde.grid.error.free_boundary import sensitivity_error
from symbsde.interface.functions import Array

# The trapezoidal rule loses h / 2 on a jump, and h / 8 on a kink, of equal second difference. Where u'' has a
# kink, a sensitivity's second derivative jumps.
_JUMP_OVER_KINK = 4.0


class Sensitivity(NamedTuple):
    """Of one level, by one parameter. Each part is by component."""

    value: Array
    noise: Array  # by which it may stray from the levels' series
    unseen: Array  # what all levels may share


def with_errors(
    plan: AssembledPlan, level: AssembledLevel, found: Sensitivity, v: Array, later: Array | None
) -> Sensitivity:
    """Add the errors that come of free boundaries and standing switches.

    `v` is the sensitivity on the level's nodes at time 0, and `later` is that at its `later_contact`.
    """
    noise = found.noise + _across_the_boundary(plan, level, v, found.value)
    unseen = _at_the_boundary(plan, level, v, later) + _JUMP_OVER_KINK * standing_switch(plan, level, v)
    return Sensitivity(found.value, noise, found.unseen + unseen)


def _across_the_boundary(plan: AssembledPlan, level: AssembledLevel, v: Array, at_the_start: Array) -> Array:
    """Beside a free boundary, every level may have the start on the wrong side of it."""
    places = map(np.searchsorted, level.axes, plan.problem.x0)
    near = v[:, *(slice(max(k - 3, 0), k + 3) for k in places)].reshape(len(v), -1)
    widest = np.maximum(np.ptp(near, axis=1), 2 * np.abs(at_the_start) / level.resolution)
    return np.asarray(is_at_contact(level.mesh) * widest)


def _at_the_boundary(plan: AssembledPlan, level: AssembledLevel, v: Array, later: Array | None) -> Array:
    """Return the error of the free boundary's place in its cell: see grid/error/free_boundary.py."""
    errors = np.zeros(len(v))
    if weights := free_boundary(level.mesh):
        errors = chance_of_contact(level) * sensitivity_error(level.axes, v, weights)
    if later is not None and level.later_contact and level.later_contact.weights:
        errors = np.maximum(errors, sensitivity_error(level.axes, later, level.later_contact.weights))
    return inherited(plan.problem, errors, level.size + plan.options.atol + 1e-300)
