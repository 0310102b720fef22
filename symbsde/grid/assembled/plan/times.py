"""The times of a level's steps, and how much of a step is implicit.

Just before T or a date, u changes as the square root of the time since it was given a kink. Implicit steps
are therefore even in that root, which keeps their second order. If a stiff term relaxes in a thin *layer* of
time there, more steps are added, which are even in the logarithm of the time.

Counts of steps are given for resolution 2. At resolution r there are r / 2 times as many implicit steps, or
(r / 2)^2 times as many explicit ones.

Five points need an error of fourth order in r. In one state they take BDF4. In more, a factored step is
stable only up to second order, so they take BDF2, with a number of steps that goes as r^2.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

COARSEST = (8, 4)  # the first level's resolution on three points: in one state, and in more
_COARSEST_ON_FIVE_POINTS = 4  # where the error is about that of three points at 16
_COARSEST_WITH_DATES = 6  # two dates may be only so many steps apart, of which BDF4 needs four to start

# The horizon has this many steps, and as many more for each scale that X travels and each e-fold of u.
_FEWEST = 3.0
_FEWEST_IF_MONOTONE = 4.0  # more, since the first steps after a kink are Euler's
_FEWEST_ON_FIVE_POINTS = 4.5  # more, so that the steps do not err far more than the nodes
_MOST_STEPS = 1e15  # keeps a count finite, so that the budget can refuse it
_ROUNDING = 1e-9  # of a step: a count that is this little above a whole number is not rounded up

# A term that BDF2 extrapolates, and whose eigenvalues lie in a disc about -rate, is stable while h * rate is
# under 2/3. The steps keep h * rate under this.
STABLE = 0.5
# For BDF4 that limit is about half as much, so it takes this many times the steps. That also keeps the ratio
# of two steps in a layer under 1.28, from resolution 4 on. Beyond that ratio BDF4 is not zero-stable.
MORE_FOR_BDF4 = 2
# Solving n components together adds n times this to the cost of a step, as measured up to n = 40.
_BLOCKS_COST = 0.25
# A rate times T that is under this many times the steps is mild: it needs one linearisation, and no layer.
_MILD = 2.0

# A pilot need not be run again if the timing that it asks for is within these factors of its own.
_DENSITY_MARGIN = 1.3  # STABLE leaves that much room under 2/3
_LAYER_MARGIN = 10.0  # a layer's steps go only as the logarithm of its rate

_FASTEST_LAYER = 1e14  # times 1 / T: shorter steps would be lost in the rounding of the time
_IN_A_LAYER = 1.0  # steps for each e-fold of time, while a stiff term relaxes from its data
# `_measure` is inverted from a geometric table of roots.
_LEAST_TABULATED = 1e-4  # of the layer's own root: below it the measure is linear
_TABULATED = 4001  # points, if there is a layer; without one the measure is linear everywhere


class Timing(NamedTuple):
    density: float  # steps over the horizon, at resolution 2
    together: bool  # whether the coupling is implicit
    iterates: bool  # whether Newton's method is repeated
    layer: float  # the rate, times T, of what relaxes just after a date
    is_explicit: bool = False  # if so, the steps are even, and their number goes as the resolution squared
    order: int = 2  # the plan's
    is_bdf4: bool = False

    def is_enough_for(self, other: "Timing") -> bool:
        """Return whether a level that ran with this timing can stand for one with the other."""
        covered = self.together >= other.together and self.iterates >= other.iterates
        return (
            covered
            and self.order == other.order
            and _DENSITY_MARGIN * self.density >= other.density
            and _LAYER_MARGIN * self.layer + 1 >= other.layer
        )


def coarsest_of(plan: AssembledPlan) -> int:
    """Return the first level's resolution."""
    problem = plan.problem
    if plan.order == 2:
        return COARSEST[problem.d > 1]
    return _COARSEST_WITH_DATES if problem.d == 1 and problem.schedule.dates else _COARSEST_ON_FIVE_POINTS


def _steps_for_stability(plan: AssembledPlan) -> float:
    """Return the steps that an extrapolated term needs for each unit of its rate times T.

    The coarsest level has half its resolution times as many, and its longest step is twice the mean one.
    """
    return 4 / (STABLE * coarsest_of(plan))


def steps_explicitly(problem: Problem, operator: Operator) -> bool:
    """Return whether the steps are explicit Euler's.

    They are for the monotone operator in several states. There a factored implicit step is not monotone, and
    an unfactored one costs too much.
    """
    return operator.is_monotone and problem.d > 1 and not problem.stationary


