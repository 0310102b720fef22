"""For a problem with no noise at all, such as an option at zero volatility.

The equation is then of first order, and a kink never smooths, which no mesh can follow. But X is one path,
Z is zero, and Y solves an ordinary differential equation along it. Derivatives come from neighbouring paths.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from symbsde.interface.functions import Array, Function
from symbsde.interface.intervals import Interval
from symbsde.interface.structure import Shape, Source
from symbsde.methods.characteristics.neighbours import Neighbours
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, extrapolate
from symbsde.solve.method import Estimate, Method
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import JUMP_BETWEEN_NODES, KINK_BETWEEN_NODES, Regularity
from symbsde.solve.values import Values

_STEPS = [base << doublings for doublings in range(4, 18) for base in (2, 3)]  # over the horizon
_TOO_STIFF = 4096  # steps: a path that overflows on more is left to the grid
_ROUNDING = 1e-15  # relative, of one step
_SMOOTH = Regularity(hidden_order=2, safety=0.01, expected=(2,))
_MOST_STATES = 4
_SLOPE_SAFETY = 2.0  # leaves room for curvature, and for what interval arithmetic overestimates
_OF_OBSTACLES = (Source.OBSTACLE, Source.CONTACT)  # whose kinks the bounds between the times allow for


def has_no_noise(problem: Problem) -> bool:
    """At any time and state."""
    diffusion = problem.functions.diffusion
    if any(diffusion.entries(np.float64(0.0), problem.x0).values()):
        return False
    everywhere = [Interval(low, high) for low, high in zip(problem.low, problem.high, strict=True)]
    bounds = diffusion.entries(Interval(0.0, problem.T), everywhere).values()
    return all(Interval.of(bound).magnitude == 0 for bound in bounds)


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    neighbours, values = Neighbours(problem), list[float]()
    starts, levels, ends = neighbours.starts, list[Array](), list[Array]()
    for count, steps in enumerate(_STEPS, 1):
        budget.reserve(f"{steps:,} steps along the path", 0.0, 8.0 * steps * starts.size)
        times = _times(problem, steps)
        y, regularity, stride, unseen, end = _along_paths(problem, times, starts, budget)
        if not math.isfinite(y[0]):
            problem.check_driver()
            if steps > _TOO_STIFF:
                break
            values.clear()
            continue
        values.append(float(y[0]))
        levels.append(y)
        ends.append(end)
        resolutions = _STEPS[count - len(values) : count]
        rounding = _ROUNDING * abs(y[0]) * math.sqrt(steps)
        found = extrapolate(resolutions, values, rounding, regularity)
        if found.error < math.inf:
            unseen += _beside_the_end(problem, ends[-MIN_LEVELS:])
            best = values[-1] + found.weight(resolutions) * (values[-1] - values[-2])
            start = Values(best, *neighbours.derivatives(y))
            # Several levels may round a crossing to the same time, so one step's change counts too.
            error = found.error + unseen + float(stride[0] + np.abs(start.gradient) @ stride[1:])
            # Unless Y is smooth along the path, the neighbours' errors need not cancel in a difference.
            apart = unseen if regularity is _SMOOTH else error
            gradient_error, hessian_error = neighbours.errors(levels[-MIN_LEVELS:], rounding + apart)
            yield Estimate(
                CHARACTERISTICS.name,
                len(times) - 1,
                start,
                error,
                np.zeros(problem.m),
                gradient_error=gradient_error,
                hessian_error=hessian_error,
            )
    raise GiveUp("Y does not converge along the path; check that the model is defined and moderate there")


def _times(problem: Problem, steps: int) -> Array:
    schedule, unit = problem.schedule, _STEPS[0] // 2
    counts = np.maximum(np.ceil(np.diff(schedule.stops) / problem.T * unit), schedule.cells) * steps // unit
    pieces = zip(schedule.stops, schedule.stops[1:], counts.astype(int), strict=False)
    return np.concatenate([*(np.linspace(a, b, n, endpoint=False) for a, b, n in pieces), [problem.T]])


def _along_paths(
    problem: Problem, times: Array, starts: Array, budget: Budget
) -> tuple[Array, Regularity, Array, float, Array]:
    """Midpoint steps for X forwards and then for Y backwards, with the features applied at each time.

    The third result is the most that Y and each state change in a step, or zeros if the path crosses nothing.
    Then come what may lie between the times, and the first path's end.
    """
    functions, z, paths = problem.functions, np.zeros(problem.m), [starts]
    for earlier, later in itertools.pairwise(times):
        x, h, middle = paths[-1], later - earlier, (earlier + later) / 2
        moved = x + h * functions.drift(middle, x + h / 2 * functions.drift(middle, x))
        paths.append(np.where(problem.stops(x), x, problem.confine(moved)))
        budget.tick(later / problem.T / 2)
    found = Values(problem.at_maturity(paths[-1]) + np.zeros(starts.shape[1]))
    stride = np.append(0.0, np.abs(np.diff([x[:, 0] for x in paths], axis=0)).max(axis=0))
    for k in reversed(range(len(times) - 1)):
        h = times[k + 1] - times[k]
        middle = (times[k] + times[k + 1]) / 2
        x = (paths[k] + paths[k + 1]) / 2
        y = found.value
        found.value = y + h * functions.driver(middle, x, y + h / 2 * functions.driver(middle, x, y, z), z)
        problem.overrule(np.full(len(y), times[k]), paths[k], found)
        stride[0] = max(stride[0], abs(found.value[0] - y[0]))
        budget.tick(1 - times[k] / problem.T / 2 - 1e-9)
    budget.node_updates += 4 * len(times) * starts.shape[1]
    unseen = _between_times(problem, times, np.array([x[:, 0] for x in paths]).T, found.value[0])
    # The time of hitting a barrier, or of crossing a singularity, falls anywhere within a step.
    crosses = problem.stops(paths[-1])[0] or any(
        s.source is not Source.TERMINAL and (s.shape is Shape.JUMP or s.source not in _OF_OBSTACLES)
        for s in problem.structure.singularities
    )
    if crosses:
        return found.value, JUMP_BETWEEN_NODES, stride, unseen, paths[-1][:, 0]
    stopped = any(feature.bounds_y for feature in problem.features)
    return found.value, KINK_BETWEEN_NODES if stopped else _SMOOTH, 0 * stride, unseen, paths[-1][:, 0]


def _between_times(problem: Problem, times: Array, path: Array, y: float) -> float:
    """How far, by interval arithmetic, the model leaves the range of the values that the steps read."""

    def excess(function: Function, times: Array, path: Array, *rest: Any) -> Array:
        steps, boxes = Interval(times[:-1], times[1:]), [Interval.between(x[:-1], x[1:]) for x in path]
        bounds, total = function.entries(steps, boxes, *rest), np.zeros(len(times) - 1)
        for index, values in function.entries(times, path, *rest).items():
            bound, values = Interval.of(bounds[index]), values + 0 * times
            ends = Interval.between(values[:-1], values[1:])
            total += np.fmax(bound.high - ends.high, 0.0) + np.fmax(ends.low - bound.low, 0.0)
        return total

    unseen = sum(float(excess(obstacle, times, path).max()) for obstacle in problem.obstacles)
    cut = any(part.source is Source.COEFFICIENT for part in problem.structure.singularities)
    if cut or not problem.structure.plain_equation:
        # A relative change of the drift is taken to change Y by that share.
        travel, functions = np.abs(np.diff(path)).sum() + 1e-300, problem.functions
        read = _middles(times), _middles(path)  # where the steps read the equation
        rates = excess(functions.driver, *read, y, np.zeros(problem.m))
        unseen += float((rates + excess(functions.drift, *read) * abs(y) / travel) @ np.diff(read[0]))
    return unseen


def _beside_the_end(problem: Problem, ends: list[Array]) -> float:
    """What the terminal value may hide between the last level's end of the path and the true end.

    The true one is nearer to it than the other levels' are, but all may lie on one side of a jump or a spike.
    """
    structure, T = problem.structure, np.float64(problem.T)
    if (structure.plain_terminal and structure.smooth_terminal) or problem.stops(ends[-1]):
        return 0.0
    doubt = np.abs(np.array(ends) - ends[-1]).max(axis=0)
    low, high = (np.clip(ends[-1] + side * doubt, problem.low, problem.high) for side in (-1, 1))
    terminal = problem.functions.terminal
    bound = Interval.of(terminal.entries(T, list(map(Interval, low, high))).get((), 0.0))
    # The levels' differences show as much as the slope at the end explains.
    explained = 2 * _SLOPE_SAFETY * np.abs(problem.functions.terminal_dx(T, ends[-1])) @ doubt
    return float(np.fmax(bound.high - bound.low - explained, 0.0))


def _middles(ends: Array) -> Array:
    """Along the last axis, with the first and the last end."""
    return np.concatenate([ends[..., :1], (ends[..., 1:] + ends[..., :-1]) / 2, ends[..., -1:]], axis=-1)


CHARACTERISTICS = Method(
    "characteristics", _MOST_STATES, frozenset({Need.OBSTACLE, Need.BARRIERS}), _estimates
)
