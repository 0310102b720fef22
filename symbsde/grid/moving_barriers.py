"""Solve a problem whose barriers move, by solving its straightened one and mapping the results back.

derive/straightening.py writes the model in coordinates x' in which the barriers stand still. A *frame* is the
map x = offset(t) + scale(t) x', which is the identity at time 0. In this file alone, a *level* is the place
of a barrier. A *stretch* is the time between two stops, within which no barrier jumps.
"""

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
from symbsde.solve.method import Estimate, widened
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import JUST_AFTER, SAME_TIME, is_among
from symbsde.solve.time_features import cells_in_time
from symbsde.solve.values import Values

_LEAST_JUMP = 1e-9  # relative: a smaller change of a level across a stop is rounding
# A change across a stop is a jump only if it is this many times the change over an equal time just after it.
_STANDS_OUT = 4
# A level's jump on a date that has other events is delayed by this share of T, so that those see the earlier
# level. It is more than SAME_TIME, within which two times would be merged.
_DELAY = 3 * SAME_TIME
_TIMES = 257  # even times at which a region's corners are followed, besides the stops

Estimates = Callable[[Problem, Options, Budget], Iterator[Estimate]]


def following(
    barriers: MovingBarriers, estimates: Estimates, problem: Problem, options: Options, budget: Budget
) -> Iterator[Estimate]:
    """Yield the `estimates` of the straightened problem, each in the declared coordinates."""
    model = problem.model.straightened
    tables = _stretch_tables(problem, barriers) if STRETCH_TABLES[0] in model.defaults else {}
    inner = Problem(model, problem.params | tables, *problem.arguments)
    y = np.ones(problem.model.shape)
    if np.isfinite(_drift(problem, y)).all() and not np.isfinite(_drift(inner, y)).all():
        raise GiveUp(
            "a barrier sets out at an infinite speed, as sqrt(t) does; start it a little later, as in "
            "sqrt(t + 0.001)"
        )
    if options.steps is None:
        inner.schedule.cut(cells_in_time(inner))
    given = options.region if isinstance(options.region, np.ndarray) else None
    if given is not None:  # the straightened region must hold the given one at all times
        offset, scale = _frames(problem, _times(problem))
        corners = (given[..., None] - offset[:, None]) / scale[:, None]
        options = options._replace(region=np.array([corners[:, 0].min(axis=1), corners[:, 1].max(axis=1)]).T)
    for found in estimates(inner, options, budget):
        if found.interpolant:
            region = (
                _automatic_region(problem, barriers, found.interpolant.region) if given is None else given
            )
            found = found._replace(
                interpolant=_DeclaredInterpolant(problem, barriers, found.interpolant, region)
            )
        if found.jump_means:
            found = found._replace(jump_means=functools.partial(_jump_means, problem, found.jump_means))
        yield found if found.theta is None else _with_theta_at_rest(found, problem, inner)


def _drift(problem: Problem, y: Any) -> Array:
    """Return the drift at the start."""
    return problem.functions.drift(np.float64(0.0), problem.x0, y, np.ones(problem.model.controls))


def _with_theta_at_rest(found: Estimate, problem: Problem, inner: Problem) -> Estimate:
    """Return the estimate with du/dt at a fixed x.

    The straightened problem's is at a fixed x', which moves with the barriers. By the chain rule, the two
    differ by the gradient times that speed.
    """
    speed = _drift(problem, found.y0) - _drift(inner, found.y0)
    found = found._replace(theta=found.theta - found.start.gradient @ speed)
    if found.gradient_error is None:
        return found
    inherited = np.where(speed != 0, found.gradient_error * np.abs(speed), 0.0).sum(axis=-1)
    return found._replace(theta_error=widened(found.theta_error, inherited))


def _jump_means(problem: Problem, inner: Callable[[Array, Array], Array], t: Array, x: Array) -> Array:
    """Return the straightened problem's means of the jumps, at declared points."""
    offset, scale = _frames(problem, t)
    return inner(t, (problem.confine(x, t) - offset) / scale)


