"""Where the nodes of one axis lie, alike at every resolution.

Every level has a node on each *anchor*: the start, and the barriers, walls, edges and kinks. Between two
anchors the nodes are even in a coordinate s of the offset w, which has a whole number of *units* there. A
level at resolution r cuts each unit into r / 2 cells, so that the levels' errors are a series in 1 / r.

*Clustered* nodes crowd about each anchor, and grow in proportion to the distance from it:

    s = asinh((w - left) / left's width) - asinh((right - w) / right's width) + floor * w.

*Nearly even* nodes grow only fourfold from the start outwards. The monotone operator needs those, since its
added diffusion grows with the cell, and its explicit steps pay for the smallest one:

    s = w / (4 scale) + 1.5 atan(w / (2 scale)).

The spacing jumps at an anchor, which would cost five-point differences an order. So in a *smooth* layout the
kinks and the start are only *clusters*: places within a stretch, each of which adds its own term to s,

    weight * asinh((w - cluster) / cluster's width).
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.boundaries import BOUNDARIES, Kind
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.hidden_features import zeros
from symbsde.solve.problem import Problem

_UNITS = 2  # in 1 of s
_FLOOR = 0.5  # times the data's growth: differences are useless on cells over which those grow e-fold
_FAR_CELLS, _WIDENING_SCALES = 4.0, 2.0  # nearly even cells grow by this factor, half of it over these scales
_SEARCHED, _MOST_KINKS = 1021, 24  # cells in which a switch's zeros are sought; and anchors on an axis
# In scales. A kink or the start that is nearer than this to another anchor is none itself, since a tiny cell
# would lose digits. Explicit steps pay for the smallest cell, so they keep anchors further apart.
_CLOSEST, _CLOSEST_START, _CLOSEST_IF_EXPLICIT = 1e-4, 0.05, 0.25
_BESIDE_AN_OLD_END = 0.25  # scales: about the stencil of a level that resolves the tail so far out
_SAME = 1e-10  # scales: a kink that is this near to an anchor lies on it
# Five points have differences of only second order at an edge, so its cells are this much smaller. In several
# states the steps err more, and the nodes would be wasted.
_CLOSER_AT_AN_EDGE = 4.0
_UNITS_TO_PIN = 2  # from each end: to move a node onto a start that is nearer would distort the cells
_TABULATED, _NEWTON = 257, 2  # points from which s is inverted, and iterations after that


class Anchor(NamedTuple):
    x: float
    kind: Kind
    width: float = math.inf  # in w
    weight: float = 1.0  # of its term in s


class Crowding(NamedTuple):
    scale: float  # an anchor's usual width
    likely: Array  # the offsets beyond which it grows with the distance
    sharpness: float = 1.0  # the share of the scale that a kink has
    at_the_start: float = 1.0  # and that any anchor has there
    is_monotone: bool = False  # whether the operator is, whose steps are explicit in several states


class _Table(NamedTuple):
    """What a stretch's nodes have in common at all resolutions."""

    offsets: Array  # from end to end
    s: Array  # at those
    skew: float  # see Stretch.nodes


