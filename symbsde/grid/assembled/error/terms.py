"""The assembled operators' error terms: see grid/error/terms.py for how they add up."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from symbsde.grid.assembled.error.free_boundary import free_boundary_error
from symbsde.grid.assembled.error.leaning import leaning_error
from symbsde.grid.assembled.error.masked_noise import masked_noise
from symbsde.grid.assembled.error.regularity import stepped_axes
from symbsde.grid.assembled.error.ripples import lost_ripples
from symbsde.grid.assembled.error.sampled_kinks import sampled_kinks
from symbsde.grid.assembled.error.smear import smear_error
from symbsde.grid.assembled.error.steps import after_resets, step_at_the_start
from symbsde.grid.assembled.error.switches import standing_switch, switch_beside_a_barrier
from symbsde.grid.assembled.error.thin_layers import held_by_added_diffusion, thin_layers
from symbsde.grid.assembled.error.waves import lost_waves
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.survey.contact import is_at_contact, through_rebates
from symbsde.grid.error.free_boundary import ACROSS_A_CELL, OF_THE_VALUE
from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import FREE_BOUNDARY, NARROW_FEATURES, SAMPLED_KINKS, ErrorTerm
from symbsde.interface.functions import Array
from symbsde.solve.narrow.features import NarrowFeatures
from symbsde.solve.regularity import STRAY_JUMPS, Regularity
from symbsde.solve.values import Values

_SQUARED = 2.0  # what no level shows may go as the square of a parameter, as a variance does


def _far_peaks(plan: AssembledPlan, level: AssembledLevel) -> Array:
    nodes = offsets_of(plan.coordinates, level.axes)
    return np.full(len(level.u), sum((peak.unseen(nodes) for peak in plan.peaks), 0.0))


def _neglected_marks(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return what the marks are worth that the jumps' rules leave out."""
    return level.size * sum(
        own.neglected * count for own, count in zip(plan.landings, plan.law.jumps, strict=True)
    )


# A new source of error is one more entry in one of these. Each function takes the plan and the last level.
# The first compete with the mesh's error, and may arise within one cell of the start.
_LOCAL = {
    "far peaks": _far_peaks,
    "a step at the start": step_at_the_start,
    "a step where jumps land": after_resets,
    "ripples": lost_ripples,
    "waves on a circle": lost_waves,
    "a switch beside a barrier": switch_beside_a_barrier,
}
_COMPETING = {"leaning upwind": leaning_error, SAMPLED_KINKS: sampled_kinks}
_ADDING = {
    "a standing switch": standing_switch,
    "added diffusion": smear_error,
    "masked noise": masked_noise,
    "a thin layer": thin_layers,
    "an unsettled layer": held_by_added_diffusion,
    "neglected marks": _neglected_marks,
}


def error_terms(
    plan: AssembledPlan, level: AssembledLevel, narrow: NarrowFeatures, far_field: ErrorTerm
) -> Iterator[ErrorTerm]:
    def passed_on(errors: Array) -> Array:
        return through_rebates(plan.problem, errors, level.size + level.mesh.least_size)

    missed = narrow.weight_missed(offsets_of(plan.coordinates, level.axes), level.start)
    yield ErrorTerm(NARROW_FEATURES, missed, competes=True, in_a_cell=missed)
    for name, term in (_LOCAL | _COMPETING).items():
        errors = passed_on(term(plan, level))
        yield ErrorTerm(name, errors, competes=True, in_a_cell=errors if name in _LOCAL else None)
    yield far_field
    errors = passed_on(free_boundary_error(plan, level))
    yield _of_the_free_boundary(plan, level, errors)
    for name, term in _ADDING.items():
        yield ErrorTerm(name, passed_on(term(plan, level)))


def _of_the_free_boundary(plan: AssembledPlan, level: AssembledLevel, errors: Array) -> ErrorTerm:
    """A component that `on_exercise` sets may owe all its value to the boundary.

    Its derivatives then err by the same share as it does, however steeply it falls away from there.
    """
    in_a_cell = np.where(is_at_contact(level.mesh), ACROSS_A_CELL / OF_THE_VALUE * errors, 0.0)
    term = ErrorTerm(FREE_BOUNDARY, errors, in_a_cell=in_a_cell)
    if not plan.problem.model.exercise_rules:
        return term
    start, shares = level.start, np.zeros(len(errors))
    for _, _, k in plan.problem.model.exercise_rules:
        shares[k] = min(errors[k] / (abs(start.value[k]) + 1e-300), 1.0)
    return term._replace(
        of_gradient=shares[:, None] * np.abs(start.gradient),
        of_hessian=shares[:, None, None] * np.abs(start.hessian),
    )


def unseen_by_sensitivities(
    plan: AssembledPlan,
    level: AssembledLevel,
    k: int,
    terms: Sequence[ErrorTerm],
    error: float,
    known: Regularity,
    far_field: Values,
) -> UnseenBySensitivities:
    """Return those of component k. `terms`, `error` and `known` are those of Y0."""
    has_contact = any(term.of_y[k] for term in terms if term.name == FREE_BOUNDARY)
    strays = has_contact or any(one.kind.code.bends for one in plan.landings)
    # A small change of a parameter takes no landing across such a step, so no level sees what moving it does.
    blind = math.inf if stepped_axes(plan, level.resolution) else 0.0
    sizes = np.array([variation.size for variation in plan.options.sensitivities])
    return UnseenBySensitivities(
        STRAY_JUMPS if strays else known.of_derivative(),
        noise=level.sensitivity_noise[k],
        competing=np.maximum(_SQUARED * error / sizes, blind),
        adding=level.sensitivity_unseen[k] + level.sensitivity_noise[k] + far_field.sensitivities,
    )
