"""Gather what limits the order of convergence, from the problem and from the levels themselves.

Each part gives a Regularity, which solve/regularity.py describes, and the worst of them decides how far the
levels are extrapolated. SMOOTH sets no limit.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from symbsde.grid.error.richardson import ANOTHER_CONSTANT
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import FusedLevel
from symbsde.interface.kernels import HALO
from symbsde.interface.structure import Shape, Singularity, Source, Structure
from symbsde.solve import regularity
from symbsde.solve.extrapolation import MOST_LEVELS
from symbsde.solve.features.events import Events
from symbsde.solve.regularity import KINKED, SINGULAR, SMOOTH, Regularity
from symbsde.solve.truncation import NO_CAP

# Steps that give this share of the planned order count as giving it, since counts are rounded.
_NEARLY = 7 / 8
# Cells. A smoothed kink spreads this far, and so does the error of the stencils that straddle a breakpoint.
_REACH = 3
_AVERAGED = Regularity(hidden_order=3, safety=1, erratic=True)  # of a table: see level/averaging.py
_STEEP = 2.0  # the coarsest levels that count resolve an event's map if its slope is below this
_COINCIDES = 1e-6  # of a scale: what is this near to a breakpoint meets it alike at every level
_EITHER_SIDE = 1e-3  # of a cell: level/reading.py tells the sides of a breakpoint apart from a tenth of this


def regularity_of(rule: StepRule, kinks_cross: bool) -> Regularity:
    """Return the worst regularity that is known before any level is run.

    `kinks_cross` says that the terminal value's kinks cross or curve, so that smoothing is not exact.
    """
    return regularity.worst(_parts(rule, kinks_cross))


def of_the_levels(rule: StepRule, levels: list[FusedLevel]) -> list[Regularity]:
    """Return the regularities that depend on the last three levels."""
    parts = (_of_steps, _of_truncation, _of_maps, _of_neighbours, _of_dates)
    return [*[part(rule, levels) for part in parts], rule.regularity_on(levels[-3].setup.mesh)]


def _of_steps(rule: StepRule, levels: list[FusedLevel]) -> Regularity:
    """Return the order in r that the steps give. It is lower than planned if advection limits them."""
    growth = math.log(levels[-1].setup.steps / levels[-3].setup.steps)
    time_order = levels[-1].setup.stepper.order
    order = time_order * growth / math.log(levels[-1].resolution / levels[-3].resolution)
    if order <= _NEARLY * time_order * rule.power:
        return Regularity(hidden_order=min(max(order, 1.0), 4.0), safety=ANOTHER_CONSTANT)
    same = len({level.setup.stepper.stage_count for level in levels[-3:]}) == 1
    return SMOOTH if same else SMOOTH._replace(safety=ANOTHER_CONSTANT)


def _of_truncation(rule: StepRule, levels: list[FusedLevel]) -> Regularity:
    """Return a low order if the cap on z binds around the start: each level then solves another equation."""
    if levels[-3].setup.cap == NO_CAP:
        return SMOOTH
    setup, box, u = levels[-3].setup, levels[-3].box, levels[-3].u
    mesh, plan = setup.mesh, rule.plan
    around = [
        np.abs(mesh.at(i, np.arange(held.start, held.stop)) - plan.start[i]) <= plan.deviation[i]
        for i, held in enumerate(box)
    ]
    slopes = [
        np.abs(np.diff(u[np.ix_(*around)], axis=i)).max(initial=0.0) / mesh.spacing[i] for i in range(mesh.d)
    ]
    binds = (np.sqrt(rule.rates.typical_variance) * slopes).max() > setup.cap
    return regularity.JUMP_BETWEEN_NODES if binds else SMOOTH


def _of_neighbours(rule: StepRule, levels: list[FusedLevel]) -> Regularity:
    """Return a low order if the start, or a kink of the terminal value, is close beside a breakpoint.

    It then lies in another place among the cells at each level. To move it by a little is to differentiate
    there, which costs an order.
    """
    if not rule.fits_breakpoints:
        return SMOOTH
    plan, terminal, mesh = rule.plan, rule.terminal, levels[-3].setup.mesh
    for i in plan.alignment.through:
        points = [plan.start[i]]
        if any(i in axes for axes in terminal.switch_axes):
            points += mesh.at(i, HALO + terminal.through_centre(mesh, i).roots["position"]).tolist()
        gaps = (abs(point - place) for point in points for place in plan.alignment.places[i])
        if any(_COINCIDES * plan.scale[i] < gap < _REACH * mesh.spacing[i] for gap in gaps):
            singularities = rule.problem.structure.singularities
            jumps = any(part.at_breakpoint and part.shape is Shape.JUMP for part in singularities)
            return regularity.JUMP_BETWEEN_NODES if jumps else regularity.KINK_BETWEEN_NODES
    return SMOOTH


def _of_dates(rule: StepRule, levels: list[FusedLevel]) -> Regularity:
    """Return a low order unless an event's kink is smoothed, and spreads over a cell between dates."""
    problem, value = rule.problem, rule.problem.model.code.event_value
    if not (problem.feature(Events) and value and value.switch_axes):
        return SMOOTH
    gap = np.diff(np.union1d(problem.schedule.dates, [0.0, problem.T])).min()
    variance, spacing = rule.rates.typical_variance, np.array(levels[-3].setup.mesh.spacing)
    if levels[-3].unsmoothed or ((variance > 0) & (variance * gap < spacing**2)).any():
        return regularity.JUMP_BETWEEN_NODES if problem.structure.data_jump else regularity.KINK_BETWEEN_NODES
    return SMOOTH


