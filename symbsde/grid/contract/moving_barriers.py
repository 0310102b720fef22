"""Solve a problem whose barriers move as its straightened one: see derive/straightening.py."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.model import STRETCH_TABLES
from symbsde.interface.structure import Source
from symbsde.interface.table import Table
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.features.barriers import JUST_BEFORE, MovingBarriers
from symbsde.solve.features.feature import Feature
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.interpolant import Interpolant, Reading, Refinement
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import JUST_AFTER, SAME_TIME, is_among
from symbsde.solve.time_features import cells_in_time
from symbsde.solve.values import Values

_JUMPS = 1e-9  # of a level: a change across a stop that is smaller, or like those beside it, is no jump
_DELAY = 3 * SAME_TIME  # of a jump on a date that has other events, so that those see the earlier level
_TIMES = 257  # at which a region's corners are followed, besides the stops

Estimates = Callable[[Problem, Options, Budget], Iterator[Estimate]]


def following(
    barriers: MovingBarriers, estimates: Estimates, problem: Problem, options: Options, budget: Budget
) -> Iterator[Estimate]:
    model = problem.model.straightened
    tables = _stretch_tables(problem, barriers) if STRETCH_TABLES[0] in model.defaults else {}
    inner = Problem(model, problem.params | tables, *problem.arguments)
    drifts = (_drift(one, np.ones(problem.model.shape)) for one in (problem, inner))
    if [bool(np.isfinite(drift).all()) for drift in drifts] == [True, False]:
        raise GiveUp(
            "a barrier sets out at an infinite speed, as sqrt(t) does; start it a little later, as in "
            "sqrt(t + 0.001)"
        )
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
            found = found._replace(interpolant=_Followed(problem, barriers, found.interpolant, region))
        if found.jump_means:
            found = found._replace(jump_means=functools.partial(_jump_means, problem, found.jump_means))
        yield found if found.theta is None else _with_theta_at_rest(found, problem, inner)


def _drift(problem: Problem, y: Any) -> Array:
    return problem.functions.drift(np.float64(0.0), problem.x0, y, np.ones(problem.model.controls))


def _with_theta_at_rest(found: Estimate, problem: Problem, inner: Problem) -> Estimate:
    """The straightened problem's du/dt is taken at a point that moves with the barriers."""
    speed = _drift(problem, found.y0) - _drift(inner, found.y0)
    found = found._replace(theta=found.theta - found.start.gradient @ speed)
    if found.gradient_error is None:
        return found
    inherited = np.where(speed != 0, found.gradient_error * np.abs(speed), 0.0).sum(axis=-1)
    return found._replace(theta_error=found.theta_error + inherited)


def _jump_means(problem: Problem, inner: Callable[[Array, Array], Array], t: Array, x: Array) -> Array:
    offset, scale = _frames(problem, t)
    return inner(t, (problem.confine(x, t) - offset) / scale)


def _stretch_tables(problem: Problem, barriers: MovingBarriers) -> dict[str, Table]:
    if problem.knots and any(use.source is Source.REBATE for use in problem.knots.untimed_jumps):
        raise GiveUp("a barrier is a table of steps at times that are not known; apply the table to t itself")
    stops, T = np.array(problem.schedule.stops), problem.T
    inset = np.minimum(SAME_TIME * T, np.diff(stops) / 2)  # a jump may be so far from the stop that it shares
    at_once, *jumps = _jumps(problem, barriers).tolist()
    if at_once:
        raise GiveUp("a barrier jumps within rounding of time 0; give it the later level from the start")
    knots = stops[:-1] + _DELAY * T * np.append(
        False, is_among(stops[1:-1], problem.schedule.dates, T) & np.array(jumps, bool)
    )
    dates = np.append(
        np.compress(jumps, knots[1:]), 2 * T
    )  # the last is dropped, but a table cannot be empty
    tables = (
        Table(knots, stops[:-1] + inset * (stops[:-1] > 0), "step"),
        Table(knots, stops[1:] - inset, "step"),
        Table(dates, 0 * dates),
    )
    return dict(zip(STRETCH_TABLES, tables, strict=True))


def _jumps(problem: Problem, barriers: MovingBarriers) -> Array:
    """Whether a level does, at each stop before T."""
    stops, step = np.array(problem.schedule.stops[:-1]), SAME_TIME * problem.T
    before, after, later = (np.array(barriers.levels(np.maximum(stops + k * step, 0.0))) for k in (-1, 1, 3))
    change = np.abs(after - before)
    stands_out = (change > 4 * np.abs(later - after)) | (np.diff(problem.schedule.stops) < 4 * step)
    jumps: Array = ((change > _JUMPS * np.abs(before)) & stands_out).any(axis=(0, 1))
    return jumps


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
    stops = bool(problem.feature(MovingBarriers))
    low = np.where(stops & (inner[:, 0] <= barriers.low), low.min(axis=1), low.max(axis=1))
    high = np.where(stops & (inner[:, 1] >= barriers.high), high.max(axis=1), high.min(axis=1))
    return np.array([np.minimum(low, problem.x0), np.maximum(high, problem.x0)]).T


class _Followed:
    """An Interpolant in the declared coordinates."""

    def __init__(self, problem: Problem, barriers: MovingBarriers, inner: Interpolant, region: Array) -> None:
        self._problem, self._inner, self.region = problem, inner, region
        self._jumps = np.compress(_jumps(problem, barriers), problem.schedule.stops[:-1]).tolist()

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """Just before a jump, u is what it is just after: the rebate, wherever the level passes."""
        # A knock-in's barriers stop nothing, as a plain Feature does.
        T, barriers = self._problem.T, self._problem.feature(MovingBarriers) or Feature()
        t = t + JUST_AFTER * T * is_among(t, self._jumps, T)
        offset, scale = _frames(self._problem, t)
        found, errors = self._inner.at(t, (barriers.confine(x, t) - offset) / scale, order, refinement)
        stopped = self._problem.stops(x, t)
        errors.value[..., stopped] = 0.0
        if order:
            found.gradient = found.gradient / scale
            errors.gradient = np.where(stopped, 0.0, errors.gradient / scale)
        if order > 1:
            found.hessian = found.hessian / (scale * scale[:, None])
            errors.hessian = np.where(stopped, 0.0, errors.hessian / (scale * scale[:, None]))
        barriers.overrule(t, x, found, ())
        if knock_in := self._problem.feature(KnockIn):  # the errors pass through its rebates as the values do
            moved = found + errors
            for values in (found, moved):
                knock_in.overrule(t, x, values, ())
            errors = Values(*map(np.abs, dataclasses.astuple(moved - found)))
        return Reading(found, errors)
