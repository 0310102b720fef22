"""What outcomes too rare for the sample may add to Y0.

Lines are drawn through a few sampled ends, along each state and each ridge, to far beyond the sample. The
hedge carries the data on straight. What they do besides counts, weighted by a normal law's tail.
"""

import numpy as np
from scipy.special import ndtri

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.methods.paths.forward import Forward

UNSEEN = 7.0  # paths: an outcome that is expected on so many is still missed once in a thousand samples
_SPACING = 0.25
RADII = np.arange(1.0, 9.01, _SPACING)  # standard deviations
_THROUGH = 4  # sampled ends


def sampled_radius(points: float) -> float:
    return float(-ndtri(UNSEEN / points))


def normal_weights(radii: Array) -> Array:
    weights: Array = _SPACING * np.exp(-(radii**2) / 2) / np.sqrt(2 * np.pi)
    return weights


def lines(w: Array, ridges: Array, radii: Array = RADII, through: int = _THROUGH) -> Array:
    """As [axis, line, end, radius]. A line is the mean of w given a state's or a ridge's normal score."""
    scores = ndtri((np.vstack([w, ridges]).argsort(axis=1).argsort(axis=1) + 0.5) / w.shape[1])
    scores = np.vstack([scores, -scores])
    directions = (w - w.mean(axis=1, keepdims=True)) @ scores.T / w.shape[1]
    points: Array = w[:, None, :through, None] + directions[:, :, None, None] * (
        radii - scores[:, :through, None]
    )
    return points


def unseen_range(forward: Forward, seen: Array) -> float:
    """How far beyond its sampled values the terminal value may lie, where a line could miss that.

    It could if the value jumps, or has been the same on every path.
    """
    problem, flat = forward.problem, np.ptp(seen) == 0
    if not (flat or problem.structure.data_jump):
        return 0.0
    box = [Interval(low, high) for low, high in zip(problem.low, problem.high, strict=True)]
    bound = Interval.of(problem.functions.terminal.entries(np.float64(problem.T), box).get((), 0.0))
    beyond = np.array([bound.high - seen.max(), seen.min() - bound.low])
    return float(beyond[np.isfinite(beyond)].max(initial=0.0))


class Tails:
    def __init__(self, forward: Forward, end: Array, ridges: Array, y: float, strength: float) -> None:
        """`y` is a usual value of Y, and `strength` the a of a driver like a |z|^2 / 2."""
        problem, T = forward.problem, np.float64(forward.problem.T)

        def data(w: Array) -> Array:
            if not problem.structure.driver_uses_x:
                return forward.terminal(w)
            x = forward.coordinates.declared(w)
            source: Array = problem.functions.driver(T, x, np.float64(y), np.zeros(forward.m))
            return forward.terminal(w) + T * source / 2  # the law is narrower at earlier times

        self._lines, self._strength = data(lines(end, ridges)), strength
        self._range = unseen_range(forward, forward.terminal(end))

    def beyond(self, paths: int) -> float:
        last = int(np.clip(np.searchsorted(RADII, sampled_radius(paths)) - 1, 1, len(RADII) - 2))
        seen, radii = self._lines[..., last, None], RADII[last + 1 :]
        slope = (seen - self._lines[..., last - 1, None]) / _SPACING
        rest = self._lines[..., last + 1 :] - seen
        # A step of the data just at the sample's edge is no slope.
        straight = rest - slope * (radii - RADII[last])
        departure = np.nan_to_num(np.where(np.abs(straight) < np.abs(rest), straight, rest), posinf=np.inf)
        if self._strength:  # by Cole and Hopf's transform
            departure = np.expm1(self._strength * departure) / self._strength
        return (
            float((np.abs(departure) @ normal_weights(radii)).mean(axis=1).max())
            + self._range * UNSEEN / paths
        )
