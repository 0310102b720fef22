"""The times of a level's steps, and how much of a step is implicit."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.plan import Plan

COARSEST = (8, 4)  # resolution, on a line and in more states
_FEWEST = 3.0  # steps at resolution 2; and so many more for each scale of travel and each e-fold
# Extrapolated in the backward formula, a term whose eigenvalues lie in a disc about -rate is stable while
# h * rate is under 2/3.
STABLE = 0.5
_BLOCKS_COST = 0.1  # times n^2: a step that solves the components together, over one that does not
_MILD = 2.0  # times the fewest steps: a rate that they follow closely enough for one linearisation
_IN_A_LAYER = 1.0  # steps at resolution 2 for each e-fold of time, while a stiff term relaxes from its data


class Timing(NamedTuple):
    density: float  # steps over the horizon, at resolution 2
    together: bool  # whether the coupling is implicit
    iterates: bool  # whether Newton's method is repeated
    layer: float  # the rate, times T, of what relaxes just after a date

    def is_enough_for(self, other: "Timing") -> bool:
        covered = self.together >= other.together and self.iterates >= other.iterates
        return covered and 1.3 * self.density >= other.density and 10 * self.layer + 1 >= other.layer


def timing_of(plan: Plan) -> Timing:
    problem, rates, code = plan.problem, plan.rates, plan.problem.model.code.lines
    assert code
    travel = float(((np.ptp(plan.law.path, axis=1) + plan.steering) / plan.scales).max())
    density = _FEWEST * (1 + travel + rates.growth)
    for_stability = 4 / (
        STABLE * COARSEST[problem.d > 1]
    )  # the longest of the graded steps is twice the mean
    density = max(density, for_stability * float(plan.law.jumps.sum()))
    has_failed = plan.caution > 1
    explicit = for_stability * rates.coupling
    together = bool(code.couplings) and (
        has_failed or explicit > density * (1 + _BLOCKS_COST * problem.model.n**2)
    )
    density = density if together else max(density, explicit)
    iterates = not code.linear and (together or has_failed or rates.stiffness > _MILD * density)
    layer = max(rates.coupling * together, rates.stiffness, rates.layer)
    return Timing(density * plan.caution, together, iterates, min(layer, 1e14) * (layer > _MILD * density))


def stretches(plan: Plan, timing: Timing, resolution: int) -> list[Array]:
    """Falling times, from each stop to the next.
    They are even in the square root of the time since u was given
    a kink, and in a layer in its logarithm.
    """
    problem, found, kink = plan.problem, [], plan.problem.T
    schedule, kinks_at_stops = problem.schedule, problem.has_standing_obstacles or timing.layer > 0

    def measure(root: Array) -> Array:
        return timing.density * root + _IN_A_LAYER * np.log1p(timing.layer * root**2)

    for (later, earlier), cells in zip(
        itertools.pairwise(schedule.stops[::-1]), schedule.cells[::-1], strict=True
    ):
        kink = later if later in schedule.dates or (kinks_at_stops and later in schedule.breaks) else kink
        ends = np.sqrt(np.array([kink - later, kink - earlier]) / problem.T)
        count = math.ceil(max(np.ptp(measure(ends)), cells, 1) - 1e-9) * resolution // 2
        roots = np.linspace(ends[0], ends[1], count + 1)
        if timing.layer:
            table = np.append(0.0, np.geomspace(1e-3 / math.sqrt(timing.layer), 1.0, 4001))
            roots = np.interp(
                np.linspace(measure(ends[0]), measure(ends[1]), count + 1), measure(table), table
            )
        times = kink - problem.T * roots**2
        times[0], times[-1] = later, earlier
        found.append(times[np.append(True, np.diff(times) < 0)])
    return found
