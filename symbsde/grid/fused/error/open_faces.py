"""What the open faces of the active region do to the answer.

A level takes u as flat beyond the active region, where in truth it has some slope. The error therefore
solves the linearised equation with that slope as a flux through the open faces. So a coarse level is run
again with a part of that flux added, and the change at the start is scaled up. The slope is taken as u's own
over the last standard deviation, plus a floor, so that a face is felt even where the computed u is flat.

Where the data grow fast or the equation varies, the computed slope may be far below the true one. A further
run on a narrower region then loses more than the faces cost now, and the greater change counts.

In the plainest problems a bound is enough, and costs no run.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from symbsde.grid.error.far_field import SHARE
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.grid.fused.plan.domain_radius import greatest_growth
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_PART = 0.25  # the share of the flux that is added: small enough to leave the boundary stable
_SMALL_PART = 1e-4  # the share that is tried if that run diverges even so
# A flat boundary makes the slope beside it about half the true one. Data that steepen beyond it are bounded
# apart, in FusedPlan.neglected.
_SAFETY = 2.0
# The least slope is chosen so that, however flat u looks, this chance of leaving the domain uses the far
# field's whole allowance.
_MOST_CHANCE = 0.02
# The narrower run gives up so many deviations, over which a weight that has fallen to the tolerance at least
# doubles.
_NARROWING = 0.5
_NARROWING_IF_ENLARGED = 1.0  # the tail is then heavier than a Gaussian's

# For graded nodes: see _by_the_tails_decay. These three are empirical.
_SLOWEST = 10.0  # the factor on the change c, where q is not measured or means nothing
_NEGLIGIBLE = 0.03  # q is not measured if the error is then below this share of the tolerance
_NO_DECAY = 0.01  # the least q - 1 that is taken; the error is then so large that the domain widens

# The active region grows with the law, and so is left more often than a fixed one of its last size. For its
# tangent at T, Bachelier and Levy's formula gives 2.3 to 3.1 times as often, at radii from 4 to 8.
_MOVING_FACE = 4.0

_PROBE = 1 / 8  # of a scale, over which the data's growth is read
_MOST_FOR_GROWTH = 32  # the finest first resolution that this growth may call for


def resolution_for_growth(problem: Problem, plan: FusedPlan) -> int:
    """Return the resolution at which the terminal value grows by at most e a cell, towards the open ends.

    Differences amplify data that grow faster, and so widening a coarser level's domain only makes it worse.
    """
    points = []
    for i, sides in enumerate(plan.boundaries):
        for end, outward, boundary in zip(plan.ends[i], (-1, 1), sides, strict=True):
            for inside in () if boundary.closed else (0.0, _PROBE):
                points.append(plan.centre[-1].copy())
                points[-1][i] = end - outward * inside * plan.scale[i]
    if not points:
        return 0
    T = np.float64(problem.T)
    sizes = np.abs(problem.functions.terminal(T, np.array(plan.map.states(T, np.array(points).T))))
    growth = np.log(sizes[::2] / sizes[1::2]) / _PROBE
    # A value that is small, as beside one of its zeros, may grow by any factor.
    matters = np.isfinite(growth) & (sizes[1::2] > np.fmax.reduce(np.abs(plan.radius.y)))
    return math.ceil(min(growth[matters].max(initial=0.0), _MOST_FOR_GROWTH))


def bound(mesh: Mesh, terminal: Array) -> float:
    """Return a bound on the change of Y0, for a Brownian motion on a line and a driver that is free of x.

    `terminal` has the values at T. A path that meets a face errs by less than the most that they change over
    a deviation on that side, times the driver's growth.
    """
    plan, values, total = mesh.plan, terminal[mesh.interior], 0.0
    linear, cells = plan.radius.linearisation, plan.deviation.item() / mesh.spacing[0]
    centre = min(max(round(mesh.index(plan.centre[-1]).item()) - HALO, 1), len(values) - 2)
    radii = (plan.radius.deviations - linear.drifted).ravel().tolist()
    for side, radius in zip((values[: centre + 1], values[centre:]), radii, strict=True):
        change = min(side.max() - side.min(), cells * np.abs(side[1:] - side[:-1]).max())
        total += change * math.erfc(radius / math.sqrt(2))  # by the reflection principle
    return _MOVING_FACE * total * greatest_growth(linear, plan.knots[-1])


def _for_a_heavy_tail(plan: FusedPlan) -> float:
    """Return the factor on the narrower run's change, which is above 1 only for a heavy tail.

    A tail like x^-2 thins only by a share of about 4 / radius in the last deviation (empirical).
    """
    radii = [plan.radius.deviations[:, i].max() for i in plan.map.form.stretched if plan.is_enlarged]
    return float(max([4.0, *radii]) / 4)


def _by_the_tails_decay(
    run: Callable[[Setup], Values], setup: Setup, baseline: Values, tolerance: float
) -> Values:
    """Return the far field's effect on graded nodes, extrapolated from one or two narrower runs.

    The effect of a tail like a power grows by some factor q with each k cells that are left out. If leaving
    out k cells changes Y0 by c, and 2 k cells by (1 + q) c, then the whole domain errs by c / (q - 1).
    """
    change = run(setup._replace(narrowing=1.0)) - baseline
    if _SLOWEST * abs(change.value) <= _NEGLIGIBLE * tolerance:
        return _SLOWEST * change
    further = run(setup._replace(narrowing=2.0)) - baseline
    q = further.value / change.value - 1
    if q <= 0:  # the change turns back, so it is the level's own error, which a finer one will show
        return _SLOWEST * max(change, further, key=lambda found: abs(found.value))
    return max(_SAFETY / max(q - 1, _NO_DECAY), 1.0) * change


def measure(
    run: Callable[[Setup], Values],
    setup: Setup,
    baseline: Values,
    tolerance: float,
    gaussian: bool,
    floored: bool,
) -> Values:
    """Return the change that the far field may make to `baseline`, which is what `setup` gave at the start.

    `gaussian` says that the equation is the same at every x and has no events. `floored` says that the slope
    has its floor.
    """
    plan = setup.mesh.plan
    # The active region reaches a barrier or a wall at all times, but may stop short of any other end.
    if all(boundary.has_data for sides in plan.boundaries for boundary in sides):
        return abs(0.0 * baseline)
    floor = SHARE * tolerance / (_SAFETY * _MOST_CHANCE) if floored else 0.0

    def by_flux(part: float) -> Values:
        return _SAFETY / part * (run(setup._replace(flux=part, least_flux=part * floor)) - baseline)

    try:
        changes = [by_flux(_PART)]
    except Diverged:  # where the drift is strongly outward, the flux feeds on its own slope
        changes = [by_flux(_SMALL_PART)]
    if plan.coarse_tails:
        changes.append(_by_the_tails_decay(run, setup, baseline, tolerance))
    elif plan.is_enlarged or not gaussian:
        narrower = run(setup._replace(narrowing=_NARROWING_IF_ENLARGED if plan.is_enlarged else _NARROWING))
        changes.append(_for_a_heavy_tail(plan) * (narrower - baseline))
    gradient = functools.reduce(np.maximum, [np.abs(change.gradient) for change in changes])
    sensitivities = functools.reduce(np.maximum, [np.abs(change.sensitivities) for change in changes])
    return Values(max(abs(change.value) for change in changes), gradient, sensitivities=sensitivities)
