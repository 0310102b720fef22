"""Refuse a declaration whose parts contradict each other at its default parameters."""

import itertools
import math

import sympy as sp

from symbsde.errors import ModelError
from symbsde.model.graph import depends
from symbsde.model.knock_ins import check_knock_in
from symbsde.model.on_exercise import check_on_exercise
from symbsde.model.spec import Spec, parts

_ROUNDING = 1e-12  # relative, of a date


def check_consistent(spec: Spec) -> None:
    horizon = spec.at_defaults(spec.T)
    if not 0 <= horizon < math.inf:
        raise ModelError(f"T is {horizon:g}; it must be positive or 0; for no horizon give sympy.oo itself")
    if strays := [spec.labels[symbol] for symbol in spec.within_jumps if depends([spec.driver], [symbol])]:
        raise ModelError(
            f"the driver may not use {strays[0]!r}, which varies from jump to jump; give the Jump "
            "integrals={G: an expression in it}, and use G"
        )
    if spec.stationary and (depends(spec.in_time(), [spec.t]) or spec.events or spec.exercise_times):
        raise ModelError(
            "T is infinite, so the model must be free of t, events and exercise_times; give a finite T"
        )
    _check_circles(spec)
    _check_intervals(spec)
    if spec.exercise_times is not None and not (spec.obstacles and spec.exercise_times):
        raise ModelError("exercise_times needs at least one time, and an obstacle or upper_obstacle")
    for time in map(spec.at_defaults, spec.exercise_times or ()):
        if not 0 <= time <= horizon * (1 + _ROUNDING):
            raise ModelError(f"exercise_times has {time:g}, which is outside [0, T] = [0, {horizon:g}]")
    _check_events(spec, horizon)
    if any(part != 0 for part in parts(spec.rebate)) and not spec.barriers:
        raise ModelError("rebate is paid at a barrier, but there is none; declare barriers or drop rebate")
    if any(part != 0 for part in parts(spec.flux)) and not spec.reflecting:
        raise ModelError("flux is earned at a wall, but there is none; declare reflecting or drop flux")
    check_on_exercise(spec)
    check_knock_in(spec)


def _check_circles(spec: Spec) -> None:
    with_ends = {"domain": spec.domain, "barriers": spec.barriers, "reflecting": spec.reflecting}
    for state, (low, high) in spec.periodic.items():
        label = spec.labels[state]
        if low is None or high is None or not 0 < spec.at_defaults(high - low) < math.inf:
            raise ModelError(
                f"periodic of {label!r} is ({low}, {high}); give two finite ends, with low below high"
            )
        for name in (name for name, intervals in with_ends.items() if state in intervals):
            raise ModelError(
                f"{label!r} is in both periodic and {name}, but a circle has no ends, and one that is cut "
                f"is an interval. Keep periodic alone; or drop it, and give {name} both ends of the arc"
            )


def _check_intervals(spec: Spec) -> None:
    def value(end: sp.Expr | None, otherwise: float) -> float:
        return otherwise if end is None else spec.at_defaults(end, {spec.t: 0.0})

    named = {"domain": spec.domain, "barriers": spec.barriers, "reflecting": spec.reflecting}
    for state, start in zip(spec.x, map(spec.at_defaults, spec.x0), strict=True):
        label, ends = spec.labels[state], {name: named[name].get(state, (None, None)) for name in named}
        for name, (low, high) in ends.items():
            if not value(low, -math.inf) < value(high, math.inf) and None not in (low, high):
                raise ModelError(f"{name} of {label!r}: low ({low}) must be below high ({high})")
        for level in ends["barriers"]:
            if level is not None and level.has(spec.t) and not math.isfinite(value(level, 0.0)):
                raise ModelError(f"the barrier {level} of {label!r} is not a number at time 0; correct it")
        for barrier, wall in zip(ends["barriers"], ends["reflecting"], strict=True):
            if barrier is not None and wall is not None and not spec.going_on:
                raise ModelError(f"{label!r} has both a barrier and a wall on one side; keep one")
        for name, what in (("domain", "domain"), ("reflecting", "walls")):
            low, high = ends[name]
            if not math.isfinite(start) or start < value(low, -math.inf) or start > value(high, math.inf):
                raise ModelError(f"x0 puts {label!r} at {start:g}, outside its {what} ({low}, {high})")


def _check_events(spec: Spec, horizon: float) -> None:
    for k, event in enumerate(spec.events):
        times = sorted(float(time) if time.is_Number else spec.at_defaults(time) for time in event.times)
        times += spec.parameters[event.schedule].knots.tolist() if event.schedule else []
        if not times:
            raise ModelError(f"events[{k}] has no times; give at least one, or drop it")
        for time in times:
            if not 0 < time <= horizon * (1 + _ROUNDING):
                raise ModelError(
                    f"events[{k}] has the time {time:g}, which is outside (0, T] = (0, {horizon:g}]"
                )
        for earlier, later in itertools.pairwise(times):
            if later - earlier <= _ROUNDING * horizon:
                raise ModelError(
                    f"events[{k}] has the time {later:g} twice; keep one, or list the event twice"
                )
