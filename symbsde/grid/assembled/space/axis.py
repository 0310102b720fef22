"""One axis of a level: its nodes, their differences, and how u is read between and beyond them.

It is made of *segments*, which no stencil leaves: that on which X is alive; any beyond a barrier, whose node
it repeats; and a log-normal state's 0. A periodic state has one segment, which goes on past both ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.layout import Anchor, Kind, Layout
from symbsde.interface.functions import Array

WIDTH = 4  # nodes of the polynomial that a landing is read from
GHOSTS = 3  # nodes beyond each end of a circle: half of those that a surface is read from
_ON_A_BARRIER = 1e-13  # relative
_FLAT = 1e-9  # of the data: a smaller rise is rounding
_BASELINE = 0.25  # of an open end's offset: the length over which u's last rise is measured


class Stencils(NamedTuple):
    """Each is (row, node)."""

    first: Array  # on the five nodes around
    second: Array  # on the three
    by_flux: Array  # what a wall's flux adds to each of those
    cells: Array  # below and above, if the difference may lean that way
    inner: Array  # 0 on an end


class Axis:
    def __init__(
        self, layout: Layout, resolution: int, limits: list[Anchor], growth: Callable[[Array], Array],
        reads_linearly: bool,
    ) -> None:  # fmt: skip
        """`growth` gives the size of the data along this axis. u is interpolated by cubics or by lines."""
        self._reads_linearly = reads_linearly
        self.layout, self._growth, c = layout, growth, layout.coordinate
        runs: list[list[Array]] = [[]]
        for stretch, nodes in zip(layout.stretches, layout.nodes_by_stretch(resolution), strict=True):
            if stretch.left.kind is Kind.BARRIER and runs[-1]:
                runs.append([])
            runs[-1].append(nodes)
            if stretch.right.kind is Kind.BARRIER or stretch is layout.stretches[-1]:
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
        self.is_beyond[: layout.has_zero] |= limits[0].kind is Kind.BARRIER

    @property
    def originals(self) -> Array:
        """By node, the one that it stands for: see ghosts.py."""
        return GHOSTS + self._places if self.circle else np.arange(len(self.x))

    def stencils(self, is_monotone: bool) -> Stencils:
        found, x = Stencils(*(np.zeros((rows, len(self.x))) for rows in (5, 3, 2, 2, 1))), self.x[self.live]
        inner, below, above = slice(self.live.start + 1, self.live.stop - 1), np.diff(x)[:-1], np.diff(x)[1:]
        found.first[[1, 3], inner] = np.array([-above / below, below / above]) / (below + above)
        found.second[[0, 2], inner] = np.array([2 / below, 2 / above]) / (below + above)
        found.cells[:, inner], found.inner[0, inner] = (below, above), 1.0
        for (node, kind), inward in zip(self.ends, (1, -1), strict=True):
            near, far = self.x[[node + inward, node + 2 * inward]] - self.x[node]
            if kind is Kind.WALL:  # by a mirror image of the next node, which the flux raises
                found.second[1 + inward, node], found.by_flux[:, node] = 2 / near**2, (-inward, 2 / abs(near))
                found.cells[int(inward > 0), node] = abs(near)
            elif kind is Kind.OPEN or is_monotone:  # u is straight, unless faces.py bends it
                found.first[2 + inward, node] = 1 / near
                found.cells[int(inward > 0), node] = abs(near) * (kind is Kind.OPEN and is_monotone)
            else:  # the equation holds without its diffusion, unless the node is fixed
                found.first[[2 + inward, 2 + 2 * inward], node] = np.array([far / near, -near / far]) / (
                    far - near
                )
        found.first[2], found.second[1] = -found.first.sum(axis=0), -found.second.sum(axis=0)
        return found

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
        first = (np.searchsorted(x, inside) - WIDTH // 2).clip(start, np.maximum(stop - WIDTH, start))
        nodes = np.minimum(np.add.outer(np.arange(WIDTH), first), stop - 1)
        weights = (
            _linear(x[nodes], inside) if self._reads_linearly else _lagrange(x[nodes], inside, stop - start)
        )
        for end, inward in ((self._segments[0].start, 1), (len(x) - 1, -1)):
            if (outside := (inward * (x[end] - points) > 0) & (inside == x[end])).any():
                inner, share = self._extrapolation(end, inward, points[outside])
                nodes[:, outside] = np.array([end, inner, end, end])[:, None]
                weights[:, outside] = np.array([1 + share, -share, 0 * share, 0 * share])
        if self.layout.has_zero:
            nodes[:, points <= x[0]], weights[:, points <= x[0]] = 0, np.eye(WIDTH, 1)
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
        along = self._growth(
            self.x[inner::-inward] if inward < 0 else self.x[segment.start : inner + 1][::-1]
        )
        rise, is_steady = along[-1] - along[0], np.ptp(along) <= (1 + _FLAT) * abs(along[-1] - along[0])
        if not (is_steady and abs(rise) > _FLAT * abs(along[-1])):
            return inner, 0 * points
        return inner, np.nan_to_num((self._growth(points) - along[-1]) / rise, posinf=0.0, neginf=0.0).clip(
            0.0
        )


def _linear(nodes: Array, points: Array) -> Array:
    """Return the weights of the line through the two nodes about each point. They are never negative."""
    passed = np.nan_to_num((points - nodes[:-1]) / np.diff(nodes, axis=0), posinf=0.0, neginf=0.0).clip(
        0.0, 1.0
    )
    return -np.diff(passed, axis=0, prepend=1.0, append=0.0)


def _lagrange(nodes: Array, points: Array, available: Array) -> Array:
    """A segment of three nodes repeats its last, which then has no weight."""
    gaps, weights = points - nodes, np.ones(nodes.shape)
    is_short = available < WIDTH
    for k in range(WIDTH):
        for other in range(WIDTH):
            if other != k:
                factor = gaps[other] / (nodes[k] - nodes[other])
                weights[k] *= np.where(is_short, 1.0, factor) if other == WIDTH - 1 else factor
    weights[-1, is_short] = 0.0
    return weights
