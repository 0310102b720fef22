"""How far the grid must reach, read from the data along lines through the centre of the law at T."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.law import Law
from symbsde.runtime.model import Array, dense
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem

# Distances from the centre, in standard deviations.
_RADII = np.concatenate([np.arange(0.0, 12.0, 0.5), np.arange(12.0, 20.0), [20.0, 24.0, 32.0, 48.0, 64.0]])
_LOG_DENSITY = -0.5 * _RADII**2
_CHANCES = np.array([math.erfc((radius - 0.5) / math.sqrt(2)) for radius in _RADII[1:]])
_CORE = 11  # radii up to five deviations
_MOST_TILT = 6.0  # deviations added for a superlinear driver; the domain check adds more if need be


@dataclass(frozen=True)
class Reach:
    deviations: Array  # (below or above, axis)
    neglected: float  # what the data beyond the reach add to Y0
    y: Array  # the terminal value at the probes within the reach
    slopes: Array | None  # df/dz at the probes, leaving out the part that truncation bounds
    reaction: tuple[float, float]  # the least and greatest df/dy


def base_reach(options: Options) -> float:
    if options.steps is not None:
        return 6.0
    accuracy = min(max(options.rtol or options.atol / 100, 1e-14), 1e-3)
    return math.sqrt(2 * math.log(3 / accuracy)) + 0.1


@functools.cache
def _rays(d: int) -> Array:
    """Unit vectors along the axes and the diagonals, as (ray, axis)."""
    diagonals = np.array(list(itertools.product((-1.0, 1.0), repeat=d))) / math.sqrt(d)
    return diagonals if d == 1 else np.concatenate([-np.eye(d), np.eye(d), diagonals])


def probe(coordinates: Coordinates, law: Law, shear: Array, base: float) -> Reach:
    problem = coordinates.problem
    rays, T = _rays(problem.d), np.float64(problem.T)
    along = np.array([law.at_maturity(i, rays[:, i, None] * _RADII) for i in range(problem.d)])
    x = coordinates.declared((shear @ along.reshape(problem.d, -1)).reshape(along.shape))
    if problem.model.has_barriers:
        x = problem.alive(x)
    y = problem.evaluate("terminal", (), T, x)
    if problem.model.has_barriers:
        y = np.where(problem.past_barrier(x), problem.evaluate("rebate", (), T, x), y)
    if not math.isfinite(y[0, 0]):
        raise ModelError(
            f"terminal is {y[0, 0]} at {problem.describe(x[:, 0, 0])}; check the parameters and domain"
        )
    size = _size_of_data(problem, x, y)
    weight = _LOG_DENSITY + np.log(np.fmin(np.fmax(size, 0.0) + 0.01 * min(size[0, 0] + 1e-9, 1.0), 1e300))
    radius = _extent(weight, base)
    if radius.max() >= _RADII[-1] or _overflows_within(size, radius):
        raise InstabilityError(
            "the terminal value grows so fast that its expectation explodes; bound it or shorten T"
        )

    core_x, core_y = x[:, :, :_CORE].reshape(problem.d, -1), y[:, :_CORE].ravel()
    if len(problem.model.obstacles) == 2:
        _check_obstacles(problem, np.column_stack([problem.x0, core_x]))
    z, slopes, pushed = np.zeros((problem.m, len(core_y))), None, np.zeros((2, problem.d))
    if problem.facts["driver_uses_z"]:
        at_rest = z
        z = problem.control(T, core_x, problem.evaluate("terminal_dx", (problem.d,), T, core_x))
        slopes = problem.evaluate("driver_dz", (problem.m,), T, core_x, core_y, z)
        if problem.facts["superlinear"]:
            full, slopes = slopes, problem.evaluate("driver_dz", (problem.m,), T, core_x, core_y, at_rest)
            radius = np.maximum(radius, _tilted_extent(problem, weight, y, z, full - slopes, base))
        slopes[~np.isfinite(slopes)] = 0.0
        pushed = _pushed(coordinates, shear, core_x, slopes)
    reaction = problem.evaluate("driver_dy", (), T, core_x, core_y, z)
    reaction = reaction[np.isfinite(reaction)]
    further = rays * (radius - base)[:, None]
    deviations = base + pushed + np.maximum([-further.min(axis=0), further.max(axis=0)], 0.0)
    extremes = (float(reaction.min()), float(reaction.max())) if len(reaction) else (0.0, 0.0)
    return Reach(deviations, _neglected(y, size, radius), core_y, slopes, extremes)


def _overflows_within(size: Array, radius: Array) -> bool:
    """By growing, as opposed to meeting a singularity, while it still has weight."""
    overflows = size[:, 1:] > 1e300
    return bool(
        overflows.any() and (overflows & (size[:, :-1] > 1e30) & (radius[:, None] > _RADII[:-1])).any()
    )


def _size_of_data(problem: Problem, x: Array, y: Array) -> Array:
    T, size = np.float64(problem.T), np.abs(y)
    if problem.facts["driver_uses_x"]:
        size = size + T * np.abs(problem.evaluate("driver", (), T, x, np.float64(0.0), np.zeros(problem.m)))
    if "obstacle" in problem.model.obstacles:
        size = np.fmax(size, problem.evaluate("obstacle", (), T, x))
    return size


def _extent(log_weight: Array, base: float) -> Array:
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


def _check_obstacles(problem: Problem, x: Array) -> None:
    for t in problem.dates if problem.model.has_dates else (0.0, problem.T / 2, problem.T):
        lower, upper = (problem.evaluate(name, (), np.float64(t), x) for name in problem.model.obstacles)
        crossed = lower > upper + 1e-12 * np.abs(upper)
        if crossed.any():
            raise ModelError(
                f"obstacle is above upper_obstacle at {problem.model.time} = {t:g}, "
                f"{problem.describe(x[:, crossed.argmax()])}, so Y cannot lie between them; "
                "check the parameters"
            )


def _neglected(y: Array, size: Array, radius: Array) -> float:
    """Each change of the data beyond the reach, times the chance of ever getting that far."""
    chance = np.minimum(_CHANCES, np.array([[math.erfc(r / math.sqrt(2))] for r in radius.tolist()]))
    terms = np.maximum(np.abs(y[:, 1:] - y[:, :-1]), size[:, 1:] - size[:, :-1]) * chance
    return float(terms[(radius[:, None] < _RADII[1:]) & (terms < np.inf)].sum())


def _tilted_extent(problem: Problem, weight: Array, y: Array, z: Array, slopes: Array, base: float) -> Array:
    """A driver like a z^2 / 2 weights the paths by exp(a * terminal)."""
    strengths = (slopes * z).sum(axis=0) / (z * z).sum(axis=0)
    strengths = strengths[np.isfinite(strengths)]
    if not len(strengths):  # the terminal value is flat between its jumps
        unit, T = np.ones(problem.m), np.float64(problem.T)
        moved, rest = (
            dense(problem.entries("driver_dz", T, problem.x0, y[0, 0], k * unit), (problem.m,))
            for k in (1, 0)
        )
        strengths = np.nan_to_num([(moved - rest).mean()])
    least, most = strengths.min(), strengths.max()
    exact = most - least <= 1e-9 * abs(most)
    if exact:
        _refuse_explosion(problem, most * y)
    extents = [_extent(weight + np.clip(np.nan_to_num(a * y), -1e9, 1e9), base) for a in {least, most}]
    radius: Array = np.minimum(
        np.max(extents, axis=0), base + _MOST_TILT * (5 if exact and problem.facts["constant"] else 1)
    )
    return radius


def _refuse_explosion(problem: Problem, exponent: Array) -> None:
    facts, model = problem.facts, problem.model
    if not facts["constant"] or facts["driver_uses_x"] or model.obstacles:
        return
    inner, outer = np.diff(exponent[:, -3:]).T
    damped = bool(
        problem.entries("driver_dy", np.float64(0.0), problem.x0, np.float64(0.0), np.zeros(problem.m))
    )
    outgrows = outer > (_LOG_DENSITY[-2] - _LOG_DENSITY[-1]) * (1e3 if damped else 1.0)
    if (outgrows & (outer > 1.2 * inner)).any():
        raise InstabilityError(
            "the solution explodes: the driver is quadratic in z, and the terminal value grows too fast for "
            "its exponential to have a mean; cap the terminal value with Min or Max"
        )


def _pushed(coordinates: Coordinates, shear: Array, x: Array, slopes: Array) -> Array:
    """The drift sigma df/dz, in standard deviations at T, downwards and upwards on each axis."""
    problem = coordinates.problem
    noise = dense(coordinates.coefficients(np.float64(problem.T), x)[1], (problem.d, problem.m), x.shape[1:])
    for i in range(1, problem.d):
        noise[i] -= np.tensordot(shear[i, :i], noise[:i], 1)
    rates = (noise * slopes).sum(axis=1) / np.sqrt((noise * noise).sum(axis=1) + 1e-300)
    pushed: Array = np.fmax([-np.fmin.reduce(rates, axis=1), np.fmax.reduce(rates, axis=1)], 0.0)
    if not problem.facts["constant"]:  # the push reaches the other states through their coefficients
        pushed[:] = pushed.max()
    return np.minimum(pushed * math.sqrt(problem.T), 40.0 if problem.facts["constant"] else 6.0)
