"""u and its derivatives, as one thing that can be extrapolated."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symbsde.interface.functions import Array

_NOT_ASKED_FOR = np.empty(0)


@dataclass(slots=True)
class Values:
    """At one point, or at many on a last axis. A part that was not asked for is empty.

    A system has its components on a first axis.
    """

    value: Any
    gradient: Array = field(default_factory=lambda: _NOT_ASKED_FOR)
    hessian: Array = field(default_factory=lambda: _NOT_ASKED_FOR)
    sensitivities: Array = field(default_factory=lambda: _NOT_ASKED_FOR)  # by parameter asked for

    def __add__(self, other: "Values") -> "Values":
        return Values(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.sensitivities + other.sensitivities,
        )

    def __sub__(self, other: "Values") -> "Values":
        return Values(
            self.value - other.value,
            self.gradient - other.gradient,
            self.hessian - other.hessian,
            self.sensitivities - other.sensitivities,
        )

    def __rmul__(self, factor: float) -> "Values":
        return Values(
            factor * self.value, factor * self.gradient, factor * self.hessian, factor * self.sensitivities
        )

    def __abs__(self) -> "Values":
        return Values(abs(self.value), abs(self.gradient), abs(self.hessian), abs(self.sensitivities))

    @property
    def is_finite(self) -> bool:
        """At one point."""
        parts = (
            np.ravel(self.value),
            self.gradient.ravel(),
            self.hessian.ravel(),
            self.sensitivities.ravel(),
        )
        return math.isfinite(sum(sum(part.tolist()) for part in parts))
