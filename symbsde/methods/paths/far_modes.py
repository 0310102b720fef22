"""Value far out in the tail, to which a driver that is nonlinear in z would steer the paths if they saw it.

Under a driver like a |z|^2 / 2, Y0 weights an outcome r deviations out by exp(a xi - r^2 / 2). Sampling and
policy iteration find the peak of that weight which is nearest to the start. Another is sought here, along
lines through the paths.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.structure import Reduction
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.tails import data_on, normal_scores
from symbsde.solve.exponential_mean import refuse_explosion
from symbsde.solve.problem import Problem

_DIRECTIONS = 8  # of z
_STEPS = np.append(np.arange(-4, 12, 0.25), np.geomspace(12, 60, 32))  # deviations, from a tilted path's end
_STRAIGHT = 0.7  # the least correlation of a ridge with a linear function of w
_RANK, _HUGE = 1e-10, 1e9  # of the correlations' largest eigenvalue; and of the terminal value's size
_SAME = 1e-6  # relative, between strengths
_BEYOND_THE_PATHS = 3.0  # deviations of the tilted paths, within which they have been
_STRETCH = 1.1  # on a line's unit, which a few hundred paths give to about 4%
_PEAK_WIDTH = 2.5  # deviations, as a normal density's: a peak's weight over its height
_EXPLOSIVE, _LARGEST_W = 30 * 2.0 ** np.arange(0, 8, 0.5), 100.0  # deviations; beyond that w, powers overflow


def strengths(problem: Problem, y: float, length: float) -> Array:
    """The least and the greatest second derivative of f along a z of this length."""
    z = np.random.default_rng(0).standard_normal((problem.m, _DIRECTIONS))
    z = np.hstack([z / np.linalg.norm(z, axis=0), np.eye(problem.m)]) * length
    x, t = np.tile(problem.x0[:, None], z.shape[1]), np.float64(problem.T / 2)
    near, far = (problem.functions.driver_dz(t, x, np.float64(y), times * z) for times in (1, 2))
    found = np.nan_to_num(((far - near) * z).sum(axis=0) / length**2)
    return np.array([found.min(), found.max()])


class FarModes:
    """Its lines are those of tails.py that are straight, in units of their own standard deviation."""

    def __init__(self, forward: Forward, end: Array, ridges: Array) -> None:
        """From the ends of paths that are not tilted."""
        self._forward, self._end, self._seen = forward, end, forward.terminal(end)
        self._mean, spread = end.mean(axis=1, keepdims=True), end.std(axis=1, keepdims=True)
        spread, scores = np.where(spread > 0, spread, 1.0), normal_scores(end, ridges)
        standard = (end - self._mean) / spread
        slopes = standard @ scores.T / end.shape[1]
        duals = np.linalg.lstsq(standard @ standard.T / end.shape[1], slopes, rcond=_RANK)[0]
        length = np.sqrt((slopes * duals).sum(axis=0).clip(0))
        straight = length > _STRAIGHT
        self._directions = (slopes * spread / length)[:, straight]
        self._radius_of = (duals / spread / length)[:, straight]
        self._refuse_explosion()

    def _refuse_explosion(self) -> None:
        """If f is a |z|^2 / 2 for large z, the law is normal, and exp(a xi) has no mean."""
        forward, problem, seen = self._forward, self._forward.problem, self._seen
        structure = problem.structure
        least, most = strengths(problem, float(seen.mean()), _HUGE * (float(np.abs(seen).max()) or 1.0))
        if not (
            (Reduction.COLE_HOPF in structure.reductions or structure.constant_coefficients)
            and most - least < _SAME * abs(most)
        ):
            return
        w = self._mean[:, None] + self._directions[:, :, None] * _EXPLOSIVE
        usable = (np.abs(w[list(structure.logarithmic)]) < _LARGEST_W).all(axis=0).sum(axis=-1)
        lines = np.flatnonzero(usable)
        farthest = usable[lines] - 1
        exponent = most * (forward.terminal(w[:, lines, farthest]) - seen.mean())
        refuse_explosion(problem, exponent, _STRETCH * _EXPLOSIVE[farthest])

    def missed(self, tilted_end: Array, covered: float = 0.0) -> float:
        """What peaks beyond these paths, and beyond `covered` deviations, may add to Y0 or take from it."""
        forward, y = self._forward, float(self._seen.mean())
        radii = self._radius_of.T @ (tilted_end - self._mean)
        spread = _BEYOND_THE_PATHS * radii.std(axis=1, keepdims=True)
        points = tilted_end[:, :1, None] + self._directions[:, :, None] * _STEPS
        data = data_on(forward, points[:, :, None], self._end, y)[: points.shape[1], 0]
        along = radii[:, :1] + _STEPS
        beyond = along > np.maximum(radii.mean(axis=1, keepdims=True) + spread, covered)
        size = float(self._seen.std()) or float(np.abs(data[np.isfinite(data)] - y).max(initial=0.0)) or 1.0
        found = 0.0
        for strength in set(strengths(forward.problem, y, size / forward.problem.T**0.5).tolist()) - {0.0}:
            weight = np.nan_to_num(strength * data - np.square(along / _STRETCH) / 2, nan=-np.inf)
            change = np.diff(weight, prepend=-np.inf)
            # A peak that no dip cuts off draws the paths by itself.
            cut_off = beyond & (change > 0) & np.logical_or.accumulate(change < 0, axis=1)
            near, far = (weight.max(axis=1, where=part, initial=-np.inf) for part in (~beyond, cut_off))
            ratio = np.fmax.reduce(far - near, initial=-np.inf) + np.log(_PEAK_WIDTH)
            found = max(found, float(np.logaddexp(0.0, ratio)) / abs(strength))
        return found
