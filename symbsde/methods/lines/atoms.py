"""Refuse a step of the data on a value that X takes with a positive chance: no node has both sides."""

import numpy as np

from symbsde.errors import ModelError
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.features.events import Events
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem

_MOST_ROUNDS, _MOST_POINTS = 64, 4000
_MARKS = np.array([0.0013, 0.4817, 0.9987])  # quantiles: a value that one of them hits exactly, many do
_ON_IT = 1e-10  # relative


def _atoms(problem: Problem) -> Array:
    """Where jumps and events take the start, if nothing else moves it; as (axis, point)."""
    jumps, events, t = problem.feature(Jumps), problem.feature(Events), np.float64(problem.T / 2)
    found = new = problem.x0[:, None]
    for _ in range(_MOST_ROUNDS):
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


def refuse_atoms_on_steps(problem: Problem) -> None:
    code, t = problem.model.code.lines, np.float64(problem.T)
    assert code
    steps = [
        (k, switch)
        for k, switch in enumerate(code.switches)
        if switch.shape is Shape.JUMP and switch.axis >= 0
    ]
    steps = [
        (k, switch) for k, switch in steps if switch.axis not in code.noisy or switch.source is Source.REBATE
    ]
    if not steps:
        return
    x, values = _atoms(problem), code.switch_values.bound(problem.parameters)
    rests = problem.functions.drift(t / 2, x) == 0
    for k, (_, source, i) in steps:
        nudge = np.outer(np.arange(problem.d) == i, _ON_IT * (np.abs(x[i]) + _ON_IT))
        below, on, above = (values(t, x + side * nudge)[k] for side in (-1, 0, 1))
        stays = problem.stops(x) if source is Source.REBATE else rests[i] & ~problem.stops(x)
        hits = ((below * above < 0) | (on == 0)) & stays & (problem.low[i] < x[i]) & (x[i] < problem.high[i])
        if hits.any():
            raise ModelError(
                f"the model has a step at {problem.model.states[i]} = {x[i, hits.argmax()]:g}, a value that "
                "X takes "
                "exactly; put the threshold between two of its values, as in count > 2.5"
            )
