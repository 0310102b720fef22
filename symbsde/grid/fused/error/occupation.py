"""About how long X stays near each node: the weight with which a source there enters Y0.

That is the Green's function of the linearised equation. Here the axes are taken as independent, and the law
along each as Gaussian or logistic through its quantiles, killed at the barriers and discounted.
"""

import functools

import numpy as np

from symbsde.grid.error.sampled_kinks import Occupation, unit_density
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.plan.plan import Plan
from symbsde.interface.functions import Array
from symbsde.solve.schedule import Schedule


def occupation_of(mesh: Mesh, schedule: Schedule) -> Occupation:
    return Occupation(
        schedule,
        [len(mesh.axis(i)) for i in range(mesh.d)],
        functools.partial(_cell_probabilities, mesh),
        functools.partial(_discounted_durations, mesh.plan),
    )


def _discounted_durations(plan: Plan, starts: Array, ends: Array) -> Array:
    """Return the lengths of these periods, times the least discount or growth that the driver may give."""
    bounds = plan.radius.linearisation
    rate = min(max(0.0, bounds.least_rate), bounds.greatest_rate)
    return np.asarray((ends - starts) * np.exp(rate * (starts + ends) / 2))


def _cell_probabilities(mesh: Mesh, axis: int, starts: Array, ends: Array) -> Array:
    """Return the probability, as (period, node), that X is in the cell of each node along the axis."""
    plan, s = mesh.plan, mesh.axis(axis)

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
    density = unit_density(scores, is_gaussian=plan.map.form.constant_coefficients)
    for end, boundary in zip(plan.map.stretch(axis, plan.ends[axis]), plan.boundaries[axis], strict=True):
        if boundary.sets_value:  # the chance that a Brownian bridge from the start to the node avoids it
            density *= -np.expm1(-2 * np.abs((path[0] - end) * (nodes - end)) / variance)
    return np.asarray(density * cells / np.sqrt(variance))
