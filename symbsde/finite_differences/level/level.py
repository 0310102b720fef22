"""A level: the nodes, the times and the stepper of one run from T back to 0."""

from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.kernels.records import Stage
from symbsde.finite_differences.level.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.jit.kernel import Kernel
from symbsde.jit.records import Pointer
from symbsde.solve.schedule import SAME_TIME

# Of a step: coefficients are read this far inside it, so that one that jumps at its end is read on its side.
INSIDE = 1e-7


class Stepper:
    """A rule for one step, as stages that each sweep the nodes once."""

    stages: Pointer[Stage]
    stage_count: int
    buffers: int  # time slices for each field; the result is in the first
    alternates = False  # whether the first two change places after every step
    overlaps = False  # whether it has two stages, of which the second may follow close behind the first
    combine: Kernel | None = None  # carries out Stage.combines


class Level(NamedTuple):
    mesh: Mesh
    times: Array  # from T down to 0, or as far as is wanted
    stepper: Stepper
    cap: float  # on |z_j|
    mirror: float = 1.0  # see MeshNumbers
    flux: float = 0.0  # see kernels.records.Run
    least_flux: float = 0.0
    narrowing: float = 0.0  # standard deviations taken off the active region's open faces

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def updates_per_step(self) -> float:
        """About how many node updates, for each field."""
        return self.mesh.active()[0] * self.stepper.stage_count

    def step_at(self, time: float) -> int:
        """The number of steps taken on reaching one of the schedule's stops."""
        if not time:
            return self.steps
        return min(int(np.searchsorted(-self.times, -time - SAME_TIME / 2 * self.times[0])), self.steps)
