"""Paths of (X, Y, Z). X takes Euler steps, and Y and Z are read from the surface."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from symbsde.errors import OptionError
from symbsde.interface.functions import Array
from symbsde.results.ended import Ended
from symbsde.results.surface import Surface
from symbsde.solve.arguments import whole_number
from symbsde.solve.budget import default_bytes
from symbsde.solve.dynamics import Dynamics, variances
from symbsde.solve.features.events import Events
from symbsde.solve.features.feature import Step
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.method import StepExpansion, StepExpansions
from symbsde.solve.options import MAX_STEPS
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import EXERCISE, JUST_AFTER, is_among
from symbsde.solve.values import Values

_WORK_SPACE = 50  # steps' worth of memory


@dataclass(frozen=True)
class Paths:
    """t: (time,).  x: (path, time, state).  y: (path, time).  z: (path, time, noise).
    In a system y, z and the residual have a component too, after the time.

    residual: by path, Y_T + int f dt - int Z dW + (what obstacles, walls and events pay) - Y_0, less the
    compensated
        jumps of Y. It is zero for the exact solution in continuous time, and here shrinks like steps^(-1/2).
    y_error, z_error: estimates of the errors of y and z at the paths' own points; NaN after given steps.
    left_region: whether each path left the region. Its y and z are NaN from then on, and so is its residual.
    A path that hits a barrier stays there, with Y at the rebate and Z at zero. On a date, x, y and z
    are those just before its events. A path goes on through a knock-in's barrier, and the knocked components
    then follow their rebates. Their residual ends there, as does that of a component which exercise sets.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    residual: Array
    left_region: Array
    y_error: Array
    z_error: Array

    def __repr__(self) -> str:
        stayed = self.residual[~self.left_region]
        size = f"{np.sqrt(np.mean(stayed**2)):.2g}" if len(stayed) else "unknown"
        return (
            f"<{len(self.y):,} paths on {len(self.t) - 1:,} steps: root-mean-square residual {size}, "
            f"{self.left_region.sum():,} left the region>"
        )


def simulate(
    problem: Problem,
    surface: Surface,
    expansions: StepExpansions | None,
    paths: int,
    seed: int | None,
    steps: int,
) -> Paths:
    """A method with `expansions` gives Y and Z within its own steps, if those are the longer."""
    paths, steps = whole_number(paths, "paths", 10**9), whole_number(steps, "steps", MAX_STEPS)
    expansions = expansions if expansions and len(expansions.times) <= steps else None
    own = expansions.times if expansions else np.empty(0)
    size = (
        8.0
        * paths
        * (steps + len(own) + len(problem.schedule.stops) + _WORK_SPACE)
        * (problem.d + 2 * problem.model.n * (problem.m + 1))
    )
    if size > default_bytes():
        raise OptionError(
            f"{paths:,} paths of {steps:,} steps need {size / 1e9:.3g} GB; simulate fewer at a time"
        )
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(f"seed is {seed!r}; give a whole number that is not negative, or None") from None
    shown = problem.schedule.with_stops(np.linspace(0.0, problem.T, steps + 1))
    times = np.union1d(shown, own[~is_among(own, shown.tolist(), problem.T)])
    with np.errstate(all="ignore"):
        found = _Walk(problem, surface, expansions, paths, random).run(times)
    kept = np.isin(times, shown) if len(times) > len(shown) else slice(None)
    x, y, z, y_error, z_error = (
        part[:, kept] for part in (found.x, found.y, found.z, found.y_error, found.z_error)
    )
    return Paths(shown, x, y, z, found.residual, found.left_region, y_error, z_error)


