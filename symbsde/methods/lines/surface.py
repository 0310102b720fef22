"""u on the region, from each component's own levels."""

import numpy as np

from symbsde.finite_differences.local_polynomials import ExtrapolatedSlices, Slices
from symbsde.interface.functions import Array
from symbsde.solve.values import Values


class Components:
    """A solve.method.Interpolant of a system."""

    def __init__(self, parts: list[ExtrapolatedSlices]) -> None:
        self._parts, self.region = parts, parts[0].region

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        found = [part.at(t, x, order, warn) for part in self._parts]
        return Values(
            *(
                np.array([getattr(own, name) for own in found])
                for name in ("value", "gradient", "hessian")[: order + 1]
            )
        )


def jump_means(slices: list[Slices], t: Array, x: Array) -> Array:
    return np.array([own.at(t, x, 0).value for own in slices])
