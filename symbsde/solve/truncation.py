"""How large z may grow before a driver that is nonlinear in z is continued along its tangent."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

NO_CAP = 1e300
_SIZES = 2.0 ** np.arange(-40.0, 41.0)  # of z, at which df/dz is read; between them it is taken as a power


class Truncation:
    """Reads the exact df/dz along each axis of z, at a typical state and value."""

    def __init__(self, problem: Problem, x: Array, y: float) -> None:
        m = problem.m
        signed = np.concatenate([np.eye(m), -np.eye(m)], axis=1)
        z = np.concatenate([np.zeros((m, 1)), (signed[:, :, None] * _SIZES).reshape(m, -1)], axis=1)
        worst = np.zeros(z.shape[1])
        for t in (0.0, problem.T):
            for first in problem.functions.driver_dz.entries(np.float64(t), x, np.float64(y), z).values():
                if np.ndim(first):
                    worst = np.fmax(worst, np.abs(first - (first[0] if math.isfinite(first[0]) else 0.0)))
        growth = worst[1:].reshape(2 * m, -1).max(axis=0)
        # A root's slope falls as z grows from zero, and a cap does nothing for that.
        growth[: np.logical_and.accumulate(np.diff(growth, append=0.0) < 0).sum()] = 0.0
        self._growth = np.maximum.accumulate(growth)

    def cap(self, lipschitz: float) -> float:
        """The |z_j| at which df/dz has moved by `lipschitz` from its value at zero."""
        above = int(np.searchsorted(self._growth, lipschitz))
        if above == len(_SIZES):
            return NO_CAP
        low, high = self._growth[above - 1], self._growth[above]
        if above == 0 or not 0 < low < high < math.inf:
            return float(_SIZES[above])
        return float(_SIZES[above - 1] * 2 ** (math.log(lipschitz / low) / math.log(high / low)))
