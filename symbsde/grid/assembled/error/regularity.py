"""How regularly a plan's levels can be expected to converge.

Each kink, jump, boundary and feature of the model gives a Regularity (solve/regularity.py), and the worst of
them limits how far the levels are extrapolated. A kink or a jump on a node costs the same on every level, so
its error is regular. One between the nodes falls elsewhere in its cell on each level, so its error is
erratic.

An axis is *unresolved* if the drift outweighs the noise at the start, so that nothing smooths a kink along
it.
"""

from collections.abc import Iterator

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import BOUNDARIES, Kind, Surroundings
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.jump_terms import convolves
from symbsde.grid.assembled.survey.survey import Findings
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.error.richardson import ANOTHER_CONSTANT, FIRST_ORDER, SECOND_ORDER
from symbsde.interface.structure import Shape, Source
from symbsde.solve import regularity
from symbsde.solve.budget import GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import (
    FOURTH_ORDER,
    JUMP_BETWEEN_NODES,
    KINK_BETWEEN_NODES,
    KINKED,
    STRAY_JUMPS,
    Regularity,
)

# Splitting the obstacles off a step leaves an error whose order is seen to be 1.25 on an American put.
_SPLIT_OFF = KINK_BETWEEN_NODES._replace(hidden_order=1.2)
# A step stays thinner than a bin of the marks, r^-0.75 long, for a time that goes as that length squared.
_THINNER_THAN_A_BIN = KINKED._replace(hidden_order=1.5)
# Jumps from beside a barrier read u where it is steepest. What an extrapolation leaves is seen to fall with
# this order, for gamma claims and a rebate that differs from the terminal value.
_ACROSS_A_BARRIER = KINKED._replace(hidden_order=1.5)
# A jump of u is thinner than a cell h for a time h^2, in which its share of the domain is h. Whatever acts on
# it wrongly meanwhile leaves an error h^3.
_WHILE_THIN = KINKED._replace(hidden_order=3, expected=(4, 3))
# On five points the next term is of fifth order, not of sixth: from BDF4, from the node beside a barrier, and
# from reading a slope between nodes. Its share of the correction is at most about this over the resolution.
_FIFTH_ORDER = 2.0
# Coarse levels that lean upwind have another constant of the error than fine ones that do not, so an order
# that they show together is partly chance.
_STOPPED_LEANING = SECOND_ORDER._replace(safety=ANOTHER_CONSTANT)
_SPREAD_OVER_CELLS = 1.5  # by which a kink must be spread from one date to the next, to be smooth by then


def regularity_of(plan: AssembledPlan, levels: list[AssembledLevel]) -> tuple[Regularity, bool]:
    """Return the worst regularity, and whether the error is a series in the spacing."""
    last_levels = levels[-3:]
    if plan.order == 4:
        # Smoothing and interpolation leave erratic errors of sixth order, so no second term is removed.
        own = FOURTH_ORDER._replace(safety=_FIFTH_ORDER / last_levels[-2].resolution)
        return regularity.worst([own, *_parts_on_five_points(plan, last_levels)]), False
    parts = list(_parts(plan, last_levels))
    if levels[-MIN_LEVELS].findings.leans and not levels[-1].findings.leans:
        parts.append(_STOPPED_LEANING)
    if not plan.operator.is_monotone:
        return regularity.worst([SECOND_ORDER, *parts]), not parts
    problem, findings = plan.problem, last_levels[-1].findings
    _refuse_what_is_not_monotone(plan, findings)
    may_stay_sharp = problem.structure.singularities and problem.model.has_hessian and findings.is_degenerate
    is_upwinded = any(level.findings.is_upwinded for level in last_levels)
    own = FIRST_ORDER if plan.data_jump or may_stay_sharp or is_upwinded else SECOND_ORDER
    return regularity.worst([own, *parts]), not (problem.structure.singularities or parts)


def _sources_of_steps(problem: Problem) -> set[Source]:
    """Return the parts of the model in which a formula or a table jumps."""
    parts = [*form_of(problem).switches, *(problem.knots.singularities if problem.knots else ())]
    return {part.source for part in parts if part.shape is Shape.JUMP}


def has_steps(problem: Problem) -> bool:
    return bool(_sources_of_steps(problem))


