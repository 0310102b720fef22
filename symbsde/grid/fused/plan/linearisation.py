"""Bounds on the linearised equation before it is solved: how far, and how strongly, it carries the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.fused.plan.probes import CORE, RADII, Probes
from symbsde.interface.functions import Array, Entries
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.fronts import Fronts, fronts_of

# Where a bound on the effective drift is only a guess, it starts the domain at most this many deviations
# wider. The study's measurement of the far field then says whether that was enough.
MOST_GUESSED = 6.0
# Bounds for every y are far quicker to find than those for the values that u takes. They are used if they
# leave the effective drift in doubt by under so many deviations, and the growth by under its square.
_ALIKE = 0.25


class Linearisation(NamedTuple):
    """Bounds on the driver's derivatives. The term df/dz . z acts as an *effective drift* sigma df/dz."""

    drifted: Array  # (side, axis): how many deviations sigma df/dz may move X by T
    by_z: Array | None  # the largest |df/dz_j|, leaving out the part that truncation bounds
    least_rate: float  # the bounds on df/dy
    greatest_rate: float
    largest_z: float  # at T, where X is likely to be
    fronts: Fronts


def linearise(
    dynamics: Dynamics, probes: Probes, unshear: Array, deviation: Array, base: float
) -> Linearisation:
    """Return bounds on df/dy and df/dz, by interval arithmetic where that is finite and else by sampling."""
    problem, structure, functions = dynamics.problem, dynamics.problem.structure, dynamics.problem.functions
    T, x, y = np.float64(problem.T), probes.x[:, :, :CORE], probes.y[:, :CORE]
    z = np.zeros((problem.m, *y.shape))
    drifted, by_z, reach = np.zeros((2, problem.d)), None, np.full(len(y), CORE - 1)
    rates, bounds = _slopes(probes)
    if structure.driver_uses_z:
        if structure.nonlinear_in_z:
            z = problem.control(T, x, functions.terminal_dx(T, x))
        drifted, by_z, reach = _effective_drift(dynamics, probes, bounds, unshear, deviation, base)
        if not np.isfinite(by_z).all():  # the derivative of a root of z has no bound
            sampled = np.abs(functions.driver_dz(T, x, y, z))
            by_z, drifted = np.where(np.isfinite(sampled), sampled, 0.0).max(axis=(1, 2)), drifted * 0
    least, greatest = _extremes(rates, reach)
    if structure.nonlinear_in_z or not math.isfinite(greatest - least):
        sampled = functions.driver_dy(T, x, y, z)
        finite = [*sampled[np.isfinite(sampled)].tolist(), *filter(math.isfinite, (least, greatest))] or [0.0]
        least, greatest = min(finite), max(finite)
    fronts, largest_z = fronts_of(dynamics), float(np.fmax.reduce(np.abs(z), axis=None))
    least, greatest = min(least, fronts.least_rate), max(greatest, fronts.greatest_rate)
    return Linearisation(drifted, by_z, least, greatest, largest_z, fronts)


def _slopes(probes: Probes) -> tuple[Interval, Entries]:
    """Return bounds on df/dy and on df/dz, between the centre and each shell; or else for every y."""
    problem, structure, every = probes.problem, probes.problem.structure, Interval(-math.inf, math.inf)
    # Between its kinks, df/dz of a driver that is not nonlinear in z is the same for every z.
    controls = [np.float64(0.0) if structure.nonlinear_in_z else every] * problem.m

    def over(states: Any, values: Interval) -> tuple[Interval, Entries]:
        at = probes.times, states, values, controls
        by_y = problem.functions.driver_dy.entries(*at).get((), 0.0)
        return Interval.of(by_y), problem.functions.driver_dz.entries(*at)

    if not structure.driver_uses_x:
        rates, bounds = over(problem.x0, every)
        drift = sum([own.high - own.low for own in map(Interval.of, bounds.values())])
        if problem.T * (rates.high - rates.low) <= _ALIKE**2 and math.sqrt(problem.T) * drift <= _ALIKE:
            return rates, bounds
    return over(*probes.passed())


def _extremes(bound: Interval, reach: Array) -> tuple[float, float]:
    """Return the least and the greatest of a bound over all rays, each as far as the shell `reach`."""
    low, high = (
        end[np.arange(len(reach)), reach].tolist() if np.ndim(end) == 2 else [float(end)]
        for end in (bound.low, bound.high)
    )
    return min(low), max(high)


def _effective_drift(
    dynamics: Dynamics, probes: Probes, bounds: Entries, unshear: Array, deviation: Array, base: float
) -> tuple[Array, Array, Array]:
    """Return `drifted`, `by_z`, and by ray the last shell that the drift brings within the base radius.

    df/dz may grow with the data on the way, as in Burgers' equation. So a shell counts if the drift that its
    own data cause would bring it within that radius.
    """
    problem, noise = dynamics.problem, unshear @ dynamics.at_start[1]
    lengths = np.sqrt((noise * noise).sum(axis=1))
    # Under mean reversion at the rate k, a drift acts for 1 / k = 2 deviation^2 / sigma^2, and not for T.
    root_time = np.fmin(math.sqrt(problem.T), 2 * deviation / lengths)
    if problem.structure.constant_coefficients:
        factors = (noise * np.where(lengths > 0, root_time / lengths, 0.0)[:, None]).tolist()
        moves = [
            sum((bound * row[j] for (j,), bound in bounds.items()), Interval(0.0, 0.0)) for row in factors
        ]
    else:  # the drift may change direction, and reaches the other states through their coefficients
        speed = sum(Interval.of(bound).magnitude for bound in bounds.values()) * root_time.max()
        moves = [Interval(-speed, speed)] * problem.d
    reach = np.full(len(probes.rays), CORE - 1)
    if any(np.ndim(move.low) or np.ndim(move.high) for move in moves):
        outward = sum(
            (move * ray[:, None] for move, ray in zip(moves, probes.rays.T, strict=True)), Interval(0.0, 0.0)
        )
        brought = base + outward.high + np.zeros(probes.y.shape) >= RADII
        # If even the last shell counts, the growth gives no bound, and only the core's shells are used.
        last = len(RADII) - 1 - brought[:, ::-1].argmax(axis=1)
        reach = np.where(brought[:, -1] | ~brought.any(axis=1), reach, np.maximum(last, reach))
    drifted = np.fmax(np.array([_extremes(move, reach) for move in moves]).T * [[-1.0], [1.0]], 0.0)
    by_z = np.zeros(problem.m)
    for (j,), bound in bounds.items():
        by_z[j] = max(map(abs, _extremes(Interval.of(bound), reach)))
    guessed = problem.structure.nonlinear_in_z and not problem.structure.constant_coefficients
    return np.fmin(drifted, MOST_GUESSED if guessed else RADII[-2]), by_z, reach
