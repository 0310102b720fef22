"""What the first time step misses of a driver that has a jump, a kink or a bump in x near the start.

By Duhamel's formula the driver adds to u, to its gradient and to its Hessian the integrals over time of

    E f,    E f v / sqrt(t),    E f (v v' - E v v') / t,

where f is read at X_t, and v / sqrt(t) is the gradient of the log density of X_t by the start. If f changes
by A within a distance b of the start, these moments vary on the time scale (b / sigma)^2. Longer steps h all
pass over that, so comparing them does not show it. Yet it is worth up to A h in u, A sqrt(h) in the gradient
and A in the Hessian.

Here the moments are sampled at times that crowd towards 0, with the coefficients frozen at the start. The
error is their distance from the quadratic in t through three times of the step, integrated over the step.
That bounds the error of a rule that reads those times and is exact for quadratics.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.dynamics import SEED, Dynamics
from symbsde.solve.method import Estimate, worked_out
from symbsde.solve.noise_directions import declared_errors
from symbsde.solve.problem import Problem

# Times, as shares of a step. The last is just inside it, since the driver may jump at its end.
_READ = np.array([1 / 3, 2 / 3, 1 - 1e-9])
_HALVED = 2.0 ** np.arange(-40, -3)
_CROWDED = np.concatenate([_HALVED, np.arange(1, 9) / 9, _READ[-1:]])
_WEIGHTS = _CROWDED * np.gradient(np.log(_CROWDED))  # of the midpoint rule in log t
_EARLY = 0.5  # a step that begins within this share of its own length from 0 counts as a first one
_PAIRS = 2048  # of antithetic Sobol points
_SAFETY = 1.5  # for their sampling error, and for the frozen coefficients (empirical)

# The driver is smooth over a step if, on lines through the start, a polynomial of high degree leaves only a
# small share of what one of low degree does. A method's own runs then show its error. These are empirical.
_LINES, _LOW_DEGREE, _HIGH_DEGREE, _SMOOTH_SHARE = 32, 4, 12, 1e-3
# The lines' lengths, in deviations of the noise. A wave that passes for smooth on them is under 2.9 radians
# to a deviation over a step, so that its mean fades no faster than the steps follow. Over the horizon it is
# under 2.2, so that it cannot hide between the first nodes of a sparse grid.
_REACH_IN_A_STEP, _REACH_THROUGHOUT = 1.5, 2.0
_ROUNDING = 1e-12  # of the driver's size
# The start is on a jump if the driver's scatter at the shortest time is over half of that after this
# many doublings, where the noise is 16 times as large.
_LATER = 8
_WORK_PER_STATE = 2e-8  # at one point: see solve/budget.py


class Missed(NamedTuple):
    """Errors at the start, in the declared coordinates. The Hessian's is NaN if the start is on a jump."""

    value: Any = 0.0
    z: Any = 0.0
    gradient: Any = 0.0
    hessian: Any = 0.0

    def in_derivatives_of(self, estimate: Estimate) -> Estimate:
        """The method counts `value` itself, among the errors that shorter steps lessen."""
        if np.isnan(self.hessian).any():
            estimate = estimate._replace(theta=math.nan, theta_error=math.nan)
        return estimate._replace(
            z_error=estimate.z_error + self.z,
            gradient_error=estimate.gradient_error + self.gradient,
            hessian_error=worked_out(estimate.hessian_error) + self.hessian,
        )


def _is_plain(problem: Problem) -> bool:
    structure = problem.structure
    return not structure.driver_uses_x or (structure.plain_equation and structure.smooth_equation)


def is_smooth_throughout(problem: Problem, y: float, z: Array) -> bool:
    """Whether the driver is smooth in x over the noise of the whole horizon."""
    return _is_plain(problem) or _Source(problem, np.asarray(y), z).is_smooth(
        0.0, problem.T, _REACH_THROUGHOUT
    )


