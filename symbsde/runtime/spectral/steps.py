"""The time steps of a Hermite series. They are few, so they must not stride over anything."""

import math

import numpy as np

from symbsde.runtime.budget import GiveUp
from symbsde.runtime.model import Array
from symbsde.runtime.problem import Problem

MOST_STEPS = 2048
# The error that a third-order step leaves after extrapolation, as a share of the change from half as many.
STEP_DOUBT = 0.45


def partition(problem: Problem, steps: int) -> Array:
    """About `steps` steps that land on every break time, and are shorter near T after a kink."""
    stops, pieces = problem.stops, []
    grading = 1.0 if problem.facts["smooth_terminal"] else 1.5
    for early, late in zip(stops, stops[1:], strict=False):
        count = steps if len(stops) == 2 else max(steps // 2, 1) * math.ceil(2 * (late - early) / problem.T)
        pieces.append(late - (late - early) * np.linspace(1.0, 0.0, count, endpoint=False) ** grading)
    return np.concatenate([[0.0], np.concatenate(pieces)[1:], [problem.T]])


def fewest_steps(problem: Problem, least: int, speed: float, y: float) -> int:
    """Enough for the driver's `speed`, and to follow whatever varies with time at the start."""
    steps = least
    while steps < speed or not (problem.facts["autonomous"] or _follows_time(problem, steps, y)):
        steps *= 2
        if steps > MOST_STEPS:
            raise GiveUp(f"the equation changes too fast in time for {MOST_STEPS} steps; shorten T")
    return steps


def _follows_time(problem: Problem, steps: int, y: float) -> bool:
    """Whether the stages' quadrature agrees with a far finer one."""

    def sample(times: Array) -> tuple[Array, Array]:
        h = np.diff(times)
        t, weights = (
            np.concatenate([times[1:] - 1e-9 * h, times[:-1] + h / 3]),
            np.concatenate([h / 4, 3 * h / 4]),
        )
        found = [
            *problem.entries("drift", t, problem.x0).values(),
            *problem.entries("diffusion", t, problem.x0).values(),
        ]
        for z in (0.0, 1.0):
            found += problem.entries("driver", t, problem.x0, np.float64(y), np.full(problem.m, z)).values()
        return np.array([values for values in found if np.ndim(values)]).reshape(-1, len(t)), weights

    (coarse, weights), (fine, fine_weights) = (
        sample(partition(problem, steps)),
        sample(partition(problem, 1502)),
    )
    middle = np.median(fine, axis=1, keepdims=True)
    variation = np.abs(fine - middle) @ fine_weights
    # The sizes are compared too, since whole cycles cancel in both sums.
    sizes = np.abs(np.abs(coarse - middle) @ weights - variation)
    gap = np.maximum(np.abs(coarse @ weights - fine @ fine_weights), 0.03 * sizes)
    return not (gap > 0.01 * variation + 1e-12 * np.abs(fine) @ fine_weights).any()