def timing_of(plan: AssembledPlan) -> Timing:
    """Choose the number of steps, and what is implicit, from the travel of X and the rates that were met."""
    problem, rates, code = plan.problem, plan.rates, form_of(plan.problem)
    travel = float(((np.ptp(plan.law.path, axis=1) + plan.steering) / plan.scales).max())
    for_stability = _steps_for_stability(plan)
    for_jumps = for_stability * max(float(plan.law.jumps.sum()), rates.jumps)
    if plan.operator.is_monotone:
        is_explicit = steps_explicitly(problem, plan.operator)
        # If every step is Euler's implicit one, there are more, since its error is greater than BDF2's.
        for_euler = 1 if plan.keeps_overshoots and not is_explicit else 0
        density = max(_FEWEST_IF_MONOTONE * (1 + travel + rates.growth + for_euler), for_jumps)
        layer = 0.0 if is_explicit else max(rates.coupling, rates.layer)
        together = bool(code.couplings) and not is_explicit
        return Timing(density * plan.caution, together, True, _layer_rate(layer, density), is_explicit)
    is_bdf4 = plan.order == 4 and problem.d == 1
    # BDF4's further steps are for stability, and it needs no more than BDF2 to follow a change.
    following = _FEWEST * (travel + rates.growth) / (MORE_FOR_BDF4 if is_bdf4 else 1)
    density = max((_FEWEST_ON_FIVE_POINTS if plan.order == 4 else _FEWEST) + following, for_jumps)
    is_wary = plan.caution > 1 or plan.partition is not None  # steps have failed, or may be of any length
    # The coupling is implicit if the steps that it would otherwise need cost more than solving in blocks.
    explicit = for_stability * rates.coupling
    blocks = _BLOCKS_COST * problem.model.n
    # An active set takes any number of passes, each of which would bring an explicit coupling up to date. The
    # answer would then depend on nodes far away, so the coupling is solved in blocks or else iterated.
    takes_passes = bool(code.couplings) and problem.has_standing_obstacles and problem.d == 1
    pays = explicit > density * (1 + blocks) or (takes_passes and blocks <= 1)
    together = bool(code.couplings) and (is_wary or pays)
    density = density if together else max(density, explicit)
    iterates = not code.linear and (together or is_wary or rates.stiffness > _MILD * density)
    iterates |= takes_passes and not together
    layer = max(rates.coupling if together else 0.0, rates.stiffness, rates.layer)
    timing = Timing(density * plan.caution, together, iterates, _layer_rate(layer, density))
    return timing._replace(order=plan.order, is_bdf4=is_bdf4)


def _layer_rate(rate: float, density: float) -> float:
    """Return the rate for which a layer of steps is added; or 0, if the usual steps follow it anyway."""
    return min(rate, _FASTEST_LAYER) if rate > _MILD * density else 0.0


def _measure(timing: Timing, roots: Array) -> Array:
    """Return the number of steps from a kink back to each of `roots`, which are sqrt((kink - t) / T).

    Steps are even in this measure. The layer's part is linear in small roots too, so that the error is still
    a series in the step.
    """
    return timing.density * roots + 2 * _IN_A_LAYER * np.log1p(math.sqrt(timing.layer) * roots)


def _between_stops(plan: AssembledPlan, timing: Timing) -> Iterator[tuple[float, float, float, Array]]:
    """Yield each interval from T back: its later and earlier ends, its kink's time, and the ends' roots.

    u is given a kink at T and on each date. Where a coefficient jumps in time, a free boundary or a stiff
    term starts afresh too. So does BDF4 at every stop, since its first step is Euler's, and must be short.
    """
    problem, schedule, kink = plan.problem, plan.problem.schedule, plan.problem.T
    kinks = set(schedule.dates)
    if problem.has_standing_obstacles or timing.layer > 0:
        kinks.update(schedule.breaks)
    if timing.is_bdf4:
        kinks.update(schedule.stops)
    for later, earlier in itertools.pairwise(schedule.stops[::-1]):
        kink = later if later in kinks else kink
        yield later, earlier, kink, np.sqrt(np.array([kink - later, kink - earlier]) / problem.T)


def _whole_steps(wanted: float) -> int:
    return math.ceil(min(wanted, _MOST_STEPS) - _ROUNDING)


def step_counts(plan: AssembledPlan, timing: Timing, resolution: int) -> list[int]:
    """Return the number of steps from each stop to the next, backwards."""
    if plan.partition is not None:
        return [len(times) - 1 for times in intervals_of(plan, timing, resolution)]
    found, cells = [], plan.problem.schedule.cells[::-1]
    for (later, earlier, _, roots), least in zip(_between_stops(plan, timing), cells, strict=True):
        if timing.is_explicit:
            wanted = max(timing.density * (later - earlier) / plan.problem.T, plan.caution * max(least, 1))
            found.append(_whole_steps(wanted) * (resolution // 2) ** 2)
            continue
        jumps = np.ptp(np.interp([earlier, later], plan.law.times, plan.law.jumps_by))
        wanted = max(np.ptp(_measure(timing, roots)), _steps_for_stability(plan) * jumps, least, 1)
        if not earlier and plan.first_sharpness < 1:  # nothing later smooths what the last steps leave
            wanted = max(wanted, _FEWEST)
        if timing.is_bdf4:
            found.append(_whole_steps(MORE_FOR_BDF4 * wanted) * resolution // 2)
        elif timing.order == 4:  # on the coarsest level, as many as for three points
            found.append(_whole_steps(wanted * 2 / coarsest_of(plan)) * (resolution // 2) ** 2)
        else:
            found.append(_whole_steps(wanted) * resolution // 2)
    return found


def intervals_of(plan: AssembledPlan, timing: Timing, resolution: int) -> list[Array]:
    """Return the falling times from each stop to the next, backwards."""
    if plan.partition is not None:
        stops = np.searchsorted(plan.partition, plan.problem.schedule.stops)
        return [plan.partition[first : last + 1][::-1] for first, last in itertools.pairwise(stops)][::-1]
    found = []
    least_root = _LEAST_TABULATED / math.sqrt(1 + timing.layer)
    table = np.append(0.0, np.geomspace(least_root, 1.0, _TABULATED) if timing.layer else 1.0)
    for (later, earlier, kink, ends), count in zip(
        _between_stops(plan, timing), step_counts(plan, timing, resolution), strict=True
    ):
        if timing.is_explicit:
            found.append(np.linspace(later, earlier, count + 1))
            continue
        first, last = _measure(timing, ends)
        roots = np.interp(np.linspace(first, last, count + 1), _measure(timing, table), table)
        times = kink - plan.problem.T * roots**2
        times[0], times[-1] = later, earlier
        found.append(times[np.append(True, np.diff(times) < 0)])  # without steps that round to nothing
    return found
