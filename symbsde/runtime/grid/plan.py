"""What is chosen once for all the runs of a solve: the frame, the domain and its natural scales."""

import functools
from dataclasses import dataclass

import numpy as np

from symbsde.runtime.grid.alignment import align
from symbsde.runtime.grid.extent import OPEN, WALL, Extent
from symbsde.runtime.grid.frame import Frame
from symbsde.runtime.grid.reach import Reach
from symbsde.runtime.law import head_start
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem

_WITHOUT_NOISE = 0.4  # a state with no noise of its own is this much narrower, given the others


@dataclass(frozen=True)
class Plan:
    """Positions are in grid coordinates."""

    problem: Problem
    chart: str  # which generated sweep runs
    frame: Frame
    reach: Reach
    knots: Array
    centre: Array  # (knot, axis)
    envelope: Array  # (interval between knots, axis, 3): the lowest, central and highest node that matter
    limits: Array  # (axis, side)
    ends: Array  # (axis, side): OPEN, WALL or BARRIER
    deviation: Array  # by axis, at T
    scale: Array  # the spacing at resolution 1: the deviation, or less
    start: Array
    region: Array | None  # in declared coordinates
    noisy: bool  # whether every state has noise of its own
    anchors: dict[int, float]  # by axis: where the equation's own roughness wants a node
    aligned: bool  # whether all of that roughness then lies on nodes

    @functools.cached_property
    def sides(self) -> list[list[int]]:
        sides: list[list[int]] = self.ends.tolist()
        return sides

    @functools.cached_property
    def swept(self) -> tuple[float, list[float], float]:
        """The envelope's mean volume, its mean widths, and its least width along the first axis."""
        widths = np.maximum(self.envelope[..., 2] - self.envelope[..., 0], 1e-3 * self.scale)
        shares = (self.knots[1:] - self.knots[:-1]) / self.problem.T
        return float(shares @ widths.prod(axis=1)), (shares @ widths).tolist(), min(widths[:, 0].tolist())


def make_plan(problem: Problem, chart: str, options: Options, widening: float = 0.0) -> Plan:
    facts, extent = problem.facts["charts"][chart], Extent(problem, chart, options, widening)
    frame = _frame(extent, facts["stretched"])
    knots, deviation = extent.law.knots, _deviation(frame, extent)
    edges = np.array([extent.low, extent.high, extent.centre])
    low, high, centre = frame.straighten(np.minimum(np.maximum(edges, extent.limits[0]), extent.limits[1]))
    envelope = np.array([np.minimum(low[1:], low[:-1]), centre[:-1], np.maximum(high[1:], high[:-1])])
    envelope = envelope.transpose(1, 2, 0).copy()
    limits, scale = frame.straighten(extent.limits).T, deviation.copy()
    noisy = {i for i, _ in problem.entries("diffusion", np.float64(0.0), problem.x0)}
    if not facts["constant"]:
        # Early on, the differences spread further than a law that starts slowly.
        margin = 0.7 * extent.base * deviation * head_start(knots[1:] / problem.T)
        envelope[..., 0] = np.minimum(envelope[..., 0], centre[1:] - margin)
        envelope[..., 2] = np.maximum(envelope[..., 2], centre[1:] + margin)
        limits = np.where(extent.ends == OPEN, _hull(frame, envelope), limits)
        scale[(extent.law.deviation > extent.floor) & ~np.isin(range(problem.d), list(noisy))] *= (
            _WITHOUT_NOISE
        )
    start = frame.straighten(extent.unshear @ extent.coordinates.start)
    anchors, aligned = align(frame, limits, extent.ends, scale, start)
    return Plan(
        problem, chart, frame, extent.reach, knots, centre, envelope, limits, extent.ends, deviation, scale,
        start, extent.region, len(noisy) == problem.d, anchors, aligned and chart == "grid",
    )  # fmt: skip


def _frame(extent: Extent, stretched: list[int]) -> Frame:
    """On a stretched axis, nodes crowd at a wall or else around the centre, and thin out in the tails."""
    law, limits = extent.law, extent.limits
    origin, width = np.zeros(len(extent.floor)), np.zeros(len(extent.floor))
    for i in stretched:
        path, spread = np.clip(law.centre[:, i], *limits[:, i]), max(law.deviation[i], extent.floor[i])
        walls = limits[extent.ends[i] == WALL, i]
        if len(walls) == 1:
            origin[i], width[i] = walls[0], 0.6 * max(np.abs(path - walls[0]).mean(), spread)
        else:
            origin[i], width[i] = path.mean(), max(2.5 * spread, np.ptp(path))
    return Frame(
        extent.coordinates, extent.velocity, extent.shear, extent.unshear, origin, width, tuple(stretched)
    )


def _deviation(frame: Frame, extent: Extent) -> Array:
    law, floor = extent.law, extent.floor
    deviation: Array = np.maximum(law.deviation, floor)
    if frame.stretched:
        low, high = law.bulk()
        low, high = np.minimum(low, law.centre - floor), np.maximum(high, law.centre + floor)
        spread = (frame.straighten(high) - frame.straighten(low)).max(axis=0) / 2
        for i in frame.stretched:
            deviation[i] = min(spread[i], 0.6)
    return deviation


def _hull(frame: Frame, envelope: Array) -> Array:
    """(axis, side): all that the envelope ever covers, within the domain."""
    problem = frame.coordinates.problem
    domain = np.where(frame.coordinates.is_log, [[-np.inf], [np.inf]], [problem.low, problem.high])
    hull: Array = np.clip(
        [envelope[..., 0].min(axis=0), envelope[..., 2].max(axis=0)], *frame.straighten(domain)
    ).T
    return hull
