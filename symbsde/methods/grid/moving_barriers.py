"""Solve a problem whose barriers move as its straightened one: see derive/straightening.py."""

from collections.abc import Callable, Iterator

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.model import STRETCH_TABLES
from symbsde.interface.structure import Source
from symbsde.interface.table import Table
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.features.barriers import JUST_BEFORE, MovingBarriers
from symbsde.solve.method import Estimate, Interpolant
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import SAME_TIME, is_among
from symbsde.solve.time_features import cells_in_time
from symbsde.solve.values import Values

_JUMPS = 1e-9  # of a level: a smaller change at a stop is none
_DELAY = 3 * SAME_TIME  # of a jump on a date that has other events, so that those see the earlier level
_TIMES = 257  # at which a region's corners are followed, besides the stops

Estimates = Callable[[Problem, Options, Budget], Iterator[Estimate]]


def following(
    barriers: MovingBarriers, estimates: Estimates, problem: Problem, options: Options, budget: Budget
) -> Iterator[Estimate]:
    model = problem.model.straightened
    tables = _stretch_tables(problem, barriers) if STRETCH_TABLES[0] in model.defaults else {}
    inner = Problem(model, problem.params | tables, *problem.arguments)
    if options.steps is None:
        inner.schedule.cut(cells_in_time(inner))
    given = options.region if isinstance(options.region, np.ndarray) else None
    if given is not None:
        offset, scale = _frames(problem, _times(problem))
        corners = (given[..., None] - offset[:, None]) / scale[:, None]
        options = options._replace(region=np.array([corners[:, 0].min(axis=1), corners[:, 1].max(axis=1)]).T)
    for found in estimates(inner, options, budget):
        if found.interpolant:
            region = _automatic(problem, barriers, found.interpolant.region) if given is None else given
            found = found._replace(interpolant=_Followed(problem, found.interpolant, region))
        yield found


def _stretch_tables(problem: Problem, barriers: MovingBarriers) -> dict[str, Table]:
    if problem.knots and any(use.source is Source.REBATE for use in problem.knots.untimed_jumps):
        raise GiveUp("a barrier is a table of steps at times that are not known; apply the table to t itself")
    stops, T = np.array(problem.schedule.stops), problem.T
    before, after = (np.array(barriers.levels(stops[1:-1] * share)) for share in (1.0, JUST_BEFORE**-2))
    jumps = (np.abs(after - before) > _JUMPS * np.abs(before)).any(axis=(0, 1))
    knots = stops[:-1] + _DELAY * T * np.append(
        False, jumps & is_among(stops[1:-1], problem.schedule.dates, T)
    )
    dates = np.append(knots[1:][jumps], 2 * T)  # the last is dropped, but a table cannot be empty
    tables = (
        Table(knots, stops[:-1] / JUST_BEFORE, "step"),
        Table(knots, stops[1:] * JUST_BEFORE, "step"),
        Table(dates, 0 * dates),
    )
    return dict(zip(STRETCH_TABLES, tables, strict=True))


def _frames(problem: Problem, t: Array) -> Array:
    """The offset and the scale, by (axis, time)."""
    assert problem.functions.barrier_frames
    return problem.functions.barrier_frames(t * JUST_BEFORE, np.zeros((problem.d, len(t))))


def _times(problem: Problem) -> Array:
    stops = np.array(problem.schedule.stops)
    return np.concatenate([np.linspace(0.0, problem.T, _TIMES), stops, stops[:-1] * JUST_BEFORE**-2])


def _automatic(problem: Problem, barriers: MovingBarriers, inner: Array) -> Array:
    """What the straightened region covers at all times. Beyond a barrier, it covers everything."""
    offset, scale = _frames(problem, _times(problem))
    low, high = offset + scale * inner.T[..., None]
    low = np.where(inner[:, 0] <= barriers.low, low.min(axis=1), low.max(axis=1))
    high = np.where(inner[:, 1] >= barriers.high, high.max(axis=1), high.min(axis=1))
    return np.array([np.minimum(low, problem.x0), np.maximum(high, problem.x0)]).T


class _Followed:
    """An Interpolant in the declared coordinates."""

    def __init__(self, problem: Problem, inner: Interpolant, region: Array) -> None:
        self._problem, self._inner, self.region = problem, inner, region

    def at(self, t: Array, x: Array, order: int, warn: bool = False) -> Values:
        offset, scale = _frames(self._problem, t)
        found = self._inner.at(t, (x - offset) / scale, order, warn)
        if order:
            found.gradient = found.gradient / scale
        if order > 1:
            found.hessian = found.hessian / (scale * scale[:, None])
        return found