class _Walk:
    def __init__(
        self, problem: Problem, surface: Surface, expansions: StepExpansions | None, paths: int,
        random: np.random.Generator,
    ) -> None:  # fmt: skip
        self._problem, self._surface, self._expansions, self._random = problem, surface, expansions, random
        self._dynamics = Dynamics(problem, problem.structure.logarithmic)
        self._x = np.repeat(problem.x0[:, None], paths, axis=1)
        self._stopped = problem.stops(self._x)
        self._ended = Ended(problem, paths)
        self._expansion: StepExpansion | None = None
        self._breaks = set(problem.schedule.breaks * problem.has_standing_obstacles) - set(
            problem.schedule.dates
        )

    def run(self, times: Array) -> Paths:
        problem, paths = self._problem, self._x.shape[1]
        shape, left = problem.model.shape, np.zeros(paths, bool)
        xs, ys, zs = (
            np.empty((len(times), *own, paths)) for own in ((problem.d,), shape, (*shape, problem.m))
        )
        y_errors, z_errors, budget = np.empty(ys.shape), np.empty(zs.shape), self._surface.budget()
        before, total, foreseen = np.zeros((3, *shape, paths))
        own_steps, was_stopped = self._own_steps(times), self._stopped
        for k, t in enumerate(times.tolist()):
            x, now = self._x, np.full(paths, t)
            inside = np.clip(x.T, *self._surface.region.T).T
            if k and problem.feature(Jumps):  # the rebate is paid where a jump lands
                inside = np.where(self._stopped, x, inside)
            left |= (inside != x).any(axis=0) & ~(was_stopped & (k > 0))
            found = self._surface.best(now, inside, 1 + problem.model.has_hessian, budget, refines_z=False)
            had_ended = self._ended.components
            y, z, y_error, z_error = self._ended.read(
                t, inside, found.values, found.z, found.y_error, found.z_error, self._surface.error
            )
            if self._expansion and k not in own_steps and t < problem.T:
                y, z = self._expansion.at(t, x)
                y_error, z_error = y_error + np.abs(y - found.values.value), z_error + np.abs(z - found.z)
            if t in self._breaks:  # as on a date, Y is its value just before
                y = y + sum(feature.lift(t, x, y) for feature in problem.features) * ~self._stopped
            if k:
                y, z[..., self._stopped] = np.where(was_stopped, ys[k - 1], y), 0.0
                y_error, z_error[..., self._stopped] = np.where(was_stopped, y_errors[k - 1], y_error), 0.0
                goes_on = ~(was_stopped | had_ended)
                for feature in problem.features:
                    fall, error = foreseen - y, self._surface.error
                    total += feature.reaction(times[k - 1], xs[k - 1], ys[k - 1], fall, error) * goes_on
                total = np.where(had_ended, before + ys[k - 1] - y, total)
            xs[k], ys[k], zs[k] = x, np.where(left, np.nan, y), np.where(left, np.nan, z)
            y_errors[k], z_errors[k] = np.where(left, np.nan, y_error), np.where(left, np.nan, z_error)
            if k + 1 == len(times):
                break
            if self._expansions and k in own_steps:
                self._expansion = self._expansions.begin(problem, self._surface, t, own_steps[k], inside)
            now, y_after, z, paid = self._after_events(t, y, z)
            h = times[k + 1] - t
            was_stopped = self._stopped
            inside = np.clip(self._x.T, *self._surface.region.T).T
            left |= (inside != self._x).any(axis=0) & ~was_stopped
            dw = np.sqrt(h) * self._random.standard_normal((problem.m, paths))
            controls, compensator = self._controls(now, inside, z, None if self._expansions else found.values)
            change = (
                h * problem.functions.driver(now, inside, y_after, controls)
                - (z * dw).sum(axis=-2)
                + paid
                + h * compensator
            )
            change = np.where(
                was_stopped, 0.0, change + self._move(t, h, dw, y_after, controls) - self._jump(t, h)
            )
            before, total, foreseen = total, total + change, y - change
        xs, ys, zs, residual, y_errors, z_errors = (
            np.moveaxis(part, -1, 0).copy()
            for part in (xs, ys, zs, ys[-1] + total - ys[0], y_errors, z_errors)
        )
        return Paths(times, xs, ys, zs, residual, left, y_errors, z_errors)

    def _controls(self, t: Array, x: Array, z: Array, u: Values | None) -> tuple[Array, Any]:
        """The driver's arguments after y; and the rate at which jumps change Y, on average."""
        problem, jumps, means = self._problem, self._problem.feature(Jumps), self._surface.jump_means
        controls = z if u is None else problem.controls(z, u)
        if not (jumps and means):
            return controls, 0.0
        compensator, integrals = jumps.integrals(t, x, means(t, problem.confine(x)))
        return np.concatenate([controls, integrals]), compensator.reshape(z.shape[:-2] + t.shape)

    def _jump(self, t: float, h: float) -> Any:
        """Make a step's jumps at its end. It returns what they add to Y."""
        problem, jumps, before = self._problem, self._problem.feature(Jumps), self._x
        for kind, jumping, marks in jumps.rounds(t, h, before, self._random) if jumps else ():
            self._x = np.where(
                jumping & ~self._stopped, kind.landing(np.float64(t + h), self._x, marks), self._x
            )
            self._x = problem.wrap(self._x)
            self._stopped = self._stopped | problem.stops(self._x, t + h)
            self._ended.visit(t + h, self._x)
        if self._x is before:
            return 0.0
        then, (low, high) = np.full(before.shape[1], t + h), self._surface.region.T
        old, new = (
            self._surface.at(then, np.where(problem.stops(x), x, np.clip(x.T, low, high).T), 0).values.value
            for x in (before, self._x)
        )
        return new - old

    def _after_events(self, t: float, y: Array, z: Array) -> tuple[Array, Array, Array, Any]:
        """Move the paths. Return the time, Y and Z just after any events, and what those took off Y."""
        problem, x, now = self._problem, self._x, np.full(y.shape[-1], t)
        kinds, events = problem.schedule.kinds_at(t) - {EXERCISE}, problem.feature(Events)
        if t in self._breaks:  # an obstacle may end
            later = now + JUST_AFTER * problem.T
            after = self._surface.at(later, np.clip(x.T, *self._surface.region.T).T, 0).values.value
            return later, after, z, y - after
        if not (kinds and events):
            return now, y, z, 0.0
        effect, later = events.effect(kinds), np.full(len(now), problem.schedule.just_after(t))
        self._x = np.where(self._stopped, x, problem.wrap(effect.states(now, x)))
        self._stopped = self._stopped | problem.stops(self._x, t)
        self._ended.visit(t, self._x)
        inside = np.clip(self._x.T, *self._surface.region.T).T
        found = self._surface.at(later, inside, 1).values
        paid = effect.value(now, x, found.value) - found.value
        return later, found.value, problem.control(later, inside, found.gradient), paid

    def _own_steps(self, times: Array) -> dict[int, float]:
        """For each of `times` that starts one of the method's steps, the time that ends it."""
        own = self._expansions.times.tolist() if self._expansions else []
        starts = np.flatnonzero(is_among(times, own, self._problem.T)).tolist()
        return {start: float(times[end]) for start, end in itertools.pairwise(starts)}

    def _move(self, t: float, h: float, dw: Array, y: Array, controls: Array) -> Any:
        """An Euler step in working coordinates, which is exact where their coefficients are constant.

        It returns what Y earns at any wall.
        """
        if self._expansion:
            self._expansion.advance(t, h, dw)
        problem, coordinates = self._problem, self._dynamics.coordinates
        w = coordinates.working(self._x)
        drift, diffusion = self._dynamics.coefficients(np.float64(t), self._x, y, controls)
        moved = w + h * drift
        for (i, j), entry in diffusion.items():
            moved[i] += entry * dw[j]
        # A log-normal state that an event has taken to 0 stays there.
        free = Step(
            coordinates,
            t,
            h,
            w,
            np.where(np.isneginf(w), w, moved),
            h * variances(diffusion, w.shape),
            self._random,
        )
        step = problem.reflect(free)
        x = problem.wrap(coordinates.declared(step.after))
        self._ended.pass_over(step, x)
        for feature in problem.features:
            x = feature.absorb(step, x)
        self._x = np.where(self._stopped, self._x, x)
        self._stopped = self._stopped | problem.stops(self._x, t + h)
        return sum(feature.earned(free, step, y) for feature in problem.features)