def has_jumping_coefficients(problem: Problem) -> bool:
    """A node on such a jump reads F on one side of it. The errors of several jumps may nearly cancel."""
    return Source.COEFFICIENT in _sources_of_steps(problem)


def _refuse_what_is_not_monotone(plan: AssembledPlan, findings: Findings) -> None:
    """Give up where the levels might agree on a limit that is not the viscosity solution."""
    if findings.has_negative_weights and plan.data_jump:
        raise GiveUp(
            "the data jump, or meet a barrier, and the states are too closely correlated for the differences "
            "to stay monotone; take states along the principal axes"
        )
    if findings.keeps_a_kink:
        raise GiveUp(
            "the data have a kink along which the states can move almost as one, so that no noise smooths "
            "it, and the differences are not monotone there; take the distance from the kink as a state"
        )
    if findings.loses_noise:
        raise GiveUp(
            "the noise of a coupled X vanishes over a region, whose front the nodes follow too slowly "
            "for any estimate; give the diffusion a floor"
        )


def _parts_on_five_points(plan: AssembledPlan, last_levels: list[AssembledLevel]) -> Iterator[Regularity]:
    """Yield the regularity of each thing that plan/order.py lets pass, and that may still lower the order.

    Smoothing leaves the kinks and jumps of a linear equation's data an error of fourth order, as do barriers.
    """
    problem, resolution = plan.problem, last_levels[0].resolution
    has_barriers = any(layout.barriers for layout in plan.layouts)
    has_steps = problem.structure.data_jump or has_barriers
    is_rough = has_barriers or not problem.structure.smooth_terminal
    if any(level.findings.unresolved for level in last_levels):  # the damping has terms in h^2 and h^3
        yield JUMP_BETWEEN_NODES if is_rough else KINKED
    # Nodes crowd about a kink as narrowly as it spreads from date to date, but an event may move it away.
    if any(problem.structure.mapped_states) and resolution * plan.sharpness < _SPREAD_OVER_CELLS:
        yield JUMP_BETWEEN_NODES
    if not all(layout.follows_kinks for layout in plan.layouts):
        yield STRAY_JUMPS if problem.structure.data_jump else KINK_BETWEEN_NODES
    if not (problem.structure.smooth_terminal or problem.structure.plain_terminal):  # it may go as a root
        yield KINKED
    if is_rough and not form_of(problem).linear:
        yield _WHILE_THIN
    # An edge and the node beside it have differences of second order, which count as much as X is near them.
    if any(layout.places_of(Kind.EDGE) for layout in plan.layouts) or (has_barriers and problem.d > 1):
        yield KINKED
    for landing in plan.landings:
        code = landing.kind.code
        barred = any(plan.layouts[i].barriers for i in code.moved)
        if convolves(plan, landing):
            if barred:
                yield KINKED
            elif has_steps:
                yield _WHILE_THIN
        elif barred:
            yield KINK_BETWEEN_NODES
        else:
            yield _THINNER_THAN_A_BIN if has_steps else KINKED
    if stepped_axes(plan, resolution):
        yield STRAY_JUMPS


