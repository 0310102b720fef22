"""What all the levels of a plan share in the time loop: the fields, and their terminal and event data."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.fused.kernels.active_region import move_active_region
from symbsde.grid.fused.kernels.records import MeshAxis, SharedRun
from symbsde.grid.fused.kernels.smoothing import SUPPORT
from symbsde.grid.fused.level.fields import Field
from symbsde.grid.fused.level.lines import TerminalOrEventData
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.orientation import Orientation, orient_event, orient_terminal
from symbsde.grid.fused.level.smoothing import project_onto_mesh
from symbsde.grid.fused.plan.boundaries import FarFieldBoundary
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.budget import Budget
from symbsde.solve.schedule import EXERCISE, Event

_MOST_KEPT = 200_000  # the terminal values of a mesh with up to so many nodes are kept for another run on it
_WORK_ON_A_LINE = 6e-8  # the work of smoothing one node of one field (empirical)
_MAPPED = 2  # it is this many times more for each axis, if an event reads u at another place


class LevelContext:
    """Gives a level's fields their terminal values, and applies events. `values` are (field, node...)."""

    def __init__(
        self, terminal: TerminalOrEventData, plan: FusedPlan, fields: Sequence[Field], budget: Budget
    ) -> None:
        self.problem, self.plan, self.fields, self.budget = terminal.problem, plan, fields, budget
        self._terminal, self.terminal_orientation = terminal, orient_terminal(plan, terminal, len(fields) > 1)
        self._events: dict[frozenset[int], TerminalOrEventData] = {}
        self._event_orientation: Orientation | None = None
        self.unsmoothed: set[Mesh] = set()  # on which an event made a kink too near an end to be smoothed
        self._axes: dict[int, list[MeshAxis]] = {}
        self.started: dict[Mesh, Array] = {}  # the fields at T, on the smaller meshes
        self.scratch_rows = max(field.scratch_rows for field in fields)
        d, on_a_line = self.problem.d, _WORK_ON_A_LINE * len(fields)
        by_lines = bool(terminal.switch_axes) and len(terminal.axes) > min(d - 1, 1)
        self._work_at_maturity = on_a_line * self.terminal_orientation.lines_per_node(d) if by_lines else 0.0
        self._work_on_dates = on_a_line * len(self.problem.schedule.dates)
        self._work_on_dates *= _MAPPED**d if any(self.problem.structure.mapped_states) else 1
        self.work_per_node = self._work_at_maturity + self._work_on_dates

    @functools.cached_property
    def run(self) -> SharedRun:
        """The loop's record, with only those entries filled in that are the same on every level."""
        plan = self.plan
        return SharedRun(
            d=self.problem.d,
            map=plan.map.axes,
            field_count=len(self.fields),
            move=move_active_region.address,
            knots=plan.knots,
            periods=len(plan.low),
            extents=plan.extents,
            far_field=FarFieldBoundary.fill.address,
        )

    def axes(self, ghost_degree: int) -> list[MeshAxis]:
        """Return a record for each axis, with its boundaries but without its nodes."""
        if ghost_degree not in self._axes:
            self._axes[ghost_degree] = [
                MeshAxis(
                    closed=(below.closed, above.closed),
                    fill=(below.fill.address, above.fill.address),
                    prescribed=(below.sets_value, above.sets_value),
                    ghosts=below.folded(ghost_degree) + above.folded(ghost_degree),
                    low=HALO,
                )
                for below, above in self.plan.boundaries
            ]
        return self._axes[ghost_degree]

    def start(self, mesh: Mesh, values: Array) -> None:
        """Write the terminal values into `values`."""
        if mesh in self.started:  # the far field is measured on a level that has been run
            values[...] = self.started[mesh]
            return
        project_onto_mesh(self._terminal, mesh, self.terminal_orientation, self.fields, values, self.budget)
        for i, sides in enumerate(self.plan.boundaries, 1):
            for boundary, node in zip(sides, (HALO, -1 - HALO), strict=True):
                # A barrier sets its nodes before the first step, so the data need not be defined there.
                if boundary.sets_value:
                    face = values.swapaxes(0, i)[node]
                    face[~np.isfinite(face)] = 0.0
        if mesh.nodes <= _MOST_KEPT:
            self.started[mesh] = values.copy()

    def work(self, mesh: Mesh) -> float:
        """Return the work of giving the fields their terminal values, and of applying every event."""
        at_maturity = 0.0 if mesh in self.started else self._work_at_maturity
        return (at_maturity + self._work_on_dates) * mesh.nodes

    def event_data(self, event: Event) -> TerminalOrEventData:
        """Return the event's data, set to its date. Dates with the same events share one object."""
        if event.kinds not in self._events:
            self._events[event.kinds] = TerminalOrEventData(self.problem, self.plan.map, event)
        data = self._events[event.kinds]
        data.time, data.nearest_to_an_end = event.time, math.inf
        return data

    def apply(self, event: Event, mesh: Mesh, values: Array) -> None:
        """Replace the fields just after an event by those just before it."""
        data = self.event_data(event)
        self._event_orientation = self._event_orientation or orient_event(self.plan, data, self._terminal)
        project_onto_mesh(data, mesh, self._event_orientation, self.fields, values, self.budget)
        if data.nearest_to_an_end < SUPPORT and event.kinds != {EXERCISE}:
            self.unsmoothed.add(mesh)
