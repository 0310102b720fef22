"""One state's working coordinate, counted from the start."""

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
