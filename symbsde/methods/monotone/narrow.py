"""Narrow features of the model, in offsets from the start."""

import functools

import numpy as np

from symbsde.finite_differences.offsets import offsets_of, states_at
from symbsde.methods.monotone.plan import Plan
from symbsde.solve.narrow.chart import WITHOUT_NOISE, Chart
from symbsde.solve.narrow.features import NarrowFeatures


def narrow_features(plan: Plan, memory: float, size: float) -> NarrowFeatures:
    """`memory` is how long a source acts, and `size` is u's."""
    ends = np.array([own.grading.offset([own.anchors[0].x, own.anchors[-1].x]) for own in plan.layouts])
    scales, reach = np.array([grading.scale for grading in plan.gradings]), plan.law.path
    if plan.region is not None:
        region = np.array(offsets_of(plan.gradings, plan.region))
        reach = np.sort(np.hstack([reach, region.clip(ends[:, :1], ends[:, 1:])]))[:, [0, -1]]
    chart = Chart(
        states=functools.partial(states_at, plan.gradings),
        ends=ends,
        path=plan.law.path,
        reach=reach,
        spread=plan.spread,
        narrowest=plan.law.spread.clip(WITHOUT_NOISE * scales, scales),
        memory=memory,
        stationary=plan.problem.stationary,
    )
    return NarrowFeatures(plan.problem, chart, size, plan.follows_kinks[1])
