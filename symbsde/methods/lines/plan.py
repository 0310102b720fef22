"""What is chosen once for all levels: the nodes' layout, how many steps there are, and what is implicit."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.offsets import offsets_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.methods.lines.coordinate import Coordinate, coordinates_of
from symbsde.methods.lines.data import magnitude
from symbsde.methods.lines.landings import Landings
from symbsde.methods.lines.law import TAIL, Law, follow
from symbsde.methods.lines.layout import Crowding, Layout, farthest_kinks, lay_out, limits
from symbsde.solve.contact import chance_of_reaching
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.fronts import Fronts, fronts_of
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# In spreads: how far the domain reaches at first, on a line and in more states; how far X is likely to go;
# and an automatic region.
_RADIUS, _LIKELY, _AUTO_REGION = (9.0, 6.5), 4.0, 3.5
WIDER = (4.0, 2.5)  # the factor on the reach, likewise: graded nodes make room cheap
_UNREACHED = 1e-3  # times rtol: the importance of the jumps that may end beyond the domain
LIKELY_JUMP = 1e-3  # and of those beyond where X is likely to go
_STEERED = 100.0  # times the reach, within which a driver that is nonlinear in z may fetch a kink's prize
# The least scale, as shares of: the widest spread; the travel; a jump; and the start, where nothing moves.
_NARROWEST, _TRAVEL_SHARE, _JUMP_SHARE, _RESTING_SHARE = 1 / 8, 1 / 6, 1 / 2, 1e-2
_CORRIDOR_SHARE, _MOST_LOGARITHMIC_SCALE = 1 / 3, 1.0  # the greatest
_ORDINARY_TAIL = 0.1  # of a jump's weight, which its ordinary size leaves out
_NEAR_ZERO = 1e-4  # of the start: a region that holds a state's 0 has nodes down to it
_STILL_GROWING = 0.8  # of a rate of growth, twice as far out
_LARGEST = 1e150  # of the data on any node
_OUTWARD = np.array([-1.0, 1.0])


class Rates(NamedTuple):
    """The fastest that a level has met, each times T."""

    coupling: float = 0.0  # between components, anywhere
    stiffness: float = 0.0  # of a nonlinear F in its own u
    growth: float = 0.0  # or oscillation
    layer: float = 0.0  # at which jumps change u at T, through the driver
    jumps: float = 0.0  # and at which they go on doing so


@dataclasses.dataclass(frozen=True)
class Plan:
    problem: Problem
    options: Options
    coordinates: list[Coordinate]
    landings: list[Landings]
    law: Law
    steering: Array  # by axis: how much further the driver's own drift may take X
    fronts: Fronts
    rates: Rates = Rates()  # noqa: RUF009
    caution: float = 1.0  # the factor on the steps, after levels that failed
    widenings: int = 0
    narrower: tuple[Layout, ...] = ()  # whose nodes it keeps

    @functools.cached_property
    def scales(self) -> Array:
        """By axis, the width over which a kink is spread: the spacing about an anchor at resolution 1."""
        law, found = self.law, []
        jumps = np.max(
            [np.sqrt(one.moments(_ORDINARY_TAIL)[1]) for one in self.landings] or [0 * law.spread], axis=0
        )
        for i, c in enumerate(self.coordinates):
            scale = max(
                law.narrowest[i],
                _NARROWEST * law.spread[i],
                _TRAVEL_SHARE * (np.ptp(law.path[i]) + self.steering[i]),
            )
            if law.spread[i] <= 1e-9 * c.size:
                scale = max(scale, _JUMP_SHARE * jumps[i])
            corridor = _CORRIDOR_SHARE * np.ptp(c.offset([end.x for end in limits(self.problem, i)]))
            most = min(corridor, math.inf if c.low is None else _MOST_LOGARITHMIC_SCALE)
            found.append(min(scale if scale > 1e-9 * c.size else _RESTING_SHARE * c.size, most))
        return np.array(found)

    def _reach(self, spreads: float, share: float, every_kind: bool = False) -> Array:
        """(axis, side): offsets, so far beyond the centres' path, and after all but a share of the jumps.

        A kind that is rarer than that share is left out, unless `every_kind` is asked for.
        """
        law, logarithmic = self.law, list(self.problem.structure.logarithmic)
        spread = np.maximum(law.spread, self.scales)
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
        return self._reach(_LIKELY, LIKELY_JUMP)

    @functools.cached_property
    def likely(self) -> Array:
        """(axis, side): the offsets within which X may well be, from the start or from the region."""
        found: Array = (
            self._with_region(self.likely_alone.copy()) * WIDER[self.problem.d > 1] ** self.widenings
        )
        return found

    def chance(self, axes: list[Array]) -> Array:
        """By node, a bound on the chance that X gets there. It is 1 wherever jumps are likely to land."""
        centres, spread = self._reach(0.0, LIKELY_JUMP), np.maximum(self.law.spread, self.scales)
        return chance_of_reaching(offsets_of(self.coordinates, axes), centres, spread).ravel()

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        problem, options, code = self.problem, self.options, self.problem.model.code.lines
        assert code
        # A tail exp(-radius^2 / 2) is multiplied by exp(growth).
        radius = math.sqrt(_RADIUS[problem.d > 1] ** 2 + 2 * self.rates.growth)
        share = _UNREACHED * min(options.relative, 1e-2)
        moved, found = {i for landing in self.landings for i in landing.kind.code.moved}, []
        for i, reach in enumerate(self._with_region(self._reach(radius, share, every_kind=True))):
            c, scale = self.coordinates[i], self.scales[i]
            if code.steers:
                far = farthest_kinks(problem, i, c, _STEERED * reach, scale) + radius * scale * _OUTWARD
                reach = np.array([min(reach[0], far[0]), max(reach[1], far[1])])
            reach = self._short_of_overflow(i, reach * WIDER[problem.d > 1] ** self.widenings)
            crowding = Crowding(scale, self.likely[i], self.sharpness, self.first_sharpness)
            found.append(
                self.narrower[i].widened(problem, reach, scale, i in moved)
                if self.narrower
                else lay_out(problem, i, c, reach, crowding, i in moved, bool(self.reaches_zero[i]))
            )
        return tuple(found)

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
        """The share of a scale over which a kink is spread from one date to the next, mostly."""
        dates = np.union1d(self.problem.schedule.dates, [0.0, self.problem.T])
        return math.sqrt(np.median(np.diff(dates)) / self.problem.T)

    @functools.cached_property
    def first_sharpness(self) -> float:
        """Likewise from the first date back to the start, which sees that date's kinks however soon it is."""
        problem, code = self.problem, self.problem.model.code.lines
        assert code
        is_rough = any(switch.source is not Source.TERMINAL for switch in code.switches) or problem.obstacles
        stops = problem.schedule.stops if is_rough else [*problem.schedule.dates, problem.T]
        return math.sqrt(min(time for time in stops if time) / problem.T)

    @property
    def is_closed(self) -> bool:
        return not any(layout.open_ends for layout in self.layouts)

    def widened(self) -> "Plan":
        return dataclasses.replace(self, widenings=self.widenings + 1, narrower=self.layouts)


