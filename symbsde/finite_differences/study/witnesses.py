"""Values of the model, found by branch and bound, that a level's nodes around them give no hint of."""

import contextlib
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.finite_differences.level.mesh import Mesh
from symbsde.finite_differences.planning.plan import Plan
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.interface.table import Table
from symbsde.solve.features.events import Events
from symbsde.solve.hidden_features import FIRST_CELLS, TIMES, Functions, Samples, search, unhinted
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

_MOST_STRETCHES = 12  # of those that pulses have cut the horizon into, the finest are looked at too
_MOST_FEATURES = 4
_NUDGE = 0.1  # of a parameter, or of 1: a feature must stand above the curvature around it to be found


class NarrowFeature(NamedTuple):
    axis: int
    place: float  # in s, as is its width
    width: float


class _Line(NamedTuple):
    axis: int
    functions: Functions
    samples: Samples
    weights: Array  # (function, sample): the change of Y0 for a unit change of the function about that sample


class Witnesses:
    """Along the axes through the centre of the law. Nothing is done for a model that is plain."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self._plan, structure = problem, plan, problem.structure
        cut = any(s.source is Source.COEFFICIENT for s in structure.singularities)
        self._looks_at_equation = not structure.plain_equation or (cut and not plan.alignment.complete)
        self._obstacles = [] if structure.plain_obstacles else problem.obstacles
        self.looks = bool(self._looks_at_equation or self._obstacles or not structure.spikeless_terminal)

    def __reduce__(self) -> tuple[Any, ...]:
        return Witnesses, (self._problem, self._plan)

    def weight_missed(self, mesh: Mesh) -> float:
        return sum(float(self._missed(line, mesh).sum()) for line in self._lines)

    def narrow_features(self, mesh: Mesh) -> list[NarrowFeature]:
        """The heaviest that the mesh misses on each axis. Witnesses within a cell of each other are one."""
        found = []
        for line in self._lines:
            weights = self._missed(line, mesh)
            s, weights = line.samples.positions[weights > 0], weights[weights > 0]
            groups = np.split(np.arange(len(s)), np.flatnonzero(np.diff(s) > mesh.spacing[line.axis]) + 1)
            for group in (
                sorted(groups, key=lambda group: -weights[group].sum())[:_MOST_FEATURES] if len(s) else ()
            ):
                place = np.average(s[group], weights=weights[group])
                variance = np.average((s[group] - place) ** 2, weights=weights[group])
                gaps = np.sort(np.abs(line.samples.positions - place))
                found.append(NarrowFeature(line.axis, float(place), float(max(variance**0.5, gaps[1]))))
        return found

    @functools.cached_property
    def _lines(self) -> list[_Line]:
        return [self._search(axis) for axis in range(self._problem.d) if self.looks]

    def _times(self) -> list[tuple[float, float]]:
        """At which to look, each with the length of time that it stands for."""
        schedule, T = self._problem.schedule, np.float64(self._problem.T)
        shares = TIMES[1:2] if self._problem.structure.autonomous and not schedule.is_cut else TIMES
        stretches = zip(itertools.pairwise(schedule.stops), schedule.cells, strict=True)
        finest = sorted(
            ((b - a) / cells, np.float64(a + b) / 2, b - a) for (a, b), cells in stretches if cells
        )
        times: list[tuple[float, float]] = [(T * share, T) for share in shares]
        knots = self._problem.knots
        times += [(t, length) for _, t, length in finest[:_MOST_STRETCHES]]
        return times + (knots.sharpest_times([t for t, _ in times]) if knots else [])

    def _search(self, axis: int) -> _Line:
        problem, plan, T = self._problem, self._plan, np.float64(self._problem.T)
        functions, z = problem.functions, np.zeros(problem.m)
        typical = np.sort(plan.radius.y[np.isfinite(plan.radius.y)])
        y, variation = typical[len(typical) // 2], float(typical[-1] - typical[0])
        times, events = self._times(), problem.feature(Events)
        dated = list(events.some()) if events and not problem.structure.spikeless_terminal else []

        def states(s: Any, t: float) -> list[Any]:
            centre = plan.centre[np.searchsorted(plan.knots, t)]
            return plan.map.states(t, [s if i == axis else centre[i] for i in range(problem.d)])

        def parts(s: Any) -> tuple[list[Any], list[Any]]:
            """Those that add to u, and those that move it."""
            data = (
                []
                if problem.structure.spikeless_terminal
                else [*functions.terminal.entries(T, states(s, T)).values()]
            )
            for date, effect in dated:
                data += [*effect.value.entries(date, states(s, date), y).values()]
            coefficients = [
                state
                for date, effect in dated
                for state in effect.states.entries(date, states(s, date)).values()
            ]
            for t, duration in times if self._looks_at_equation else ():
                x = states(s, t)
                for value, control in ((y, z), (y + 1 + abs(y), z + 1)):
                    data += [duration * f for f in functions.driver.entries(t, x, value, control).values()]
                coefficients += [
                    *functions.drift.entries(t, x).values(),
                    *functions.diffusion.entries(t, x).values(),
                ]
            return data, coefficients

        def obstacles(s: Any) -> list[Any]:
            moments = [t for t, _ in times] if len(times) > len(TIMES) else [T * share for share in TIMES]
            return [
                g for t in moments for one in self._obstacles for g in one.entries(t, states(s, t)).values()
            ]

        counts: list[int] = []

        def everything(s: Any) -> list[Any]:
            groups = obstacles(s), *parts(s)
            counts[:] = map(len, groups)
            return sum(groups, []) or [0.0]

        # A search that stops at too many features has still found witnesses enough.
        samples = search(everything, np.linspace(plan.ends[axis, 0], plan.ends[axis, 1], FIRST_CELLS + 1))
        s, deviation = samples.positions, plan.deviation[axis]
        # The share of its time that X may spend at each: at most that of a Gaussian about the nearest centre.
        path = plan.centre[:, axis]
        carried = plan.radius.linearisation.drifted[:, axis] * deviation
        distance = np.maximum(np.maximum(path.min() - carried[0] - s, s - path.max() - carried[1]), 0.0)
        chance = np.exp(-0.5 * (distance / deviation) ** 2)
        gaps = s[1:] - s[:-1]
        density = chance / (2 * deviation) * (np.append(gaps, 0.0) + np.append(0.0, gaps))
        # A relative change of a coefficient changes u by that share of its variation.
        binding, count = counts[0], counts[0] + counts[1]
        sizes = np.sort(np.abs(samples.values[count:]))[:, len(s) // 2] + 1e-300
        scales = np.concatenate([np.ones(count), np.minimum((variation + abs(y) or 1.0) / sizes, 1e30)])
        weights = scales[:, None] * density
        weights[:binding] = chance  # an obstacle need only be touched
        return _Line(axis, everything, samples, weights)

    def _missed(self, line: _Line, mesh: Mesh) -> Array:
        """By sample."""
        samples, nodes = line.samples, mesh.axis(line.axis)
        at_nodes = np.array([value + np.zeros(len(nodes)) for value in line.functions(nodes)])
        index = (samples.positions - nodes[0]) / mesh.spacing[line.axis]
        excess = unhinted(samples.values, index, at_nodes) * line.weights
        missed: Array = np.where((excess > 0) & (excess < np.inf), excess, 0.0).sum(axis=0)
        return missed


class WitnessesOfSensitivity:
    """A feature may be absent from the model and present in its derivative, as one of zero amplitude is.

    One stands for all the values of a table, of which every other is nudged.
    """

    def __init__(self, problem: Problem, plan: Plan, variation: Variation) -> None:
        self._nudge, self._pair = _NUDGE * max(variation.size, 1.0), [Witnesses(problem, plan)]
        value = problem.params[variation.name]
        if self._pair[0].looks and (not variation.bucket or _may_slip(problem, variation)):
            if variation.bucket:
                by_turns = np.indices(value.values.shape).sum(axis=0) % 2
                value = Table(value.knots, value.values + self._nudge * by_turns, value.kind)
            else:
                value += self._nudge
            with contextlib.suppress(SymbsdeError):  # at the edge of what the model allows
                nudged = Problem(
                    problem.model, problem.params | {variation.name: value}, problem.x0, problem.T
                )
                self._pair.append(Witnesses(nudged, plan))

    def weight_missed(self, mesh: Mesh) -> float:
        if len(self._pair) < 2:
            return 0.0
        return float(np.ptp([witnesses.weight_missed(mesh) for witnesses in self._pair])) / self._nudge


def _may_slip(problem: Problem, variation: Variation) -> bool:
    """Whether a table's value may lie between the nodes. None does in time, or where it is averaged."""
    averaged = [use.use for use in problem.knots.averaged] if problem.knots else []
    shape = problem.params[variation.name].values.shape
    return any(
        use.parameter == variation.position and use.states and shape[use.axis] > 1 and k not in averaged
        for k, use in enumerate(problem.structure.table_uses)
    )
