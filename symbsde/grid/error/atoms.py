"""Refuse a step of the data on a value that X takes with a positive chance: no node has both sides."""

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.plan.plan import Plan
from symbsde.grid.terms import form_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem

_ROUNDS, _MOST_POINTS = 64, 4000  # and four more rounds for each jump that is expected
_MARKS = np.array([0.0013, 0.4817, 0.9987])  # quantiles: a value that one of them hits exactly, many do
_ON_IT = 1e-10  # relative


def _atoms(problem: Problem, expected: float) -> Array:
    """Where jumps and events take the start, if nothing else moves it; as (axis, point)."""
    jumps, events, t = problem.feature(Jumps), problem.feature(Events), np.float64(problem.T / 2)
    found = new = problem.x0[:, None]
    for _ in range(_ROUNDS + int(min(4 * expected, _MOST_POINTS))):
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


def refuse_atoms_on_steps(plan: Plan) -> None:
    """A step counts if no state that it depends on drifts or diffuses, or X is stopped there."""
    problem, code, T = plan.problem, form_of(plan.problem), np.float64(plan.problem.T)
    if plan.operator.is_monotone and not (plan.landings or problem.feature(Events)):
        return
    is_quiet = (plan.law.spread == 0) | ~np.isin(range(problem.d), code.noisy)
    steps = [(k, source) for k, (shape, source, _) in enumerate(code.switches) if shape is Shape.JUMP]
    if not any(source is Source.REBATE or is_quiet.any() for _, source in steps):
        return
    x, switches = _atoms(problem, plan.law.jumps.sum()), code.switch_values.bound(problem.parameters)
    y, controls = problem.at_maturity(x), np.ones(problem.model.controls)
    rests, stopped = (
        (problem.functions.drift(T / 2, x, y, controls) == 0) & is_quiet[:, None],
        problem.stops(x),
    )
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
