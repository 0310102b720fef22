"""How far the domain must reach, read from the data along rays from the centre of the law at T.

Y0 weights the data by a Gaussian density, tilted by the driver. The radius on each ray is where that
product has fallen, for good, as far as the density alone does in the base radius.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.finite_differences.planning.law import Law
from symbsde.interface.functions import Array, dense
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import RTOL_OVER_ATOL, Options
from symbsde.solve.problem import Problem

# Distances from the centre at which the data are read, in standard deviations.
_RADII = np.concatenate([np.arange(0.0, 12.0, 0.5), np.arange(12.0, 20.0), [20.0, 24.0, 32.0, 48.0, 64.0]])
_LOG_DENSITY = -0.5 * _RADII**2
# Of ever passing the radius before: twice the tail, by the reflection principle.
_CHANCES = np.array([math.erfc((radius - 0.5) / math.sqrt(2)) for radius in _RADII[1:]])
_CORE = int(np.searchsorted(_RADII, 5.0, "right"))  # the radii at which the driver is linearised
_ONE_LEVEL_RADIUS = 6.0  # with no tolerance to go by: the density has fallen to 1e-8
_ACCURACIES = (1e-14, 1e-3)  # for which a radius is chosen: rounding, and a loose solve's edge effect
_TAIL_SHARE, _RADIUS_MARGIN = 1 / 3, 0.1  # the density falls to this share of the accuracy, then a margin
_LEAST_SIZE = 0.01  # of the data at the centre (or of 1): data that vanish further out still count this much
# Caps, in deviations, on what the driver adds where it is known only roughly and where it is exact.
# The study's check of the edges widens the domain further if need be.
_MOST_TILT, _MOST_EXACT_TILT = 6.0, 30.0
_MOST_DRIFT, _MOST_EXACT_DRIFT = 6.0, 40.0
# exp(a xi) has no mean if a xi outgrows the density's exponent and is convex by this factor. A rate df/dy
# may tame it, so then it must outgrow it by far.
_CONVEX, _WITH_A_RATE = 1.2, 1e3


class Linearisation(NamedTuple):
    """The driver's derivatives where X is likely to be at T."""

    by_z: Array | None  # the largest |df/dz_j|, leaving out the part that truncation bounds
    least_rate: float  # df/dy
    greatest_rate: float


class TruncationRadius(NamedTuple):
    deviations: Array  # (side, axis)
    neglected: float  # what the data beyond it add to Y0
    y: Array  # the terminal value at the probes where X is likely to be, the centre first
    linearisation: Linearisation


def base_radius(options: Options) -> float:
    if options.steps is not None:
        return _ONE_LEVEL_RADIUS
    least, most = _ACCURACIES
    accuracy = min(max(options.rtol or options.atol / RTOL_OVER_ATOL, least), most)
    return math.sqrt(-2 * math.log(_TAIL_SHARE * accuracy)) + _RADIUS_MARGIN


@functools.cache
def _rays(d: int) -> Array:
    """Unit vectors along the axes and the diagonals, as (ray, axis)."""
    diagonals = np.array(list(itertools.product((-1.0, 1.0), repeat=d))) / math.sqrt(d)
    return diagonals if d == 1 else np.concatenate([-np.eye(d), np.eye(d), diagonals])


def truncation_radius(
    dynamics: Dynamics, law: Law, shear: Array, unshear: Array, base: float
) -> TruncationRadius:
    problem, functions = dynamics.problem, dynamics.problem.functions
    rays, T = _rays(problem.d), np.float64(problem.T)
    along = np.array([law.at_maturity(i, rays[:, i, None] * _RADII) for i in range(problem.d)])
    x = problem.confine(
        dynamics.coordinates.declared((shear @ along.reshape(problem.d, -1)).reshape(along.shape))
    )
    y = problem.at_maturity(x) + np.zeros(x.shape[1:])
    if not math.isfinite(y[0, 0]):
        place = problem.model.describe(x[:, 0, 0])
        raise ModelError(f"terminal is {y[0, 0]} at {place}; check the parameters and domain")
    size = _size_of_data(problem, x, y)
    least = _LEAST_SIZE * min(size[0, 0] + 1e-9, 1.0)
    log_weight = _LOG_DENSITY + np.log(np.fmin(np.fmax(size, 0.0) + least, 1e300))
    radius = _fallen(log_weight, base)
    if radius.max() >= _RADII[-1] or _overflows_within(size, radius):
        raise InstabilityError(
            "the terminal value grows so fast that its expectation explodes; bound it or shorten T"
        )

    core_x, core_y = x[:, :, :_CORE].reshape(problem.d, -1), y[:, :_CORE].ravel()
    for feature in problem.features:
        feature.check(core_x)
    z, largest, drifted = np.zeros((problem.m, len(core_y))), None, np.zeros((2, problem.d))
    if problem.structure.driver_uses_z:
        at_rest, z = z, problem.control(T, core_x, functions.terminal_dx(T, core_x))
        by_z = functions.driver_dz(T, core_x, core_y, z)
        if problem.structure.nonlinear_in_z:
            full, by_z = by_z, functions.driver_dz(T, core_x, core_y, at_rest)
            radius = np.maximum(radius, _tilted_radius(problem, log_weight, y, z, full - by_z, base))
        by_z[~np.isfinite(by_z)] = 0.0
        largest, drifted = np.abs(by_z).max(axis=1), _effective_drift(dynamics, unshear, core_x, by_z)
    by_y = functions.driver_dy(T, core_x, core_y, z)
    rates = by_y[np.isfinite(by_y)].tolist() or [0.0]
    further = rays * (radius - base)[:, None]
    deviations = base + drifted + np.maximum([-further.min(axis=0), further.max(axis=0)], 0.0)
    linearisation = Linearisation(largest, min(rates), max(rates))
    return TruncationRadius(deviations, _neglected(y, size, radius), core_y, linearisation)


