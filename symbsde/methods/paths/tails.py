"""What outcomes too rare for the sample may add to Y0.

Lines are drawn through a few sampled ends, along each state and each ridge, to far beyond the sample. The
hedge carries the data on straight. What they do besides counts, weighted by a normal law's tail; and that
tail lies as much further out as the driver could move X, if the far data drew it there.
"""

import itertools
import math
import sys

import numpy as np
from scipy.spatial import distance
from scipy.special import ndtr, ndtri

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.methods.paths.forward import Forward
from symbsde.solve.problem import Problem

OUT_OF_REACH = "much of Y0 may come from outcomes that few paths reach, or none"
UNSEEN = 7.0  # paths: an outcome that is expected on so many is still missed once in a thousand samples
_SPACING = 0.25
RADII = np.arange(1.0, 11.01, _SPACING)  # standard deviations
_MOST_FURTHER_RADII = 32
_SHARES_OF_T = (1 - 1e-6, 0.7, 0.4)  # at which the driver is read: late, where the law is widest
_SELDOM = 0.03  # of the paths
_BOX = 6.0  # standard deviations of each state
_SPREAD_DOUBT = 0.15  # of a distance beyond the probed paths: a few hundred give its unit to about 4%
_CLEAR = 5.0  # standard errors
_OUTGROWING = 8  # radii: over two deviations, a rise is no mere beginning of a payment
_THROUGH = 4  # sampled ends
_TINY, _HUGE = 1e-9, 1e9  # lengths of z, beside the terminal value's size
_DIRECTIONS = 16  # of z


def sampled_radius(points: float) -> float:
    return float(-ndtri(UNSEEN / points))


def normal_weights(radii: Array) -> Array:
    weights: Array = _SPACING * np.exp(-(radii**2) / 2) / np.sqrt(2 * np.pi)
    return weights


def normal_scores(w: Array, ridges: Array) -> Array:
    """By line and path: of each state, of their sum and of each ridge; and then the negatives."""
    spread = w.std(axis=1, keepdims=True)
    together = np.sum(w / spread, axis=0, where=spread > 0)
    order = np.vstack([w, together, ridges]).argsort(axis=1)
    scores = np.empty(order.shape)
    np.put_along_axis(scores, order, ndtri((np.arange(w.shape[1]) + 0.5) / w.shape[1]), axis=1)
    return np.vstack([scores, -scores])


def lines(w: Array, ridges: Array, radii: Array = RADII, through: int = _THROUGH) -> Array:
    """As [axis, line, end, radius]: the mean of w given each normal score.

    That mean is a parabola in the score where the law is clearly skewed, as a square root's is.
    """
    count, spread = w.shape[1], w.std(axis=1, keepdims=True)
    scores, centred = normal_scores(w, ridges), w - w.mean(axis=1, keepdims=True)
    slope, bend = centred @ scores.T / count, centred @ (scores**2 - 1).T / (2 * count)
    bend *= np.abs(bend) > _CLEAR * spread / np.sqrt(2 * count)
    own = scores[:, :through, None]
    points: Array = w[:, None, :through, None] + slope[:, :, None, None] * (radii - own)
    return points + bend[:, :, None, None] * (radii**2 - own**2) if bend.any() else points


def _finite_bounds(problem: Problem, low: Array | None = None, high: Array | None = None) -> Array:
    """Of the terminal value, by default over the whole domain: none, one or two."""
    ends = (problem.low, problem.high) if low is None or high is None else (low, high)
    box = [Interval(*sides) for sides in zip(*ends, strict=True)]
    bound = Interval.of(problem.functions.terminal.entries(np.float64(problem.T), box).get((), 0.0))
    return np.array([end for end in (bound.low, bound.high) if np.isfinite(end)])


def unseen_range(problem: Problem, seen: Array) -> float:
    """How far beyond its sampled values the terminal value may lie, where a line could miss that.

    It could if the value jumps, or has been the same on every path.
    """
    if not (np.ptp(seen) == 0 or problem.structure.data_jump):
        return 0.0
    bounds = _finite_bounds(problem)
    return float(np.abs(bounds - np.clip(bounds, seen.min(), seen.max())).max(initial=0.0))


