"""What is chosen once for all levels: the nodes' layout, how many steps there are, and what is implicit."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from symbsde.grid.assembled.data import magnitude
from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.chains import with_chains_of_jumps
from symbsde.grid.assembled.plan.coordinate import Coordinate, dynamics_of
from symbsde.grid.assembled.plan.data_jump import has_data_jump
from symbsde.grid.assembled.plan.far_peaks import Peak
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.law import TAIL, Moments
from symbsde.grid.assembled.plan.layout import Crowding, Layout, farthest_kinks, lay_out, limits
from symbsde.grid.assembled.plan.offsets import offsets_of, states_at
from symbsde.grid.assembled.plan.order import (
    allows_fourth_order,
    has_a_jump_beside_a_barrier,
    has_noise_on_every_axis,
)
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.plan.marginals import Marginals
from symbsde.grid.plan.plan import Plan
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.fronts import Fronts
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


class _Reach(NamedTuple):
    """How far the domain goes, and how wide its cells may be. Distances are in spreads."""

    radius: float  # of the first domain
    likely: float  # within which X is likely to stay
    widening: float  # the factor on the radius, each time that it proves too small
    travel_share: float  # the least scale, as a share of the distance that the law's centre travels
    most_logarithmic_scale: float  # differences in x lose their accuracy on cells that span a factor of e


# By (whether the operator is monotone, whether there are several states). Clustered nodes make room cheap.
_REACHES = {
    (False, False): _Reach(9.0, 4.0, 4.0, 1 / 6, 1.0),
    (False, True): _Reach(6.5, 4.0, 2.5, 1 / 6, 1.0),
    (True, False): _Reach(10.0, 5.0, 2.0, 1 / 4, 0.5),
    (True, True): _Reach(5.5, 5.0, 2.0, 1 / 4, 0.5),
}
_AUTO_REGION = 3.5  # spreads
_UNREACHED = 1e-3  # times rtol: the importance of the jumps that may end beyond the domain
LIKELY_JUMP = 1e-3  # and of those beyond where X is likely to go
_STEERED = 100.0  # times the reach, within which a driver that is nonlinear in z may fetch a kink's prize
_NARROWEST = 1 / 8  # the least scale, as a share of the widest spread of any component
_JUMP_SHARE = 1 / 2  # the same, of an ordinary jump, if nothing else moves the state
_RESTING_SHARE = 1e-2  # and of the start's size, if nothing moves it at all
_CORRIDOR_SHARE = 1 / 3  # the greatest scale, as a share of the distance between two barriers, walls or edges
_STANDS_STILL = 1e-9  # of the start's size: a smaller move is rounding
_ORDINARY_TAIL = 0.1  # of a jump's weight, which its ordinary size leaves out
_NEAR_ZERO = 1e-4  # of the start: a region that holds a state's 0 has nodes down to it
_LARGEST = 1e150  # of the data on any node
_OUTWARD = np.array([-1.0, 1.0])


class Rates(NamedTuple):
    """The fastest that a level has met, each times T."""

    coupling: float = 0.0  # between components, anywhere
    stiffness: float = 0.0  # of a nonlinear F in its own u
    growth: float = 0.0  # or oscillation
    layer: float = 0.0  # at which jumps change u at T, through the driver
    jumps: float = 0.0  # and at which they go on doing so
    ringing: float = 0.0  # the frequency of an oscillation on which BDF4 would be unstable


@dataclasses.dataclass(frozen=True)
class AssembledPlan(Plan):
    problem: Problem
    options: Options
    operator: Operator
    coordinates: list[Coordinate]
    landings: list[Landings]
    law: Moments
    steering: Array  # by axis: how much further the driver's own drift may take X
    fronts: Fronts
    rates: Rates = Rates()  # noqa: RUF009
    caution: float = 1.0  # the factor on the steps, after levels that failed
    widenings: int = 0
    narrower: tuple[Layout, ...] = ()  # whose nodes it keeps
    least_spread: Array | float = 0.0  # by axis: see Probe.least_spread
    peaks: tuple[Peak, ...] = ()
    partition: Array | None = None  # the times of the steps, from 0 to T, if the user gives them
    # For the monotone operator, whose law is known only from a first solution: see solved_law.py.
    flat_law: Moments | None = None  # where u is flat, with the moves of any events and jumps
    horizon: float = 0.0  # over which X is followed, if T is infinite
    least_speed: tuple[float, ...] = ()  # by axis, in offsets: see Probe.hidden_speed
    entrances: Array | None = None  # (axis, side): offsets that no widening passes. See Probe.entrances

    samples_edges: ClassVar[bool] = True

    @functools.cached_property
    def dynamics(self) -> Dynamics:  # type: ignore[override]
        return dynamics_of(self.problem, self.coordinates)

    @functools.cached_property
    def marginals(self) -> Marginals:
        """Its positions are the offsets. The law has its full spread from some time on, and less before."""
        horizon = (self.horizon if self.problem.stationary else 0.0) or self.problem.T
        noise, spread = self.law.smoothed.max(axis=1), self.spread
        # A state that reverts has more noise than spread, and reaches its last law that much sooner.
        settles = 1 / np.maximum(noise / spread**2, 1.0)
        shares = np.union1d(settles, [0.0, 1.0])
        settled = np.minimum(shares[:, None] / settles, 1.0)
        centres = self.law.path + np.outer(self.steering, _OUTWARD)
        return Marginals(
            knots=horizon * shares,
            centres=centres.T[:, None] * settled,
            variances=np.array([settled * spread**2] * 2),
            is_gaussian=False,
            noise=noise,
            reach=self._reach(0.0, LIKELY_JUMP).T,
            tails=np.array([spread] * 2),
            barriers=np.outer(_OUTWARD, np.full(len(spread), np.inf)),  # a jump or a component may pass one
            periods=np.array([c.circle.length if c.circle else 0.0 for c in self.coordinates]),
            jumps=float(self.law.jumps.sum()),
            landings=self.likely_alone.T,
        )

    def chance(self, axes: list[Array]) -> Array:
        """Return, by node of the lattice of these states, a bound on the chance that X gets there."""
        return self.marginals.chance(offsets_of(self.coordinates, axes)).ravel()

    @property
    def box(self) -> Array:
        return self.problem.confine(np.array([layout.ends for layout in self.layouts]))

    @property
    def quiet_axes(self) -> list[int]:
        noisy = form_of(self.problem).noisy
        return [i for i, spread in enumerate(self.law.spread) if not spread or i not in noisy]

    def states(self, t: float | Array, positions: Array) -> Array:
        return np.array(states_at(self.coordinates, t, list(positions)))

    def in_scales(self, t: float, x: Array) -> Array:
        return np.asarray(np.array(offsets_of(self.coordinates, x)) / self.scales[:, None])

    @property
    def reach(self) -> _Reach:
        return _REACHES[self.operator.is_monotone, self.problem.d > 1]

    @functools.cached_property
    def _natural_scales(self) -> Array:
        """By axis, the width over which a kink is spread, whatever bounds the axis."""
        law, sizes = self.law, np.array([c.size for c in self.coordinates])
        travel = self.reach.travel_share * (np.ptp(law.path, axis=1) + self.steering)
        narrowest = np.maximum(law.narrowest, _NARROWEST * law.spread)
        scales = np.maximum(np.maximum(narrowest, travel), self.least_spread)
        for landing in self.landings:
            jump = np.sqrt(landing.moments(_ORDINARY_TAIL)[1])
            scales = np.maximum(scales, _JUMP_SHARE * jump * (law.spread <= _STANDS_STILL * sizes))
        return np.where(scales > _STANDS_STILL * sizes, scales, _RESTING_SHARE * sizes)

    @functools.cached_property
    def spread(self) -> Array:
        """By axis, the standard deviation of X in offsets; but at least a scale."""
        scales = self._natural_scales if self.operator.is_monotone else self.scales
        found: Array = np.maximum(self.law.spread, scales)
        return found

    @functools.cached_property
    def scales(self) -> Array:
        """By axis, the spacing about an anchor at resolution 1."""
        found = []
        for i, (c, scale) in enumerate(zip(self.coordinates, self._natural_scales.tolist(), strict=True)):
            corridor = _CORRIDOR_SHARE * np.ptp(c.offset([end.x for end in limits(self.problem, i)]))
            corridor = _CORRIDOR_SHARE * c.circle.length if c.circle else corridor
            found.append(
                min(scale, corridor, math.inf if c.low is None else self.reach.most_logarithmic_scale)
            )
        return np.array(found)

    def _reach(self, spreads: float, share: float, every_kind: bool = False) -> Array:
        """(axis, side): offsets, so far beyond the centres' path, and after all but a share of the jumps.

        A kind that is rarer than that share is left out, unless `every_kind` is asked for.
        """
        law, spread = self.law, self.spread
        logarithmic = [] if self.operator.is_monotone else list(self.problem.structure.logarithmic)
        reach: Array = law.path + np.outer(spreads * spread + self.steering, _OUTWARD)
        reach[logarithmic, 1] += spread[logarithmic] ** 2  # where a call has its weight
        # The longest single jump; and the mean and so many deviations of their sum, a compound Poisson one.
        for landing, count, is_in_the_law in zip(
            self.landings, law.jumps.tolist(), law.frequent, strict=True
        ):
            if count > share or every_kind:
                single = landing.reach(share / max(count, share / LIKELY_JUMP))
                (mean, square) = landing.moments(TAIL)
                several = (
                    np.maximum(np.outer(count * mean, _OUTWARD), 0)
                    + spreads * np.sqrt(count * square)[:, None]
                )
                reach += single + _OUTWARD * several * (single != 0) * (not is_in_the_law)
        return reach

    @functools.cached_property
    def region(self) -> Array | None:
        """(axis, side): the states on which u is kept. It has the whole of any circle."""
        box = self._wanted_region()
        if box is None or not self.problem.circles:
            return box
        return np.array([c.circle or ends for c, ends in zip(self.coordinates, box, strict=True)])

    def _wanted_region(self) -> Array | None:
        if not isinstance(self.options.region, str):
            return self.options.region
        box = np.array(
            [
                c.state(ends)
                for c, ends in zip(self.coordinates, self._reach(_AUTO_REGION, LIKELY_JUMP), strict=True)
            ]
        )
        box[self.reaches_zero, 0] = self.problem.low[self.reaches_zero]
        return self.problem.confine(np.clip(box.T, self.problem.low, self.problem.high).T)

    @functools.cached_property
    def reaches_zero(self) -> Array:
        """By axis: whether a jump or an event may take a log-normal state there."""
        problem = self.problem
        found = np.any([one.reaches_edge for one in self.landings] or [[False] * problem.d], axis=0)
        for i in set(problem.structure.logarithmic).intersection(sum(problem.structure.mapped_states, ())):
            found[i] |= np.isfinite(
                magnitude(problem, np.where(np.arange(problem.d) == i, problem.low, problem.x0)[:, None])
            ).all()
        return np.asarray(found)

    def _with_region(self, reach: Array) -> Array:
        for i, c in enumerate(self.coordinates if self.region is not None else ()):
            low, high = c.offset(self.problem.confine(self.region)[i])  # type: ignore[arg-type]
            room = (reach[i] - self.likely_alone[i]) if isinstance(self.options.region, str) else reach[i]
            low = math.log(_NEAR_ZERO) if low == -math.inf else low
            reach[i] = min(reach[i, 0], low + room[0]), max(reach[i, 1], high + room[1])
        return reach

    @functools.cached_property
    def usual(self) -> Array:
        """(axis, side): the offsets within which most paths stay."""
        return self._reach(1.0, _ORDINARY_TAIL)

    @functools.cached_property
    def likely_alone(self) -> Array:
        return self._reach(self.reach.likely, LIKELY_JUMP)

    @functools.cached_property
    def likely(self) -> Array:
        """(axis, side): the offsets within which X may well be, from the start or from the region."""
        # The monotone operator's checks judge the likely nodes, and must keep clear of the open ends.
        widenings = 0 if self.operator.is_monotone else self.widenings
        found: Array = self._with_region(self.likely_alone.copy()) * self.reach.widening**widenings
        return found

    @functools.cached_property
    def _wanted_ends(self) -> Array:
        """(axis, side): the offsets to which the domain should reach."""
        problem = self.problem
        # A tail exp(-radius^2 / 2) is multiplied by exp(growth).
        radius = math.sqrt(self.reach.radius**2 + 2 * self.rates.growth)
        share = _UNREACHED * min(self.options.relative, 1e-2)
        ends = self._reach(radius, share, every_kind=True)
        ends = with_chains_of_jumps(problem, self.coordinates, self.landings, self.law, ends, share)
        ends = self._with_region(ends)
        for i in () if self.operator.is_monotone else range(problem.d * bool(form_of(problem).steered)):
            scale = self.scales[i]
            kinks = farthest_kinks(problem, i, self.coordinates[i], _STEERED * ends[i], scale)
            far = kinks + radius * scale * _OUTWARD
            ends[i] = min(ends[i, 0], far[0]), max(ends[i, 1], far[1])
        widened: Array = ends * self.reach.widening**self.widenings
        if self.entrances is not None:
            low, high = self.entrances.T
            widened = widened.clip(
                np.minimum(low, ends[:, 0])[:, None], np.maximum(high, ends[:, 1])[:, None]
            )
        return widened

    @functools.cached_property
    def _ends(self) -> Array:
        return np.array([self._short_of_overflow(i, ends) for i, ends in enumerate(self._wanted_ends)])

    @functools.cached_property
    def order(self) -> int:
        """In the resolution, if nothing in the model lowers it: 4 on five points, and 2 on three.

        Levels that have failed, and steps that the user gives, get the sturdier scheme.
        """
        suits_five_points = (
            self.operator.highest_order == 4
            and self.caution == 1
            and self.options.steps is None
            and (self.problem.d > 1 or self.rates.ringing <= self.rates.growth)
            and allows_fourth_order(self.problem)
            and has_noise_on_every_axis(self.law, self.scales)
            and not has_a_jump_beside_a_barrier(self.problem, self.coordinates, self.scales)
        )
        return 4 if suits_five_points else 2

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        problem, found, is_smooth = self.problem, [], self.order == 4
        moved = {i for landing in self.landings for i in landing.kind.code.moved}
        for i, (c, ends, scale) in enumerate(
            zip(self.coordinates, self._ends, self.scales.tolist(), strict=True)
        ):
            if self.narrower and self.narrower[i].is_smooth == is_smooth:
                found.append(self.narrower[i].widened(problem, ends, scale, i in moved))
                continue
            crowding = Crowding(scale, self.likely[i], self.sharpness, self.first_sharpness)
            if self.operator.is_monotone and c.circle:  # it may be too many scales long for nearly even nodes
                crowding = Crowding(scale, self.likely[i], is_monotone=True)
            elif self.operator.is_monotone:
                c = dataclasses.replace(c, even_scale=scale)
            has_zero = bool(self.reaches_zero[i])
            found.append(lay_out(problem, i, c, ends, crowding, i in moved, has_zero, is_smooth))
        return tuple(found)

    @property
    def is_cut_short(self) -> bool:
        """Whether an open end stops short of where it should, because numbers would overflow there."""
        is_open = [[own.anchors[end].kind is Kind.OPEN for end in (0, -1)] for own in self.layouts]
        return bool(((self._ends != self._wanted_ends) & is_open).any())

    @functools.cached_property
    def data_jump(self) -> bool:
        return has_data_jump(self.problem, self.layouts)

    @property
    def keeps_overshoots(self) -> bool:
        """Whether an overshoot at a jump might never decay.

        It is as high on every level, so the levels would agree on a wrong limit.
        """
        model = self.problem.model
        return self.operator.is_monotone and (model.has_hessian or model.has_gradient) and self.data_jump

    def _short_of_overflow(self, i: int, reach: Array) -> Array:
        c, problem, shares = self.coordinates[i], self.problem, np.geomspace(1.0, 1e-3, 70)
        offsets = np.outer(reach.clip(-c.farthest, c.farthest), shares)
        x = np.repeat(problem.x0[:, None], offsets.size, axis=1)
        x[i] = c.state(offsets.ravel())
        overflows = (magnitude(problem, x) > _LARGEST) & (problem.low[i] < x[i]) & (x[i] < problem.high[i])
        found: Array = offsets[[0, 1], overflows.reshape(2, -1).argmin(axis=1)]
        return found

    @functools.cached_property
    def sharpness(self) -> float:
        """The share of a scale over which a kink diffuses in the median time from one date to the next."""
        dates = np.union1d(self.problem.schedule.dates, [0.0, self.problem.T])
        return math.sqrt(np.median(np.diff(dates)) / self.problem.T)

    @functools.cached_property
    def first_sharpness(self) -> float:
        """sqrt(t1 / T), where t1 is the first date.

        A kink that is made at t1 has diffused only this share of a deviation by time 0, so the nodes near the
        start are that much closer.
        """
        problem, switches = self.problem, form_of(self.problem).switches
        is_rough = any(switch.source is not Source.TERMINAL for switch in switches) or problem.obstacles
        stops = problem.schedule.stops if is_rough else [*problem.schedule.dates, problem.T]
        return math.sqrt(min(time for time in stops if time) / problem.T)

    @property
    def is_closed(self) -> bool:
        return not any(layout.open_ends for layout in self.layouts)

    def widened(self) -> "AssembledPlan":
        return dataclasses.replace(self, widenings=self.widenings + 1, narrower=self.layouts)
