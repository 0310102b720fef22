"""Whether u is given a jump: by the terminal value, an event or an obstacle, or beside a barrier."""

from collections.abc import Sequence

import numpy as np

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.layout import Layout
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem

_BESIDE = 1e-10  # of a state's size: the two sides of a switch are read this far from it
_ALIKE = 1e-7  # relative: values that differ by less have no jump between them


def has_data_jump(problem: Problem, layouts: Sequence[Layout]) -> bool:
    barriers = [x for layout in layouts for x in layout.fixed_ends]
    if (
        not problem.stationary
        and barriers
        and (problem.d > 1 or any(_parts_from_the_rebate(problem, x) for x in barriers))
    ):
        return True
    if not problem.stationary and (problem.model.exercise_rules or _parts_from_a_knock_in(problem, layouts)):
        return True
    given = (Source.OBSTACLE,) if problem.stationary else (Source.TERMINAL, Source.OBSTACLE)
    steps = [
        switch
        for switch in form_of(problem).switches
        if switch.shape is Shape.JUMP and switch.source in given
    ]
    tabulated = problem.knots.singularities if problem.knots else ()
    if any(shape is Shape.JUMP and source in given for shape, source, *_ in tabulated):
        return True
    # The formulas only show that the data may jump. In one state, nodes lie wherever they do.
    is_on_nodes = problem.d == 1 and layouts[0].follows_kinks
    if is_on_nodes and all(switch.axis == 0 and switch.source is Source.TERMINAL for switch in steps):
        return bool(steps) and _jumps_at_an_anchor(problem, layouts[0])
    return bool(steps)


def _differ(one: Array, other: Array, size: Array | float = 0.0) -> bool:
    return bool((np.abs(one - other) > _ALIKE * (np.abs(one) + size) + 1e-12).any())


def _parts_from_the_rebate(problem: Problem, barrier: float) -> bool:
    """Return whether the terminal value, or an event, makes u beside a barrier differ from the rebate."""
    x, events, barriers = np.array([barrier]), problem.feature(Events), problem.feature(Barriers)
    assert barriers
    rebate = barriers.prescribed[0].value
    if _differ(problem.at_maturity(x), problem.functions.terminal(np.float64(problem.T), x)):
        return True
    # u is not known where an event takes the barrier, so the rebate stands for it there.
    return any(
        _differ(rebate(date, x), effect.value(date, x, rebate(date, effect.states(date, x))))
        for date, effect in (events.some() if events else ())
    )


def _parts_from_a_knock_in(problem: Problem, layouts: Sequence[Layout]) -> bool:
    """Return whether a knocked component may differ from its rebate beside a barrier, at T or on a date."""
    x = np.array([[x for layout in layouts for x in layout.places_of(Kind.KNOCK_IN)]])
    if not x.size or problem.d > 1 or problem.schedule.dates:
        return bool(x.size)
    return _differ(problem.at_maturity(x), problem.functions.terminal(np.float64(problem.T), x))


def _jumps_at_an_anchor(problem: Problem, layout: Layout) -> bool:
    events, inner = problem.feature(Events), np.array([[anchor.x for anchor in layout.anchors[1:-1]]])
    inner = inner[:, ~problem.stops(inner)]
    below, above = (inner + side * _BESIDE * (np.abs(inner) + layout.coordinate.size) for side in (-1, 1))
    values = problem.at_maturity(below)
    if _differ(values, problem.at_maturity(above), np.abs(values).max(initial=0.0)):
        return True
    for date, effect in events.some() if events else ():
        # u meets the rebate at a barrier, so it has no jump where an event begins to take X across one.
        alike = problem.stops(effect.states(date, below)) == problem.stops(effect.states(date, above))
        for y in np.multiply.outer([0.0, 1.0], 1 + np.arange(problem.model.n).reshape(problem.model.shape)):
            if _differ(effect.value(date, below[:, alike], y), effect.value(date, above[:, alike], y), 1.0):
                return True
    return False
