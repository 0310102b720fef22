"""Refuse a step of the data at an *atom* of the law of X: a value that X takes with a positive chance.

A node on a step holds the mean of its two sides. That is right for a state that diffuses, but a counter that
lands exactly on the step needs the value of one side, and no finer level would show the difference.
"""

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.flags import flags_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem

_ROUNDS = 64  # of jumps and events, through which the start is followed
_ROUNDS_FOR_A_JUMP = 4  # more, for each jump that is expected, since a path may have more than the mean
_MOST_POINTS = 4000  # the search ends once it has so many, which bounds its work
# The quantiles of the marks that are tried. They are not round numbers, so a value that one of them hits
# exactly is one that a whole range of marks hits, as under a cap.
_MARKS = np.array([0.0013, 0.4817, 0.9987])
_ON_IT = 1e-10  # relative: a point that is this near to a step lies on it


def _atoms(problem: Problem, expected: float) -> Array:
    """Return the points to which jumps and events alone can take the start, as (axis, point).

    `expected` is the expected number of jumps.
    """
    jumps, events, t = problem.feature(Jumps), problem.feature(Events), np.float64(problem.T / 2)
    found = new = problem.x0[:, None]
    for _ in range(_ROUNDS + int(min(_ROUNDS_FOR_A_JUMP * expected, _MOST_POINTS))):
        new = new[:, ~problem.stops(new)]
        after = [effect.states(date, new) for date, effect in (events.some(2) if events else ())]
        for kind in jumps.kinds if jumps else ():
            for mark in kind.marks.drawn(_MARKS) if kind.marks else [0.0]:
                after.append(np.array(kind.landing(t, new, mark)))
        both, first = np.unique(np.hstack([found, *after]), axis=1, return_index=True)
        found, new = both, both[:, (first >= found.shape[1]) & np.isfinite(both).all(axis=0)]
        if not new.size or found.shape[1] > _MOST_POINTS:
            break
    return found


def _with_each_flag(plan: Plan) -> Array:
    """Return copies of the start with each value that events may give the flags, anywhere in the domain."""
    problem = plan.problem
    flags = flags_of(problem, problem.confine(np.array([layout.ends for layout in plan.layouts])))
    values = np.unique(np.hstack([problem.x0[flags.axes, None], *flags.values]), axis=1)
    x = np.repeat(problem.x0[:, None], values.shape[1], axis=1)
    x[flags.axes] = values
    return x


def refuse_atoms_on_steps(plan: Plan) -> None:
    """Raise a ModelError if an atom lies on a step, and X stays there.

    It stays if no state that the step depends on drifts or diffuses there; or, for a rebate, if it is
    stopped.
    """
    problem, code, T = plan.problem, form_of(plan.problem), np.float64(plan.problem.T)
    if plan.operator.is_monotone and not (plan.landings or problem.feature(Events)):
        return
    is_quiet = (plan.law.spread == 0) | ~np.isin(range(problem.d), code.noisy)
    steps = [(k, source) for k, (shape, source, _) in enumerate(code.switches) if shape is Shape.JUMP]
    if not any(source is Source.REBATE or is_quiet.any() for _, source in steps):
        return
    x, switches = _atoms(problem, plan.law.jumps.sum()), code.switch_values.bound(problem.parameters)
    if any(problem.structure.mapped_states):
        x = np.hstack([x, _with_each_flag(plan)])
    y, controls = problem.at_maturity(x), np.ones(problem.model.controls)
    rests = (problem.functions.drift(T / 2, x, y, controls) == 0) & is_quiet[:, None]
    stopped = problem.stops(x)
    # The switches just below and just above each point, as (axis, switch, point).
    nudges = np.eye(problem.d)[..., None] * _ON_IT * np.maximum(np.abs(x), plan.scales[:, None])
    below, above = (np.array([switches(T, x + side * nudge) for nudge in nudges]) for side in (-1, 1))
    is_inside = (problem.low[:, None] < x) & (x < problem.high[:, None])  # an edge is a node
    for k, source in steps:
        crosses, varies = (below[:, k] * above[:, k] < 0) & is_inside, below[:, k] != above[:, k]
        stays = stopped if source is Source.REBATE else (rests | ~varies).all(axis=0) & ~stopped
        if (hits := crosses & stays).any():
            i, point = np.argwhere(hits)[0]
            raise ModelError(
                f"the model has a step at {problem.model.states[i]} = {x[i, point]:g}, a value that X takes "
                "exactly; put the threshold between two of its values, as in count > 2.5"
            )
