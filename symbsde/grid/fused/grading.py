"""A smooth map from s to one working coordinate w, which crowds even nodes in s about chosen places.

The density of nodes ds/dw is a sum of terms weight / sqrt(width^2 + (w - place)^2), so s is a sum of inverse
sinh. Kernels need w from s, which has no closed form. But it varies on a scale of 1 in s however narrow the
terms are, so short quintic pieces follow it almost to rounding.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval

_PIECE = 1 / 16  # the length of each quintic piece, in s
_BEYOND = 3.0  # in s: the pieces go this far past the domain, for a margin and the coarsest level's ghosts
SLOPE_ERROR = 2e-8  # the relative error of a piece's slope: (3 / 16)^5 / 13,416 where w grows as exp(3 s)
# The ends of the pieces are found by Newton's method, from a first guess that is interpolated in a table.
_GUESS_SPACING = 0.25  # of that table, in the argument of each cluster's sinh
_NEWTON_ITERATIONS = 3
# Hermite's quintic, the highest power first, from w and its two derivatives at 0 and then at 1.
_HERMITE = np.array([
    [-6, -3, -0.5, 6, -3, 0.5], [15, 8, 1.5, -15, 7, -1], [-10, -6, -1.5, 10, -4, 0.5],
    [0, 0, 0.5, 0, 0, 0], [0, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0],
]).T  # fmt: skip
# Five points take the slope of exp(k s) to be zero once k times the spacing is 2.06. From about this on, the
# map's own derivatives take over from its differences.
_UNRESOLVED = 1.6
_DIFFERENCES = {  # by order: the weights of the first and the second derivative
    2: (np.array([1, 0, -1]) / 2, np.array([1.0, -2.0, 1.0])),
    4: (np.array([-1, 8, 0, -8, 1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12),
}


class Cluster(NamedTuple):
    """A place about which nodes crowd.

    Within `width` of `place`, cells are about width / weight times the spacing in s. They then grow with the
    distance, and beyond `reach` the cluster adds no more nodes.
    """

    place: float
    width: float
    weight: float
    reach: float = math.inf


class Ramp(NamedTuple):
    """A floor under the density ds/dw. It is `below` far below `place`, and `above` far above it."""

    place: float
    width: float = 1.0
    below: float = 0.0
    above: float = 0.0


class Grading:
    """The map between s and w along one axis."""

    def __init__(
        self, clusters: Sequence[Cluster], ramp: Ramp, low: float, high: float, spare: float
    ) -> None:
        """`low` and `high` are the ends of the domain, in w. Nodes may lie `spare` beyond them, in s."""
        beyond = _BEYOND + spare
        terms = [cluster[:3] for cluster in clusters]
        terms += [(c.place, c.reach, -c.weight) for c in clusters if c.reach < math.inf]
        self._places, self._widths, self._weights = np.array(terms).T
        self._densities, self._changes = self._weights / self._widths, -self._weights / self._widths**2
        self._ramp, lasting = ramp, sum(c.weight for c in clusters if c.reach == math.inf)
        farthest = (high - low + np.ptp(self._places) + self._widths.max()) * math.exp(beyond / lasting)
        spans = [math.asinh(2 * min(c.reach, farthest) / c.width) for c in clusters]
        guesses = [
            c.place + c.width * np.sinh(np.arange(-span, span, _GUESS_SPACING))
            for c, span in zip(clusters, spans, strict=True)
        ]
        w = np.sort(np.concatenate(guesses))
        first, last = self._exact(np.array([low, high]))[0].tolist()
        self.first = first - beyond
        s = self.first + _PIECE * np.arange((last - first + 2 * beyond) // _PIECE + 1)
        w = np.interp(s, self._exact(w)[0], w)
        for _ in range(_NEWTON_ITERATIONS):
            reached, density, _ = self._exact(w)
            w -= (reached - s) / density
        _, density, change = self._exact(w)
        rise, curve = _PIECE / density, -(_PIECE**2) * change / density**3
        at_left = np.zeros(len(w) - 1)  # each piece is fitted to w less its value at the left end
        self.pieces = (
            np.array([at_left, rise[:-1], curve[:-1], w[1:] - w[:-1], rise[1:], curve[1:]]).T @ _HERMITE
        )
        self.pieces[:, -1], self.piece_length = w[:-1], _PIECE

    def _exact(self, w: Array) -> tuple[Array, Array, Array]:
        """Return s, and its first and second derivatives by w, from the closed form."""
        ratio = (w[..., None] - self._places) / self._widths
        squared = 1 / (1 + ratio * ratio)
        inverse = np.sqrt(squared)
        s, first = np.arcsinh(ratio) @ self._weights, inverse @ self._densities
        second = (ratio * inverse * squared) @ self._changes
        place, width, below, above = self._ramp
        s, first = s + below * (w - place), first + below
        if density := above - below:  # width * exp(asinh(v)) / 2 rises from 0 to width * v
            ratio = (w - place) / width
            rising, root = density / 2 * np.exp(np.arcsinh(ratio)), np.sqrt(1 + ratio * ratio)
            s = s + width * rising
            first = first + rising / root
            second = second + density / (2 * width * root**3)
        return s, first, second

    def position(self, s: Any) -> Any:
        """Return w at these s. It is constant beyond the pieces, where only a row's padding lies."""
        if isinstance(s, Interval):
            return Interval(self.position(s.low), self.position(s.high))
        place = np.minimum(np.maximum((s - self.first) / _PIECE, 0.0), len(self.pieces) - 1e-9)
        piece = place.astype(np.int64)
        coefficients, share = self.pieces.T[:, piece], place - piece
        w = coefficients[0]
        for coefficient in coefficients[1:]:
            w = w * share + coefficient
        return w

    def coordinate(self, w: Any) -> Any:
        """Return s at these w. It is the inverse of `position`, to rounding."""
        s, density, _ = self._exact(np.asarray(w))
        within = (s > self.first) & (s < self.first + _PIECE * len(self.pieces))
        return np.where(
            within,
            s - (self.position(np.where(within, s, self.first)) - w) * density,
            np.where(np.isinf(w), w, s),
        )

    def derivatives(self, s: Any) -> tuple[Array, Array]:
        """Return the first and second derivatives of s by w."""
        return self._exact(np.asarray(self.position(s)))[1:]

    def metric(self, s: Array, order: int, logarithmic: bool) -> tuple[Array, Array, Array]:
        """Return w at the even points s, and its two derivatives by s as differences of x imply them.

        A u that is linear in x is then differenced exactly, as a forward contract should be.
        """
        w, spacing = self.position(s), s[1] - s[0]
        _, density, change = self._exact(w)
        first, second, inner = 1 / density, -change / density**3, slice(order // 2, -order // 2)
        x = np.exp(w - self._places[0]) if logarithmic else w - self._places[0]
        dx, ddx = (
            np.convolve(x, weights, "valid") / spacing**k for k, weights in enumerate(_DIFFERENCES[order], 1)
        )
        if logarithmic:
            dx, ddx = dx / x[inner], ddx / x[inner] - (dx / x[inner]) ** 2
        growth = spacing * (np.abs(second / first) + (first if logarithmic else 0.0))[inner]
        trust = 1 / (1 + (growth / _UNRESOLVED) ** 16)  # a smooth step from 1 down to 0 at _UNRESOLVED
        usable = np.isfinite(ddx) & (dx > 0)
        first[inner] += np.where(usable, trust * (dx - first[inner]), 0.0)
        second[inner] += np.where(usable, trust * (ddx - second[inner]), 0.0)
        return w, first, second