def _parts(plan: AssembledPlan, last_levels: list[AssembledLevel]) -> Iterator[Regularity]:
    """Yield the regularity of each thing in the model that is not smooth."""
    problem, code, is_monotone = plan.problem, form_of(plan.problem), plan.operator.is_monotone
    unresolved = set().union(*(level.findings.unresolved for level in last_levels))
    # Added diffusion smooths a kink of the terminal value, and smear.py counts what that costs.
    sharp = set() if is_monotone and not (plan.landings or problem.schedule.dates) else unresolved
    if problem.has_standing_obstacles:
        yield _SPLIT_OFF if problem.d > 1 and not is_monotone else KINK_BETWEEN_NODES
    if problem.model.exercise_rules:  # on a date or just before T, what is set gets a jump between nodes
        yield JUMP_BETWEEN_NODES if problem.stationary else STRAY_JUMPS
    if problem.model.has_exercise_times:
        yield JUMP_BETWEEN_NODES if unresolved else KINKED
    if problem.schedule.dates and last_levels[0].resolution * plan.sharpness < _SPREAD_OVER_CELLS:
        yield JUMP_BETWEEN_NODES
    # The kinks and jumps of the formulas.
    for shape, source, axis in code.switches:
        on_nodes, jumps = axis >= 0 and plan.layouts[axis].follows_kinks, shape is Shape.JUMP
        if source is Source.TERMINAL and problem.stationary:
            continue
        if source is Source.TERMINAL and (axis in sharp or (axis < 0 and sharp)):
            yield JUMP_BETWEEN_NODES
        elif source is Source.TERMINAL and jumps and not on_nodes:
            yield STRAY_JUMPS if problem.d == 1 else JUMP_BETWEEN_NODES
        elif source is Source.TERMINAL:
            if is_monotone or not on_nodes:
                yield KINKED
        elif problem.model.has_exercise_times and source is Source.OBSTACLE and on_nodes:
            continue
        elif jumps or source is Source.CONTACT:
            yield FIRST_ORDER if on_nodes else STRAY_JUMPS
        elif source is Source.NONLINEARITY:  # if it moves, it averages over its place between the nodes
            yield KINK_BETWEEN_NODES if problem.stationary else KINKED
        else:
            yield KINKED if on_nodes and source is not Source.REBATE else KINK_BETWEEN_NODES
    # Those of the tables.
    for shape, source, at_breakpoint, _ in problem.knots.singularities if problem.knots else ():
        if shape is Shape.JUMP or source is Source.CONTACT:
            on_nodes = at_breakpoint and all(layout.follows_kinks for layout in plan.layouts)
            yield FIRST_ORDER if on_nodes else STRAY_JUMPS
        else:
            yield JUMP_BETWEEN_NODES if sharp else KINK_BETWEEN_NODES
    yield from _of_boundaries(plan, sharp, last_levels[-1].hit)
    yield from _of_jumps(plan, unresolved | stepped_axes(plan, last_levels[0].resolution))


def _of_boundaries(plan: AssembledPlan, unresolved: set[int], hit: set[int]) -> Iterator[Regularity]:
    """Yield those of the ends and the knock-ins. On the axes `hit`, X reaches a barrier without a jump."""
    is_alone = plan.problem.d == 1 and not plan.landings
    for i, layout in enumerate(plan.layouts):
        around = Surroundings(plan.operator.is_monotone, i in unresolved, i in hit, is_alone)
        for kind, boundary in BOUNDARIES.items():
            if layout.places_of(kind) and (own := boundary.regularity(around)):
                yield own
        if layout.places_of(Kind.KNOCK_IN):
            if i in unresolved:  # without noise, a knocked component may jump there
                yield STRAY_JUMPS
            else:
                yield SECOND_ORDER if is_alone else KINKED


def stepped_axes(plan: AssembledPlan, resolution: int) -> set[int]:
    """Return the axes on which a quadrature rule's landings fall about a sharp step of u.

    The step comes from the data or a barrier. It stays sharp if the noise between two jumps is under a cell.
    """
    spread = np.sqrt(plan.law.smoothed.min(axis=1) / max(plan.law.jumps.sum(), 1.0))
    return {
        i
        for landing in plan.landings
        if landing.kind.marks and not convolves(plan, landing)
        for i in landing.kind.code.moved
        if spread[i] < plan.scales[i] / resolution
        and (plan.problem.structure.data_jump or plan.layouts[i].barriers)
    }


def _of_jumps(plan: AssembledPlan, unresolved: set[int]) -> Iterator[Regularity]:
    """Yield those of the jumps.

    A quadrature rule's landings fall anywhere about a barrier, where u has a kink, or without noise a step.
    """
    for landing in plan.landings:
        code = landing.kind.code
        if plan.problem.structure.data_jump:  # at first a step is thinner than the cell that it lands in
            yield KINKED if convolves(plan, landing) or not landing.kind.marks else _THINNER_THAN_A_BIN
        if code.breaks:
            yield STRAY_JUMPS
        if code.bends:
            yield KINK_BETWEEN_NODES
        barred = {i for i in code.moved if plan.layouts[i].barriers}
        if barred and convolves(plan, landing):
            yield _ACROSS_A_BARRIER
        if not convolves(plan, landing) and (landing.kind.marks or landing.moves.any()):
            if barred & unresolved:
                yield STRAY_JUMPS
            else:
                yield KINK_BETWEEN_NODES if barred else KINKED
