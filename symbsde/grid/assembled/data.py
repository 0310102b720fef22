"""The model's data as the engine holds them: with the component first, even if there is only one."""

from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.problem import Problem


def as_declared(problem: Problem, u: Array) -> Any:
    """Return u as the model's functions take y, which has no component axis if there is a single Y."""
    return u if problem.model.components else u[0]


def by_component(problem: Problem, value: Any, x: Array) -> Array:
    """Return a model function's value at the points x as (component, point...)."""
    return np.broadcast_to(value, (problem.model.n, *x.shape[1:]))


def magnitude(problem: Problem, x: Array) -> Array:
    """Return the rough size that the data give to u at each point, summed over the components.

    Where X is alive, it is the terminal value, the obstacles, and the driver at y = z = 0 over the horizon.
    Where X is stopped, it is the rebate. It is infinite where the data overflow. Events are not counted.
    """
    T, y = np.float64(problem.T), as_declared(problem, np.zeros((problem.model.n, *x.shape[1:])))
    stopped, parts = problem.stops(x), [problem.functions.terminal(T, x)]
    for t in (T / 2, T / 8):  # each stands for half the horizon; a source may vanish at one of them
        source = problem.functions.driver(t, x, y, np.zeros(problem.model.controls))
        # A driver that is finite nowhere is taken to be undefined at y = 0, not to overflow.
        parts.append(T / 2 * np.where(np.isfinite(source).any(), source, 0.0))
    # A knocked component's own data do not count beyond its barriers.
    if knock_in := problem.feature(KnockIn):
        is_knocked = np.logical_and.outer(knock_in.knocked, knock_in.touches(x, T))
        parts = [
            knock_in.at_maturity(T, x, parts[0]),
            *(np.where(is_knocked, 0.0, part) for part in parts[1:]),
        ]
    live = sum(
        np.nan_to_num(np.abs(by_component(problem, part, x)), posinf=np.inf).sum(axis=0) for part in parts
    )
    total = np.where(stopped, 0.0, live)
    for feature in problem.features:
        applies = np.logical_not(stopped) if isinstance(feature, Obstacles) else stopped
        for given in feature.prescribed:
            size = np.abs(by_component(problem, given.value(T / 2, x, y), x)).sum(axis=0)
            total += np.where(applies, np.nan_to_num(size, posinf=np.inf), 0.0)
    return total