class Stretch(NamedTuple):
    left: Anchor
    right: Anchor
    units: int = 0
    clusters: tuple[Anchor, ...] = ()
    units_to_the_start: int = 0  # if that is a cluster which has a node on every level

    @property
    def _crowds(self) -> list[Anchor]:
        return [one for one in (self.left, self.right, *self.clusters) if one.width < math.inf and one.weight]

    def _s(self, c: Coordinate, w: Array) -> tuple[Array, Array]:
        """Return s and its derivative."""
        s, slope = np.zeros(w.shape), np.zeros(w.shape)
        for x, _, width, weight in self._crowds:
            away = w - c.offset(x)
            s, slope = s + weight * np.arcsinh(away / width), slope + weight / np.hypot(away, width)
        if c.even_scale:
            near, q = 1 - 1 / _FAR_CELLS, w / (_WIDENING_SCALES * c.even_scale)
            s += _WIDENING_SCALES * (q / _FAR_CELLS + near * np.arctan(q))
            return s, slope + (1 / _FAR_CELLS + near / (1 + q * q)) / c.even_scale
        floor = _FLOOR * c.growth
        if not self._crowds:
            floor += 1 / np.ptp(c.offset([self.left.x, self.right.x]))
        return s + floor * w, slope + floor

    def with_units(self, c: Coordinate) -> "Stretch":
        low, high, start = self._s(c, c.offset([self.left.x, self.right.x, c.start]))[0].tolist()
        units = max(round(_UNITS * (high - low)), 1)
        if any(cluster.kind is Kind.START and cluster.x == c.start for cluster in self.clusters):
            before = round(units * (start - low) / (high - low))
            if min(before, units - before) >= _UNITS_TO_PIN:
                return self._replace(units=units, units_to_the_start=before)
        return self._replace(units=units)

    def with_clusters(self, c: Coordinate, clusters: list[Anchor]) -> "Stretch":
        """Each is given the weight that the narrower ones have left lacking, so that none crowds twice."""
        crowds, weighed = [(float(c.offset(one.x)), one) for one in self._crowds], []
        for cluster in sorted(clusters, key=lambda one: one.width):
            w = float(c.offset(cluster.x))
            density = sum(one.weight / math.hypot(w - place, one.width) for place, one in crowds)
            weighed.append(cluster._replace(weight=max(1 - cluster.width * density, 0.0)))
            if weighed[-1].weight:
                crowds.append((w, weighed[-1]))
        return self._replace(clusters=tuple(weighed))

    def table(self, c: Coordinate) -> _Table:
        low, high = c.offset([self.left.x, self.right.x])
        widths = np.minimum([self.left.width, self.right.width], min(high - low, c.even_scale or math.inf))
        near = widths * np.sinh(
            np.linspace(0.0, 1.0, _TABULATED)[:, None] * np.arcsinh((high - low) / widths)
        )
        parts = [low + near[:, 0], high - near[:, 1]]
        for x, _, width, _ in (cluster for cluster in self.clusters if cluster.weight):
            reach = math.asinh((high - low) / width)
            parts.append(c.offset(x) + width * np.sinh(np.linspace(-reach, reach, _TABULATED)))
        offsets = np.unique(np.clip(parts, low, high))
        s, skew = self._s(c, offsets)[0], 1.0
        if before := self.units_to_the_start:
            start = float(self._s(c, np.zeros(1))[0][0])
            skew = before / (self.units - before) * (s[-1] - start) / (start - s[0])
        return _Table(offsets, s, skew)

    def nodes(self, c: Coordinate, resolution: int, tabulated: _Table) -> Array:
        """Return them without the right end. Newton's method inverts s, starting from its `table`.

        The map q -> q / (q + skew (1 - q)) of each node's share q of the stretch moves one onto the start, so
        that reading u there adds no erratic error.
        """
        table, s, skew = tabulated
        count = self.units * resolution // _UNITS
        numbers = np.arange(count)
        wanted = s[0] + numbers * ((s[-1] - s[0]) / (numbers + skew * (count - numbers)))
        w = np.interp(wanted, s, table)
        for _ in range(_NEWTON):
            s, slope = self._s(c, w)
            w -= (s - wanted) / slope
        return np.append(self.left.x, c.state(w[1:]))


