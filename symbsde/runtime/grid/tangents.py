"""The direction along which the linearised equation differentiates, for one parameter."""

from dataclasses import dataclass

import numpy as np

from symbsde.runtime.grid.extent import BARRIER, OPEN
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.model import Array


@dataclass(frozen=True)
class Tangent:
    """The nodes follow any barrier that the parameter moves: w changes by slide + swell * w."""

    direction: Array  # by parameter
    low: Array  # the change in each logarithmic axis's lower end
    slide: Array
    swell: Array
    start: Array  # the change in the start's grid coordinates

    def inputs(self) -> Array:
        """A datum kernel's `direction`, followed by the `motion` of kernels/geometry.py."""
        motion = np.array([self.low, self.slide, self.swell]).T.ravel()
        return np.concatenate([np.zeros(3 + len(self.low)), self.direction, motion])


def tangent_for(plan: Plan, name: str) -> Tangent:
    problem, frame = plan.problem, plan.frame
    coordinates, parameter = frame.coordinates, list(problem.model.defaults).index(name)
    low = problem.slope_of("low", parameter) * coordinates.is_log

    def working_change(what: str, x: Array) -> Array:
        change: Array = (problem.slope_of(what, parameter) - low) * coordinates.slopes(x)[0]
        return change

    slide, swell = np.zeros(problem.d), np.zeros(problem.d)
    if problem.model.has_barriers:
        barriers = {"barrier_low": problem.barrier_low, "barrier_high": problem.barrier_high}
        moves = np.where(plan.ends.T == BARRIER, [working_change(*entry) for entry in barriers.items()], 0.0)
        for i in range(problem.d):
            if (plan.ends[i] != OPEN).all():
                ends = coordinates.working(np.array(frame.states(0.0, plan.limits)))[i]
                swell[i] = (moves[1, i] - moves[0, i]) / (ends[1] - ends[0])
                slide[i] = moves[0, i] - swell[i] * ends[0]
            else:
                slide[i] = moves[:, i].sum()
    relative = working_change("x0", problem.x0) - slide - swell * coordinates.start
    start = frame.stretch_slopes(plan.start)[0] * (frame.unshear @ relative)
    return Tangent(np.eye(len(problem.par))[parameter], low, slide, swell, start)
