"""About how long X stays near each node: the weight with which a source there enters Y0.

That is the Green's function of the linearised equation. Here the axes are taken as independent, and the law
along each as a bell through its quantiles, which is killed at the barriers and discounted.
"""

import math

import numpy as np

from symbsde.finite_differences.planning.plan import Plan
from symbsde.interface.functions import Array

# The logistic law that has the Gaussian's quantiles at one deviation has this scale. It agrees with the
# Gaussian in the bulk, and its exponential tails allow for a law that is known only from samples.
_LOGISTIC_SCALE = 0.6


def discounted_durations(plan: Plan, starts: Array, ends: Array) -> Array:
    """Return the lengths of these periods, times the least discount or growth that the driver may give."""
    bounds = plan.radius.linearisation
    rate = min(max(0.0, bounds.least_rate), bounds.greatest_rate)
    return np.asarray((ends - starts) * np.exp(rate * (starts + ends) / 2))


def cell_probabilities(plan: Plan, axis: int, s: Array, starts: Array, ends: Array) -> Array:
    """Return the probability, as (period, node), that X is in the cell of each of the even nodes `s`."""

    def in_each_period(by_knot: Array, share: float = 0.5) -> Array:
        return np.interp(starts + share * (ends - starts), plan.knots, by_knot)[:, None]

    nodes, path = plan.map.stretch(axis, s), plan.map.stretch(axis, plan.centre[:, axis])
    cells, offsets = np.gradient(nodes), nodes - in_each_period(path)
    is_above, deviations = offsets > 0, plan.law_widths[..., axis]
    below, above = (in_each_period(np.square(side)) for side in deviations)
    # A law without noise is still spread over a cell, and over the distance that it moves in the period.
    moved = in_each_period(path, 1.0) - in_each_period(path, 0.0)
    variance = np.where(is_above, above, below) + moved**2 + cells.min() ** 2
    # The driver's effective drift may carry the centre anywhere within a range.
    down, up = plan.radius.linearisation.drifted[:, axis] * deviations.max(axis=1)
    carried = np.where(is_above, up, down) * in_each_period(plan.knots / plan.knots[-1])
    scores = np.maximum(np.abs(offsets) - carried, 0.0) / np.sqrt(variance)
    if plan.map.form.constant_coefficients:
        density = np.exp(-0.5 * scores**2) / math.sqrt(2 * math.pi)
    else:
        tail = np.exp(-scores / _LOGISTIC_SCALE)
        density = tail / (1 + tail) ** 2 / _LOGISTIC_SCALE
    for end, boundary in zip(plan.map.stretch(axis, plan.ends[axis]), plan.boundaries[axis], strict=True):
        if boundary.sets_value:  # the chance that a Brownian bridge from the start to the node avoids it
            density *= -np.expm1(-2 * np.abs((path[0] - end) * (nodes - end)) / variance)
    return np.asarray(density * cells / np.sqrt(variance))
