"""Waves of the data that a level loses while the drift carries them round and round a circle.

On a line, a long travel widens the cells, and the levels' differences show what that costs. On a circle it
does not, and all coarse levels may damp a wave away and agree on the mean. With the coefficients frozen, and
a travel D on cells h and N steps, a level errs in the phase of the wave number k by about

    (k length)^3,    length^3 = D h^2 / 3 + D^3 / N^2,

and the monotone operator's added diffusion damps it by exp(-k^2 D h / 2). The waves that are much shorter
than those lengths are lost. This is the greatest height of what the true noise leaves of them.

Longer waves have an error that the levels hide. Where the lines lean upwind, their phase is turned by
T a h k^3: see leaning.py.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, special

from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.error.leaning import leaning_factor
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.functions import Array
from symbsde.solve.features.events import Events

_POINTS = 1 << 13  # on the circle
# Half of a wave counts as lost where k length is the first number. The share rises as an error function of
# the second width, so that the short waves of a kink stay within the third number of lengths of it.
_LOST, _GRADUALLY, _BESIDE_A_KINK = 1.5, 0.3, 25.0
_SAFETY = 2.0  # a level that is out of phase errs by twice the wave


def lost_waves(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """By component."""
    total = np.zeros(len(level.u))
    for i, circle in () if plan.problem.stationary else plan.problem.circles.items():
        mesh, k = level.mesh, 2 * math.pi / circle.length * np.arange(_POINTS // 2 + 1)
        line = (slice(None), *mesh.nearest[:i], slice(None), *mesh.nearest[i + 1 :])
        drift, half = (
            np.nan_to_num(mesh.shaped(part[:, i])[line]) for part in (mesh.terms.drift, mesh.terms.diffusion)
        )
        travel, variance = _travel_and_variance(plan, i, drift, half)
        shares, length = 0.0 * k, 0.0
        if travel > circle.length / 2:
            cell = np.diff(level.axes[i]).max()
            length = (travel * cell**2 / 3 + travel**3 / level.steps**2) ** (1 / 3)
            if plan.operator.is_monotone:
                length = max(length, math.sqrt(max(travel * cell - variance, 0.0) / 2))
            shares = _SAFETY * special.erfc((_LOST - k * length) / _GRADUALLY) / 2
        # Beside a kink the levels are taken to be of first order anyway.
        if not plan.layouts[i].places_of(Kind.KINK):
            factors = leaning_factor(plan, drift, half, np.gradient(level.axes[i]))
            shares = np.maximum(shares, np.minimum(k**3 * _along_the_path(plan, level, i, factors), _SAFETY))
        if shares.any():
            # The transform is tapered at its own end, where a kink would otherwise ring.
            left = np.exp(-(k**2) * variance * plan.first_sharpness**2 / 2 - (5 * k / k[-1]) ** 2) * (k > 0)
            total += _height(plan, i, shares * left, k * travel, _BESIDE_A_KINK * length)
    return total


def _travel_and_variance(plan: AssembledPlan, i: int, drift: Array, half: Array) -> tuple[float, float]:
    """Return them over the horizon, by the plan's law or by the coefficients on the circle through the start.

    The law's few steps may understate a travel of many turns, and overstate the spread.
    """
    T, goes_round = plan.problem.T, (drift > 0).all(axis=1) | (drift < 0).all(axis=1)
    speed = (1 / np.mean(1 / np.abs(drift[goes_round]), axis=1)).max(initial=0.0)
    travel = max(np.ptp(plan.law.path[i]) + plan.steering[i], speed * T)
    return travel, min(plan.law.narrowest[i] ** 2, 2 * T * max(half.min(), 0.0))


def _along_the_path(plan: AssembledPlan, level: AssembledLevel, i: int, values: Array) -> float:
    """Return the greatest mean that any component's values, on the circle's nodes, have along X's path."""
    c, path, cells = plan.coordinates[i], plan.law.path[i], np.gradient(level.axes[i])
    offsets = c.nearest_to(c.offset(level.axes[i]), path)
    weights = cells * (np.abs(offsets - offsets.clip(*path)) <= cells)
    return float((values @ weights).max() / weights.sum())


def _height(plan: AssembledPlan, i: int, shares: Array, phases: Array, beside: float) -> Array:
    """Return by component the greatest height of these shares of the data's waves.

    `phases` are those that the drift adds to them. Within the distance `beside` of a kink the waves are the
    kink's own, and are left to the terms that follow a kink to the start.
    """
    problem, circle, T = plan.problem, plan.problem.circles[i], np.float64(plan.problem.T)
    along = circle.low + circle.length * (np.arange(_POINTS) + 0.5) / _POINTS
    kinks, is_clear = plan.layouts[i].places_of(Kind.KINK), np.ones(_POINTS, bool)
    if kinks:
        beyond = np.mod(np.subtract.outer(along, kinks), circle.length)
        distances = np.minimum(beyond, circle.length - beyond).min(axis=1)
        is_clear = distances >= min(beside, distances.max() / 2)
    found, events = np.zeros(problem.model.n), problem.feature(Events)
    y = as_declared(problem, np.zeros((problem.model.n, _POINTS)))
    for x in _circles_near_the_start(plan, i, along):
        source = problem.functions.driver(T / 2, x, y, np.zeros(problem.model.controls))
        # A source's wave acts only for about the time in which the drift passes through it.
        parts = [(problem.at_maturity(x), shares), (source, shares * T / (1 + phases / 2))]
        parts += [(effect.value(date, x, y), shares) for date, effect in (events.some(2) if events else ())]
        heights = 0.0 * found
        for data, own in parts:
            waves = fft.rfft(np.nan_to_num(by_component(problem, data, x), posinf=0.0, neginf=0.0))
            heights += np.abs(fft.irfft(waves * own))[:, is_clear].max(axis=1)
        found = np.maximum(found, heights)
    return found


def _circles_near_the_start(plan: AssembledPlan, i: int, along: Array) -> Iterator[Array]:
    """Yield the circle through the start, and those a little way off, since the data may vanish on that."""
    problem = plan.problem
    for offsets in (np.zeros(problem.d), *plan.usual.T) if problem.d > 1 else (np.zeros(1),):
        point = np.array([c.state(w) for c, w in zip(plan.coordinates, offsets, strict=True)])
        x = np.repeat(problem.confine(point.clip(problem.low, problem.high))[:, None], len(along), axis=1)
        x[i] = along
        yield x
