"""The nodes of one run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.runtime.grid.plan import OPEN, Plan
from symbsde.runtime.model import Array

HALO = 3  # ghost nodes at each end of an axis
PADDING = 7  # spare nodes after each row, so that it can be swept in whole vectors
_FEWEST_NODES = 10
_LEAST_HALF_WIDTH = 7  # nodes either side of the centre: a stencil carries further than a young law


class Mesh:
    """A uniform grid in s through `anchor`. Indices count from the first ghost node."""

    def __init__(self, plan: Plan, spacing: Sequence[float], anchor: Sequence[float]) -> None:
        self.plan, self.d = plan, len(spacing)
        self.spacing: list[float] = []
        self.first: list[float] = []  # s at index 0
        self.shape: list[int] = []
        for (low, high), (below, above), step, through in zip(
            plan.limits.tolist(), plan.ends.tolist(), spacing, anchor, strict=True
        ):
            if below != OPEN and above != OPEN:
                cells = max(math.floor((high - low) / step + 1e-6), _FEWEST_NODES - 1)
                step = (high - low) / cells
            else:
                through = low if below != OPEN else high if above != OPEN else through
                first, last = math.floor((low - through) / step + 1e-6), math.ceil((high - through) / step - 1e-6)
                missing = max(_FEWEST_NODES - 1 - (last - first), 0)
                first -= 0 if below != OPEN else missing if above != OPEN else missing // 2
                cells, low = max(last - first, _FEWEST_NODES - 1), through + first * step
            self.spacing.append(step)
            self.first.append(low - HALO * step)
            self.shape.append(cells + 1 + 2 * HALO)
        self.stored_shape = [*self.shape[:-1], self.shape[-1] + PADDING]
        self.nodes = math.prod(self.stored_shape)
        self.interior = (slice(HALO, -HALO),) * self.d

    def axis(self, i: int) -> Array:
        return np.arange(self.shape[i]) * self.spacing[i] + self.first[i]

    def index(self, s: Array) -> Array:
        """Fractional indices of points that have their components last."""
        index: Array = (s - self.first) / self.spacing
        return index

    def boxes(self, trim: int = 0) -> Array:
        """The active indices [low, high) as (interval, axis, side); `trim` nodes fewer at open ends."""
        plan = self.plan
        boxes = np.empty(plan.envelope.shape, np.int64)
        for i, (first, step, size) in enumerate(zip(self.first, self.spacing, self.shape, strict=True)):
            edges = (plan.envelope[:, i] - first) / step
            centre = (plan.centre[:-1, i] - first) / step
            low = np.floor(np.minimum(edges[:, 0], centre - _LEAST_HALF_WIDTH))
            high = np.ceil(np.maximum(edges[:, 1], centre + _LEAST_HALF_WIDTH)) + 1
            below, above = plan.ends[i].tolist()
            # Close to a wall or barrier, a box takes it in: ghost nodes must not stand in for it.
            low[low < (HALO if below == OPEN else 2 * HALO + 2)] = HALO
            high[high > size - (HALO if above == OPEN else 2 * HALO + 2)] = size - HALO
            if trim:
                room = np.clip((high - low - 8) // 2, 0, trim)
                low += room if below == OPEN else room * (low > HALO)
                high -= room if above == OPEN else room * (high < size - HALO)
            boxes[:, i, 0], boxes[:, i, 1] = low, high
        return boxes

    def axes(self) -> Array:
        """The map from indices to states, in the layout of kernels/geometry.py."""
        frame, problem = self.plan.frame, self.plan.problem
        columns = [self.first, self.spacing, frame.origin, frame.width, frame.velocity]
        return np.array([*columns, frame.coordinates.is_log, problem.low, problem.high, *frame.shear.T]).T.copy()

    def frame_numbers(self, cap: float) -> dict[str, Any]:
        """What a generated table function reads."""
        frame = self.plan.frame
        return {
            "axis": [np.arange(n) * h + s for n, h, s in zip(self.stored_shape, self.spacing, self.first, strict=True)],
            "spacing": self.spacing,
            "cap": cap,
            "velocity": frame.velocity,
            "shear": frame.shear,
            "unshear": frame.unshear,
            "origin": frame.origin,
            "width": frame.width,
        }
