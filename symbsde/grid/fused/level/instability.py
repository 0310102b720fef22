"""Signs that a level has gone unstable although its values are finite."""

import numpy as np

from symbsde.grid.fused.level.reading import StartReading
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.interface.functions import Function

# The shortest wave grows first, and a resolved u has next to none. So an amplitude above this share of u's
# range near the start shows instability,
_SAWTOOTH_SHARE = 0.15
_FLAT = 1e-6  # where that range counts as at least this share of the largest |u|,
_FEWEST_STEPS = 8  # unless fewer steps than this have been taken, which is too few to smooth a kink
# The factor by which |u| may pass the maximum principle's bound:
_OVERSHOOT = 1.5  # for the overshoot of a smoothed jump
_MISSED_PEAK = 100  # if the source varies, since the samples may have missed its peak
_SAMPLES = {1: 513, 2: 33, 3: 9, 4: 9}  # by dimension: the points along each axis at which the source is read
_TIMES = 17  # and the times


def has_sawtooth(loop: TimeLoop, start: StartReading) -> bool:
    """Return whether u oscillates from node to node around the start."""
    scale = max(start.greatest - start.least, _FLAT * loop.largest)
    return loop.setup.steps >= _FEWEST_STEPS and start.sawtooth > _SAWTOOTH_SHARE * scale


def breaks_maximum_principle(loop: TimeLoop) -> bool:
    """Return whether |u| at time 0 is far above the bound that the maximum principle gives.

    Z vanishes where |u| is greatest, so only f(t, x, y, 0) can raise it. By Gronwall's inequality,

        |u| <= (max |data| + T max |f(t, x, 0, 0)|) exp(T max(df/dy, 0)).
    """
    problem, mesh, now = loop.problem, loop.setup.mesh, loop.largest
    if now <= _OVERSHOOT * loop.at_maturity or any(feature.adds_to_y for feature in problem.features):
        return False
    along = _SAMPLES[mesh.d]
    lines = [np.linspace(mesh.axis(i)[0], mesh.axis(i)[-1], along) for i in range(mesh.d)]
    t, *s = (grid.ravel() for grid in np.meshgrid(np.linspace(0.0, problem.T, _TIMES), *lines, indexing="ij"))
    x, z, functions = np.array(mesh.plan.map.states(t, s)), np.zeros(problem.m), problem.functions

    def largest(function: Function) -> float:
        return float(np.fmax.reduce(np.abs(function(t, x, np.float64(0.0), z)), initial=0.0))

    prescribed = [largest(source.value) for feature in problem.features for source in feature.prescribed]
    given = max([loop.at_maturity, *prescribed])
    rates = [
        functions.driver_dy.entries(t, x, y, z).get((), 0.0)
        for y in np.array([-now, -given, 0.0, given, now])
    ]
    growth = np.max([np.max(rate, initial=0.0) for rate in rates])
    ceiling = (given + problem.T * largest(functions.driver)) * np.exp(problem.T * growth)
    source_varies = problem.structure.driver_uses_x or not problem.structure.autonomous
    return bool(now > (_MISSED_PEAK if source_varies else _OVERSHOOT) * ceiling)
