"""The errors that the differences between levels need not show, because every level may share them.

    error = max(mesh, each competing term) + each other term + far field

A *competing* term bounds a part of the same error that the levels' differences estimate, and so only the
greater counts. A new source of error is one more line of ERROR_TERMS.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.error.free_boundary import free_boundary_error
from symbsde.grid.assembled.error.leaning import leaning_error
from symbsde.grid.assembled.error.ripples import lost_ripples
from symbsde.grid.assembled.error.sampled_kinks import sampled_kinks
from symbsde.grid.assembled.error.smear import smear_error
from symbsde.grid.assembled.error.steps import after_resets, step_at_the_start
from symbsde.grid.assembled.error.switches import standing_switch, switch_beside_a_barrier
from symbsde.grid.assembled.error.thin_layers import held_by_added_diffusion, thin_layers
from symbsde.grid.assembled.error.waves import lost_waves
from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.interface.functions import Array

FREE_BOUNDARY = "free boundary"


class ErrorTerm(NamedTuple):
    name: str  # in Solution.error_parts
    of: Callable[[Plan, Level], Array]  # by component, from the last level
    competes: bool


def _far_peaks(plan: Plan, level: Level) -> Array:
    nodes = offsets_of(plan.coordinates, level.axes)
    return np.full(len(level.u), sum((peak.unseen(nodes) for peak in plan.peaks), 0.0))


def _neglected_marks(plan: Plan, level: Level) -> Array:
    """Return what the marks are worth that the jumps' rules leave out."""
    return level.size * sum(
        own.neglected * count for own, count in zip(plan.landings, plan.law.jumps, strict=True)
    )


ERROR_TERMS = (
    ErrorTerm("far peaks", _far_peaks, competes=True),
    ErrorTerm("a step at the start", step_at_the_start, competes=True),
    ErrorTerm("a step where jumps land", after_resets, competes=True),
    ErrorTerm("ripples", lost_ripples, competes=True),
    ErrorTerm("waves on a circle", lost_waves, competes=True),
    ErrorTerm("a switch beside a barrier", switch_beside_a_barrier, competes=True),
    ErrorTerm("leaning upwind", leaning_error, competes=True),
    ErrorTerm("sampled kinks", sampled_kinks, competes=True),
    ErrorTerm(FREE_BOUNDARY, free_boundary_error, competes=False),
    ErrorTerm("a standing switch", standing_switch, competes=False),
    ErrorTerm("added diffusion", smear_error, competes=False),
    ErrorTerm("a thin layer", thin_layers, competes=False),
    ErrorTerm("an unsettled layer", held_by_added_diffusion, competes=False),
    ErrorTerm("neglected marks", _neglected_marks, competes=False),
)
