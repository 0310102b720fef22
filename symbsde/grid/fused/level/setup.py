"""The set-up of a level: the nodes, the times and the stepper of one run from T back to 0."""

import bisect
import functools
import math
import operator
from typing import Any, NamedTuple

from symbsde.grid.fused.kernels.records import Stage
from symbsde.grid.fused.kernels.steps import take_steps
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.interface.kernels import Direction, SweepCode
from symbsde.jit.kernel import Kernel
from symbsde.jit.records import Pointer
from symbsde.solve.problem import Problem

# By the number of states: the work of one explicit update of one node. solve/budget.py explains the unit.
WORK_PER_SWEEP = {1: 1e-9, 2: 2e-9, 3: 4e-9, 4: 8e-9}


class Stepper:
    """A rule for one step, and the compiled loop that takes it: loop(run, worker, first step, last step)."""

    loop: Kernel
    order = 2
    stage_count: int  # node updates in a step
    buffers: int  # time slices for each field; the result is in the first
    alternates = False  # whether the first two change places after every step
    overlaps = False  # whether it has two stages, of which the second may follow close behind the first
    ghost_degree = 4  # of the polynomial that continues a field past a true boundary
    cost = 1.0  # of a node update, in explicit sweeps
    slack_steps = 0  # after T or a date, in which a kink spreads over a cell or two: obstacles wait for them

    def own_fields(self, problem: Problem, setup: "Setup") -> dict[str, Any]:
        """Return the entries of kernels.records.SharedRun that only this stepper's loop reads."""
        raise NotImplementedError

    def room(self, mesh: Mesh) -> int:
        """Return how many numbers of workspace each thread needs."""
        return 0

    def shared_slices(self, d: int) -> int:
        """Return how many slices of workspace it needs, besides the fields' own buffers."""
        return 0

    def work_per_update(self, d: int) -> float:
        return self.cost * WORK_PER_SWEEP[d]

    @property
    def extrapolation(self) -> tuple[float, ...]:
        return _ghost_weights(self.ghost_degree)


@functools.cache
def _ghost_weights(degree: int) -> tuple[float, ...]:
    """Return a ghost's weights on the nodes before it. They make the next higher difference vanish."""
    return tuple((-1) ** k * math.comb(degree + 1, k + 1) for k in range(degree + 1))


class ExplicitStepper(Stepper):
    """A Runge-Kutta step, each of whose stages sweeps the nodes once."""

    loop = take_steps
    stages: Pointer[Stage]
    combine: Kernel | None = None  # carries out Stage.combines

    def own_fields(self, problem: Problem, setup: "Setup") -> dict[str, Any]:
        return {"stages": self.stages, "combine": self.combine.address if self.combine else 0}


class Setup(NamedTuple):
    """All that distinguishes one run from another on the same plan.

    The fields that have defaults are changed only in the extra runs that measure an error term.
    """

    mesh: Mesh
    times: Array  # from T down to 0, or as far as is wanted
    stepper: Stepper
    cap: float  # on |z_j|
    mirror: float = 1.0  # how a driver is continued where it is undefined: see interface.kernels.MeshNumbers
    flux: float = 0.0  # this and the next are added at the open faces: see kernels.records.SharedRun
    least_flux: float = 0.0
    narrowing: float = 0.0  # taken off the active region's open faces: see FusedPlan.narrowed

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def updates_per_step(self) -> float:
        """About how many node updates a step takes, for each field."""
        return self.mesh.active[0] * self.stepper.stage_count

    @property
    def work(self) -> float:
        """The work of all the steps, for each field."""
        return self.updates_per_step * self.steps * self.stepper.work_per_update(self.mesh.d)

    def constants(
        self, sweep: SweepCode, order: int, problem: Problem, direction: Direction | None = None
    ) -> Any:
        return self.mesh.constants(sweep, problem, direction, (order, self.cap, self.mirror))

    def step_at(self, time: float) -> int:
        """Return the number of steps taken on reaching one of the schedule's stops."""
        if not time:
            return self.steps
        return min(bisect.bisect_left(self.times, -time, key=operator.neg), self.steps)