class ShortTimes:
    """For the runs of one method on one problem, whose steps do not grow."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._is_smooth = problem, budget, _is_plain(problem)
        self._found: dict[tuple[tuple[float, float], ...], Missed] = {}

    def missed(self, times: Array, y: Any, z: Array) -> Missed:
        """By steps between these `times`. `y` and `z` are rough values at the start."""
        if self._is_smooth or not math.isfinite(np.sum(y) + np.sum(z)):
            return Missed()
        steps = tuple((a, b) for a, b in itertools.pairwise(times.tolist()) if a < _EARLY * (b - a))
        if steps not in self._found:
            with np.errstate(all="ignore"):
                source = _Source(self._problem, np.asarray(y), z)
                rough = [source.missed(*step, self._budget) for step in steps if not source.is_smooth(*step)]
            self._is_smooth, self._found[steps] = not rough, Missed(*map(sum, zip(*rough, strict=True)))
        return self._found[steps]


class _Source:
    """The driver shortly after the start, as a function of the time and the Brownian motion."""

    def __init__(self, problem: Problem, y: Array, z: Array) -> None:
        self._problem, self._y, self._z = problem, y, z
        self._dynamics = Dynamics(problem, problem.structure.logarithmic)
        self._drift, self._diffusion = self._dynamics.at_start

    def _at(self, t: Any, brownian: Array) -> Array:
        """By (any component, point). It is 0 where this rough law leaves the driver's domain."""
        w = self._dynamics.start[:, None] + self._drift[:, None] * t + self._diffusion @ brownian
        x, y = self._dynamics.coordinates.declared(w), self._y[..., None] + self._z @ brownian
        values = self._problem.functions.driver(t, x, y, self._z.ravel())
        return np.where(np.isfinite(values), values, 0.0)

    def is_smooth(self, early: float, late: float, reach: float = _REACH_IN_A_STEP) -> bool:
        """Each line is `reach` sqrt(t) times a normal vector, and goes on beyond the start."""
        places, beyond_low, beyond_high = _line()
        normals = np.random.default_rng(SEED).standard_normal((self._problem.m, _LINES, 1))
        t = np.tile(early + (late - early) * places**2, _LINES)
        values = self._at(t, (reach * normals * places * math.sqrt(late)).reshape(len(normals), -1))
        values = values.reshape(-1, _LINES, len(places))
        low, high = (np.abs(values @ beyond).max(axis=2).mean(axis=1) for beyond in (beyond_low, beyond_high))
        return bool((high <= _SMOOTH_SHARE * low + _ROUNDING * np.abs(values).max(axis=(1, 2))).all())

    def missed(self, early: float, late: float, budget: Budget) -> Missed:
        problem, h = self._problem, late - early
        normals = _normals(problem.m)
        v = np.linalg.pinv(self._diffusion.T) @ normals

        def moments(share: float) -> tuple[list[Array], float]:
            """Those of u, Z, and the gradient and the Hessian by w; and the driver's scatter."""
            t = np.float64(early + h * share)
            values = self._at(t, math.sqrt(t) * normals)
            mean = values.mean(axis=-1)
            weights = (values - mean[..., None]) / values.shape[-1]  # centred, which stands for E v v'
            # A system has no Hessian.
            second = np.zeros((problem.d, problem.d)) if problem.model.shape else (v * weights) @ v.T / t
            scatter = float(values.std(axis=-1).max() - _ROUNDING * np.abs(mean).max())
            return [mean, weights @ normals.T / math.sqrt(t), weights @ v.T / math.sqrt(t), second], scatter

        read, _ = zip(*map(moments, _READ), strict=True)
        crowded, scatters = zip(*map(moments, _CROWDED), strict=True)
        budget.spend(_WORK_PER_STATE * (len(_READ) + len(_CROWDED)) * v.size)
        lagrange = polynomial.polyvander(_CROWDED, 2) @ np.linalg.inv(polynomial.polyvander(_READ, 2))
        errors = []
        for at_read, exact in zip(zip(*read, strict=True), zip(*crowded, strict=True), strict=True):
            distance = np.abs(np.array(exact) - np.tensordot(lagrange, np.array(at_read), 1))
            errors.append(_SAFETY * h * np.tensordot(_WEIGHTS, distance, 1))
        value, z, gradient, hessian = errors
        if not early and scatters[0] > max(scatters[_LATER] / 2, 0.0):
            hessian = np.nan * hessian
        coordinates = self._dynamics.coordinates
        if problem.model.shape:
            return Missed(value, z, gradient * coordinates.derivatives(problem.x0)[0])
        return Missed(float(value), z, *declared_errors(coordinates, problem.x0, gradient, hessian))


@functools.cache
def _line() -> tuple[Array, Array, Array]:
    """Places in (-1, 1), and the matrices that take values there to what the two polynomials leave."""
    near = np.sqrt(_HALVED[::2])  # so that a feature far narrower than the step's noise is met
    places = np.concatenate([chebyshev.chebpts1(4 * _HIGH_DEGREE), near, -near])
    low, high = (chebyshev.chebvander(places, degree) for degree in (_LOW_DEGREE, _HIGH_DEGREE))
    identity = np.eye(len(places))
    return places, identity - low @ np.linalg.pinv(low), identity - high @ np.linalg.pinv(high)


def _normals(m: int) -> Array:
    """By (noise, point). In antithetic pairs, a smooth driver's sampled moments are smooth in t too."""
    from scipy.stats import qmc  # on first use, since it is slow to load

    half = qmc.MultivariateNormalQMC(np.zeros(m), rng=np.random.default_rng(SEED)).random(_PAIRS).T
    return np.hstack([half, -half])
