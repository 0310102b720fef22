"""What is chosen once for all the levels of a solve: the coordinates, the domain and its natural scales."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.grid.fused.plan.boundaries import Boundary, Neumann
from symbsde.grid.fused.plan.breakpoints import Alignment, align
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.domain_radius import DomainRadius
from symbsde.grid.fused.plan.law import head_start
from symbsde.grid.plan.marginals import Marginals
from symbsde.grid.plan.occupation import mildest_rate
from symbsde.grid.plan.plan import Plan
from symbsde.interface.functions import Array
from symbsde.interface.structure import MapForm
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.narrow.features import NarrowFeatures
from symbsde.solve.problem import Problem

# The factors here are empirical. They set the cost of a given accuracy, and not its estimate.
_WITHOUT_NOISE = 0.4  # a state with no noise of its own is this much narrower, given the others
# The active region is at least this share of a Gaussian's, since differences spread further than a law that
# starts slowly.
_EARLY_SHARE = 0.7
# The nodes of a stretched axis are about even in w within its width.
_EDGE_WIDTH = 0.6  # the width is this share of the law's mean distance from a degenerate edge,
_BULK_WIDTH = 2.5  # or else this many standard deviations
_ENLARGED = 1.0  # deviations: if the model moves the radius by less, the far field is like a Gaussian's
_MOST_STRETCHED_SCALE = 0.6  # in s: with a greater scale, the sinh itself is not resolved
_OUTWARD = np.array([[-1.0], [1.0]])  # by side


@dataclass(frozen=True)
class FusedPlan(Plan):
    """What all the levels share. Positions are in the coordinates s. A period lies between two knots."""

    dynamics: Dynamics
    map: CoordinateMap
    radius: DomainRadius
    knots: Array
    centre: Array  # (knot, axis)
    low: Array  # (period, axis): the active region
    high: Array
    ends: Array  # (axis, side): the computational domain
    boundaries: list[tuple[Boundary, Boundary]]
    deviation: Array  # by axis, at T
    law_widths: Array  # (side, knot, axis): one deviation below and above the centre, before any stretching
    alignment: Alignment
    start: Array
    region: Array | None  # in declared coordinates
    noisy: bool  # whether every state has noise of its own
    faint: Array  # by axis: whether its law is narrower than the deviation that was taken for it
    # The search for narrow features in these coordinates is dear, so it is kept: see survey/narrow.py.
    searches: dict[Problem, NarrowFeatures] = field(default_factory=dict, init=False)

    coarsest: ClassVar[int] = 2  # the least resolution that means anything
    coarse_tails: ClassVar[bool] = False  # whether cells far out are so long that their own error reaches far
    samples_edges: ClassVar[bool] = False

    @functools.cached_property
    def marginals(self) -> Marginals:
        """Its positions are unshear @ (w - velocity t), before any stretching or grading."""
        axes, T, variances = range(len(self.start)), self.knots[-1], np.square(self.law_widths)
        path, ends = (
            np.array([self.map.stretch(i, s[i]) for i in axes]).T for s in (self.centre.T, self.ends)
        )
        # The driver's effective drift may carry the centre anywhere within a range.
        carried = _OUTWARD * self.radius.linearisation.drifted * self.law_widths.max(axis=1)
        # The variance grows at the rate of the noise until the drift pulls X back. The longest period is
        # taken for all, since two knots either side of an event would make a rate of its jump.
        rates = (np.diff(variances.mean(axis=0), axis=0) / np.diff(self.knots).max()).max(axis=0)
        at_first = np.square(self.map.unshear @ self.dynamics.at_start[1]).sum(axis=1)
        reach = np.array([path.min(axis=0), path.max(axis=0)])
        is_closed, kills = (
            np.array([[getattr(end, trait) for end in sides] for sides in self.boundaries]).T
            for trait in ("closed", "sets_value")
        )
        return Marginals(
            knots=self.knots,
            centres=path + carried[:, None] * (self.knots / T)[:, None],
            variances=variances,
            is_gaussian=self.map.form.constant_coefficients,
            noise=T * np.maximum(rates, at_first),
            reach=reach,
            # An open end is at least the domain's radius away, in deviations.
            tails=np.where(is_closed, np.inf, np.abs(ends - reach) / self.radius.deviations),
            barriers=np.where(kills, ends, _OUTWARD * np.inf),
            periods=np.zeros(len(axes)),
        )

    @property
    def box(self) -> Array:
        return np.array(self.map.states(self.knots[-1] / 2, self.ends))

    @property
    def quiet_axes(self) -> list[int]:
        if self.noisy:
            return []
        resting = {*np.flatnonzero(self.faint).tolist()}.union(*self.dynamics.problem.structure.mapped_states)
        return sorted(resting - self.dynamics.noisy_axes)

    def states(self, t: float | Array, positions: Array) -> Array:
        return np.array(self.map.states(t, self.map.unstretch(positions.T).T))

    def in_scales(self, t: float, x: Array) -> Array:
        return np.asarray(self.map.locate(t, x) / self.scale[:, None])

    @property
    def rate(self) -> float:
        """The least discount or growth that the driver may give."""
        return mildest_rate(self.radius.linearisation.least_rate, self.radius.linearisation.greatest_rate)

    @property
    def scale(self) -> Array:
        """The spacing at resolution 1: the deviation, or less."""
        return self.alignment.scale

    @property
    def is_enlarged(self) -> bool:
        """Whether the model has widened the domain, so that its far field is not a Gaussian's."""
        return self.radius.enlarged > _ENLARGED

    @property
    def far_scale(self) -> Array:
        """By axis: the length over which a far field's slope is read."""
        return self.deviation

    @property
    def heavy_tails(self) -> Sequence[int]:
        """The axes on which the law is far from a Gaussian in s."""
        return self.map.form.stretched

    @functools.cached_property
    def has_walls(self) -> bool:
        return any(isinstance(end, Neumann) for sides in self.boundaries for end in sides)

    @functools.cached_property
    def neglected(self) -> float:
        """A bound on what the data and the barriers beyond the domain add to Y0."""
        return self.radius.neglected + sum(
            boundary.neglected for sides in self.boundaries for boundary in sides
        )

    @functools.cached_property
    def extents(self) -> Array:
        """The active region as (period, axis, 3), in the layout of kernels.records.Extent."""
        return np.array([self.low, self.centre[:-1], self.high]).transpose(1, 2, 0).copy()

    def centre_before(self, t: float) -> Array:
        """Return the centre of the law at the last knot before t."""
        centre: Array = self.centre[max(int(np.searchsorted(self.knots, t)) - 1, 0)]
        return centre

    def along(self, axis: int, t: float, positions: Array) -> Array:
        """Return the states at these s on a line through the centre of the law, before any event at t."""
        s = np.repeat(self.centre_before(t)[:, None], len(positions), axis=1)
        s[axis] = positions
        return np.array(self.map.states(t, s))

    def narrowed(self, deviations: float, spacing: Sequence[float]) -> Array:
        """Return the extents with each open face so many deviations nearer at T, and in proportion before."""
        extents = self.extents.copy()
        for i, sides in enumerate(self.boundaries):
            for side, boundary in enumerate(sides):
                if not boundary.has_data:
                    is_open = (extents[:, i, 2 * side] != self.ends[i, side]) | (not boundary.closed)
                    reach = (extents[:, i, 2 * side] - extents[:, i, 1]) * is_open
                    share = deviations / self.radius.deviations[side, i]
                    if i in self.map.form.stretched:  # far out, s is like the logarithm of a square
                        share *= 2 / max(np.abs(reach).max(), 2.0)
                    extents[:, i, 2 * side] -= share * reach
        return extents

    @functools.cached_property
    def active_size(self) -> tuple[float, list[float], float]:
        """The active region's mean volume, its mean widths, and its least width along the first axis."""
        widths = np.maximum(self.high - self.low, 1e-3 * self.scale)
        shares = (self.knots[1:] - self.knots[:-1]) / self.knots[-1]
        return float(shares @ widths.prod(axis=1)), (shares @ widths).tolist(), min(widths[:, 0].tolist())


