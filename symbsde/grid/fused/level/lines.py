"""A terminal or an event's value along parallel lines of a mesh, smoothed at its kinks and jumps."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.fused import lagrange
from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.grid.fused.kernels import smoothing
from symbsde.grid.fused.kernels.adjoint import pull_back_line
from symbsde.grid.fused.kernels.mapping import read_mapped
from symbsde.grid.fused.kernels.records import Mapped
from symbsde.grid.fused.level.fields import Field
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO, Point
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE, Event

_ROOT = np.dtype(smoothing.Root)
_CARDINALS = lagrange.coefficients(smoothing.WIDTH)[0]
_ON_AN_END = 1e-6  # of a cell: a root that is nearer to an end is on it


class OnLines(NamedTuple):
    """The smoothed data on some parallel lines, and the roots of the switches there."""

    values: Array  # (line, node), without ghost nodes
    crossings: Array  # (line, switch): the number of roots
    roots: Array  # of the last line, with the fields of smoothing.Root


class TerminalOrEventData:
    """The value that u takes at one time: the terminal value, or its value just before an event.

    One serves all dates on which the same events happen: its `time` may be set to any of them.
    """

    def __init__(self, problem: Problem, map: CoordinateMap, event: Event | None = None) -> None:
        self.problem, self._map, self._event = problem, map, event
        self._last: tuple[Mesh, int, OnLines] | None = None
        value = problem.model.code.event_value if event else problem.model.code.terminal_value
        assert value
        self.value, self.time, shear = value, event.time if event else problem.T, map.shear.tolist()
        self.is_terminal, events = event is None, problem.feature(Events)
        # Whether the event moves the states, so that u is read at another place.
        self.moves = bool(event and events and events.moves(event.kinds))
        self._mapped: Mapped | None = None
        self.nearest_to_an_end = math.inf  # in cells: of the roots so far, that were not on a closed end
        # The grid axes along which it varies, and along which each switch does.
        self.axes, *self.switch_axes = [
            {j for i in axes for j in range(i + 1) if shear[i][j]}
            for axes in (value.axes, *value.switch_axes)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return TerminalOrEventData, (self.problem, self._map, self._event)

    def read_from(self, mesh: Mesh, field: Field, u: Array, own: Array) -> None:
        """Set the u and the field, both without ghosts, that an event which `moves` is about to read."""
        states = self.problem.model.code.event_map
        assert states
        self._mapped = Mapped(
            value=states.value.address,
            derivative=field.kernel(states).address,
            first=tuple(first + HALO * step for first, step in zip(mesh.first, mesh.spacing, strict=True)),
            spacing=tuple(mesh.spacing),
            nodes=u.shape,
            u=np.ascontiguousarray(u),
            change=np.ascontiguousarray(own),
        )

    def _point(self, problem: Problem) -> Point:
        """Return the time and the parameters at which the model's kernel is called."""
        kinds = problem.schedule.kinds_at(self.time)
        parameters = (
            problem.parameter_array
            if self.is_terminal or kinds == {EXERCISE}
            else problem.on_a_date(kinds)[1]
        )
        return Point(time=self.time, on_date=EXERCISE in kinds, parameters=parameters)

    @functools.cached_property
    def _any_lines(self) -> smoothing.ParallelLines:
        """The kernel's record, with only those entries filled in that are the same on every mesh."""
        problem, switches = self.problem, len(self.switch_axes)
        return smoothing.ParallelLines(
            d=problem.d,
            map=self._map.axes,
            cardinals=_CARDINALS,
            value=self.value.value.address,
            evaluate=smoothing.evaluate.address,
            switches=switches,
            uses_y=self.value.uses_y and not self.moves,
            read=read_mapped.address if self.moves else 0,
            point=self._point(problem),
            result=np.zeros(2 * (1 + switches)),
            recent=np.zeros(2 * switches),
        )

    def through_centre(self, mesh: Mesh, axis: int) -> OnLines:
        """Return the data on the line through the centre of the law.

        The last result is kept. If the data vary along this axis alone, it is all that a level needs.
        """
        if self._last is None or self._last[:2] != (mesh, axis):
            self._last = mesh, axis, self.on_lines(mesh, axis, mesh.plan.centre[-1:])
        return self._last[2]

    def on_lines(
        self, mesh: Mesh, axis: int, through: Array, field: Field | None = None,
        y: Array | None = None, dy: Array | None = None,
    ) -> OnLines:  # fmt: skip
        """Return the data on the lines along `axis` through the points `through`, as (line, axis) in s.

        A value that uses y needs it on those lines; a sensitivity's `field` then needs its own, `dy`.
        """
        return self._smoothed(mesh, axis, through, field, y, dy)[0]

    def pulled_back(self, mesh: Mesh, field: Field, u: Array, weights: Array) -> Array:
        """Return Y0's weights on u just after the event, from those just before it, in one state."""
        assert self.value.derivative
        if self.moves:
            self.read_from(mesh, field, u, u)
        _, lines = self._smoothed(mesh, 0, np.zeros((1, 1)), field, u, None)
        lines = lines.replace(
            derivative=self.value.derivative.address, no_direction=np.zeros(len(self.problem.parameters))
        )
        pull_back_line(found := np.zeros(len(u)), weights, lines)
        return found

    def _smoothed(
        self, mesh: Mesh, axis: int, through: Array, field: Field | None, y: Array | None, dy: Array | None
    ) -> tuple[OnLines, smoothing.ParallelLines]:
        """Call the kernel, and return its results with the record that it has filled."""
        nodes = mesh.shape[axis] - 2 * HALO
        values, roots = np.empty((len(through), nodes)), np.empty(smoothing.ROOTS_PER_NODE * nodes, _ROOT)
        crossings = np.zeros((len(through), len(self.switch_axes)), np.int64)
        lines = self._any_lines.replace(
            axis=axis,
            first=mesh.first[axis] + HALO * mesh.spacing[axis],
            spacing=mesh.spacing[axis],
            nodes=nodes,
            count=len(through),
            through=through,
            y=y,
            mapped=self._mapped,
            crossings=crossings,
            roots=roots,
            near_root=np.empty(nodes),
        )
        if not self.is_terminal or (field and field.problem is not self.problem):
            lines = lines.replace(point=self._point(field.problem if field else self.problem))
        if field and field.direction:
            lines = lines.replace(
                differentiate=smoothing.differentiate.address,
                derivative=field.kernel(self.value).address,
                direction=field.direction.parameters,
                no_direction=np.zeros_like(field.direction.parameters),
                motion=field.motion,
                dy=dy,
            )
        smoothing.smooth_lines(values, lines)
        found: Array = roots[: lines.root_count]
        for end, boundary in zip((0, nodes - 1), mesh.plan.boundaries[axis], strict=True):
            if boundary.closed and lines.root_count and not self.is_terminal:
                gaps = np.abs(found["position"] - end)
                self.nearest_to_an_end = gaps.min(initial=self.nearest_to_an_end, where=gaps > _ON_AN_END)
        return OnLines(values, crossings, found), lines


def lines_through(points: list[Array], inner: int) -> Array:
    """Return a point on each line along `inner`, for every combination of the other axes' `points`."""
    grids = np.meshgrid(
        *(np.zeros(1) if i == inner else along for i, along in enumerate(points)), indexing="ij"
    )
    return np.stack(grids, axis=-1, dtype=float).reshape(-1, len(points))
