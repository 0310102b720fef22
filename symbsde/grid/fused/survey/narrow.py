"""Narrow features of the model in a plan's grid coordinates, and those of its derivatives by parameters."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.interface.table import Table
from symbsde.solve.narrow.chart import WITHOUT_NOISE, Chart
from symbsde.solve.narrow.features import NarrowFeatures
from symbsde.solve.narrow.suspects import has_suspects
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

# A parameter is bumped by this share of its size, or of 1. The bump is large because a feature is found only
# if it stands above the curvature around it.
_BUMP = 0.1


def narrow_features(problem: Problem, plan: FusedPlan) -> NarrowFeatures | None:
    """Return the search for the model's narrow features, or None if its formulas cannot have any.

    The solve of such a plain model is so quick that even setting up the search would slow it.
    """
    if problem in plan.searches:
        return plan.searches[problem]
    is_cut = any(part.source is Source.COEFFICIENT for part in problem.structure.singularities)
    follows_kinks = plan.alignment.complete or not is_cut
    if not has_suspects(problem, follows_kinks):
        return None
    carried = plan.radius.linearisation.drifted.T * plan.deviation[:, None] * [-1, 1]
    path = np.array([plan.centre.min(axis=0), plan.centre.max(axis=0)]).T + carried
    chart = Chart(
        states=functools.partial(_states, plan.map),
        ends=plan.ends,
        path=path,
        reach=_with_region(plan, path),
        spread=plan.deviation,
        narrowest=plan.deviation * np.where(plan.faint, WITHOUT_NOISE, 1.0),
        memory=problem.T,
    )
    typical = plan.radius.y[np.isfinite(plan.radius.y)]
    size = np.ptp(typical) + abs(np.median(typical))
    return plan.searches.setdefault(problem, NarrowFeatures(problem, chart, size, follows_kinks))


def nodes_of(mesh: Mesh) -> list[Array]:
    return [mesh.axis(i) for i in range(mesh.d)]


def _states(map: CoordinateMap, t: Any, s: Any) -> list[Any]:
    """Return the states at (t, s). One whose nodes stand still must not seem to depend on time."""
    moving, standing = map.states(t, s) if map.form.moving else [], map.states(0.0, s)
    return [moving[i] if i in map.form.moving else x for i, x in enumerate(standing)]


def _with_region(plan: FusedPlan, path: Array) -> Array:
    """Return the range `path` in s, as (axis, side), widened to hold the region."""
    if plan.region is None:
        return path
    corners = np.array(list(itertools.product(*plan.region))).T
    s = np.hstack([plan.map.locate(np.full(corners.shape[1], t), corners) for t in plan.knots[[0, -1]]])
    s = np.hstack([s.clip(plan.ends[:, :1], plan.ends[:, 1:]), path])
    return np.array([np.nanmin(s, axis=1), np.nanmax(s, axis=1)]).T


class FeaturesOfSensitivity:
    """The narrow features of the model's derivative by one parameter, found by bumping that parameter.

    A feature may be absent from the model and present in its derivative, as one of zero amplitude is. For a
    table, one search stands for all its values, of which every second one is bumped.
    """

    def __init__(self, problem: Problem, plan: FusedPlan, variation: Variation) -> None:
        self._bump, self._pair = _BUMP * max(variation.size, 1.0), [narrow_features(problem, plan)]
        value = problem.params[variation.name]
        if self._pair[0] and (not variation.bucket or _may_slip(problem, variation)):
            if variation.bucket:
                by_turns = np.indices(value.values.shape).sum(axis=0) % 2
                value = Table(value.knots, value.values + self._bump * by_turns, value.kind)
            else:
                value += self._bump
            with contextlib.suppress(SymbsdeError):  # at the edge of what the model allows
                bumped = Problem(
                    problem.model, problem.params | {variation.name: value}, problem.x0, problem.T
                )
                self._pair.append(narrow_features(bumped, plan))

    def weight_missed(self, mesh: Mesh) -> float:
        """Return the effect on the sensitivity of what slips between the mesh's nodes."""
        if len(self._pair) < 2:
            return 0.0
        weights = [float(own.weight_missed(nodes_of(mesh))) if own else 0.0 for own in self._pair]
        return float(np.ptp(weights)) / self._bump


def _may_slip(problem: Problem, variation: Variation) -> bool:
    """Return whether a table's value may lie unseen between nodes. None does in time, or if averaged."""
    averaged = [use.use for use in problem.knots.averaged] if problem.knots else []
    shape = problem.params[variation.name].values.shape
    return any(
        use.parameter == variation.position and use.states and shape[use.axis] > 1 and k not in averaged
        for k, use in enumerate(problem.structure.table_uses)
    )
