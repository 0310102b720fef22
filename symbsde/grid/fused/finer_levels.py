"""Finer levels of a plan, for surface/surface.py.

Shortly before T or a date, a level covers only a window around the points, and goes back only to their time.
As the time that is left shrinks so does the window, and the cost stays about the same. Before a date, the
window starts from a level on the whole domain, which has run from T to that date.
"""

import copy
import dataclasses
import functools
import itertools
import math

import numpy as np

from symbsde.grid.fused.level.context import LevelContext
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.slices import SliceKeeper
from symbsde.grid.fused.level.time_loop import Diverged, TimeLoop
from symbsde.grid.fused.plan.boundaries import FarFieldBoundary
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import Runner
from symbsde.grid.surface.local_polynomials import on_other_nodes
from symbsde.grid.surface.slices import Slices
from symbsde.grid.surface.surface import Focus, Map
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.features.events import Events
from symbsde.solve.schedule import EXERCISE, Interval

# A window reaches this far round the points, in deviations over the time to the stop.
_WINDOW_DEVIATIONS = 7.0
_WINDOW_CELLS = 8  # and so many cells further, as room for a stencil
# A window before a date has at least this share of the whole level's nodes to a deviation of the time left.
_RESOLUTION_SHARE = 1 / 4
_MAPPED_SAMPLES = 9  # points along each axis of a window, at which an event's map is evaluated
# A window starts from an interpolant on so many nodes of the whole level, of a higher order than any scheme.
_INTERPOLATED_FROM = 8
_GRADED_SAMPLES = {1: 257, 2: 65, 3: 17, 4: 9}  # by dimension: points along each axis at which rates are read


