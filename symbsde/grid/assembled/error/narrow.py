"""Give this engine's domain and law to solve/narrow/, which seeks features that are narrower than a cell."""

import functools

import numpy as np

from symbsde.grid.assembled.plan.offsets import offsets_of, states_at
from symbsde.grid.assembled.plan.plan import LIKELY_JUMP, AssembledPlan
from symbsde.interface.functions import Array
from symbsde.solve.narrow.chart import WITHOUT_NOISE, Chart
from symbsde.solve.narrow.features import NarrowFeatures

_OVERLAP = 1 / 4  # of a circle: the search goes so far past each end, so that the cut hides no feature


def narrow_features(plan: AssembledPlan, size: Array) -> NarrowFeatures:
    """Return the model's narrow features within the plan's domain. `size` is that of u, by component."""
    problem, law = plan.problem, plan.law
    ends = offsets_of(plan.coordinates, plan.box)
    chart = Chart(
        states=functools.partial(states_at, plan.coordinates),
        ends=np.array(ends),
        path=law.path,
        reach=plan.likely if plan.landings or plan.region is not None else law.path,
        spread=plan.spread,
        narrowest=law.narrowest.clip(WITHOUT_NOISE * plan.scales, plan.scales),
        memory=plan.horizon if problem.stationary else problem.T,
        stationary=problem.stationary,
        least_chance=LIKELY_JUMP if plan.landings else 0.0,
    )
    return NarrowFeatures(
        problem, _on_circles(plan, chart), size, all(layout.follows_kinks for layout in plan.layouts)
    )


def _on_circles(plan: AssembledPlan, chart: Chart) -> Chart:
    """Return the chart in which X may be near any place of a circle."""
    if not plan.problem.circles:
        return chart
    ends, path, reach, spread = (part.copy() for part in (chart.ends, chart.path, chart.reach, chart.spread))
    for i, circle in plan.problem.circles.items():
        path[i] = reach[i] = ends[i]
        ends[i] += _OVERLAP * circle.length * np.array([-1, 1])
        spread[i] = min(spread[i], circle.length / 2)
    return chart._replace(ends=ends, path=path, reach=reach, spread=spread)
