"""The computational domain: where the nodes that matter are at each time, before any stretching."""

import itertools
import math
from typing import Any

import numpy as np

from symbsde.grid.fused.coordinate_map import decorrelate
from symbsde.grid.fused.plan.boundaries import choose_boundary
from symbsde.grid.fused.plan.domain_radius import base_radius, domain_radius
from symbsde.grid.fused.plan.law import GaussianLaw, Law, SampledLaws, head_start
from symbsde.grid.plan.flags import flags_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import MapForm
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import Options

_AUTO_REGION = 4.0  # standard deviations that region="auto" covers, either side of the centre
# Standard deviations that are added to the domain's radius:
_MARGIN_ON_A_LINE = 0.5  # in one state, where a tenth more nodes makes the far field ten times fainter
_SAMPLED_MARGIN = 0.5  # for a sampled law, whose tail is only roughly known

# A state's scale is its standard deviation, unless that is small beside its *travel*, the range of the law's
# centre. The shares below are empirical.
_NOISELESS = 1e-7  # a deviation below this share of (the travel + |the start| / 1000) counts as no noise
_NOISELESS_SHARE = 1 / 4  # the scale is then this share of the travel,
_RESTING_SHARE = 1e-2  # and at least this share of the start, or of 1
# With noise, the scale is at least this share of the travel, which bounds the nodes along the path.
_FAINT_SHARE = 1 / 20
_FAINT_SHARE_ON_A_LINE = 1 / 200  # one state can afford more nodes

_DISTANCES = 2.0 ** np.arange(-45.0, 45.0)  # from an edge, at which the noise is read
# A law is stuck at an edge if its deviation, and the start's distance from the edge, are both below this
# share of the distance that noise could carry X from there.
_STUCK = 1e-2


class Domain:
    """The law of X, the active region about it, and the boundary on each side of each axis.

    Positions are in the coordinates unshear @ (w - velocity t). `low` and `high` bound the active region, and
    they and `centre` are (knot, axis). `base` is the radius, in standard deviations, before the model's
    growth and drift are allowed for.
    """

    def __init__(self, laws: SampledLaws, form: MapForm, options: Options, widening: float) -> None:
        self._laws, dynamics = laws, laws.dynamics
        self._dynamics, self._problem, self._constant = dynamics, dynamics.problem, form.constant_coefficients
        d, self.widening = self._problem.d, widening
        self.plans: dict[MapForm, Any] = {}  # those on even nodes, which both of the grid's schemes ask for
        self._drift, self._diffusion = dynamics.at_start
        self.velocity = self._drift * [i in form.moving for i in range(d)]
        self.shear = self.unshear = np.eye(d)
        if form.sheared:
            self.shear, self.unshear = decorrelate(self._diffusion)
        self.base = base_radius(options) + widening
        if not self._constant:
            self.base += _SAMPLED_MARGIN
        if d == 1 and options.steps is None:
            self.base += _MARGIN_ON_A_LINE
        self.law = law = self._law_from(dynamics.start)
        if not self._constant and (start := _off_the_edges(dynamics, law)) is not dynamics.start:
            self.law = law = self._law_from(start)
        if form.moving and not self._constant:  # an integral of other states moves with its mean drift
            steady = np.isclose(
                law.centre[-1], law.centre[0] + self._problem.T * self.velocity, rtol=1e-12, atol=0
            )
            quiet = [i in form.moving and not self._diffusion[i].any() for i in range(d)] & ~steady
            self.velocity = np.where(quiet, (law.centre[-1] - law.centre[0]) / self._problem.T, self.velocity)
        self.radius = domain_radius(
            dynamics, law, self.shear, self.unshear, self.base, bool(options.sensitivities)
        )
        self.radius = self.radius._replace(enlarged=max(self.radius.enlarged, widening))
        carried = law.knots[:, None] * (self.unshear @ self.velocity)
        self.centre = law.centre - carried
        self.least_scale = _least_scale(law, self.centre)
        self.region = self._automatic_region() if isinstance(options.region, str) else options.region
        low, high = self._active_region()
        if any(self._problem.structure.mapped_states):
            self._make_room_for_flags(low, high)
        self.low, self.high = low - carried, high - carried
        for i in set().union(*self._problem.structure.mapped_states):  # an event reads u at another place
            self.low[:, i], self.high[:, i] = self.low[:, i].min(), self.high[:, i].max()
        far = zip(self.low.min(axis=0).tolist(), self.high.max(axis=0).tolist(), strict=True)
        chosen = [
            [
                choose_boundary(dynamics, law, self.radius, i, outward, end, self.region is not None)
                for outward, end in zip((-1, 1), ends, strict=True)
            ]
            for i, ends in enumerate(far)
        ]
        self.boundaries = [(below, above) for (below, _), (above, _) in chosen]  # by axis
        self.ends = np.array([(below, above) for (_, below), (_, above) in chosen]).T  # (side, axis)
        for i, (below, above) in enumerate(self.boundaries):
            # A face that stops short of a barrier or a wall could not tell what that pays.
            self.low[:, i] = self.ends[0, i] if below.has_data else self.low[:, i]
            self.high[:, i] = self.ends[1, i] if above.has_data else self.high[:, i]

    @property
    def limits(self) -> list[tuple[float, float]]:
        """By axis: the least and the greatest state that a node may be given."""
        coordinates = self._dynamics.coordinates
        return [
            (low if below.limit is None else below.limit, high if above.limit is None else above.limit)
            for low, high, (below, above) in zip(
                coordinates.low, coordinates.high, self.boundaries, strict=True
            )
        ]

    def _law_from(self, start: Array) -> Law:
        if not self._constant:
            return self._laws.get(start, self.base)
        T = self._problem.T
        deviation = np.sqrt(T * np.square(self.unshear @ self._diffusion).sum(axis=1))
        return GaussianLaw(self.unshear @ start, self.unshear @ self._drift, deviation, T)

    def _active_region(self) -> tuple[Array, Array]:
        """Return its lower and upper ends by knot. It covers the paths from the start and from the region."""
        problem, law, least = self._problem, self.law, self.base * self.least_scale
        low, high = law.within(self.radius.deviations)
        if (narrow := law.deviation < self.least_scale).any():
            margin = narrow * least * head_start(law.knots / problem.T)
            low, high = np.minimum(low, law.centre - margin), np.maximum(high, law.centre + margin)
        for corner in () if self.region is None else itertools.product(*problem.confine(self.region)):
            around = self._law_from(self._dynamics.coordinates.working(np.array(corner)))
            below, above = around.within(self.radius.deviations)
            # A path may set out from the region at any time.
            low = np.minimum(low, np.minimum.accumulate(np.minimum(below, around.centre - least)))
            high = np.maximum(high, np.maximum.accumulate(np.maximum(above, around.centre + least)))
        return low, high

    def _make_room_for_flags(self, low: Array, high: Array) -> None:
        """Widen the active region to any value that an event sets on paths too rare to have been sampled."""
        coordinates, box = self._dynamics.coordinates, np.array([low.min(axis=0), high.max(axis=0)]).T
        flags = flags_of(self._problem, self._problem.confine(coordinates.declared(box)))
        if (values := flags.range()) is not None:
            x = np.repeat(self._problem.x0[:, None], 2, axis=1)
            x[flags.axes] = values
            for i, (least, greatest) in enumerate(coordinates.working(x)):
                if -math.inf < least < box[i, 0] or greatest > box[i, 1]:
                    least, greatest = min(least, box[i, 0]), max(greatest, box[i, 1])
                    self.least_scale[i] = max(self.least_scale[i], _NOISELESS_SHARE * (greatest - least))
                    low[:, i], high[:, i] = least - self.least_scale[i], greatest + self.least_scale[i]

    def _automatic_region(self) -> Array:
        """Return the box of declared states for region="auto", as (axis, side)."""
        law = self.law
        if isinstance(law, GaussianLaw):
            centre = law.centre @ self.shear.T
            spread = _AUTO_REGION * np.sqrt(self.shear**2 @ law.deviation**2)
            low, high = centre - spread, centre + spread
        else:
            low, high = law.within(np.full((2, self._problem.d), _AUTO_REGION))
        box = np.array([low.min(axis=0) - self.least_scale, high.max(axis=0) + self.least_scale]).T
        return self._problem.confine(self._dynamics.coordinates.declared(box))


