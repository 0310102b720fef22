"""What linearising the driver leaves out of Y0: the mean of int G R dt, where

    R = f(Y, Z) - f(y, z) - df/dy (Y - y) - df/dz (Z - z),     and (y, z) is the fit.

A path's residual stands for Y - y. Its mean square gives the length of Z - z but not the direction, so the
worst is taken. R is then evaluated, which treats a kink like any other curvature.
"""

import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.records import LINEARISED_AT
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.walker import Walked

_MOST_TIMES = 32
_SEED = 1
# Deviations. Up to the first, the probes' own pessimism covers it (empirical); the second is decisive.
COVERED, _FURTHEST = 1.5, 6.0


class Remainder(NamedTuple):
    size: float = 0.0  # on the paths that were probed,
    unhedged: float = 0.0  # where this was the mean of Pathwise.unhedged
    strength: float = 0.0  # the a of a driver a |z|^2 / 2 that leaves as much through z

    def amplified(self, moved: float) -> "Remainder":
        """R is probed on the fit's paths, but counts on the true ones, which may lie `moved` deviations off.

        By Girsanov and Cauchy-Schwarz that costs up to exp(moved^2 / 2); its growth beyond COVERED counts.
        """
        return self._replace(
            size=self.size * math.exp((min(max(moved, COVERED), _FURTHEST) ** 2 - COVERED**2) / 2)
        )


def probe_remainder(forward: Forward, walked: Walked) -> Remainder:
    problem, pathwise = forward.problem, Pathwise(walked)
    f, by_y, by_z = problem.functions.driver, problem.functions.driver_dy, problem.functions.driver_dz
    stride = max((len(walked.times) - 1) // _MOST_TIMES, 1)
    chosen = np.arange(0, len(walked.times) - 1, stride)
    weights = np.diff(walked.times[[*chosen, -1]])[:, None] * (pathwise.discount * pathwise.alive)[chosen]
    unhedged = pathwise.unhedged(float(pathwise.played.mean()))
    dz_length = np.sqrt(unhedged / weights.sum(axis=0))

    t, y = walked.times[chosen, None], walked.noted[LINEARISED_AT, chosen]
    x, z = forward.coordinates.declared(walked.w[chosen].swapaxes(0, 1)), walked.z[chosen].swapaxes(0, 1)
    dy = np.nan_to_num(pathwise.residual[chosen] / pathwise.discount[chosen])
    here, slope, rate = f(t, x, y, z), by_z(t, x, y, z), by_y(t, x, y, z)

    def left_out(dy: Array | float, dz: Array) -> Array:
        found: Array = f(t, x, y + dy, z + dz) - here - rate * dy - (slope * dz).sum(axis=0)
        return found

    # A power iteration. The first probe is long enough to cross a kink that the worst direction would.
    dz = 2 * dz_length * np.random.default_rng(_SEED).standard_normal(z.shape)
    for _ in range(3 * problem.structure.driver_uses_z):
        change = np.nan_to_num(by_z(t, x, y + dy, z + dz) - by_z(t, x, y - dy, z - dz))
        length = np.sqrt(np.square(change).sum(axis=0))
        dz = np.where(
            length > 0, change * (dz_length / length), dz * (dz_length / np.sqrt(np.square(dz).sum(axis=0)))
        )
    dz = np.nan_to_num(dz)
    # Where a probe leaves the driver's domain, the others count.
    probes = [np.abs(left_out(one * dy, other * dz)) for one in (1, 0, -1) for other in (1, -1)]
    size = (weights * np.fmax.reduce(probes)).sum(axis=0).mean()
    curved = np.nansum(weights * (left_out(0.0, dz) + left_out(0.0, -dz)), axis=0).mean()
    strength = curved / unhedged.mean() if problem.structure.nonlinear_in_z and unhedged.any() else 0.0
    return Remainder(float(size), float(unhedged.mean()), float(strength))
