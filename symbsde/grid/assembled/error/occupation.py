"""About how long X stays near each node: the weight with which a source there enters Y0.

That is the Green's function of the linearised equation. Here the axes are taken as independent. Along each,
the law is a bell about the nearest place that its centre may have reached, and what has jumped lies evenly
over the likely nodes.
"""

import numpy as np

from symbsde.grid.assembled.level import Level
from symbsde.grid.assembled.plan.offsets import offsets_of
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.error.sampled_kinks import Occupation, unit_density
from symbsde.interface.functions import Array
from symbsde.solve.schedule import Schedule


def occupation_of(plan: Plan, level: Level) -> Occupation:
    """It is for the level's live nodes."""
    problem, law, offsets = plan.problem, plan.law, offsets_of(plan.coordinates, level.axes)
    schedule = Schedule(plan.horizon or problem.T, [], []) if problem.stationary else problem.schedule
    rate = _rate_of_growth(plan, level)

    def probabilities(axis: int, starts: Array, ends: Array) -> Array:
        nodes, spread, elapsed = offsets[axis], plan.spread[axis], (starts + ends)[:, None] / (2 * schedule.T)
        cells = np.gradient(nodes)
        # A state that reverts has more noise than spread, and reaches its last law that much sooner.
        settled = np.minimum(elapsed * max(law.smoothed[axis].max() / spread**2, 1.0), 1.0)
        low, high = law.path[axis] + plan.steering[axis] * np.array([-1.0, 1.0])
        distances = np.abs(nodes - nodes.clip(settled * low, settled * high))
        deviation = np.sqrt(settled * spread**2 + cells[np.abs(nodes).argmin()] ** 2)
        density = unit_density(distances / deviation, is_gaussian=False) / deviation
        low, high = plan.likely_alone[axis]
        density += (
            np.minimum(law.jumps.sum() * elapsed, 1.0) * (low <= nodes) * (nodes <= high) / (high - low)
        )
        return np.asarray(density * cells)

    def durations(starts: Array, ends: Array) -> Array:
        return np.asarray((ends - starts) * np.exp(rate * (starts + ends) / 2))

    return Occupation(schedule, [len(nodes) for nodes in offsets], probabilities, durations)


def _rate_of_growth(plan: Plan, level: Level) -> float:
    """Return the least discount or growth that F gives on the likely nodes."""
    if plan.problem.stationary:  # its horizon already allows for the discount
        return 0.0
    rates = np.nan_to_num(level.mesh.terms.by_value[:, level.mesh.likely])
    if plan.problem.model.n > 1:  # what one component loses, another may gain
        return max(float(rates.min()), 0.0)
    return float(min(max(rates.min(), 0.0), rates.max()))
