"""u on the region at all times: the kept slices, extrapolated as Y0 was, and refined where need be.

Close to T, a kink of the terminal value is narrower than any fixed mesh. So points at which the last levels
disagree are solved for again, on a window around them and only back to their time, on ever finer nodes. As
the time to T shrinks so does the window, and the cost stays about the same.
"""

import copy
import dataclasses
import math
import warnings

import numpy as np

from symbsde.finite_differences.level.level import Level
from symbsde.finite_differences.level.slices import Slices
from symbsde.finite_differences.level.time_loop import Diverged
from symbsde.finite_differences.local_polynomials import SETTLED
from symbsde.finite_differences.planning.boundaries import FarField
from symbsde.finite_differences.study.runner import Runner
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.values import Values

# Until a kink has spread over this many cells, levels err alike, and may be this much further off than apart.
_RESOLVED, _BY_ACCIDENT = 1.5, 10.0
_WINDOW, _WINDOW_CELLS = 7.0, 8  # around the points: standard deviations over the time to T, and a stencil
_WHOLE = 1 / 8  # of T: points further back are solved for on the whole region, which is kept for later calls
_MOST_WORK, _MOST_DOUBLINGS = 1.5, 24  # for one call


class GridInterpolant:
    def __init__(
        self, scheme: Scheme, region: Array, slices: list[Slices], weights: tuple[float, float], level: Level,
        size: float,
    ) -> None:  # fmt: skip
        """`slices` are the last three levels', or a single level's; `size` is |Y0|."""
        self._scheme, self.region, self._slices, self._weights = scheme, region, slices, weights
        self._spacing, self._size = np.array(level.mesh.spacing), size
        self._resolution = round(float((scheme.plan.scale / self._spacing).max()))
        self._whole: dict[int, Slices] = {}  # by doubling

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        map = self._scheme.plan.map
        s = map.locate(t, x)
        if len(self._slices) < 3:
            return map.declared(s, x, self._slices[-1].at(t, s, order))
        (older, old, new) = (kept.at(t, s, max(order, 1)) for kept in self._slices)
        (before, now) = self._weights
        best = new + now * (new - old)
        differ = self._differ(t, best, old + before * (old - older), self._spacing)
        unsettled = np.flatnonzero(differ & (t < self._scheme.problem.T))
        if len(unsettled) and (left := self._refine(t, s, best, unsettled)) and warn:
            warnings.warn(
                f"{left:,} of these points lie too close to a kink, a jump or a date for the surface to be "
                "within ten tolerances there; solve from such a point, with its own x0 and T",
                stacklevel=7,
            )
        return map.declared(s, x, best if order else Values(best.value))

    def _differ(self, t: Array, one: Values, other: Values, spacing: Array) -> Array:
        """An error that changes sign from node to node shows in the gradient, if not in the value."""
        change = np.abs(one.value - other.value) + spacing @ np.abs(one.gradient - other.gradient) / 2
        options, problem = self._scheme.options, self._scheme.problem
        stops = np.array(problem.schedule.stops)
        smoothed_for = stops[np.searchsorted(stops, t).clip(0, len(stops) - 1)] - t
        narrow = (
            self._scheme.rates.typical_variance[:, None] * smoothed_for < (_RESOLVED * spacing[:, None]) ** 2
        )
        change = np.where(narrow.any(axis=0), _BY_ACCIDENT * change, change)
        differ: Array = ~(
            change <= SETTLED * (options.atol + options.rtol * np.maximum(np.abs(one.value), self._size))
        )
        return differ

    def _refine(self, t: Array, s: Array, best: Values, chosen: Array) -> int:
        """Improve the chosen points of `best` in place; return how many have still not settled."""
        order = 2 if best.hessian.size else 1
        with Budget(self._scheme.options._replace(max_seconds=math.inf, progress=False)) as budget:
            for doubling in range(1, _MOST_DOUBLINGS):
                try:
                    finer = self._finer(doubling, t[chosen], s[:, chosen], budget).at(
                        t[chosen], s[:, chosen], order
                    )
                except (GiveUp, Diverged):
                    break
                before = Values(best.value[chosen], best.gradient[:, chosen])
                best.value[chosen], best.gradient[:, chosen] = finer.value, finer.gradient
                if order == 2:
                    best.hessian[..., chosen] = finer.hessian
                chosen = chosen[self._differ(t[chosen], finer, before, self._spacing / 2**doubling)]
                if not len(chosen):
                    break
        return len(chosen)

    def _finer(self, doubling: int, t: Array, s: Array, budget: Budget) -> Slices:
        problem, scheme, region = self._scheme.problem, copy.copy(self._scheme), self.region
        until = float(t.min())
        if doubling in self._whole:
            return self._whole[doubling]
        if problem.T - until > _WHOLE * problem.T:
            until = 0.0
        # Graded nodes far out are too few to be worth a window, and an event may read u beyond one.
        elif not (scheme.plan.map.gradings or any(problem.structure.mapped_states)):
            scheme.plan, region = self._window(s, problem.T - until, self._spacing / 2**doubling)
        scheme.options = scheme.options._replace(sensitivities=())
        level = scheme.at_resolution(self._resolution << doubling, until)
        if budget.work + level.work > _MOST_WORK:
            raise GiveUp
        slices = Slices(problem, level, region)
        Runner(scheme, budget).start(level, slices.size).run(slices.steps, slices.keep)
        if not until:
            self._whole[doubling] = slices
        return slices

    def _window(self, s: Array, time: float, spacing: Array) -> tuple:
        """The plan, cut down to what the points can feel over `time`, and a region that holds them."""
        plan, rates, T = self._scheme.plan, self._scheme.rates, self._scheme.problem.T
        speed = (rates.drift + rates.driver_drift).max(axis=1)
        margin = _WINDOW * np.sqrt(rates.variance.max(axis=1) * time) + speed * time + _WINDOW_CELLS * spacing
        wanted = np.array([s.min(axis=1) - margin, s.max(axis=1) + margin]).T
        ends = np.clip(wanted.T, *plan.ends.T).T
        boundaries = [
            (below if low == end[0] else FarField(), above if high == end[1] else FarField())
            for (below, above), (low, high), end in zip(plan.boundaries, ends, plan.ends, strict=True)
        ]
        low, high = (np.tile(side, (len(plan.low), 1)) for side in ends.T)
        centre = np.tile(ends.mean(axis=1), (len(plan.knots), 1))
        x = np.concatenate([plan.map.states(when, s) for when in (T - time, T)], axis=1)
        window = dataclasses.replace(
            plan, ends=ends, boundaries=boundaries, low=low, high=high, centre=centre
        )
        return window, np.array([x.min(axis=1), x.max(axis=1)]).T