def _of_maps(rule: StepRule, levels: list[FusedLevel]) -> Regularity:
    """Return a low order if an event's map makes atoms, or compresses u into a few cells.

    A kink beside an atom errs as a jump does elsewhere.
    """
    if not any(rule.problem.structure.mapped_states):
        return SMOOTH
    if rule.problem.structure.singularities and rule.atoms.are_made_by_events:
        return regularity.JUMP_BETWEEN_NODES
    cells = rule.plan.deviation / levels[-MOST_LEVELS:][0].setup.mesh.spacing / rule.compression
    return regularity.KINK_BETWEEN_NODES if ((rule.compression > _STEEP) & (cells < _REACH)).any() else SMOOTH


def may_be_rough_at_the_start(rule: StepRule, known: Regularity, spacing: Sequence[float]) -> bool:
    """Return whether u'' may jump among the nodes from which the start is read.

    Beside a breakpoint those are on the start's own side, unless it is so near that it counts as on it.
    """
    if known.erratic or known.hidden_order <= 1 or rule.problem.has_standing_obstacles:
        return True
    by_axis = zip(rule.plan.alignment.places, rule.plan.start, spacing, strict=True)
    return any(
        abs(place - start) < _EITHER_SIDE * cell for places, start, cell in by_axis for place in places
    )


def _parts(rule: StepRule, kinks_cross: bool) -> Iterator[Regularity]:
    """Yield the regularity of the scheme, and of each boundary, feature and singularity of the problem."""
    problem, plan, fitted = rule.problem, rule.plan, rule.fits_breakpoints
    yield rule.regularity
    yield SMOOTH if plan.noisy else KINKED  # nothing smooths along an axis without noise
    kinked = set().union(*rule.terminal.switch_axes) or (
        () if problem.structure.smooth_terminal else range(problem.d)
    )
    if any(plan.faint[i] for i in kinked):  # too little noise to spread a kink over a cell
        yield regularity.JUMP_BETWEEN_NODES
    if problem.structure.terminal_pole:  # one cell has the wrong value, and its area is of second order
        yield regularity.KINK_BETWEEN_NODES
    yield from (boundary.regularity for sides in plan.boundaries for boundary in sides)
    if problem.schedule.events:  # their kinks are smoothed, but where those lie is itself computed
        yield KINKED
    for feature in problem.features:
        yield feature.regularity(fitted and bool(plan.alignment.through), rule.places_contact)
    for singularity in problem.structure.singularities:
        if singularity.source in (Source.TERMINAL, Source.OBSTACLE):
            yield _of_data(singularity, problem.structure, kinks_cross)
            if (
                singularity[:2] == (Shape.JUMP, Source.OBSTACLE)
                and problem.schedule.breaks
                and problem.has_standing_obstacles
            ):
                yield SINGULAR  # after a jump in time the contact starts afresh, from an unsmoothed kink
        elif singularity.averaged and rule.keeps_breakpoints:
            yield _AVERAGED
        elif fitted and singularity.at_breakpoint:
            yield regularity.ON_BREAKPOINTS if plan.alignment.through else KINKED  # or outside the domain
            if singularity.shape is Shape.JUMP and set(plan.alignment.through) - plan.alignment.straddled:
                yield regularity.JUMP_ON_A_NODE
        elif singularity[:2] == (Shape.JUMP, Source.COEFFICIENT):
            yield regularity.STRAY_JUMPS
        elif singularity.shape is Shape.JUMP or singularity.source is Source.CONTACT:
            yield regularity.JUMP_BETWEEN_NODES
        else:
            # A kink in y or z moves with the solution, and so averages over its place between the nodes.
            # But after each event the driver rectifies the ripples of a freshly smoothed kink.
            averages = singularity.source is Source.NONLINEARITY and not problem.schedule.events
            yield KINKED if averages else regularity.KINK_BETWEEN_NODES


def _of_data(singularity: Singularity, structure: Structure, kinks_cross: bool) -> Regularity:
    """Return the regularity that a smoothed kink or jump of the data leaves.

    It is harmless to a smooth linear equation, and to no other.
    """
    if singularity.shape is Shape.JUMP and (
        (structure.driver_uses_z and not structure.linear) or not structure.smooth_equation or kinks_cross
    ):
        return SINGULAR
    return SMOOTH if structure.linear and not kinks_cross else KINKED
