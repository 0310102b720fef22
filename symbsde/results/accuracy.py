"""The stated accuracy of y(t, x) and z(t, x), and the test of a reading's errors against it."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.interpolant import Reading
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

Y_TOLERANCES = 10.0  # the error that y may have, in tolerances of the solve
_Z_TOLERANCES = 100.0  # a derivative converges more slowly, by an order at a free boundary


class Judged(NamedTuple):
    """Values at some points, with their errors and the verdict. Z is empty unless it was asked for."""

    values: Values
    y_error: Array
    y_missed: Array  # whether the error is beyond the stated accuracy
    z: Array  # (noise, point), after any axis of components
    z_error: Array
    z_missed: Array  # whether that of any noise is; it has the shape of y


class Accuracy(NamedTuple):
    problem: Problem
    options: Options
    size: Array  # |Y0|, with an axis for points. A smaller y is allowed as much error as Y0's size is

    def allowed_in_y(self, y: Array) -> Array:
        return np.asarray(Y_TOLERANCES * self.options.tolerance(np.fmax(np.abs(y), self.size)))

    def allowed_in_z(self, y: Array, z: Array) -> Array:
        """Z has the units of Y over the root of a time, so that Y gives it a size even where it vanishes."""
        root = math.sqrt(self.problem.T)
        size = np.fmax(root * np.linalg.norm(z, axis=-2), np.fmax(np.abs(y), self.size))
        return np.asarray(_Z_TOLERANCES * self.options.tolerance(size) / root)

    def judge(self, t: Array, x: Array, reading: Reading) -> Judged:
        """Find the points that miss their accuracy. A NaN error, as on given steps, is not a miss."""
        y, y_error = reading.values.value, reading.errors.value
        y_missed = (y_error > self.allowed_in_y(y)) | ~np.isfinite(y)
        if not reading.values.gradient.size:
            no_z = np.empty((*y.shape[:-1], self.problem.m, 0))
            return Judged(reading.values, y_error, y_missed, no_z, no_z, np.zeros(y.shape, bool))
        z, z_error = self._z_with_error(t, x, reading)
        # A jump that the nodes leave unresolved may be steeper than any level shows.
        z_error = np.where(y_missed[..., None, :], np.inf, z_error)
        z_missed = ((z_error > self.allowed_in_z(y, z)[..., None, :]) | ~np.isfinite(z)).any(axis=-2)
        return Judged(reading.values, y_error, y_missed, z, z_error, np.asarray(z_missed))

    def _z_with_error(self, t: Array, x: Array, reading: Reading) -> tuple[Array, Array]:
        """Return Z = Du sigma and its error. In a coupled model sigma depends on y, so y's error counts."""
        problem, (values, errors) = self.problem, reading
        z = problem.control(t, x, values.gradient, values.value)
        noise = np.abs(problem.functions.diffusion(t, x, values.value))
        z_error = np.einsum("...ip,ijp->...jp", errors.gradient, noise)
        if problem.structure.coupled:
            z_error += np.abs(problem.control(t, x, values.gradient, values.value + errors.value) - z)
        return z, np.where(np.isfinite(z), z_error, np.inf)
