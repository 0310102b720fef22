"""One axis of a level: its nodes, their differences, and how u is read between and beyond them.

It is made of *segments*, which no stencil leaves: that on which X is alive; any beyond a barrier, whose node
it repeats; and a log-normal state's 0. A periodic state has one segment, which goes on past both ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.boundaries import BOUNDARIES, Kind
from symbsde.grid.assembled.plan.layout import Anchor, Layout
from symbsde.interface.functions import Array

# Nodes of the polynomial that a landing is read from, by the plan's order. Its error varies with the place in
# the cell, so it must be of a higher order than the one that is extrapolated.
WIDTHS = {2: 4, 4: 6}
GHOSTS = 3  # nodes beyond each end of a circle: half of those that a surface is read from
_ON_A_BARRIER = 1e-13  # relative
_MOST_RATIO = 2.5  # of two neighbouring cells; at 4.3 the five-point diffusion's own weight changes sign
_FLAT = 1e-9  # of the data: a smaller rise is rounding
_BASELINE = 0.25  # of an open end's offset: the length over which u's last rise is measured


class Stencils(NamedTuple):
    """Each is (row, node)."""

    first: Array  # on the five nodes around
    second: Array  # on the three; or on the five, at fourth order
    fourth: Array  # at fourth order: that derivative, on the five
    cells: Array  # below and above, if the difference may lean that way
    inner: Array  # 0 on an end


class Axis:
    def __init__(
        self, layout: Layout, resolution: int, limits: list[Anchor], growth: Callable[[Array], Array],
        reads_linearly: bool,
    ) -> None:  # fmt: skip
        """`growth` gives the size of the data along this axis. u is read by polynomials or by lines."""
        self._reads_linearly, self.width = reads_linearly, WIDTHS[4 if layout.is_smooth else 2]
        self.layout, self._growth, c = layout, growth, layout.coordinate
        runs: list[list[Array]] = [[]]
        for stretch, nodes in zip(layout.stretches, layout.nodes_by_stretch(resolution), strict=True):
            if stretch.left.kind.fixes_u and runs[-1]:
                runs.append([])
            runs[-1].append(nodes)
            if stretch.right.kind.fixes_u or stretch is layout.stretches[-1]:
                runs[-1].append(np.array([stretch.right.x]))
        segments = [np.array([c.low])] * layout.has_zero + [np.concatenate(run) for run in runs]
        self.circle = c.circle
        if c.circle:
            around = len(segments[0]) - 1
            turns, places = np.divmod(np.arange(-GHOSTS, around + GHOSTS), around)
            segments, self._places = [segments[0][places] + turns * c.circle.length], places
        self.x, bounds = np.concatenate(segments), np.cumsum([0, *map(len, segments)]).tolist()
        self._segments = [slice(a, b) for a, b in zip(bounds, bounds[1:], strict=False)][layout.has_zero :]
        self.live = next(
            s for s in self._segments if limits[0].x <= self.x[s.start] and self.x[s.stop - 1] <= limits[1].x
        )
        kinds = {anchor.x: anchor.kind for anchor in layout.anchors}
        self.ends = [
            (node, Kind.CUT if c.circle else kinds[self.x[node]])
            for node in (self.live.start, self.live.stop - 1)
        ]
        self.is_beyond = (self.x < limits[0].x) | (self.x > limits[1].x)  # a barrier
        for segment in self._segments:
            self.is_beyond[segment] = segment != self.live
        self.is_beyond[: layout.has_zero] |= limits[0].kind.fixes_u

    @property
    def originals(self) -> Array:
        """By node, the one that it stands for: see ghosts.py."""
        return GHOSTS + self._places if self.circle else np.arange(len(self.x))

    def stencils(self, is_monotone: bool) -> Stencils:
        x = self.x[self.live]
        found = Stencils(*(np.zeros((rows, len(self.x))) for rows in (5, 3, 0, 2, 1)))
        inner, below, above = slice(self.live.start + 1, self.live.stop - 1), np.diff(x)[:-1], np.diff(x)[1:]
        found.first[[1, 3], inner] = np.array([-above / below, below / above]) / (below + above)
        found.second[[0, 2], inner] = np.array([2 / below, 2 / above]) / (below + above)
        found.cells[:, inner], found.inner[0, inner] = (below, above), 1.0
        for (node, kind), inward in zip(self.ends, (1, -1), strict=True):
            near, far = self.x[[node + inward, node + 2 * inward]] - self.x[node]
            own = BOUNDARIES[kind].weights(near, far, is_monotone)
            found.first[[2 + inward, 2 + 2 * inward], node], found.second[1 + inward, node] = (
                own.first,
                own.second,
            )
            found.cells[int(inward > 0), node] = abs(near) if own.may_lean else 0.0
        found.first[2], found.second[1] = -found.first.sum(axis=0), -found.second.sum(axis=0)
        return self._on_five_points(found) if self.layout.is_smooth else found

    def _on_five_points(self, three: Stencils) -> Stencils:
        """Return the derivatives of the quartic through five nodes, wherever there are five of like cells.

        The node beside an end keeps three. Its error of second order acts on one cell, from which X soon
        reaches the barrier, and so costs only h^4 (Bramble and Hubbard, 1964).
        """
        x = self.x[self.live]
        ratios = np.abs(np.diff(np.log(np.diff(x))))
        is_even = np.maximum(np.maximum(ratios[:-2], ratios[1:-1]), ratios[2:]) < math.log(_MOST_RATIO)
        nodes = self.live.start + 2 + np.flatnonzero(is_even)
        gaps = self.x[nodes + np.array([-2, -1, 1, 2])[:, None]] - self.x[nodes]
        # The cardinal polynomial of the node at gap g is z (z - p) (z - q) (z - r), over its value at g.
        p, q, r = gaps[[[1, 0, 0, 0], [2, 2, 1, 1], [3, 3, 3, 2]]]
        inverse = 1 / (gaps * (gaps - p) * (gaps - q) * (gaps - r))
        found = np.zeros((3, 5, len(self.x)))
        found[0], found[1, 1:4] = three.first, three.second
        found[:, [[0], [1], [3], [4]], nodes] = [
            -p * q * r * inverse,
            2 * (p * q + q * r + r * p) * inverse,
            24 * inverse,
        ]
        found[:, 2] -= found.sum(axis=1)
        return three._replace(first=found[0], second=found[1], fourth=found[2])

    def weights(self, points: Array, alive: bool = False) -> tuple[Array, Array]:
        """The nodes that each point is read from, and their weights, on a new first axis.

        A point on a barrier is beyond it, unless it is known to be `alive`.
        """
        x, live, points = self.x, self.live, self.layout.coordinate.on_the_axis(points)
        start, stop = np.full(points.shape, live.start), np.full(points.shape, live.stop)
        for segment in (segment for segment in self._segments if segment != live and not alive):
            is_below = segment.start < live.start
            level = x[live.start if is_below else live.stop - 1]
            beyond = (level - points if is_below else points - level) >= -_ON_A_BARRIER * abs(level)
            start[beyond], stop[beyond] = segment.start, segment.stop
        for node in np.searchsorted(x, self.layout.places_of(Kind.KNOCK_IN)):  # u may have a kink there
            start = np.where(points >= x[node], np.maximum(start, node), start)
            stop = np.where(points < x[node], np.minimum(stop, node + 1), stop)
        inside = points.clip(x[start], x[stop - 1])
        width = self.width
        first = (np.searchsorted(x, inside) - width // 2).clip(start, np.maximum(stop - width, start))
        nodes = np.minimum(np.add.outer(np.arange(width), first), stop - 1)
        weights = (
            _linear(x[nodes], inside) if self._reads_linearly else _lagrange(x[nodes], inside, stop - start)
        )
        for end, inward in ((self._segments[0].start, 1), (len(x) - 1, -1)):
            if (outside := (inward * (x[end] - points) > 0) & (inside == x[end])).any():
                inner, share = self._extrapolation(end, inward, points[outside])
                nodes[:, outside], weights[:, outside] = end, 0.0
                nodes[1, outside], weights[:2, outside] = inner, (1 + share, -share)
        if self.layout.has_zero:
            nodes[:, points <= x[0]], weights[:, points <= x[0]] = 0, np.eye(width, 1)
        return nodes, weights

    def _extrapolation(self, end: int, inward: int, points: Array) -> tuple[int, Array]:
        """Beyond an open end, u goes on rising as the data's size does, unless that has stopped or turns.

        So u = u(end) + share * (u(end) - u(an inner node)), which is exact for a line or a power.
        """
        c, segment = self.layout.coordinate, self._segments[min(inward, 0)]
        wanted = c.state((1 - _BASELINE) * c.offset(self.x[end]))
        inner = int(
            np.clip(
                np.searchsorted(self.x, wanted), segment.start + (inward > 0), segment.stop - 1 - (inward < 0)
            )
        )
        if self.layout.anchors[min(inward, 0)].kind is not Kind.OPEN:
            return inner, 0 * points
        nodes = self.x[inner::-inward] if inward < 0 else self.x[segment.start : inner + 1][::-1]
        sizes = self._growth(np.append(nodes, points))
        along, beyond = sizes[: len(nodes)], sizes[len(nodes) :]
        rise, is_steady = along[-1] - along[0], np.ptp(along) <= (1 + _FLAT) * abs(along[-1] - along[0])
        if not (is_steady and abs(rise) > _FLAT * abs(along[-1])):
            return inner, 0 * points
        return inner, np.nan_to_num((beyond - along[-1]) / rise, posinf=0.0, neginf=0.0).clip(0.0)


def _linear(nodes: Array, points: Array) -> Array:
    """Return the weights of the line through the two nodes about each point. They are never negative."""
    passed = np.nan_to_num((points - nodes[:-1]) / np.diff(nodes, axis=0), posinf=0.0, neginf=0.0).clip(
        0.0, 1.0
    )
    return -np.diff(passed, axis=0, prepend=1.0, append=0.0)


def _lagrange(nodes: Array, points: Array, available: Array) -> Array:
    """A segment that has too few nodes repeats its last, and the repeats have no weight."""
    gaps, weights, fewest = points - nodes, np.ones(nodes.shape), available.min(initial=len(nodes))
    for other in range(len(nodes)):
        factors = gaps[other] / (nodes - nodes[other])
        factors[other] = 1.0
        weights *= factors if other < fewest else np.where(other < available, factors, 1.0)
    for k in range(fewest, len(nodes)):
        weights[k, k >= available] = 0.0
    return weights