class FinerLevels:
    """Runs more levels of a plan after the solve has ended. It is the `LevelSource` of a GridSurface."""

    zooms = False

    def __init__(self, rule: StepRule) -> None:
        self._rule, self.problem = rule, rule.problem
        self.order = max(rule.regularity.expected)
        self.map: Map | None = rule.plan.map

    def can_focus(self, focus: Focus) -> bool:
        """Return whether a window can serve. One before a date borrows the steps taken just before T."""
        T, last_stop = self.problem.T, self.problem.schedule.stops[-2]
        return focus.stop == T or (self._zoom(focus) > 1 and focus.stop - focus.until < T - last_stop)

    def _zoom(self, focus: Focus) -> int:
        """Return how many times finer a window before a date is than the level that it starts from."""
        return round(_RESOLUTION_SHARE * math.sqrt(self.problem.T / (focus.stop - focus.until)))

    def run(self, resolution: int, focus: Focus | None, budget: Budget) -> list[Slices]:
        try:
            return [self._run(resolution, focus, budget)]
        except Diverged as where:
            place = self.problem.model.describe(where.place, where.t)
            raise GiveUp(f"a run on finer nodes diverges near {place}; solve with a tighter rtol") from None

    def _run(self, resolution: int, focus: Focus | None, budget: Budget) -> Slices:
        T, plan = self.problem.T, self._rule.plan
        assert plan.region is not None
        if focus is None:
            runner = self._runner(plan, budget)
            setup = runner.rule.at_resolution(resolution)
        else:
            own = resolution * (1 if focus.stop == T else self._zoom(focus))
            runner = self._runner(self._window(focus, plan.scale / own), budget)
            setup = runner.rule.at_resolution(own, T - (focus.stop - focus.until))
            setup = setup._replace(times=np.append(focus.stop, setup.times[1:] - (T - focus.stop)))
        keeper = SliceKeeper(self.problem, setup, focus.box if focus else plan.region)
        if focus and focus.stop < T:
            runner.context = _FromADate(runner, focus, self._back_to(focus.stop, resolution, budget))
        runner.start(setup, keeper.size).run(keeper.steps, keeper.keep)
        return keeper.slices

    def _runner(self, plan: FusedPlan, budget: Budget) -> Runner:
        """Return a runner of this rule on the given plan, without sensitivities."""
        rule = copy.copy(self._rule)
        rule.plan, rule.options = plan, rule.options._replace(sensitivities=())
        return Runner(rule, budget)

    def _back_to(self, date: float, resolution: int, budget: Budget) -> tuple[list[Array], Array]:
        """Run a whole level from T to the date, and return its active nodes with u just after the date."""
        setup, found = self._rule.at_resolution(resolution), list[tuple[list[Array], Array]]()
        setup = setup._replace(times=setup.times[: setup.step_at(date) + 1])

        def keep(loop: TimeLoop) -> None:
            axes = [setup.mesh.at(i, np.arange(held.start, held.stop)) for i, held in enumerate(loop.box)]
            found.append((axes, loop.values[0][loop.box].copy()))

        self._runner(self._rule.plan, budget).start(setup).run([setup.steps], keep)
        return found[0]

    @functools.cached_property
    def _fastest(self) -> tuple[Array, Array]:
        """By axis of s: the greatest variance and the greatest drift in the domain, per unit of time."""
        plan, rates = self._rule.plan, self._rule.rates
        variance, drift = rates.variance.max(axis=1), (rates.drift + rates.driver_drift).max(axis=1)
        if not plan.map.gradings:
            return variance, drift
        # Implicit steps sample only a few points, and in s the noise is greatest where the nodes crowd.
        lines = [np.linspace(low, high, _GRADED_SAMPLES[self.problem.d])[1:-1] for low, high in plan.ends]
        s = np.array(np.meshgrid(*lines)).reshape(len(lines), -1)
        own_drift, diffusion = plan.map.coefficients(self._rule.dynamics, np.float64(self.problem.T), s)
        by_z = plan.radius.linearisation.by_z
        speeds = np.abs(own_drift) + (0.0 if by_z is None else by_z @ np.abs(diffusion))
        return np.fmax(variance, (diffusion**2).sum(axis=1).max(axis=1)), np.fmax(drift, speeds.max(axis=1))

    def _window(self, focus: Focus, spacing: Array) -> FusedPlan:
        """Return the plan, with its domain cut down to the states that can affect u in the focus."""
        plan, time, (variance, drift) = self._rule.plan, focus.stop - focus.until, self._fastest
        corners = np.array(list(itertools.product(*focus.box))).T
        s = np.hstack([plan.map.locate(t, corners) for t in (focus.until, focus.stop)])
        margin = _WINDOW_DEVIATIONS * np.sqrt(variance * time) + drift * time + _WINDOW_CELLS * spacing
        ends = np.clip([s.min(axis=1) - margin, s.max(axis=1) + margin], *plan.ends.T).T
        events, kinds = self.problem.feature(Events), self.problem.schedule.kinds_at(focus.stop)
        if events and events.moves(kinds) and focus.stop < self.problem.T:  # u is read where X is taken
            s = np.reshape(
                np.meshgrid(*np.linspace(ends[:, 0], ends[:, 1], _MAPPED_SAMPLES).T), (len(ends), -1)
            )
            x = events.effect(kinds - {EXERCISE}).states(
                np.float64(focus.stop), np.array(plan.map.states(focus.stop, s))
            )
            s, room = np.hstack([s, plan.map.locate(focus.stop, x)]), _WINDOW_CELLS * spacing
            ends = np.clip([np.nanmin(s, axis=1) - room, np.nanmax(s, axis=1) + room], *plan.ends.T).T
        boundaries = [
            (below if low == end[0] else FarFieldBoundary(), above if high == end[1] else FarFieldBoundary())
            for (below, above), (low, high), end in zip(plan.boundaries, ends, plan.ends, strict=True)
        ]
        low, high = (np.tile(side, (len(plan.low), 1)) for side in ends.T)
        centre = np.tile(ends.mean(axis=1), (len(plan.knots), 1))
        return dataclasses.replace(plan, ends=ends, boundaries=boundaries, low=low, high=high, centre=centre)


class _FromADate(LevelContext):
    """A context that starts from u just after a date, which another level has left on its own nodes."""

    def __init__(self, runner: Runner, focus: Focus, after: tuple[list[Array], Array]) -> None:
        super().__init__(runner.rule.terminal, runner.rule.plan, runner.context.fields, runner.context.budget)
        self._after, self._event = after, self.problem.schedule.events.get(focus.stop)
        self.problem = focus.cut_short(self.problem, 0)
        self.problem.schedule.intervals = [Interval(focus.until, focus.stop, None)]

    def start(self, mesh: Mesh, values: Array) -> None:
        nodes = [mesh.at(i, np.arange(size)) for i, size in enumerate(values.shape[1:])]
        values[0] = on_other_nodes(*self._after, nodes, _INTERPOLATED_FROM)
        if self._event:
            self.apply(self._event, mesh, values)