def make_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> FusedPlan:
    """Return the domain's plan on even nodes of this form. It is made only once."""
    if form not in domain.plans:
        domain.plans[form] = _new_plan(dynamics, form, domain)
    plan: FusedPlan = domain.plans[form]
    return plan


def _new_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> FusedPlan:
    problem, map = dynamics.problem, _fit_map(dynamics, form, domain)
    knots, deviation = domain.law.knots, _deviation(map, domain)
    inside = np.minimum(np.maximum([domain.low, domain.high, domain.centre], domain.ends[0]), domain.ends[1])
    low, high, centre = map.unstretch(inside)
    low, high = np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])
    ends, scale = map.unstretch(domain.ends).T, deviation.copy()
    noisy = dynamics.noisy_axes
    if not form.constant_coefficients:
        margin = _EARLY_SHARE * domain.base * deviation * head_start(knots[1:] / problem.T)
        low, high = np.minimum(low, centre[1:] - margin), np.maximum(high, centre[1:] + margin)
        closed = [[boundary.closed for boundary in sides] for sides in domain.boundaries]
        ends = np.where(closed, ends, within_edges(map, low.min(axis=0), high.max(axis=0)))
        driven = (domain.law.deviation > domain.least_scale) & [i not in noisy for i in range(problem.d)]
        scale[driven] *= _WITHOUT_NOISE
    start = map.unstretch(domain.unshear @ dynamics.start)
    return FusedPlan(
        dynamics=dynamics,
        map=map,
        radius=domain.radius,
        knots=knots,
        centre=centre,
        low=low,
        high=high,
        ends=ends,
        boundaries=domain.boundaries,
        deviation=deviation,
        law_widths=domain.law.widths,
        alignment=align(problem, map, ends, domain.boundaries, scale, start),
        start=start,
        region=domain.region,
        noisy=len(noisy) == problem.d,
        faint=domain.law.deviation < domain.least_scale,
    )


