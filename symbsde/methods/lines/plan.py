"""What is chosen once for all levels: the nodes' layout, how many steps there are, and what is implicit."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.lines.coordinate import Coordinate, coordinates_of
from symbsde.methods.lines.data import magnitude
from symbsde.methods.lines.landings import Landings
from symbsde.methods.lines.law import FREQUENT, TAIL, Law, follow
from symbsde.methods.lines.layout import Kind, Layout, farthest_kinks, lay_out, limits
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# In spreads: how far the domain reaches at first, on a line and in more states; and X, and an automatic
# region.
_RADIUS, _LIKELY, _AUTO_REGION = (9.0, 6.5), 4.0, 3.5
_WIDER = (4.0, 2.5)  # the factor on the reach, likewise: graded nodes make room cheap
_UNREACHED, LIKELY_JUMP = (
    1e-3,
    1e-3,
)  # the importance of jumps that end beyond: the domain, over rtol; and the region
_STEERED = 100.0  # times the reach, within which a driver that is nonlinear in z may fetch a kink's prize
_NARROWEST, _TRAVEL_SHARE, _JUMP_SHARE, _RESTING_SHARE = (
    1 / 8,
    1 / 6,
    1 / 2,
    1e-2,
)  # the least scale, as shares
_CORRIDOR_SHARE, _MOST_LOGARITHMIC_SCALE = 1 / 3, 1.0
_NEAR_ZERO = 1e-4  # of the start: a region that holds a state's 0 has nodes down to it


class Rates(NamedTuple):
    """The fastest that a level has met, each times T."""

    coupling: float = 0.0  # between components, anywhere
    stiffness: float = 0.0  # of a nonlinear F in its own u
    growth: float = 0.0  # or oscillation
    layer: float = 0.0  # at which jumps change u at T


@dataclasses.dataclass(frozen=True)
class Plan:
    problem: Problem
    options: Options
    coordinates: list[Coordinate]
    landings: list[Landings]
    law: Law
    steering: Array  # by axis: how much further the driver's own drift may take X
    rates: Rates = Rates()  # noqa: RUF009
    caution: float = 1.0  # the factor on the steps, after levels that failed
    widenings: int = 0
    narrower: tuple[Layout, ...] = ()  # whose nodes it keeps

    @functools.cached_property
    def scales(self) -> Array:
        """By axis, the width over which a kink is spread: the spacing about a mark at resolution 1."""
        law, found = self.law, []
        jumps = np.max([np.sqrt(one.moments(0.1)[1]) for one in self.landings] or [0 * law.spread], axis=0)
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

    def _reach(self, spreads: float, share: float) -> Array:
        """(axis, side): offsets, so far beyond the centres' path, and after all but a share of the jumps."""
        law, outward = self.law, np.array([-1.0, 1.0])
        spread = np.maximum(law.spread, self.scales)
        reach: Array = law.path + np.outer(spreads * spread + self.steering, outward)
        reach[list(self.problem.structure.logarithmic), 1] += (
            spread[list(self.problem.structure.logarithmic)] ** 2
        )  # a call's weight
        for landing, count in zip(self.landings, law.jumps.tolist(), strict=True):
            if count > share:
                single, (mean, square) = landing.reach(share / count), landing.moments(TAIL)
                several = (
                    np.maximum(np.outer(count * mean, outward), 0)
                    + spreads * np.sqrt(count * square)[:, None]
                )
                reach += single + outward * several * (single != 0) * (
                    count < FREQUENT or not law.spread.any()
                )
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
    def likely_alone(self) -> Array:
        return self._reach(_LIKELY, LIKELY_JUMP)

    @functools.cached_property
    def likely(self) -> Array:
        """(axis, side): the offsets within which X may well be, from the start or from the region."""
        return self._with_region(self.likely_alone.copy())

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        problem, scales, many = self.problem, self.scales, self.problem.d > 1
        code, options = problem.model.code.lines, self.options
        assert code
        radius = math.sqrt(_RADIUS[many] ** 2 + 2 * self.rates.growth)
        reach = self._with_region(self._reach(radius, _UNREACHED * min(options.rtol or options.atol, 1e-2)))
        moved = {i for landing in self.landings for i in landing.kind.code.moved}
        found = []
        for i, c in enumerate(self.coordinates):
            if not code.linear_in_gradient:
                far = farthest_kinks(problem, i, c, _STEERED * reach[i], scales[i]) + radius * scales[
                    i
                ] * np.array([-1, 1])
                reach[i] = min(reach[i, 0], far[0]), max(reach[i, 1], far[1])
            if self.narrower:
                found.append(
                    self.narrower[i].widened(
                        problem, reach[i] * _WIDER[many] ** self.widenings, scales[i], i in moved
                    )
                )
            else:
                found.append(
                    lay_out(
                        problem,
                        i,
                        c,
                        reach[i],
                        self.likely[i],
                        scales[i],
                        i in moved,
                        bool(self.reaches_zero[i]),
                        self.sharpness,
                    )
                )
        return tuple(found)

    @functools.cached_property
    def sharpness(self) -> float:
        """The share of a scale over which a kink is spread from one date to the next, mostly."""
        dates = np.union1d(self.problem.schedule.dates, [0.0, self.problem.T])
        return math.sqrt(np.median(np.diff(dates)) / self.problem.T)

    @property
    def is_closed(self) -> bool:
        return all(mark.kind is not Kind.OPEN for layout in self.layouts for mark in layout.marks)

    def widened(self) -> "Plan":
        return dataclasses.replace(self, widenings=self.widenings + 1, narrower=self.layouts)


def first_plan(problem: Problem, options: Options) -> Plan:
    coordinates, jumps = coordinates_of(problem), problem.feature(Jumps)
    landings = [Landings(problem, kind, coordinates) for kind in (jumps.kinds if jumps else ())]
    return Plan(
        problem, options, coordinates, landings, follow(problem, coordinates, landings), np.zeros(problem.d)
    )
