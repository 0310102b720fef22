"""A density to sample from, where exp(a xi) weights a normal law too unevenly for the law itself to do.

It is a product over the axes. Normal factors are fitted to the weighted law as the weight is let in by
degrees, so that each sample covers the next law. If those do badly, as where an axis has several peaks, the
factors are tabulated instead, as in Lepage's VEGAS. Points are [axis, point].
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from symbsde.interface.functions import Array

Exponent = Callable[[Array], Array]

PLAIN_SHARE = 1 / 8  # of the points come from the normal law itself, which bounds the weights
_PILOT, _SEED = 1 << 14, 2018
_EVEN_ENOUGH = 0.3  # effective points to a point, above which nothing better is sought
_KEPT = 0.4  # of the effective points, as more of the weight is let in
_FEWEST, _MOST_ROUNDS = 100, 40  # effective points, to fit anything to; and rounds
_HALF_CELL = 2.0**-31  # keeps a uniform number off 0
_EDGES = np.linspace(-10.0, 10.0, 1025)  # of a table's cells
_TABULATED_COORDINATES, _MOST_LINES = 2e7, 32  # that a table may cost; and lines to an axis


class _Normal(NamedTuple):
    mean: Array
    scale: Array

    def quantiles(self, uniform: Array) -> Array:
        points: Array = self.mean + self.scale * ndtri(uniform)
        return points

    def log_density(self, points: Array) -> Array:
        found: Array = (
            -np.square((points - self.mean) / self.scale).sum(axis=0) / 2 - np.log(self.scale).sum()
        )
        return found


class _Table(NamedTuple):
    chances: Array  # [axis, cell]

    def quantiles(self, uniform: Array) -> Array:
        return np.array(
            [np.interp(u, np.cumsum([0.0, *p]), _EDGES) for u, p in zip(uniform, self.chances, strict=True)]
        )

    def log_density(self, points: Array) -> Array:
        """Like _Normal's, times sqrt(2 pi) for each axis."""
        width = _EDGES[1] - _EDGES[0]
        cells = np.clip(np.floor((points - _EDGES[0]) / width).astype(int) + 1, 0, len(_EDGES))
        logarithms = np.log(np.pad(self.chances, ((0, 0), (1, 1))) * math.sqrt(2 * math.pi) / width)
        found: Array = np.take_along_axis(logarithms, cells, axis=1).sum(axis=0)
        return found


class Proposal(NamedTuple):
    product: _Normal | _Table | None = None  # None for the standard normal law alone

    def points(self, uniform: Array) -> Array:
        own = round((1 - PLAIN_SHARE) * uniform.shape[1]) if self.product else 0
        plain: Array = ndtri(uniform[:, own:] + _HALF_CELL)
        return (
            np.hstack([self.product.quantiles(uniform[:, :own] + _HALF_CELL), plain])
            if self.product
            else plain
        )

    def log_weights(self, points: Array) -> Array:
        """Of the normal density over the one that the points have."""
        if not self.product:
            return np.zeros(points.shape[1])
        ratio = self.product.log_density(points) + np.square(points).sum(axis=0) / 2
        found: Array = -np.logaddexp(math.log(PLAIN_SHARE), math.log1p(-PLAIN_SHARE) + ratio)
        return found


def _chances(log_weights: Array) -> Array:
    weights: Array = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def _effective(log_weights: Array) -> float:
    return float(np.nan_to_num(1 / np.square(_chances(log_weights)).sum()))


class Adaptation:
    """To the standard normal law weighted by exp(exponent). `spend` is told of each step's points."""

    def __init__(self, exponent: Exponent, d: int, spend: Callable[[int], None]) -> None:
        self._exponent, self._d, self._spend, self._random = exponent, d, spend, np.random.default_rng(_SEED)
        self._most_effective = -1.0

    def _draw(self, proposal: Proposal) -> tuple[Array, Array, Array]:
        """Points, their log weights, and their exponents. The best proposal so far is kept."""
        self._spend(_PILOT)
        points = proposal.points(self._random.random((self._d, _PILOT)) * (1 - 2 * _HALF_CELL))
        base, added = proposal.log_weights(points), self._exponent(points)
        if (effective := _effective(base + added)) > self._most_effective:
            self._best, self._most_effective, self._weighted = proposal, effective, (points, base + added)
        return points, base, added

    def proposal(self) -> Proposal | None:
        """None if no product follows the weight."""
        for step in (self._temper, self._tabulate, self._tabulate):
            step()
            if self._most_effective > _EVEN_ENOUGH * _PILOT or not self._most_effective:
                break
        return self._best if self._most_effective > _FEWEST else None

    def _temper(self) -> None:
        proposal, power = Proposal(), 0.0
        for _ in range(_MOST_ROUNDS):
            points, base, added = self._draw(proposal)
            now = _effective(base + power * added)
            if power == 1 or now < _FEWEST or self._most_effective > _EVEN_ENOUGH * _PILOT:
                return
            step = 1.0 - power
            while _effective(base + (power + step) * added) < _KEPT * now:
                step /= math.sqrt(2)
            power += step
            chances = _chances(base + power * added)
            mean = (points @ chances)[:, None]
            proposal = Proposal(_Normal(mean, np.sqrt(np.square(points - mean) @ chances)[:, None]))

    def _tabulate(self) -> None:
        """Each axis's law given the others, averaged over likely points. That is exact for a product."""
        d, centres = self._d, (_EDGES[1:] + _EDGES[:-1]) / 2
        count = int(np.clip(_TABULATED_COORDINATES / (d * d * len(centres)), 1, _MOST_LINES))
        self._spend(d * count * len(centres) // 4)  # a point on a line needs no quantiles
        points, log_weights = self._weighted
        through, chances = points[:, self._random.choice(_PILOT, count, p=_chances(log_weights))], []
        for i in range(d):
            line = np.repeat(through[:, :, None], len(centres), axis=2)
            line[i] = centres
            chances.append(
                _chances(np.nan_to_num(self._exponent(line), nan=-np.inf) - centres**2 / 2).mean(axis=0)
            )
        self._draw(Proposal(_Table(np.array(chances))))