def _fit_map(dynamics: Dynamics, form: MapForm, domain: Domain) -> CoordinateMap:
    """Return the map of this form for the domain.

    On a stretched axis, nodes crowd at a degenerate edge or else at the centre, and thin out beyond.
    """
    law, (origin, width) = domain.law, np.zeros((2, len(domain.boundaries)))
    for i in form.stretched:
        path = np.clip(domain.centre[:, i], *domain.ends[:, i])
        spread = max(law.deviation[i], domain.least_scale[i])
        crowded = domain.ends[[boundary.crowds_nodes for boundary in domain.boundaries[i]], i]
        if len(crowded) == 1:
            origin[i], width[i] = crowded[0], _EDGE_WIDTH * max(np.abs(path - crowded[0]).mean(), spread)
        else:
            origin[i], width[i] = path.mean(), max(_BULK_WIDTH * spread, np.ptp(path))
    return CoordinateMap(
        form,
        dynamics.coordinates,
        domain.velocity,
        domain.shear,
        domain.unshear,
        origin,
        width,
        domain.limits,
    )


def _deviation(map: CoordinateMap, domain: Domain) -> Array:
    """Return, by axis, the law's standard deviation in s."""
    law, least = domain.law, domain.least_scale
    deviation: Array = np.maximum(law.deviation, least)
    if map.form.stretched:
        low, high = law.bulk()
        low, high = np.minimum(low, law.centre - least), np.maximum(high, law.centre + least)
        low, high = low - (law.centre - domain.centre), high - (law.centre - domain.centre)
        spread = (map.unstretch(high) - map.unstretch(low)).max(axis=0) / 2
        for i in map.form.stretched:
            deviation[i] = min(spread[i], _MOST_STRETCHED_SCALE)
    return deviation


def within_edges(map: CoordinateMap, low: Array, high: Array) -> Array:
    """Return the ends `low` and `high` in s, clipped to the states' edges, as (axis, side)."""
    coordinates = map.coordinates
    edges = np.where(coordinates.is_log, [[-np.inf], [np.inf]], [coordinates.low, coordinates.high])
    ends: Array = np.clip([low, high], *map.unstretch(edges)).T
    return ends
