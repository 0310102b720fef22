"""A plan on graded nodes. They stand still, and far ones are so few that all are swept at all times."""

from collections.abc import Sequence

import numpy as np

from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.grid.fused.grading import Grading
from symbsde.grid.fused.plan.breakpoints import align
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.plan import FusedPlan, within_edges
from symbsde.interface.functions import Array
from symbsde.interface.structure import MapForm
from symbsde.solve.dynamics import Dynamics

COARSEST = 3  # the least resolution of graded nodes
# The lengths below are in s, and are empirical.
_LEAST_MARGIN = 1.0  # from the centre to an open end, since a stencil carries further than a narrow law
_SPARE = 0.4  # open ends lie this far beyond the domain, so that a narrower run can leave out a cell
# A tail is heavy if its end is this many times as far as a Gaussian's. Such a tail grows slowly with the
# domain's radius, so its end lies further still:
_HEAVY = 2.0
_FOR_THE_DATA = 0.6  # by this if the terminal value varies along it,
_FOR_WIDENING = 2.0  # and by this for each deviation by which the domain has been widened,
_MOST_SPARE = 12.0  # up to this
_NARROWING = 0.24  # a narrower run moves an open end in by this, which about halves its distance in w,
_NARROWING_SHARE = 0.06  # or by this share of its distance in s, if that is more
_FAR_SCALE = 1 / 3  # far out, the distance in w grows by a factor e over no less than this


class GradedPlan(FusedPlan):
    """A plan for implicit steps, whose active region is the whole domain at all times."""

    coarsest = COARSEST
    coarse_tails = True

    @property
    def far_scale(self) -> Array:
        return _FAR_SCALE * self.scale

    @property
    def heavy_tails(self) -> Sequence[int]:
        return range(len(self.scale))

    def narrowed(self, deviations: float, spacing: Sequence[float]) -> Array:
        """Return the extents with each open end moved in, by `deviations` times a whole number of cells."""
        extents = self.extents.copy()
        is_open = [[not end.closed for end in sides] for sides in self.boundaries]
        reach, cell = np.abs(self.ends - self.centre[-1, :, None]), np.array(spacing)[:, None]
        cells = np.ceil(np.maximum(_NARROWING, _NARROWING_SHARE * reach) / cell)
        extents[..., ::2] += deviations * cells * cell * is_open * [1, -1]
        return extents


def spare_room(dynamics: Dynamics, domain: Domain) -> Array:
    """Return how far each open end lies beyond the domain, in s, as (side, axis)."""
    law, terminal = domain.law, dynamics.problem.model.code.terminal_value
    reach = np.abs(domain.ends - law.centre[-1])
    heavy = reach > _HEAVY * domain.radius.deviations * np.maximum(law.deviation, domain.least_scale)
    heavy[0] &= np.logical_not(dynamics.coordinates.is_log)  # u has settled there
    active = np.array([bool(terminal and i in terminal.axes) for i in range(len(law.deviation))])
    room: Array = _SPARE + heavy * (
        _FOR_THE_DATA * active + min(_FOR_WIDENING * domain.widening, _MOST_SPARE)
    )
    return room


def make_graded_plan(dynamics: Dynamics, form: MapForm, domain: Domain, gradings: list[Grading]) -> FusedPlan:
    """Return the domain's plan under these gradings, one for each axis."""
    problem, law, zero = dynamics.problem, domain.law, np.zeros(dynamics.problem.d)
    map = CoordinateMap(
        form, dynamics.coordinates, zero, domain.shear, domain.unshear, zero, zero, domain.limits, gradings
    )
    least, (low, high) = domain.least_scale, law.bulk()
    places = [np.minimum(low, law.centre - least), np.maximum(high, law.centre + least), law.centre]
    in_s = map.unstretch(np.concatenate([*np.clip(places, *domain.ends), domain.ends, [dynamics.start]]))
    (low, high, centre), ends, start = in_s[:-3].reshape(3, -1, problem.d), in_s[-3:-1].T, in_s[-1]
    closed = [[boundary.closed for boundary in sides] for sides in domain.boundaries]
    below, above = spare_room(dynamics, domain)
    first = np.minimum(ends[:, 0], centre.min(axis=0) - _LEAST_MARGIN) - below
    last = np.maximum(ends[:, 1], centre.max(axis=0) + _LEAST_MARGIN) + above
    ends = np.where(closed, ends, within_edges(map, first, last))
    noisy = dynamics.noisy_axes
    return GradedPlan(
        dynamics=dynamics,
        map=map,
        radius=domain.radius,
        knots=law.knots,
        centre=centre,
        low=np.tile(ends[:, 0], (len(centre) - 1, 1)),
        high=np.tile(ends[:, 1], (len(centre) - 1, 1)),
        ends=ends,
        boundaries=domain.boundaries,
        deviation=(high - low).max(axis=0) / 2,
        law_widths=law.widths,
        alignment=align(problem, map, ends, domain.boundaries, np.ones(problem.d), start, COARSEST),
        start=start,
        region=domain.region,
        noisy=len(noisy) == problem.d,
        faint=law.deviation < least,
    )
