"""What the time loop carries: the solution u, and beside it a field for each sensitivity."""

import functools
from dataclasses import dataclass

import numpy as np

from symbsde.grid.fused.kernels import records
from symbsde.grid.fused.kernels.geometry import Motion
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array
from symbsde.interface.kernels import Direction, Discretisation, PointValue, SweepCode
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.jit.kernel import Kernel
from symbsde.jit.records import Pointer, array_of
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

_AT_REST = array_of([Motion()] * MAX_GRID_DIMENSION)


@dataclass(frozen=True)
class Field:
    """The solution u, as the compiled sweeps and kernels that advance it. Sensitivity extends it."""

    code: Discretisation
    problem: Problem
    direction: Direction | None = None
    motion: Pointer[Motion] = _AT_REST

    @property
    def sweeps(self) -> tuple[SweepCode | None, SweepCode | None]:
        """The sweep of its right-hand side, and that of any projection on to the obstacles."""
        return self.code.solution, self.code.projection

    @property
    def scratch_rows(self) -> int:
        adjoint = self.code.adjoint
        return max(
            sweep.scratch_rows
            for sweep in (*self.sweeps, self.code.jacobian, adjoint and adjoint.terms)
            if sweep
        )

    def kernel(self, value: PointValue) -> Kernel:
        """Return the kernel that gives this field's part of a terminal, event or boundary value."""
        return value.value

    @functools.cached_property
    def _on_any_level(self) -> records.FieldRecord:
        problem, (sweep, projection) = self.problem, self.sweeps
        boundary, flux = problem.model.code.barrier_value, problem.model.code.flux_value
        assert sweep
        return records.FieldRecord(
            sweep=sweep.kernel.address,
            projection=projection.kernel.address if projection else 0,
            boundary_value=self.kernel(boundary).address if boundary else 0,
            boundary_is_uniform=bool(boundary and boundary.uniform),
            flux_value=self.kernel(flux).address if flux else 0,
            parameters=problem.parameter_array,
            direction=self.direction and self.direction.parameters,
            motion=self.motion,
        )

    def record(self, setup: Setup, values: Array) -> records.FieldRecord:
        """Return its record for one level, whose buffers are `values`."""
        (sweep, projection), arguments = self.sweeps, (self.code.order, self.problem, self.direction)
        assert sweep
        return self._on_any_level.replace(
            values=values,
            constants=setup.constants(sweep, *arguments),
            projection_constants=projection and setup.constants(projection, *arguments),
        )


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Field):
    """The derivative of u by a parameter, at a fixed s. The nodes follow any boundary that it moves."""

    start: Array  # how fast the parameter moves the start, in s

    @property
    def sweeps(self) -> tuple[SweepCode | None, SweepCode | None]:
        return self.code.sensitivity, self.code.sensitivity_projection

    def kernel(self, value: PointValue) -> Kernel:
        assert value.derivative
        return value.derivative


def sensitivity(
    dynamics: Dynamics, plan: FusedPlan, code: Discretisation, variation: Variation
) -> Sensitivity:
    """Return the field for one parameter.

    Per unit of the parameter, the nodes move by slide + swell * w. One moving end slides the whole axis, and
    two closed ends stretch it between them.
    """
    problem, coordinates, map = dynamics.problem.varied(variation), dynamics.coordinates, plan.map
    parameter, dynamics = variation.position, Dynamics(problem, coordinates.logarithmic)
    shift = problem.column(problem.slopes.low, parameter) * coordinates.is_log
    slide, swell = np.zeros((2, problem.d))
    for i, sides in enumerate(plan.boundaries):
        below, above = (boundary.motion(dynamics, parameter, shift) for boundary in sides)
        slide[i] = below + above
        if (below or above) and all(boundary.closed for boundary in sides):
            low, high = coordinates.working(np.array(map.states(0.0, plan.ends)))[i]
            swell[i] = (above - below) / (high - low)
            slide[i] = below - swell[i] * low
    by_start = (problem.column(problem.slopes.x0, parameter) - shift) * coordinates.derivatives(problem.x0)[0]
    relative = by_start - slide - swell * dynamics.start
    return Sensitivity(
        code,
        problem,
        Direction(np.eye(len(problem.parameters))[parameter], slide, swell),
        array_of([Motion(shift=shift[i], slide=slide[i], swell=swell[i]) for i in range(problem.d)]),
        start=map.stretch_derivatives(plan.start)[0] * (map.unshear @ relative),
    )
