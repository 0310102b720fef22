"""An interpolant's values, moved up or down by their errors, to see what those do to a result."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.interpolant import Interpolant, Reading, Refinement
from symbsde.solve.values import Values


@dataclass(frozen=True)
class Reader:
    """Call it with (t, x, order) for values that the caller may overwrite.

    Readers that are derived from one another share their `readings`, so that no point is interpolated twice.
    """

    interpolant: Interpolant
    refinement: Refinement | None
    side: int = 0  # the multiple of its error that is added to each value
    centres: int = 0  # if it is not 0, only so many first points are interpolated: see about_centres
    degree: int = 1  # of the Taylor polynomials about those
    readings: dict[tuple[bytes, bytes, int], Reading] = field(default_factory=dict)

    def moved(self, side: int) -> "Reader":
        """Return a reader that adds `side` times the error to each value and derivative."""
        return dataclasses.replace(self, side=side)

    def about_centres(self, centres: int, degree: int) -> "Reader":
        """Return a reader for `centres` points that are followed by blocks of bumped copies of them.

        The copies are read from Taylor polynomials of degree 1 or 2, so a difference among them has the error
        of the derivative that it stands for.
        """
        return dataclasses.replace(self, centres=centres, degree=degree)

    def __call__(self, t: Array, x: Array, order: int) -> Values:
        if not self.centres:
            return self._read(t, x, order)
        centre_of = np.arange(len(t)) % self.centres
        found = self._read(t[: self.centres], x[:, : self.centres], self.degree)
        gradient, offset = found.gradient[..., centre_of], x - x[:, centre_of]
        value = found.value[..., centre_of] + (gradient * offset).sum(axis=-2)
        if self.degree == 2:
            value += np.einsum("...ijp,ip,jp->...p", found.hessian[..., centre_of], offset, offset) / 2
        return Values(value, gradient) if order else Values(value)

    def _read(self, t: Array, x: Array, order: int) -> Values:
        if (key := (t.tobytes(), x.tobytes(), order)) not in self.readings:
            self.readings[key] = self.interpolant.at(t, x, order, self.refinement)
        values, errors = self.readings[key]
        if not self.side:
            return Values(values.value.copy(), values.gradient.copy(), values.hessian.copy())
        return values + self.side * errors