@dataclass(frozen=True)
class Layout:
    """Stretches beyond a barrier hold the rebate, for jumps to land on."""

    axis: int
    coordinate: Coordinate
    stretches: tuple[Stretch, ...]
    follows_kinks: bool  # whether each that is square to this axis is an anchor, or a cluster
    has_zero: bool  # whether a log-normal state's 0 is a node too
    is_smooth: bool = False
    moved_kinks: tuple[float, ...] | None = None  # if they have left their clusters: see `following`

    @functools.cached_property
    def anchors(self) -> list[Anchor]:
        return [*(stretch.left for stretch in self.stretches), self.stretches[-1].right]

    @functools.cached_property
    def places(self) -> list[Anchor]:
        """The anchors and the clusters, in order."""
        clusters = [cluster for stretch in self.stretches for cluster in stretch.clusters]
        return sorted([*self.anchors, *clusters], key=lambda one: one.x)

    def on_places(self, places: list[Anchor]) -> "Layout":
        return replace(self, stretches=_stretches(self.coordinate, places, self.is_smooth))

    @property
    def open_ends(self) -> list[Anchor]:
        return [anchor for anchor in (self.anchors[0], self.anchors[-1]) if anchor.kind is Kind.OPEN]

    def places_of(self, kind: Kind) -> list[float]:
        return [anchor.x for anchor in self.places if anchor.kind is kind]

    @property
    def fixed_ends(self) -> list[float]:
        """The places of the boundaries that give u its value."""
        return [anchor.x for anchor in self.places if anchor.kind.fixes_u]

    @property
    def barriers(self) -> list[float]:
        """The places of those that stop X, or of a knock-in's."""
        return self.fixed_ends + self.places_of(Kind.KNOCK_IN)

    @property
    def ends(self) -> list[float]:
        return [self.anchors[0].x, self.anchors[-1].x]

    def size(self, resolution: int) -> int:
        return sum(stretch.units for stretch in self.stretches) * resolution // _UNITS + 1

    @functools.cached_property
    def _tables(self) -> list[_Table]:
        return [stretch.table(self.coordinate) for stretch in self.stretches]

    def nodes_by_stretch(self, resolution: int) -> list[Array]:
        """Return each one's nodes, without its right end."""
        pairs = zip(self.stretches, self._tables, strict=True)
        return [stretch.nodes(self.coordinate, resolution, table) for stretch, table in pairs]

    def nodes(self, resolution: int) -> Array:
        return np.append(np.concatenate(self.nodes_by_stretch(resolution)), self.ends[1])

    def widened(self, problem: Problem, reach: Array, scale: float, lands_beyond: bool) -> "Layout":
        """It keeps its nodes, so that only the far field changes."""
        if self.coordinate.circle:
            return self
        wider = lay_out(
            problem,
            self.axis,
            self.coordinate,
            reach,
            Crowding(scale, np.zeros(2)),
            lands_beyond,
            self.has_zero,
            self.is_smooth,
        )
        c, (first, *_, last) = self.coordinate, self.anchors
        joints = [
            end if c.even_scale else end._replace(width=max(abs(float(c.offset(end.x))), scale))
            for end in (first, last)
        ]
        below = [
            *(m for m in wider.places if c.offset(m.x) < c.offset(first.x) - _CLOSEST * scale),
            joints[0],
        ]
        above = [
            joints[1],
            *(m for m in wider.places if c.offset(m.x) > c.offset(last.x) + _CLOSEST * scale),
        ]
        lower, upper = (_stretches(c, places, self.is_smooth) for places in (below, above))
        # The spacing jumps at an old end, so a kink beside one errs as it would between the nodes.
        old_ends = [end.x for end, added in zip((first, last), (lower, upper), strict=True) if added]
        gaps = np.subtract.outer(c.offset(wider.places_of(Kind.KINK)), c.offset(old_ends))
        follows = self.follows_kinks and not (np.abs(gaps) < _BESIDE_AN_OLD_END * scale).any()
        return replace(self, stretches=(*lower, *self.stretches, *upper), follows_kinks=follows)

    def following(self, problem: Problem, scale: float) -> "Layout":
        """For slightly different parameters: each anchor takes its nodes along, and clusters stay."""
        c, ends = self.coordinate, self.ends
        kinks = kinks_between(problem, self.axis, c, ends[0], ends[1], scale)
        places = [
            *limits(problem, self.axis),
            *_knock_ins(problem, self.axis),
            *(Anchor(side[self.axis], Kind.EDGE) for side in (problem.low, problem.high)),
            *kinks,
            Anchor(problem.x0[self.axis], Kind.START),
        ]

        def moved(anchor: Anchor) -> Anchor:
            alike = [other.x for other in places if other.kind is anchor.kind]
            return anchor._replace(x=min(alike, key=lambda x: abs(x - anchor.x), default=anchor.x))

        stretches = tuple(s._replace(left=moved(s.left), right=moved(s.right)) for s in self.stretches)
        return replace(self, stretches=stretches, moved_kinks=tuple(kink.x for kink in kinks))


def _stretches(c: Coordinate, places: list[Anchor], is_smooth: bool) -> tuple[Stretch, ...]:
    clusters = [one for one in places if is_smooth and one.kind in (Kind.KINK, Kind.START)]
    found = []
    for left, right in itertools.pairwise(one for one in places if one not in clusters):
        within = [one for one in clusters if left.x < one.x < right.x]
        found.append(Stretch(left, right).with_clusters(c, within).with_units(c))
    return tuple(found)


def cell_at_a_cluster(c: Coordinate, width: float) -> float:
    """Return it at resolution 1, if no other cluster is near."""
    return 1 / (1 / width + _FLOOR * c.growth)


def limits(problem: Problem, i: int) -> list[Anchor]:
    """Beyond which X cannot be alive, below and above."""
    found = [Anchor(problem.low[i], Kind.EDGE), Anchor(problem.high[i], Kind.EDGE)]
    for kind, boundary in BOUNDARIES.items():
        if not (feature := boundary.feature and problem.feature(boundary.feature)):
            continue
        for side, (level, inward) in enumerate([(feature.low[i], 1), (feature.high[i], -1)]):
            if math.isfinite(level) and inward * level >= inward * found[side].x:
                found[side] = Anchor(level, kind)
    return found


def _knock_ins(problem: Problem, i: int) -> list[Anchor]:
    """Return the barriers that X can go on through."""
    knock_in, (low, high) = problem.feature(KnockIn), limits(problem, i)
    levels = (knock_in.barriers.low[i], knock_in.barriers.high[i]) if knock_in else ()
    return [Anchor(level, Kind.KNOCK_IN) for level in levels if low.x < level < high.x]


