"""How regularly a plan's levels can be expected to converge; or why no estimate can be had of them."""

from collections.abc import Iterator

from symbsde.interface.structure import Shape, Source
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.plan import Plan
from symbsde.solve import regularity
from symbsde.solve.budget import GiveUp
from symbsde.solve.regularity import Regularity
from symbsde.solve.richardson import FIRST_ORDER, SECOND_ORDER


def regularity_of(plan: Plan, last_levels: list[Level]) -> Regularity:
    survey = last_levels[-1].survey
    if survey.wide_angles and plan.data_jump and plan.problem.model.has_hessian:
        raise GiveUp(
            "the data jump, or meet a barrier, and the states are too closely correlated for the differences "
            "to stay monotone; take states along the principal axes"
        )
    if survey.keeps_a_kink:
        raise GiveUp(
            "the data have a kink along which the states can move almost as one, so that no noise smooths "
            "it, and the differences are not monotone there; take the distance from the kink as a state"
        )
    if survey.loses_noise:
        raise GiveUp(
            "the noise of a coupled X vanishes over a region, whose front the nodes follow too slowly "
            "for any estimate; give the diffusion a floor"
        )
    return regularity.worst(_parts(plan, last_levels))


def _parts(plan: Plan, last_levels: list[Level]) -> Iterator[Regularity]:
    problem, (at_maturity, elsewhere) = plan.problem, plan.follows_kinks
    singularities = problem.structure.singularities
    may_stay_sharp = singularities and problem.model.has_hessian and last_levels[-1].survey.degenerate
    is_upwinded = any(level.survey.upwinded for level in last_levels)
    yield FIRST_ORDER if plan.data_jump or may_stay_sharp or is_upwinded else SECOND_ORDER
    if problem.obstacles:
        yield regularity.KINK_BETWEEN_NODES
    for shape, source, *_ in singularities:
        if source is Source.TERMINAL:  # a kink that is not on nodes is averaged
            if not problem.stationary:
                yield (
                    regularity.JUMP_BETWEEN_NODES
                    if shape is Shape.JUMP and not at_maturity
                    else regularity.KINKED
                )
        elif shape is Shape.JUMP or source is Source.CONTACT:
            yield FIRST_ORDER if elsewhere and source is not Source.NONLINEARITY else regularity.STRAY_JUMPS
        elif source is Source.NONLINEARITY:  # if it moves, it averages over its place between the nodes
            yield regularity.KINK_BETWEEN_NODES if problem.stationary else regularity.KINKED
        else:
            yield regularity.KINKED if elsewhere else regularity.KINK_BETWEEN_NODES
