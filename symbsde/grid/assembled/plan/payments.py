"""The most that the contract could pay if X went to a place and stayed there, at points or on intervals.

The searches for distant data weigh this against the cost or the chance of getting there.
"""

from typing import Any

import numpy as np

from symbsde.interface.functions import Function
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.events import Events
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.problem import Problem

_DATES = 3  # of each event, at which its payment is read
_LINKS = 3  # from one component to the next, over which a payment is followed; this limits the work


def with_others_paid(
    problem: Problem, x: list[Any], y: Any, component: int, side: int, horizon: float
) -> Any:
    """Return the best payment of a component, whose driver and events may pay it what the others get at x.

    The others are tried at their best and at their worst, since a coupling may have either sign.
    """
    found = best_payment(problem, x, y, component, side, horizon)
    others = [k for k in range(problem.model.n) if k != component]
    for own_side in (1, -1) if others else ():
        paid = list(y)
        for _ in others[:_LINKS]:
            paid = [
                own_side * best_payment(problem, x, [*paid[:k], y[k], *paid[k + 1 :]], k, own_side, horizon)
                if k in others
                else y[k]
                for k in range(len(y))
            ]
        found = np.maximum(found, best_payment(problem, x, paid, component, side, horizon))
    return found


def best_payment(problem: Problem, x: list[Any], y: Any, component: int, side: int, horizon: float) -> Any:
    """Return the greatest value that a component may get at x, times the `side`, which is 1 or -1.

    `y` is the solution that the driver and the events are given, and a source is earned over the `horizon`.
    A stationary problem's terminal value is only a guess, so its value at the start stands for it.
    """
    T, index = np.float64(problem.T), (component,) if problem.model.components else ()
    times = (T, T / 2, T / 8) if problem.structure.uses_time else (T,)

    def read(function: Function, t: Any, place: Any = x) -> Any:
        return side * function.entries(t, place, y, np.zeros(problem.model.controls)).get(index, 0.0)

    value = read(problem.functions.terminal, T, problem.x0 if problem.stationary else x)
    if events := problem.feature(Events):
        for dates, effect in events.each():
            some = dates[np.unique(np.linspace(0, len(dates) - 1, _DATES).astype(int))]
            gain = _greatest([read(effect.value, date) for date in some]) - side * (
                y[component] if index else y
            )
            value = value + len(dates) * np.maximum(gain, 0.0)
    value = value + horizon * _greatest([read(problem.functions.driver, t) for t in times])
    if obstacles := problem.feature(Obstacles):
        for own_side, obstacle in obstacles.of_component(component):
            level = _greatest([read(obstacle, t) for t in times])
            if own_side == side:
                value = np.maximum(value, level)
            elif problem.has_standing_obstacles and not problem.model.components:
                value = np.minimum(value, level)
    if barriers := problem.feature(Barriers):
        rebate = _greatest([read(barriers.prescribed[0].value, t) for t in times])
        for state, low, high in zip(x, barriers.low, barriers.high, strict=True):
            for level, outward in ((low, -1), (high, 1)):
                if np.isfinite(level):
                    value = np.where(outward * (state - level) > 0, rebate, value)
    return value


def _greatest(values: list[Any]) -> Any:
    """np.max does not take intervals."""
    first, *others = values
    return np.maximum(first, _greatest(others)) if others else first