def first_plan(problem: Problem, options: Options) -> Plan:
    coordinates, jumps = coordinates_of(problem), problem.feature(Jumps)
    landings = [Landings(problem, kind, coordinates) for kind in (jumps.kinds if jumps else ())]
    law = follow(problem, coordinates, landings)
    fronts = fronts_of(Dynamics(problem, problem.structure.logarithmic), law.spread)
    rates = Rates(growth=problem.T * max(fronts.greatest_rate, 0.0))
    plan = Plan(problem, options, coordinates, landings, law, fronts.travel, fronts, rates)
    growing = [
        dataclasses.replace(c, growth=max(c.growth, _growth(problem, i, c, plan.likely_alone[i])))
        for i, c in enumerate(coordinates)
    ]
    return dataclasses.replace(plan, coordinates=growing)


def _growth(problem: Problem, i: int, c: Coordinate, likely: Array) -> float:
    """The rate at which the data grow along an axis, if that is exponential. A power's rate would halve."""
    x = np.repeat(problem.x0[:, None], 6, axis=1)
    x[i] = c.state(np.outer(likely, [2, 4, 8]).ravel()).clip(problem.low[i], problem.high[i])
    near, far = (np.diff(np.log(magnitude(problem, x).reshape(2, 3))) / np.outer(np.abs(likely), [2, 4])).T
    return float(near[(far > _STILL_GROWING * near) & np.isfinite(near)].max(initial=0.0)) * (c.low is None)
