"""The stated accuracy of y, z, the gradient and the Hessian, and the test of a reading's errors."""

import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.coordinates import Coordinates
from symbsde.solve.interpolant import Reading
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

Y_TOLERANCES = 10.0  # the error that y may have, in tolerances of the solve
_Z_TOLERANCES = 100.0  # a derivative converges more slowly, by an order at a free boundary
_DERIVATIVE_TOLERANCES = 100.0  # likewise for the gradient and the Hessian
_ONE_DIGIT = 0.1  # the most relative error of either: nodes that leave more cannot be trusted to show it
_DEVIATIONS_IN_A_REGION = 8  # as in an automatic one
HESSIAN = "the Hessian"  # its name in a verdict


class Verdict(NamedTuple):
    """On one quantity. The arrays have the shape of y: a tensor has the error of its worst entry."""

    name: str
    error: Array
    allowed: Array
    missed: Array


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

    def verdicts(self, found: Judged) -> list[Verdict]:
        """Return those on y and on z, if that was read."""
        y = found.values.value
        verdicts = [Verdict("y", found.y_error, self.allowed_in_y(y), found.y_missed)]
        if found.z.size:
            allowed = self.allowed_in_z(y, found.z)
            verdicts.append(Verdict("z", found.z_error.max(axis=-2), allowed, found.z_missed))
        return verdicts

    def judge_y(self, reading: Reading) -> Verdict:
        y, error = reading.values.value, reading.errors.value
        allowed = self.allowed_in_y(y)
        return Verdict("y", error, allowed, (error > allowed) | ~np.isfinite(y))

    def judge_derivative(self, t: Array, x: Array, reading: Reading, order: int, region: Array) -> Verdict:
        """Judge the gradient or the Hessian. `region` is the interpolant's, beyond which neither is known.

        Y over a length, or over two, gives an entry a size even where it vanishes.
        """
        (values, errors), y = reading, reading.values.value
        lengths = self._lengths(t, x, y, region)
        if order == 1:
            name, entries, error, unit = "the gradient", values.gradient, errors.gradient, lengths
        else:
            name, entries, error, unit = HESSIAN, values.hessian, errors.hessian, lengths[:, None] * lengths
        by_entry = (*y.shape[:-1], len(x) ** order, len(t))
        entries, error, unit = entries.reshape(by_entry), error.reshape(by_entry), unit.reshape(by_entry[-2:])
        size = np.fmax(np.abs(entries), np.fmax(np.abs(y), self.size)[..., None, :] / unit)
        share = min(_DERIVATIVE_TOLERANCES * self.options.rtol, _ONE_DIGIT)
        allowed = _DERIVATIVE_TOLERANCES * self.options.atol / unit + share * size
        is_extended = (x < region[:, :1])[list(self.options.edges)].any(axis=0) & (t < self.problem.horizon)
        error = np.where(np.isfinite(entries) & ~is_extended, error, np.inf)
        worst = np.nan_to_num(error / allowed).argmax(axis=-2)[..., None, :]
        error, allowed = (np.take_along_axis(part, worst, -2)[..., 0, :] for part in (error, allowed))
        return Verdict(name, error, allowed, (error > allowed) | np.isinf(error))

    def _lengths(self, t: Array, x: Array, y: Array, region: Array) -> Array:
        """Return, by (state, point), its standard deviation over T, or the region's if that is greater.

        The second serves a state without noise. For a log-normal one it is measured in logarithms.
        """
        problem = self.problem
        # A jump may take a log-normal state, and so the region, to 0, which has no logarithm.
        logarithmic = [i for i in problem.structure.logarithmic if region[i, 0] > problem.low[i]]
        coordinates = Coordinates(problem.low, problem.high, logarithmic)
        widths = np.ptp(coordinates.working(region), axis=1)[:, None] / coordinates.derivatives(x)[0]
        deviations = math.sqrt(problem.T) * np.linalg.norm(problem.functions.diffusion(t, x, y), axis=1)
        return np.asarray(np.fmax(deviations, widths / _DEVIATIONS_IN_A_REGION))

    def judge(self, t: Array, x: Array, reading: Reading) -> Judged:
        """Find the points that miss their accuracy. A NaN error, as on given steps, is not a miss."""
        y, (_, y_error, _, y_missed) = reading.values.value, self.judge_y(reading)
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
