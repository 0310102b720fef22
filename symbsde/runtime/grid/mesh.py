"""The nodes of one run."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.runtime.grid.extent import OPEN
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.model import Array

HALO = 3  # ghost nodes at each end of an axis
PADDING = 7  # spare nodes after each row, so that it can be swept in whole vectors
_FEWEST_NODES = 10
_LEAST_HALF_WIDTH = 7  # nodes either side of the centre: a stencil carries further than a young law
_SIDES, _PAST_THE_END = np.array([-1, 1]), np.array([0, 1])


class Mesh:
    """A uniform grid in s through `anchor`. Indices count from the first ghost node."""

    def __init__(self, plan: Plan, spacing: Sequence[float], anchor: Sequence[float]) -> None:
        self.plan, self.d = plan, len(spacing)
        self.spacing: list[float] = []
        self.first: list[float] = []  # s at index 0
        self.shape: list[int] = []
        for (low, high), (below, above), step, through in zip(
            plan.limits.tolist(), plan.sides, spacing, anchor, strict=True
        ):
            if below != OPEN and above != OPEN:
                cells = max(math.floor((high - low) / step + 1e-6), _FEWEST_NODES - 1)
                step = (high - low) / cells
            else:
                through = low if below != OPEN else high if above != OPEN else through
                first, last = (
                    math.floor((low - through) / step + 1e-6),
                    math.ceil((high - through) / step - 1e-6),
                )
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
        return np.arange(float(self.shape[i])) * self.spacing[i] + self.first[i]

    def index(self, s: Array) -> Array:
        """Fractional indices of points that have their components last."""
        index: Array = (s - self.first) / self.spacing
        return index

    def boxes(self, narrower: bool = False) -> Array:
        """The active indices [low, high) as (interval, axis, side); for a check, `narrower` at open ends."""
        # Both sides at once, in indices that count outwards: -low and high - 1.
        numbers = []
        for first, step, size, (below, above) in zip(
            self.first, self.spacing, self.shape, self.plan.sides, strict=True
        ):
            # Close to a wall or barrier, a box takes it in: ghost nodes must not stand in for it.
            snap = [-HALO - (below != OPEN) * (HALO + 2), size - 1 - HALO - (above != OPEN) * (HALO + 2)]
            numbers.append([[-first, first], [step, step], [-HALO, size - 1 - HALO], snap])
        first, step, last, snap = np.array(numbers).transpose(1, 0, 2)
        envelope, centre = self.plan.outwards
        edges = np.ceil((np.maximum(envelope, centre + _LEAST_HALF_WIDTH * step) - first) / step)
        edges = np.where(edges > snap, last, edges)
        if narrower:
            # A quarter of a deviation; and more of a heavy tail, if the nodes are not stretched over it.
            trim = np.ceil(self.plan.scale[:, None] / step / 4 - 1e-6)
            if self.plan.chart != "grid":
                trim = np.maximum(trim, np.floor(0.12 * (envelope - centre) / step))
            room = np.minimum(np.maximum((edges[..., :1] + edges[..., 1:] - 7) // 2, 0), trim)
            edges -= room * ((self.plan.ends == OPEN) | (edges < last))
        boxes: Array = edges.astype(np.int64, order="C") * _SIDES + _PAST_THE_END
        return boxes

    @functools.cached_property
    def axes(self) -> Array:
        """The map from indices to states, in the layout of kernels/geometry.py."""
        rows = zip(self.first, self.spacing, self.plan.frame.by_axis, strict=True)
        return np.array([[first, step, *rest] for first, step, rest in rows])

    def frame_numbers(self, cap: float) -> dict[str, Any]:
        """What a generated table function reads."""
        frame = self.plan.frame
        return {
            "axis": [
                np.arange(float(n)) * h + s
                for n, h, s in zip(self.stored_shape, self.spacing, self.first, strict=True)
            ],
            "spacing": self.spacing,
            "cap": cap,
            "velocity": frame.velocity,
            "shear": frame.shear,
            "unshear": frame.unshear,
            "origin": frame.origin,
            "width": frame.width,
        }
