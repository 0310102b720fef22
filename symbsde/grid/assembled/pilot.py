"""Coarse levels that correct the plan: its steps by the rates they meet, and its nodes by where X goes."""

import dataclasses

import numpy as np

from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import AssembledPlan, Rates
from symbsde.grid.assembled.plan.probe import Probe
from symbsde.grid.assembled.plan.solved_law import follow_sections, with_law
from symbsde.grid.assembled.plan.times import coarsest_of, timing_of
from symbsde.solve.budget import Budget

_MOST_PILOTS = 8
_ALIKE = 1.5  # the factor within which a pilot's spread or steering confirms its plan's
_IDLE_STEERING = 1.0  # spreads: the domain has room for so much more steering
_SECTIONS = 16  # in which X is followed over a stationary solution's memory


class Pilot:
    """`plan` is always the latest, also after a level has failed."""

    def __init__(self, plan: AssembledPlan, budget: Budget) -> None:
        self.plan, self._budget, self._knows_the_law = plan, budget, False
        self._corrections = 0  # of the law. Each begins the explicit steps afresh, which may then fail again

    def first_level(self, resolution: int) -> AssembledLevel:
        """Return the coarsest level of a plan that a level's own linearisation has confirmed."""
        for _ in range(0 if self._knows_the_law else _MOST_PILOTS):
            resolution = max(resolution, coarsest_of(self.plan))  # the plan may have left five points
            plan, pilot = self.plan, levels.run(self.plan, resolution, self._budget, is_pilot=True)
            better = dataclasses.replace(
                plan, rates=Rates(*np.maximum(plan.rates, pilot.findings.rates).tolist())
            )
            correct = _with_the_pilots_law if plan.operator.is_monotone else _with_the_pilots_steering
            self.plan, keeps_nodes = correct(better, pilot)
            self._corrections += not keeps_nodes
            is_final = keeps_nodes or self._corrections >= _MOST_PILOTS
            self._knows_the_law = is_final and plan.operator.is_monotone
            is_alike = keeps_nodes and not any(self.plan.least_speed)
            if is_alike and timing_of(plan).is_enough_for(timing_of(self.plan)):
                self.plan = (
                    dataclasses.replace(plan, horizon=self.plan.horizon) if plan.problem.stationary else plan
                )
                return pilot
            if self._knows_the_law:
                break
        self._knows_the_law = self.plan.operator.is_monotone
        return levels.run(self.plan, resolution, self._budget)


def _with_the_pilots_steering(plan: AssembledPlan, pilot: AssembledLevel) -> tuple[AssembledPlan, bool]:
    """Return the plan, with room for as far as the solution steers X; and whether it had that already."""
    steering = pilot.findings.steering
    if (steering <= _ALIKE * plan.steering + _IDLE_STEERING * plan.spread).all():
        return plan, True
    return dataclasses.replace(
        plan, steering=np.maximum(plan.steering, steering), narrower=(), widenings=0
    ), False


def _with_the_pilots_law(plan: AssembledPlan, pilot: AssembledLevel) -> tuple[AssembledPlan, bool]:
    """Return the plan with the law of X under the pilot's solution; and whether its own was like that."""
    problem, sections, ranges = plan.problem, pilot.findings.sections, pilot.findings.ranges
    assert ranges is not None
    horizon = (pilot.memory or 1.0) if problem.stationary else problem.T
    if problem.stationary:
        sections = [sections[-1]._replace(t=t) for t in np.linspace(0.0, horizon, _SECTIONS).tolist()]
    speeds = np.zeros(problem.d)
    for k, (values, *slopes) in enumerate(ranges if pilot.mesh.form.steered else ()):
        probe = Probe(problem, plan.coordinates, k)
        speeds = np.maximum(speeds, [probe.hidden_speed(i, values, own) for i, own in enumerate(slopes)])
    with_jumps = with_law(plan, plan.law.spread[None], plan.law.path, horizon) if plan.landings else plan
    spreads, path = follow_sections(with_jumps, offsets_of(plan.coordinates, pilot.axes), sections)
    path += np.outer(speeds, [-horizon, horizon]) * (spreads.max(axis=0) == 0)[:, None]
    plan = dataclasses.replace(plan, least_speed=tuple(speeds.tolist()), horizon=horizon)
    better = with_law(plan, spreads, path, horizon)
    ratios = better.spread / plan.spread
    beyond = np.abs(better.law.path - plan.law.path).max(axis=1) / plan.spread
    if (np.maximum(ratios, 1 / ratios) < _ALIKE).all() and (beyond < _ALIKE).all():
        return plan, True
    return dataclasses.replace(better, caution=1.0) if timing_of(plan).is_explicit else better, False
