"""What is chosen once for all levels. It comes of where X goes, which only a first solution tells."""

import dataclasses
import functools
import math

import numpy as np

from symbsde.finite_differences.offsets import Offsets, offsets_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.methods.monotone.far_peaks import Peak, far_peaks
from symbsde.methods.monotone.layout import Grading, Kind, Layout, lay_out, limits
from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.probe import Probe, is_logarithmic, sizes
from symbsde.methods.monotone.survey import Law
from symbsde.solve.contact import chance_of_reaching
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.fronts import Fronts, fronts_of
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

COARSEST = (8, 4)  # resolution, on a line and in more states
# In spreads: how far the domain reaches at first, on a line and in more states; and X, and an automatic
# region.
_RADIUS, _LIKELY, _AUTO_REGION = (10.0, 5.5), 5.0, 3.5
_TRAVEL_SHARE, _RESTING_SHARE = 1 / 4, 1e-2  # the least scale: of the travel; and of the start, or of 1
_MOST_LOGARITHMIC_SCALE = 0.5  # differences in x lose their accuracy on cells that span a factor of e
_CORRIDOR_SHARE = 1 / 3
_ALIKE = 1.5  # the factor within which a pilot's scale confirms its plan's


@dataclasses.dataclass(frozen=True)
class Plan:
    problem: Problem
    options: Options
    law: Law
    fronts: Fronts
    least_spread: Array
    radius: float
    density: float  # steps over the horizon, at resolution 2
    peaks: tuple[Peak, ...] = ()
    least_speed: tuple[float, ...] = ()  # by axis, in w: see Probe.hidden_speed
    narrower: tuple[Layout, ...] = ()  # whose nodes it keeps

    @functools.cached_property
    def spread(self) -> Array:
        travel, resting = np.ptp(self.law.path, axis=1), _RESTING_SHARE * sizes(self.problem)
        spread: Array = np.max([self.law.spread, _TRAVEL_SHARE * travel, self.least_spread], axis=0)
        return np.where(spread > 1e-9 * resting, spread, resting)

    @functools.cached_property
    def gradings(self) -> list[Grading]:
        problem, found = self.problem, []
        for i, spread in enumerate(self.spread.tolist()):
            low = problem.low[i] if is_logarithmic(problem, i) else None
            width = np.ptp(
                Offsets(problem.x0[i], low).offset(np.array([end.x for end in limits(problem, i)]))
            )
            most = min(_CORRIDOR_SHARE * width, math.inf if low is None else _MOST_LOGARITHMIC_SCALE)
            found.append(Grading(problem.x0[i], low, min(spread, most)))
        return found

    @functools.cached_property
    def region(self) -> Array | None:
        if not isinstance(self.options.region, str):
            return self.options.region
        offsets = self.law.path + _AUTO_REGION * self.spread[:, None] * [-1, 1]
        box = np.array([grading.state(ends) for grading, ends in zip(self.gradings, offsets, strict=True)])
        return self.problem.confine(np.clip(box.T, self.problem.low, self.problem.high).T)

    def _reach(self, spreads: float) -> Array:
        """(axis, side): offsets, so far beyond the law's path and any region that was given."""
        ends = self.law.path.copy()
        if isinstance(region := self.options.region, np.ndarray):
            for i, grading in enumerate(self.gradings):
                low, high = grading.offset(self.problem.confine(region)[i])
                ends[i] += min(low, 0.0), max(high, 0.0)
        reach: Array = ends + spreads * self.spread[:, None] * [-1, 1]
        return reach

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        reach, within = self._reach(self.radius), self.narrower or [None] * self.problem.d
        return tuple(
            lay_out(self.problem, i, grading, reach[i], within[i]) for i, grading in enumerate(self.gradings)
        )

    def following(self, law: Law) -> "Plan":
        """With that law, whose centre may also go to the peaks."""
        ends = np.sort(np.column_stack([law.path, *(peak.offsets for peak in self.peaks)]))
        return dataclasses.replace(self, law=law._replace(path=ends[:, [0, -1]]))

    def widened(self) -> "Plan":
        return dataclasses.replace(self, radius=2 * self.radius, narrower=self.layouts)

    def likely(self, mesh: Mesh) -> Array:
        inside = np.ones(mesh.shape, bool)
        for grading, x, (low, high) in zip(
            self.gradings, np.ix_(*mesh.axes), self._reach(_LIKELY), strict=True
        ):
            inside &= (grading.offset(x) >= low) & (grading.offset(x) <= high)
        return inside

    def chance(self, mesh: Mesh) -> Array:
        """By node, a bound on the chance that X gets there."""
        return chance_of_reaching(offsets_of(self.gradings, mesh.axes), self.law.path, self.spread)

    @functools.cached_property
    def follows_kinks(self) -> tuple[bool, bool]:
        """Whether nodes lie on all those of the terminal value; and on all others."""
        code, structure = self.problem.model.code.equation, self.problem.structure
        assert code
        followed = [axis >= 0 and self.layouts[axis].follows_kinks for axis in code.switch_axes]
        tabulated = {use.source for use in structure.table_uses if use.states}
        return (
            all(followed[: code.terminal_switches]) and Source.TERMINAL not in tabulated,
            all(followed[code.terminal_switches :]) and not tabulated - {Source.TERMINAL},
        )

    @functools.cached_property
    def data_jump(self) -> bool:
        """Whether u is given a jump: by xi or an obstacle, or where xi meets a barrier."""
        problem, T = self.problem, np.float64(self.problem.T)
        for layout in self.layouts:
            for anchor in (anchor for anchor in layout.anchors if anchor.kind is Kind.BARRIER):
                x = np.where(np.arange(problem.d) == layout.axis, anchor.x, problem.x0)
                if problem.d > 1 or not np.isclose(
                    problem.at_maturity(x), problem.functions.terminal(T, x), 1e-9, 1e-12
                ):
                    return not problem.stationary
        return problem.structure.data_jump

    @property
    def keeps_overshoots(self) -> bool:
        """Whether one at a jump might never decay. It is as high on every level, so the limit is wrong."""
        return self.data_jump and (self.problem.model.has_hessian or self.problem.model.has_gradient)

    def is_confirmed_by(self, other: "Plan") -> bool:
        ratios = other.spread / self.spread
        beyond = np.abs(other.law.path - self.law.path).max(axis=1) / self.spread
        return bool((np.maximum(ratios, 1 / ratios) < _ALIKE).all() and (beyond < _ALIKE).all())


def first_plan(problem: Problem, options: Options) -> Plan:
    probe = Probe(problem)
    law = Law(probe.usual_spread(), np.zeros((problem.d, 2)))
    logarithmic = [i for i in range(problem.d) if is_logarithmic(problem, i)]
    fronts = fronts_of(Dynamics(problem, logarithmic), probe.usual_deviation())
    least_spread = np.maximum(probe.least_spread(), _TRAVEL_SHARE * fronts.travel)
    plan = Plan(problem, options, law, fronts, least_spread, _RADIUS[problem.d > 1], 0.0)
    if problem.stationary or not probe.has_unbounded_speed():
        return plan
    nodes = [own.grading.offset(own.nodes(COARSEST[problem.d > 1])[0]) for own in plan.layouts]
    likely = [w[np.abs(w) <= _LIKELY * spread] for w, spread in zip(nodes, plan.spread, strict=True)]
    peaks = far_peaks(problem, probe, plan.gradings, plan.spread, likely)
    return dataclasses.replace(plan, peaks=peaks).following(law)
