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
    times: Array  # from T down to 0
    stepper: Stepper
    cap: float  # on |z_j|
    # To see what the far field does, the active region may be drawn in at each open end: by this many
    # scales, or by this share of its distance from the centre if that is more.
    trim: float = 0.0
    trim_share: float = 0.0

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def updates_per_step(self) -> float:
        """About how many node updates, for each field."""
        return self.mesh.active()[0] * self.stepper.stage_count

    def step_at(self, time: float) -> int:
        """The number of steps taken on reaching one of the schedule's stops."""
        return (
            int(np.searchsorted(-self.times, -time - SAME_TIME / 2 * self.times[0])) if time else self.steps
        )