def _off_the_edges(dynamics: Dynamics, law: Law) -> Array:
    """Return the start; or, if X sticks at an edge, a point as far from it as noise can carry X by T.

    u and its gradient beside an absorbing edge come of the few paths that get that far.
    """
    problem, coordinates, start = dynamics.problem, dynamics.coordinates, dynamics.start
    for i in range(problem.d):
        for edge, inward in ((coordinates.low[i], 1), (coordinates.high[i], -1)):
            gap, room = abs(dynamics.start[i] - edge), (coordinates.high[i] - coordinates.low[i]) / 2
            if coordinates.is_log[i] or not gap < math.inf:
                continue
            x = np.repeat(problem.x0[:, None], len(_DISTANCES), axis=1)
            x[i] = edge + inward * _DISTANCES
            noise = np.square(problem.functions.diffusion(np.float64(problem.T / 2), x)[i]).sum(axis=0)
            carried = np.logical_and.accumulate((noise * problem.T >= _DISTANCES**2) & (room > _DISTANCES))
            distance = _DISTANCES[carried.sum() - 1] / 2 if carried.any() else 0.0
            if max(gap, law.deviation[i]) < _STUCK * distance:
                start = start.copy()
                start[i] = edge + inward * distance
    return start


def _least_scale(law: Law, centre: Array) -> Array:
    """Return, by axis, the scale to take if the standard deviation is smaller."""
    deviations, scales = law.deviation.tolist(), []
    for deviation, start, path in zip(deviations, law.centre[0].tolist(), centre.T.tolist(), strict=True):
        travel = max(path) - min(path)
        if deviation <= _NOISELESS * (abs(start) * 1e-3 + travel):
            scales.append(max(_NOISELESS_SHARE * travel, _RESTING_SHARE * max(abs(start), 1.0)))
        else:
            scales.append(travel * (_FAINT_SHARE_ON_A_LINE if len(deviations) == 1 else _FAINT_SHARE))
    return np.array(scales)


class Domains:
    """The domains of one solve. Schemes whose nodes move alike share theirs."""

    def __init__(self, dynamics: Dynamics, options: Options) -> None:
        self.dynamics, self._options = dynamics, options
        self._laws = SampledLaws(dynamics)
        self._made: dict[tuple, Domain] = {}

    def get(self, form: MapForm, widening: float) -> Domain:
        """Return the domain for nodes of this form, with `widening` deviations added to its radius."""
        key = form.moving, form.sheared, widening
        if key not in self._made:
            self._made[key] = Domain(self._laws, form, self._options, widening)
        return self._made[key]