def _other_linearisations(problem: Problem, x: Array, seen: Array) -> tuple[float, float]:
    """By how many deviations df/dz could move X further, and the greatest df/dy, for any likely y and z.

    Steady growth in z is left to the driver's strength, so then z is only tried around 0, for a kink.
    """
    ys = np.array([0.0, seen.min(), seen.mean(), seen.max(), *_finite_bounds(problem)])
    lengths = np.array([_TINY] if problem.structure.nonlinear_in_z else [_TINY, _HUGE]) * (
        np.abs(ys).max() or 1.0
    )
    directions = np.random.default_rng(0).standard_normal((problem.m, _DIRECTIONS // 2))
    z = np.hstack([sign * length * directions for sign in (1, -1) for length in lengths])[:, None]
    gaps, rates = [0.0], [-np.inf]
    for share, point in itertools.product(_SHARES_OF_T, x.T):
        at = (
            np.float64(share * problem.T),
            np.tile(point[:, None, None], (len(ys), z.shape[-1])),
            ys[:, None],
            z,
        )
        tilts = problem.functions.driver_dz(*at).reshape(problem.m, -1).T
        apart, rate = distance.pdist(tilts), problem.functions.driver_dy(*at)
        gaps.append(apart[np.isfinite(apart)].max(initial=0.0))
        rates.append(rate[np.isfinite(rate)].max(initial=-np.inf))
    return float(max(gaps) * problem.T**0.5), float(max(rates))


def data_on(forward: Forward, points: Array, end: Array, y: float) -> Array:
    """Roughly what a path pays that ends at each point; and then, as further lines, each obstacle on its way.

    Its distance from the mean grows as the root of the time. Only the part of the rate that differs from the
    lines' inner ends counts, since Tails has the mean discount.
    """
    problem, paid, obstacles = forward.problem, forward.terminal(points), []
    mean, start = (part[:, None, None, None] for part in (end.mean(axis=1), forward.start))
    for share in _SHARES_OF_T if problem.structure.driver_uses_x or problem.obstacles else ():
        t, step = np.float64(share * problem.T), problem.T / len(_SHARES_OF_T)
        x = forward.coordinates.declared(start + share * (mean - start) + share**0.5 * (points - mean))
        obstacles += [obstacle(t, x) for obstacle in problem.obstacles]
        if problem.structure.driver_uses_x:
            at = (t, x, np.float64(y), np.zeros(forward.m))
            rates = problem.functions.driver_dy(*at)
            paid = paid + step * (problem.functions.driver(*at) - rates * y)
            paid *= np.exp(step * (rates - np.nanmedian(rates[..., 0])))
    return np.vstack([paid, *obstacles])


class Tails:
    def __init__(self, forward: Forward, end: Array, ridges: Array, discount: float, strength: float) -> None:
        """`discount` is the mean one to T, and `strength` the a of a driver like a |z|^2 / 2."""
        problem, seen, declared = forward.problem, forward.terminal(end), forward.coordinates.declared
        self.moved, rate = 0.0, -np.inf
        if not problem.structure.linear:
            x = np.hstack(
                [problem.x0[:, None], declared(end[:, : _THROUGH * problem.structure.driver_uses_x])]
            )
            self.moved, rate = _other_linearisations(problem, x, seen)
        self._discount, self._strength = max(discount, float(np.exp(problem.T * rate))), strength
        further = np.linspace(0.0, self.moved, 1 + min(int(self.moved / _SPACING), _MOST_FURTHER_RADII))[1:]
        self._radii, self._range = np.append(RADII, RADII[-1] + further), unseen_range(problem, seen)
        # No fit steers towards a payment that few of its paths see, however many others reach it.
        is_blind = self.moved > 0 and np.mean(seen != np.median(seen)) < _SELDOM
        self._probed = sampled_radius(len(seen))
        self._most_paths = len(seen) if is_blind else sys.maxsize
        self._lines = data_on(forward, lines(end, ridges, self._radii), end, float(seen.mean()))
        if np.ptp(self._lines) == 0:  # it may still pay where several ridges are far out at once
            box = (declared(end.mean(axis=1) + side * _BOX * end.std(axis=1)) for side in (-1, 1))
            self._range = max(
                self._range, float(np.abs(_finite_bounds(problem, *box) - seen[0]).max(initial=0.0))
            )

    def beyond(self, paths: int) -> float:
        paths = min(paths, self._most_paths)
        last = int(np.clip(np.searchsorted(RADII, sampled_radius(paths)) - 1, 1, len(RADII) - 3))
        seen, radii = self._lines[..., last, None], self._radii[last + 1 :]
        slope = (seen - self._lines[..., last - 1, None]) / _SPACING
        rest = self._lines[..., last + 1 :] - seen
        # Data between the flat and the straight continuation are no surprise: a step at the edge is no slope.
        straight = rest - slope * (radii - RADII[last])
        departure = np.nan_to_num(np.median([straight, rest, np.zeros(rest.shape)], axis=0), posinf=np.inf)
        if self._strength:  # by Cole and Hopf's transform
            departure = np.expm1(self._strength * departure) / self._strength
        # Each rise of the departure counts with the chance of getting that far.
        rises = np.diff(np.maximum.accumulate(np.abs(departure), axis=-1), axis=-1, prepend=0.0)
        middles = (radii + self._radii[last:-1]) / 2
        chances = ndtr(self.moved - middles + _SPREAD_DOUBT * (middles - self._probed))
        parts = (np.nan_to_num(rises, posinf=np.inf) * chances).mean(axis=1)
        # Data that still outgrow the tail at the lines' ends have most of their mean beyond them, if any.
        if not self._strength and (np.diff(parts[:, -_OUTGROWING:]) > 0).all(axis=1).any():
            return math.inf
        on_lines = float(parts.sum(axis=1).max())
        return self._discount * (on_lines + self._range * float(ndtr(self.moved - sampled_radius(paths))))
