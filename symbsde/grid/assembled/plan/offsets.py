"""One state's working coordinate, counted from the start."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.interface.functions import Array


@dataclass(frozen=True)
class Offsets:
    """w - w0, where w = log(x - low) on a logarithmic axis, and w = x on any other."""

    start: float
    low: float | None  # if it is logarithmic

    def offset(self, x: Any) -> Array:
        if self.low is None:
            return np.asarray(np.subtract(x, self.start))
        return np.asarray(np.log(np.maximum(np.subtract(x, self.low), 0.0) / (self.start - self.low)))

    def state(self, offset: Any) -> Any:
        """It takes an Interval too."""
        if self.low is None:
            return self.start + offset
        return self.low + (self.start - self.low) * np.exp(offset)

    def dx_dw(self, x: Any) -> Any:
        return np.ones(np.shape(x)) if self.low is None else x - self.low


def states_at(axes: Sequence[Offsets], t: Any, offsets: Sequence[Any]) -> list[Any]:
    """Return the states by axis. They are the same at every time t."""
    return [axis.state(along) for axis, along in zip(axes, offsets, strict=True)]


def offsets_at(axes: Sequence[Offsets], t: Any, x: Iterable[Any]) -> list[Array]:
    """The inverse of `states_at`."""
    return offsets_of(axes, x)


def offsets_of(axes: Sequence[Offsets], x: Iterable[Any]) -> list[Array]:
    return [axis.offset(along) for axis, along in zip(axes, x, strict=True)]
