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

    def axis(self, i: int, count: int = 0) -> Array:
        return np.arange(float(count or self.shape[i])) * self.spacing[i] + self.first[i]

    def index(self, s: Array) -> Array:
        """Fractional indices of points that have their components last."""
        index: Array = (s - self.first) / self.spacing
        return index

    def box_rules(self, narrower: bool) -> Array:
        """For each axis, how kernels/march.py turns the plan's envelope into the active box.

        A check may ask for a `narrower` one: by a quarter of a deviation at each open end, and by a share
        of a heavy tail if the nodes are not stretched over it.
        """
        share = 0.12 * (narrower and self.plan.chart != "grid")
        rules = zip(self.first, self.spacing, self.plan.scale.tolist(), strict=True)
        return np.array(
            [
                (first, step, narrower * math.ceil(scale / step / 4 - 1e-6), share)
                for first, step, scale in rules
            ]
        )

    def active(self) -> tuple[float, float]:
        """About how many nodes are swept on average, and the fewest along the first axis."""
        volume, widths, narrowest = self.plan.swept
        nodes = volume
        for width, step, size in zip(widths, self.spacing, self.shape, strict=True):
            nodes *= min(max(width / step + 2, _FEWEST_NODES), size) / width
        return nodes, narrowest / self.spacing[0]

    @functools.cached_property
    def axes(self) -> Array:
        """The map from indices to states, in the layout of kernels/geometry.py."""
        rows = zip(self.first, self.spacing, self.plan.frame.by_axis, strict=True)
        return np.array([[first, step, *rest] for first, step, rest in rows])

    def frame_numbers(self, cap: float) -> dict[str, Any]:
        """What a generated table function reads."""
        frame = self.plan.frame
        return {
            "axis": [self.axis(i, self.stored_shape[i]) for i in range(self.d)],
            "spacing": self.spacing,
            "cap": cap,
            "velocity": frame.velocity,
            "shear": frame.shear,
            "unshear": frame.unshear,
            "origin": frame.origin,
            "width": frame.width,
        }
