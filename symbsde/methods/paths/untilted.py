"""A look at the far tail from paths that no fit steers, for any method that samples X."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.basis import Basis
from symbsde.methods.paths.far_modes import FarModes
from symbsde.methods.paths.fit import Fitter
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.partition import fewest_doublings, partition
from symbsde.methods.paths.remainder import COVERED
from symbsde.methods.paths.tails import Tails
from symbsde.methods.paths.walker import Stream, Walker, normals, ridges_at
from symbsde.solve.budget import Budget
from symbsde.solve.problem import Problem

_BATCH, _BATCHES = 2 * LANES, 8
_SAMPLED = 1 << 15  # points: as many as the projection's first answer has


def untilted_ends(forward: Forward, budget: Budget) -> tuple[Array, Array]:
    """Their w, and their ridges."""
    times = partition(forward.problem, fewest_doublings(forward))
    fit = Fitter(forward, budget).constant(Basis(forward, 0), times)
    walker = Walker(forward, fit, times)
    end = np.hstack(
        [
            walker.walk(normals(_BATCH, len(times) - 1, forward.m, Stream.PROBE, k)).end
            for k in range(_BATCHES)
        ]
    )
    return end, ridges_at(forward, fit, end)


def steered_far(problem: Problem, budget: Budget) -> float:
    """What the driver may fetch from beyond a sample of X's own law."""
    forward = Forward(problem)
    end, ridges = untilted_ends(forward, budget)
    tails = Tails(forward, end, ridges, 1.0, 0.0)
    by_a_kink = tails.beyond(_SAMPLED) if tails.moved > COVERED else 0.0
    return by_a_kink + (
        FarModes(forward, end, ridges).missed(end) if problem.structure.nonlinear_in_z else 0.0
    )
