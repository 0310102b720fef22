"""The gradient and the Hessian at the start."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.walker import Fit, Stream, Walker, normals, survey_at
from symbsde.solve.values import Values

_NUDGE, _BUMP = 1e-3, 0.02  # of each state's spread at T: to difference the fit, and to difference paths
_BUMPED_PATHS, _BUMPED_AT_ONCE = 4096, 4 * LANES
_RANK = 1e-10  # of sigma's largest singular value: a smaller one is none


class Start:
    """Z fixes the gradient along the noise, and bumped starts across it. The Hessian is the fit's."""

    def __init__(self, forward: Forward, fit: Fit, end: Array) -> None:
        self._forward, self._fit, d = forward, fit, forward.d
        spread = end.std(axis=1) + _NUDGE * np.abs(end.mean(axis=1) - forward.start)
        self._spread = spread = np.where(spread > 0, spread, _NUDGE * np.abs(forward.start) + _NUDGE)
        nudges = _NUDGE * np.diag(spread)
        points = forward.start[:, None] + np.hstack([np.zeros((d, 1)), nudges, -nudges])
        found = survey_at(forward, fit.basis, fit.slices[0], forward.room(fit.basis.terms), points)
        self.z = found.z[:, 0]  # of the hedge
        hessian = (found.gradient[:, 1 : d + 1] - found.gradient[:, d + 1 :]) / (2 * _NUDGE * spread)
        self._hessian = np.nan_to_num(hessian + hessian.T) / 2

        scaled = forward.start_diffusion / spread[:, None]
        left, values, _ = np.linalg.svd(scaled)
        across = left[:, np.count_nonzero(values > _RANK * values[0]) :]
        self._from_z = np.linalg.pinv(scaled.T, _RANK)
        self._across = self._bumped(across) if across.size else np.zeros(d)

    def _bumped(self, across: Array) -> Array:
        forward, times, random = self._forward, self._fit.times, np.random.default_rng(Stream.BUMPS)
        walker, bumps, slopes = Walker(forward, self._fit, times), [], []
        for batch in range(_BUMPED_PATHS // _BUMPED_AT_ONCE):
            noise = normals(_BUMPED_AT_ONCE, len(times) - 1, forward.m, Stream.BUMPS, batch)
            bumps.append(
                random.standard_normal((across.shape[1], _BUMPED_AT_ONCE)) / math.sqrt(across.shape[1])
            )
            moved = _BUMP * self._spread[:, None] * (across @ bumps[-1])
            up, down = (Pathwise(walker.walk(noise, moved=sign * moved)).played for sign in (1, -1))
            slopes.append((up - down) / (2 * _BUMP))
        found: Array = (
            across @ np.linalg.lstsq(np.hstack(bumps).T, np.nan_to_num(np.hstack(slopes)), rcond=None)[0]
        )
        return found

    def values(self, y: float, z: Array) -> Values:
        return self._forward.declared(y, (self._from_z @ z + self._across) / self._spread, self._hessian)
