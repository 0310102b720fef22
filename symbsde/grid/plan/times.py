"""The times of a level's steps, and how much of a step is implicit."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.grid.operators import Operator
from symbsde.grid.plan.plan import Plan
from symbsde.grid.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

COARSEST = (8, 4)  # resolution, on a line and in more states
_FEWEST = 3.0  # steps at resolution 2; and so many more for each scale of travel and each e-fold
# Extrapolated in the backward formula, a term whose eigenvalues lie in a disc about -rate is stable while
# h * rate is under 2/3.
STABLE = 0.5
_BLOCKS_COST = 0.25  # times n, as measured to 40: what solving the components together adds to a step's cost
_MILD = 2.0  # times the fewest steps: a rate that they follow closely enough for one linearisation
_ENOUGH, _ALIKE = (
    1.3,
    10.0,
)  # the steps have that margin of stability; and a layer counts only by its logarithm
_FEWEST_IF_MONOTONE = 4.0  # since its first steps after a kink are Euler's
_FASTEST_LAYER = 1e14  # times 1 / T: shorter steps would be lost in the rounding of the time
_IN_A_LAYER = 1.0  # steps at resolution 2 for each e-fold of time, while a stiff term relaxes from its data


class Timing(NamedTuple):
    density: float  # steps over the horizon, at resolution 2
    together: bool  # whether the coupling is implicit
    iterates: bool  # whether Newton's method is repeated
    layer: float  # the rate, times T, of what relaxes just after a date
    is_explicit: bool = False  # if so, the steps are even, and their number goes as the resolution squared

    def is_enough_for(self, other: "Timing") -> bool:
        covered = self.together >= other.together and self.iterates >= other.iterates
        return covered and _ENOUGH * self.density >= other.density and _ALIKE * self.layer + 1 >= other.layer


def _for_stability(plan: Plan) -> float:
    """Steps at resolution 2, for a unit of an explicit rate times T. The longest is twice the mean."""
    return 4 / (STABLE * COARSEST[plan.problem.d > 1])


def steps_explicitly(problem: Problem, operator: Operator) -> bool:
    """A product of factors is not monotone, and a whole implicit step in several states costs too much."""
    return operator.is_monotone and problem.d > 1 and not problem.stationary


def timing_of(plan: Plan) -> Timing:
    problem, rates, code = plan.problem, plan.rates, form_of(plan.problem)
    travel = float(((np.ptp(plan.law.path, axis=1) + plan.steering) / plan.scales).max())
    for_stability = _for_stability(plan)
    for_jumps = for_stability * max(float(plan.law.jumps.sum()), rates.jumps)
    if plan.operator.is_monotone:
        is_explicit = steps_explicitly(problem, plan.operator)
        for_euler = plan.keeps_overshoots and not is_explicit  # whose error is greater than BDF2's
        density = max(_FEWEST_IF_MONOTONE * (1 + travel + rates.growth + for_euler), for_jumps)
        layer = 0.0 if is_explicit else max(rates.coupling, rates.layer)
        together = bool(code.couplings) and not is_explicit
        return Timing(density * plan.caution, together, True, _layer(layer, density), is_explicit)
    density = max(_FEWEST * (1 + travel + rates.growth), for_jumps)
    is_wary = plan.caution > 1 or plan.partition is not None  # steps have failed, or may be of any length
    explicit = for_stability * rates.coupling
    together = bool(code.couplings) and (is_wary or explicit > density * (1 + _BLOCKS_COST * problem.model.n))
    density = density if together else max(density, explicit)
    iterates = not code.linear and (together or is_wary or rates.stiffness > _MILD * density)
    layer = max(rates.coupling * together, rates.stiffness, rates.layer)
    return Timing(density * plan.caution, together, iterates, _layer(layer, density))


def _layer(rate: float, density: float) -> float:
    """Steps that follow the rate anyway need no layer of their own."""
    return min(rate, _FASTEST_LAYER) if rate > _MILD * density else 0.0


def _measure(timing: Timing, roots: Array) -> Array:
    """Steps are even in it. `roots` are those of the time since u was given a kink, over T.

    The layer's part begins in proportion to them too, so that the error is a series in the step.
    """
    return timing.density * roots + 2 * _IN_A_LAYER * np.log1p(math.sqrt(timing.layer) * roots)


def _between_stops(plan: Plan, timing: Timing) -> Iterator[tuple[float, float, float, Array]]:
    """From T back: the later and the earlier, the last kink's time, and the two roots."""
    problem, schedule, kink = plan.problem, plan.problem.schedule, plan.problem.T
    kinks = {*schedule.dates, *schedule.breaks * (problem.has_standing_obstacles or timing.layer > 0)}
    for later, earlier in itertools.pairwise(schedule.stops[::-1]):
        kink = later if later in kinks else kink
        yield later, earlier, kink, np.sqrt(np.array([kink - later, kink - earlier]) / problem.T)


def step_counts(plan: Plan, timing: Timing, resolution: int) -> list[int]:
    """Return the number of steps from each stop to the next, backwards."""
    if plan.partition is not None:
        return [len(times) - 1 for times in intervals_of(plan, timing, resolution)]
    found, cells = [], plan.problem.schedule.cells[::-1]
    for (later, earlier, _, roots), least in zip(_between_stops(plan, timing), cells, strict=True):
        if timing.is_explicit:
            wanted = max(timing.density * (later - earlier) / plan.problem.T, plan.caution * max(least, 1))
            found.append(math.ceil(min(wanted, 1e15) - 1e-9) * (resolution // 2) ** 2)
            continue
        jumps = np.ptp(np.interp([earlier, later], plan.law.times, plan.law.jumps_by))
        wanted = max(np.ptp(_measure(timing, roots)), _for_stability(plan) * jumps, least, 1)
        if not earlier and plan.first_sharpness < 1:  # nothing later smooths what the last steps leave
            wanted = max(wanted, _FEWEST)
        found.append(math.ceil(min(wanted, 1e15) - 1e-9) * resolution // 2)
    return found


def intervals_of(plan: Plan, timing: Timing, resolution: int) -> list[Array]:
    """Return the falling times from each stop to the next, backwards."""
    if plan.partition is not None:
        stops = np.searchsorted(plan.partition, plan.problem.schedule.stops)
        return [plan.partition[first : last + 1][::-1] for first, last in itertools.pairwise(stops)][::-1]
    found = []
    table = np.append(0.0, np.geomspace(1e-4 / math.sqrt(1 + timing.layer), 1.0, 4001 if timing.layer else 2))
    for (later, earlier, kink, ends), count in zip(
        _between_stops(plan, timing), step_counts(plan, timing, resolution), strict=True
    ):
        if timing.is_explicit:
            found.append(np.linspace(later, earlier, count + 1))
            continue
        first, last = _measure(timing, ends)
        times = (
            kink
            - plan.problem.T
            * np.interp(np.linspace(first, last, count + 1), _measure(timing, table), table) ** 2
        )
        times[0], times[-1] = later, earlier
        found.append(times[np.append(True, np.diff(times) < 0)])
    return found