def _stretch_tables(problem: Problem, barriers: MovingBarriers) -> dict[str, Table]:
    """Return the tables of STRETCH_TABLES, which tell the straightened model when its levels jump.

    The first two give the beginning and the end of the stretch that holds a time. The knots of the third are
    the dates of the event that takes x' across each jump.
    """
    if problem.knots and any(use.source is Source.REBATE for use in problem.knots.untimed_jumps):
        raise GiveUp("a barrier is a table of steps at times that are not known; apply the table to t itself")
    stops, T = np.array(problem.schedule.stops), problem.T
    inset = np.minimum(SAME_TIME * T, np.diff(stops) / 2)  # a jump may be so far from the stop that it shares
    at_once, *jumps = _level_jumps(problem, barriers).tolist()
    if at_once:
        raise GiveUp("a barrier jumps within rounding of time 0; give it the later level from the start")
    is_delayed = np.append(False, is_among(stops[1:-1], problem.schedule.dates, T) & np.array(jumps, bool))
    knots = stops[:-1] + np.where(is_delayed, _DELAY * T, 0.0)
    # A date beyond T is dropped. It is there because a table cannot be empty.
    dates = np.append(np.compress(jumps, knots[1:]), 2 * T)
    tables = (
        Table(knots, stops[:-1] + np.where(stops[:-1] > 0, inset, 0.0), "step"),
        Table(knots, stops[1:] - inset, "step"),
        Table(dates, 0 * dates),
    )
    return dict(zip(STRETCH_TABLES, tables, strict=True))


def _level_jumps(problem: Problem, barriers: MovingBarriers) -> Array:
    """Return, for each stop before T, whether some barrier's level jumps there."""
    stops, step = np.array(problem.schedule.stops[:-1]), SAME_TIME * problem.T
    before, after, later = (np.array(barriers.levels(np.maximum(stops + k * step, 0.0))) for k in (-1, 1, 3))
    change = np.abs(after - before)
    # If the next stop is too near for that comparison, any change counts.
    stands_out = (change > _STANDS_OUT * np.abs(later - after)) | (np.diff(problem.schedule.stops) < 4 * step)
    jumps: Array = ((change > _LEAST_JUMP * np.abs(before)) & stands_out).any(axis=(0, 1))
    return jumps


def _frames(problem: Problem, t: Array) -> Array:
    """Return the offset and the scale just before each time, each by (axis, time)."""
    assert problem.functions.barrier_frames
    return problem.functions.barrier_frames(t * JUST_BEFORE, np.zeros((problem.d, len(t))))


def _times(problem: Problem) -> Array:
    """Return times that show the frames' whole range: even ones, and both sides of each stop."""
    stops = np.array(problem.schedule.stops)
    return np.concatenate([np.linspace(0.0, problem.T, _TIMES), stops, stops[:-1] * JUST_BEFORE**-2])


def _automatic_region(problem: Problem, barriers: MovingBarriers, inner: Array) -> Array:
    """Return the box of declared states that the straightened region `inner` covers at all times.

    On a side where that region ends at a barrier, u is known beyond it. There the box goes as far as the
    barrier ever does.
    """
    offset, scale = _frames(problem, _times(problem))
    low, high = offset + scale * inner.T[..., None]
    stops = bool(problem.feature(MovingBarriers))
    low = np.where(stops & (inner[:, 0] <= barriers.low), low.min(axis=1), low.max(axis=1))
    high = np.where(stops & (inner[:, 1] >= barriers.high), high.max(axis=1), high.min(axis=1))
    return np.array([np.minimum(low, problem.x0), np.maximum(high, problem.x0)]).T


class _DeclaredInterpolant:
    """The straightened problem's Interpolant, read in the declared coordinates."""

    def __init__(self, problem: Problem, barriers: MovingBarriers, inner: Interpolant, region: Array) -> None:
        self._problem, self._inner, self.region = problem, inner, region
        self._jump_times = np.compress(_level_jumps(problem, barriers), problem.schedule.stops[:-1]).tolist()

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """Return u and its derivatives up to this order, with errors that are 0 where X is stopped.

        At the time of a level's jump, u is read just after it. So it is the rebate wherever the level passes.
        """
        # A knock-in's barriers stop no path, so the base Feature, which does nothing, stands in for them.
        T, barriers = self._problem.T, self._problem.feature(MovingBarriers) or Feature()
        t = t + JUST_AFTER * T * is_among(t, self._jump_times, T)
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
