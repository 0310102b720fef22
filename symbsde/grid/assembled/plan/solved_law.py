"""The law of X under an equation whose drift and diffusion depend on the solution.

It is read from a first level: the coefficients of its linearisation, along each axis through the start.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.law import FREQUENT, TAIL
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.functions import Array

_RESTING_CELLS = 2.0  # by which the added diffusion may move a point of rest
_LEAST_REVERSION = 1e-9  # over a section's time, in place of 0, where (exp(a) - 1) / a is 0 / 0


class Section(NamedTuple):
    """The coefficients of the offsets at one time. By axis, they are (component, node along that axis)."""

    t: float
    variance: list[Array]
    drift: list[Array]


def follow_sections(
    plan: AssembledPlan, offsets: list[Array], sections: list[Section]
) -> tuple[Array, Array]:
    """Return the spread by (component, axis), and how far the centres travel, by (axis, side).

    A centre follows the drift. Its variance grows by the most noise within a scale of it, and shrinks by the
    drift's reversion. Frequent jumps count as a drift and a noise too.

    A state may be at rest: it has no noise at the centre, which moves by no more than the level's own error
    could make it. Any scale then serves, and a smaller one would only lose digits. So the plan's stays.
    """
    n, d = plan.problem.model.n, plan.problem.d
    spreads, path, is_noisy = np.zeros((n, d)), np.zeros((d, 2)), np.zeros(d, bool)
    sections = sorted(sections, key=lambda section: section.t)
    jump_drift, jump_variance = _frequent_jumps(plan) / (sections[-1].t - sections[0].t)
    for k, (i, w) in itertools.product(range(n), enumerate(offsets)):
        c, centre, variance, scale = plan.coordinates[i], 0.0, 0.0, plan.scales[i]
        for now, later in itertools.pairwise(sections):
            h, drift = later.t - now.t, now.drift[i][k] + jump_drift[i]
            below, own, above = np.interp(
                c.nearest_to(centre + scale * np.arange(-1, 2), w[[0, -1]]), w, drift
            ).tolist()
            reversion = max((below - above) / (2 * scale), _LEAST_REVERSION / h)
            distances = np.abs(c.nearest_to(w, np.array(centre)) - centre)
            noise = now.variance[i][k, distances <= max(scale, distances.min())].max() + jump_variance[i]
            is_noisy[i] |= now.variance[i][k, distances.argmin()] + jump_variance[i] > 0
            centre -= own * math.expm1(-reversion * h) / reversion
            centre = centre if c.circle else min(max(centre, w[0]), w[-1])
            variance += math.expm1(-2 * reversion * h) * (variance - noise / (2 * reversion))
            spreads[k, i] = max(spreads[k, i], math.sqrt(variance))
            path[i] = min(path[i, 0], centre), max(path[i, 1], centre)
    for i, w in enumerate(offsets):
        cell = np.diff(w)[min(int(np.abs(w).argmin()), len(w) - 2)]
        if plan.problem.stationary and not is_noisy[i] and np.ptp(path[i]) < _RESTING_CELLS * cell:
            spreads[:, i], path[i] = plan.law.spread[i], plan.law.path[i]
    return spreads, path


def _frequent_jumps(plan: AssembledPlan) -> Array:
    """Return the mean and the variance of their sum over the horizon, each by axis."""
    total = np.zeros((2, plan.problem.d))
    for landing, count, is_frequent in zip(plan.landings, plan.law.jumps, plan.law.frequent, strict=True):
        if is_frequent:
            total += count * np.array(landing.moments(TAIL))
    return total


def with_law(plan: AssembledPlan, spreads: Array, path: Array, horizon: float) -> AssembledPlan:
    """Return the plan with these spreads, by (component, axis), and this path of the centres.

    The path also takes in the far peaks, and the law keeps whatever events and jumps do where u is flat.
    """
    law = plan.flat_law
    assert law
    if plan.problem.stationary:  # it was followed only for a stand-in of T
        longer = horizon / law.times[-1]
        jumps, law = (
            law.jumps * longer,
            law._replace(carried=law.carried * longer, smoothed=law.smoothed * longer),
        )
        adds_up = np.array([not landing.resets for landing in plan.landings], bool)
        law = law._replace(jumps=jumps, frequent=(jumps >= FREQUENT) & adds_up)
    else:
        is_moved = np.zeros(plan.problem.d, bool)
        is_moved[[i for states in plan.problem.structure.mapped_states for i in states]] = True
        is_moved |= _frequent_jumps(plan)[1] > 0
        spreads = np.maximum(spreads, law.narrowest * is_moved)
        path = np.column_stack([path, law.path * is_moved[:, None]])
    ends = np.sort(np.column_stack([path, *(peak.offsets for peak in plan.peaks)]))[:, [0, -1]]
    law = law._replace(narrowest=spreads.min(axis=0), spread=spreads.max(axis=0), path=ends)
    return dataclasses.replace(plan, law=law, horizon=horizon, narrower=(), widenings=0)
