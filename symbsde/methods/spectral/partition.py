"""The time steps of a Hermite series. They are few, so they must not stride over anything."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.integrator import quadrature
from symbsde.solve.budget import GiveUp
from symbsde.solve.problem import Problem

MOST_STEPS = 2048  # an empirical limit on the work spent before a problem is refused
# After a kink, u's derivatives are singular at T, so the time left goes as this power of the step's number.
# The power is empirical.
_KINK_GRADING = 1.5

# The test that the steps resolve the coefficients in time. Its thresholds are empirical.
_REFERENCE_STEPS = 1502  # twice a prime, so that they do not line up with the steps on trial, a power of two
_TRIAL_CONTROLS = (0.0, 1.0)  # values of z: the second shows the coefficients that multiply z
_INTEGRAL_TOLERANCE = 0.01  # of a coefficient's variation
_VARIATION_WEIGHT = 0.03  # so the variation itself may be off by 0.01 / 0.03, a third
_ROUNDING = 1e-12  # relative: lets a coefficient that does not vary pass


def partition(problem: Problem, steps: int) -> Array:
    """About `steps` steps that land on every break time, and are shorter near T after a kink.

    Each interval between breaks has a multiple of steps / 2, so that doubling `steps` doubles them in every
    interval, as extrapolation assumes.
    """
    stops, pieces = problem.schedule.stops, []
    grading = 1.0 if problem.structure.smooth_terminal else _KINK_GRADING
    for early, late in zip(stops, stops[1:], strict=False):
        count = steps if len(stops) == 2 else max(steps // 2, 1) * math.ceil(2 * (late - early) / problem.T)
        pieces.append(late - (late - early) * np.linspace(1.0, 0.0, count, endpoint=False) ** grading)
    return np.concatenate([[0.0], np.concatenate(pieces)[1:], [problem.T]])


def fewest_steps(problem: Problem, least: int, stiffness: float, y: float) -> int:
    """`least`, doubled until it reaches the driver's `stiffness` and resolves whatever varies with time."""
    steps = least
    while steps < stiffness or not (problem.structure.autonomous or _resolves_time(problem, steps, y)):
        steps *= 2
        if steps > MOST_STEPS:
            raise GiveUp(f"the equation changes too fast in time for {MOST_STEPS} steps; shorten T")
    return steps


def _resolves_time(problem: Problem, steps: int, y: float) -> bool:
    """Whether the stages integrate each coefficient at x0 as a far finer partition does.

    A coefficient's variation is the integral of its distance from its median.
    """
    times, weights = quadrature(partition(problem, steps))
    fine_times, fine_weights = quadrature(partition(problem, _REFERENCE_STEPS))
    coarse, fine = _varying_coefficients(problem, times, y), _varying_coefficients(problem, fine_times, y)
    median = np.median(fine, axis=1, keepdims=True)
    variation = np.abs(fine - median) @ fine_weights
    integral_error = np.abs(coarse @ weights - fine @ fine_weights)
    # The variations are compared too, since whole cycles cancel in both integrals.
    variation_error = np.abs(np.abs(coarse - median) @ weights - variation)
    error = np.maximum(integral_error, _VARIATION_WEIGHT * variation_error)
    return not (error > _INTEGRAL_TOLERANCE * variation + _ROUNDING * np.abs(fine) @ fine_weights).any()


def _varying_coefficients(problem: Problem, t: Array, y: float) -> Array:
    """The entries of the drift, diffusion and driver at x0 that depend on t, as (entry, time)."""
    found = [
        *problem.functions.drift.entries(t, problem.x0).values(),
        *problem.functions.diffusion.entries(t, problem.x0).values(),
    ]
    for z in _TRIAL_CONTROLS:
        found += problem.functions.driver.entries(
            t, problem.x0, np.float64(y), np.full(problem.m, z)
        ).values()
    return np.array([values for values in found if np.ndim(values)]).reshape(-1, len(t))
