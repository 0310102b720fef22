"""Signs that a level has gone unstable although its values are finite."""

import numpy as np

from symbsde.grid.fused.level.reading import StartReading
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.interface.functions import Function

# The shortest wave grows first. A resolved u has next to none, so this share of its range is plain,
_SAWTOOTH_SHARE = 0.15
_FLAT = 1e-6  # unless that range is below this share of the largest |u|,
_FEWEST_STEPS = 8  # or too few steps have been taken to smooth a kink.
# How far |u| may pass the maximum principle's ceiling: by a smoothed jump's overshoot, or by far more where
# the samples may have missed the peak of a source that varies.
_OVERSHOOT, _MISSED_PEAK = 1.5, 100
_SAMPLES, _SAMPLES_BEYOND_A_PLANE, _TIMES = {1: 513, 2: 33}, 9, 17


def has_sawtooth(loop: TimeLoop, start: StartReading) -> bool:
    scale = max(start.greatest - start.least, _FLAT * loop.largest)
    return loop.setup.steps >= _FEWEST_STEPS and start.sawtooth > _SAWTOOTH_SHARE * scale


def breaks_maximum_principle(loop: TimeLoop) -> bool:
    """Z vanishes where |u| is greatest, so only f(t, x, y, 0) can raise it, and Gronwall says how fast."""
    problem, mesh, now = loop.problem, loop.setup.mesh, loop.largest
    if now <= _OVERSHOOT * loop.at_maturity or any(feature.adds_to_y for feature in problem.features):
        return False
    along = _SAMPLES.get(mesh.d, _SAMPLES_BEYOND_A_PLANE)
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