def _overflows_within(size: Array, radius: Array) -> bool:
    """By growing, as opposed to meeting a singularity, while it still has weight."""
    overflows, was_large = size[:, 1:] > 1e300, size[:, :-1] > 1e30
    return bool(overflows.any() and (overflows & was_large & (radius[:, None] > _RADII[:-1])).any())


def _size_of_data(problem: Problem, x: Array, y: Array) -> Array:
    T, size = np.float64(problem.T), np.abs(y)
    if problem.structure.driver_uses_x:
        size = size + T * np.abs(problem.functions.driver(T, x, np.float64(0.0), np.zeros(problem.m)))
    for feature in problem.features:
        size = np.fmax(size, feature.least_size(T, x))
    return size


def _fallen(log_weight: Array, base: float) -> Array:
    """On each ray, where the weight has fallen for good as far as a Gaussian's does in `base` deviations."""
    excess = log_weight - (log_weight.max() - 0.5 * base**2)
    excess[:, 0] = np.maximum(excess[:, 0], 1e-9)
    last = np.minimum(len(_RADII) - 1 - (excess > 0)[:, ::-1].argmax(axis=1), len(_RADII) - 2)
    rays = np.arange(len(last))
    inside, outside = excess[rays, last], np.minimum(excess[rays, last + 1], 0.0)
    radius: Array = np.fmax(
        _RADII[last] + (_RADII[last + 1] - _RADII[last]) * (inside / (inside - outside)), base
    )
    return radius


def _neglected(y: Array, size: Array, radius: Array) -> float:
    """Each change of the data beyond the radius, times the chance of ever getting that far."""
    chance = np.minimum(_CHANCES, np.array([[math.erfc(r / math.sqrt(2))] for r in radius.tolist()]))
    terms = np.maximum(np.abs(y[:, 1:] - y[:, :-1]), size[:, 1:] - size[:, :-1]) * chance
    return float(terms[(radius[:, None] < _RADII[1:]) & (terms < np.inf)].sum())


def _tilted_radius(
    problem: Problem, log_weight: Array, y: Array, z: Array, by_z: Array, base: float
) -> Array:
    """A driver like a z^2 / 2 weights the paths by exp(a * terminal), by Cole and Hopf's transform."""
    strengths = (by_z * z).sum(axis=0) / (z * z).sum(axis=0)
    strengths = strengths[np.isfinite(strengths)]
    if not len(strengths):  # the terminal value is flat between its jumps
        unit, T = np.ones(problem.m), np.float64(problem.T)
        moved, rest = (problem.functions.driver_dz(T, problem.x0, y[0, 0], k * unit) for k in (1, 0))
        strengths = np.nan_to_num([(moved - rest).mean()])
    least, most = strengths.min(), strengths.max()
    exact = most - least <= 1e-9 * abs(most) and problem.structure.constant_coefficients
    if exact:
        _refuse_explosion(problem, most * y)
    radii = [_fallen(log_weight + np.clip(np.nan_to_num(a * y), -1e9, 1e9), base) for a in {least, most}]
    radius: Array = np.minimum(np.max(radii, axis=0), base + (_MOST_EXACT_TILT if exact else _MOST_TILT))
    return radius


def _refuse_explosion(problem: Problem, exponent: Array) -> None:
    if problem.structure.driver_uses_x or any(feature.bounds_y for feature in problem.features):
        return
    inner, outer = np.diff(exponent[:, -3:]).T
    zero = np.float64(0.0)
    has_rate = bool(problem.functions.driver_dy.entries(zero, problem.x0, zero, np.zeros(problem.m)))
    outgrows = outer > (_LOG_DENSITY[-2] - _LOG_DENSITY[-1]) * (_WITH_A_RATE if has_rate else 1.0)
    if (outgrows & (outer > _CONVEX * inner)).any():
        raise InstabilityError(
            "the solution explodes: the driver is quadratic in z, and the terminal value grows too fast for "
            "its exponential to have a mean; cap the terminal value with Min or Max"
        )


def _effective_drift(dynamics: Dynamics, unshear: Array, x: Array, by_z: Array) -> Array:
    """How far sigma df/dz moves X by T, in standard deviations, as (side, axis)."""
    problem, constant = dynamics.problem, dynamics.problem.structure.constant_coefficients
    if constant:
        noise = (unshear @ dynamics.at_start[1])[..., None]
    else:
        noise = dense(dynamics.coefficients(np.float64(problem.T), x)[1], (problem.d, problem.m), x.shape[1:])
    speeds = (noise * by_z).sum(axis=1) / np.sqrt((noise * noise).sum(axis=1) + 1e-300)
    drifted: Array = np.fmax([-np.fmin.reduce(speeds, axis=1), np.fmax.reduce(speeds, axis=1)], 0.0)
    if not constant:  # it reaches the other states through their coefficients
        drifted[:] = drifted.max()
    return np.minimum(drifted * math.sqrt(problem.T), _MOST_EXACT_DRIFT if constant else _MOST_DRIFT)