def kinks_between(
    problem: Problem, i: int, c: Coordinate, low: float, high: float, scale: float
) -> list[Anchor]:
    """The zeros of the switches that vary along axis i alone, and a table's steps; the nearest first."""
    code = form_of(problem)
    own = [k for k, switch in enumerate(code.switches) if switch.axis == i]
    switches = code.switch_values.bound(problem.parameters)

    def values(along: Array) -> Array:
        x = [along if axis == i else start for axis, start in enumerate(problem.x0)]
        entries = switches.entries(np.float64(problem.T), x)
        return np.array([entries[(k,)] + 0 * along for k in own])

    steps = [x for axis, x in (problem.knots.breakpoints if problem.knots else ()) if axis == i]
    if circle := problem.circles.get(i):
        steps = [low + (x - low) % circle.length for x in steps if circle.low < x < circle.high]
    found = [x for x in steps if low < x < high]
    if own:
        ends = np.arcsinh(c.offset([low, high]) / scale)
        found += zeros(values, c.state(scale * np.sinh(np.linspace(ends[0], ends[1], _SEARCHED + 1))))[
            0
        ].tolist()
    return [Anchor(x, Kind.KINK) for x in sorted(found, key=lambda x: abs(c.offset(x)))]


def farthest_kinks(problem: Problem, i: int, c: Coordinate, reach: Array, scale: float) -> Array:
    """The offsets of the lowest and the highest within that reach; or 0."""
    low, high = np.clip(c.state(reach.clip(-c.farthest, c.farthest)), problem.low[i], problem.high[i])
    found = c.offset([c.start, *(anchor.x for anchor in kinks_between(problem, i, c, low, high, scale))])
    return np.array([found.min(), found.max()])


def lay_out(
    problem: Problem,
    i: int,
    c: Coordinate,
    reach: Array,
    crowding: Crowding,
    lands_beyond: bool,
    has_zero: bool,
    is_smooth: bool,
) -> Layout:
    """As far as the offsets `reach`."""
    scale, likely, sharpness, at_the_start, is_monotone = crowding

    def crowded(anchor: Anchor, width: float = scale) -> Anchor:
        if c.even_scale:
            return anchor
        w = float(c.offset(anchor.x))
        width = min(width, math.hypot(at_the_start * scale, w))
        w = c.nearest_to(w, likely)
        return anchor._replace(width=max(width, likely[0] - w, w - likely[1]))

    anchors, reach = list[Anchor](), reach.clip(-c.farthest, c.farthest)
    for barrier in _knock_ins(problem, i):
        if reach[0] - scale <= (w := float(c.offset(barrier.x))) <= reach[1] + scale:
            anchors.append(crowded(barrier))
            reach = np.array([min(reach[0], w - scale), max(reach[1], w + scale)])
    for outward, limit, edge, far in zip(
        (-1, 1), limits(problem, i), (problem.low[i], problem.high[i]), reach, strict=True
    ):
        if c.circle:
            anchors.append(Anchor(c.circle[outward > 0], Kind.CUT))
            continue
        w = outward * float(c.offset(limit.x))
        if w <= outward * far + scale:
            closer = _CLOSER_AT_AN_EDGE if is_smooth and problem.d == 1 else 1
            at_an_edge = max(min(scale, w), scale / 4) / closer
            anchors.append(crowded(limit, at_an_edge if limit.kind is Kind.EDGE else scale))
            if not (limit.kind.fixes_u and lands_beyond and limit.x != edge):
                continue
            far = outward * max(outward * far, w + scale)
        is_edge = outward * c.offset(edge) <= outward * far + scale
        anchors.append(Anchor(edge, Kind.EDGE) if is_edge else Anchor(float(c.state(far)), Kind.OPEN))

    def gap(x: float) -> float:
        return float(np.abs(c.offset([anchor.x for anchor in anchors]) - c.offset(x)).min()) / scale

    closest, closest_start = _CLOSEST * at_the_start, _CLOSEST_START * at_the_start
    if (c.even_scale or is_monotone) and problem.d > 1:
        closest = closest_start = _CLOSEST_IF_EXPLICIT
    follows, ends = True, sorted(anchor.x for anchor in anchors)
    kinks = kinks_between(problem, i, c, ends[0], ends[-1], scale)
    if is_smooth:
        anchors += [crowded(Anchor(c.start, Kind.START)), *(crowded(one, sharpness * scale) for one in kinks)]
        stretches = _stretches(c, sorted(anchors, key=lambda anchor: anchor.x), True)
        # Of very many kinks, the search may have missed some.
        return Layout(i, c, stretches, len(kinks) <= _MOST_KINKS, has_zero, is_smooth)
    for kink in kinks:
        if gap(kink.x) > closest and len(anchors) < _MOST_KINKS:
            anchors.append(crowded(kink, sharpness * scale))
        follows &= gap(kink.x) < _SAME
    if gap(c.start) > closest_start:
        anchors.append(crowded(Anchor(c.start, Kind.START)))
    return Layout(i, c, _stretches(c, sorted(anchors, key=lambda anchor: anchor.x), False), follows, has_zero)
