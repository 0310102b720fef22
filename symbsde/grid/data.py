"""The model's data with a component first, also if it has only one."""

from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.problem import Problem


def as_declared(problem: Problem, u: Array) -> Any:
    """As the model's functions take y."""
    return u if problem.model.components else u[0]


def by_component(problem: Problem, value: Any, x: Array) -> Array:
    return np.broadcast_to(value, (problem.model.n, *x.shape[1:]))


def magnitude(problem: Problem, x: Array) -> Array:
    """How large the terminal value, the obstacles and the sources may make u, at each point."""
    T, y = np.float64(problem.T), as_declared(problem, np.zeros((problem.model.n, *x.shape[1:])))
    stopped, parts = problem.stops(x), [problem.functions.terminal(T, x)]
    for t in (T / 2, T / 8):
        source = problem.functions.driver(t, x, y, np.zeros(problem.model.controls))
        parts.append(T / 2 * np.where(np.isfinite(source) | np.isfinite(source.flat[0]), source, 0.0))
    if knock_in := problem.feature(
        KnockIn
    ):  # a knocked component's own data do not count beyond its barriers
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
        for given in feature.prescribed:
            size = np.abs(by_component(problem, given.value(T / 2, x, y), x)).sum(axis=0)
            total += np.where(
                stopped != isinstance(feature, Obstacles), np.nan_to_num(size, posinf=np.inf), 0.0
            )
    return total
