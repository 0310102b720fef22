"""Paths of X in working coordinates, on some times and on every second and fourth of them."""

from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Entries
from symbsde.solve.dynamics import Dynamics


class Step(NamedTuple):
    """Arrays are (axis or noise, path)."""

    t: float
    h: float
    w: Array
    x: Array
    diffusion: Entries  # of w
    dw: Array

    def along_noise(self, gradient: Array) -> Array:
        """From (..., axis, path) to (..., noise, path)."""
        found = np.zeros((*gradient.shape[:-2], *self.dw.shape))
        for (i, j), entry in self.diffusion.items():
            found[..., j, :] += gradient[..., i, :] * entry
        return found

    @property
    def shock(self) -> Array:
        found = np.zeros(self.w.shape)
        for (i, j), entry in self.diffusion.items():
            found[i] += entry * self.dw[j]
        return found


def increments(dynamics: Dynamics, times: Array, paths: int, random: np.random.Generator) -> Array:
    """(step, noise, path), in antithetic halves."""
    half = (
        random.standard_normal((len(times) - 1, dynamics.problem.m, paths // 2))
        * np.sqrt(np.diff(times))[:, None, None]
    )
    return np.concatenate([half, -half], axis=-1)


def walk(dynamics: Dynamics, times: Array, dw: Array, start: Array | None = None) -> list[Step]:
    """Euler's steps, with the coefficients of their middle time. The last has no length."""
    w, steps = np.repeat(dynamics.start[:, None], dw.shape[-1], axis=1) if start is None else start, []
    for t, h, own in zip(times.tolist(), [*np.diff(times).tolist(), 0.0], [*dw, 0 * dw[0]], strict=True):
        x = dynamics.coordinates.declared(w)
        drift, diffusion = dynamics.coefficients(np.float64(t + h / 2), x)
        steps.append(Step(t, h, w, x, diffusion, own))
        w = w + h * drift + steps[-1].shock
    return steps
