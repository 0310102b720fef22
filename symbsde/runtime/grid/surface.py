"""u on the region at all times: the kept slices, extrapolated as Y0 was, within the constraints."""

from dataclasses import dataclass

import numpy as np

from symbsde.runtime.constraints import Jets, constrain
from symbsde.runtime.grid.frame import Frame
from symbsde.runtime.grid.slices import Slices
from symbsde.runtime.model import Array


@dataclass(frozen=True)
class Surface:
    frame: Frame
    region: Array
    parts: tuple[tuple[float, Slices], ...]  # each with its weight

    def jets(self, t: Array, x: Array, order: int) -> Jets:
        """u and its derivatives up to `order`, in declared coordinates, for points as (axis, point)."""
        problem, d = self.frame.coordinates.problem, len(x)
        alive = problem.alive(x)
        s = self.frame.locate(t, alive)
        numbers = sum((weight * slices.jets(t, s, order) for weight, slices in self.parts), np.zeros(1))
        jets = Jets(numbers[0])
        if order:
            hessian = numbers[1 + d :].reshape(d, d, -1) if order == 2 else None
            jets = Jets(numbers[0], *self.frame.declared_derivatives(s, alive, numbers[1 : 1 + d], hessian))
        final = t >= problem.T
        if final.any():
            jets.value[final] = problem.evaluate("terminal", (), t[final], x[:, final])
            if jets.gradient is not None:
                jets.gradient[:, final] = problem.evaluate("terminal_dx", (d,), t[final], x[:, final])
        constrain(problem, t, x, jets)
        return jets
