"""What is chosen once for all the runs of a solve: the frame, the domain and its natural scales."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from symbsde.errors import ModelError
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.grid.frame import Frame, decorrelate
from symbsde.runtime.grid.reach import Reach, base_reach, probe
from symbsde.runtime.law import GaussianLaw, Law, SampledLaw, constant_coefficients, head_start
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem

OPEN, WALL, BARRIER = range(3)
_OUTWARDS = np.array([-1.0, 1.0])
_AUTO_REGION = 4.0  # standard deviations


@dataclass(frozen=True)
class Plan:
    """Positions are in grid coordinates."""

    problem: Problem
    chart: str  # which generated sweep runs
    frame: Frame
    reach: Reach
    knots: Array
    centre: Array  # (knot, axis)
    envelope: Array  # (interval between knots, axis, side): the nodes that matter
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
    def outwards(self) -> tuple[Array, Array]:
        """The envelope and the centre as (interval, axis, side), with the lower side negated."""
        return self.envelope * _OUTWARDS, self.centre[:-1, :, None] * _OUTWARDS

    @functools.cached_property
    def durations(self) -> Array:
        """Each interval's share of T."""
        shares: Array = (self.knots[1:] - self.knots[:-1]) / self.problem.T
        return shares


def make_plan(problem: Problem, chart: str, options: Options, widening: float = 0.0) -> Plan:
    facts, d = problem.facts["charts"][chart], problem.d
    coordinates = Coordinates(problem, facts["log"])
    drift, diffusion = constant_coefficients(coordinates)
    velocity = drift * [i in facts["moves"] for i in range(d)]
    shear, unshear = decorrelate(diffusion) if facts["sheared"] else (np.eye(d),) * 2
    noisy = [i for i, _ in problem.entries("diffusion", np.float64(0.0), problem.x0)]
    base = base_reach(options) + widening + (0.0 if facts["constant"] else 0.5)

    def law_from(start: Array) -> Law:
        if not facts["constant"]:
            return SampledLaw(coordinates, start, base)
        deviation = np.sqrt(problem.T * np.square(unshear @ diffusion).sum(axis=1))
        return GaussianLaw(unshear @ start, unshear @ drift, deviation, problem.T)

    law = law_from(coordinates.start)
    reach = probe(coordinates, law, shear, base)
    low, high = law.envelope(reach.deviations)
    carried = law.knots[:, None] * (unshear @ velocity)
    centre = law.centre - carried
    floor = _least_scale(law, centre, d)
    if (law.deviation < floor).any():
        margin = base * np.where(law.deviation < floor, floor, 0.0) * head_start(law.knots / problem.T)
        low, high = np.minimum(low, law.centre - margin), np.maximum(high, law.centre + margin)
    region = (
        _auto_region(coordinates, law, shear, floor) if isinstance(options.region, str) else options.region
    )
    if region is not None:
        inside = np.clip(region.T, problem.barrier_low, problem.barrier_high).T
        for corner in itertools.product(*inside):
            around = law_from(coordinates.working(np.array(corner)))
            below, above = around.envelope(reach.deviations)
            # A path may set out from the region at any time.
            low = np.minimum(low, np.minimum.accumulate(np.minimum(below, around.centre - base * floor)))
            high = np.maximum(high, np.maximum.accumulate(np.maximum(above, around.centre + base * floor)))
    low, high = low - carried, high - carried

    limits, ends = _limits(coordinates, law, low.min(axis=0), high.max(axis=0))
    origin, width = _stretching(law, limits, ends, floor, facts["stretched"])
    frame = Frame(coordinates, velocity, shear, unshear, origin, width, tuple(facts["stretched"]))
    deviation = _deviation(frame, law, floor)
    scale = deviation.copy()
    envelope = np.array([np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])])
    envelope = frame.straighten(np.minimum(np.maximum(envelope, limits[0]), limits[1])).transpose(1, 2, 0)
    centre = frame.straighten(np.minimum(np.maximum(centre, limits[0]), limits[1]))
    limits = frame.straighten(limits).T
    if not facts["constant"]:
        # Early on, the differences spread further than a law that starts slowly.
        margin = 0.7 * base * scale * head_start(law.knots[1:] / problem.T)
        envelope[..., 0] = np.minimum(envelope[..., 0], centre[1:] - margin)
        envelope[..., 1] = np.maximum(envelope[..., 1], centre[1:] + margin)
        walls = frame.straighten(
            np.where(coordinates.is_log, [[-np.inf], [np.inf]], [problem.low, problem.high])
        ).T
        hull = np.stack([envelope[..., 0].min(axis=0), envelope[..., 1].max(axis=0)], axis=1)
        limits = np.where(ends == OPEN, np.clip(hull, walls[:, :1], walls[:, 1:]), limits)
        # A state with no noise of its own is far narrower, given the others, than it is alone.
        scale[(law.deviation > floor) & ~np.isin(range(d), noisy)] *= 0.4
    start = frame.straighten(unshear @ coordinates.start)
    anchors, aligned = _align(frame, limits, ends, scale, start)
    return Plan(
        problem, chart, frame, reach, law.knots, centre, envelope, limits, ends, deviation, scale, start, region,
        len(set(noisy)) == d, anchors, aligned and chart == "grid",
    )  # fmt: skip


def _align(
    frame: Frame, limits: Array, ends: Array, scale: Array, start: Array
) -> tuple[dict[int, float], bool]:
    """Shrink `scale` so that closed ends, and then landmarks, fall on nodes at every resolution.

    Two places on an axis can. Returns the landmark to put a node on, by axis, and whether all fit.
    """
    problem, anchors = frame.coordinates.problem, {}
    aligned = problem.facts["all_landmarks"]
    for i, ((low, high), kinds) in enumerate(zip(limits.tolist(), ends.tolist(), strict=True)):
        fixed = [end for end, kind in zip((low, high), kinds, strict=True) if kind != OPEN]
        scale[i] = min(scale[i], (high - low) / 5)
        places = [
            np.where(np.arange(problem.d) == i, x, problem.x0) for axis, x in problem.landmarks if axis == i
        ]
        marks = {float(frame.locate(0.0, place)[i]) for place in places}
        for mark in sorted(
            (mark for mark in marks if low < mark < high), key=lambda mark: abs(mark - start[i])
        ):
            if len(fixed) == 2 or (fixed and abs(mark - fixed[0]) < scale[i] / 4):
                aligned = False
            else:
                # Just beside it, so that rounding leaves the node on the same side of a jump in every run.
                fixed.append(mark + 1e-9 * scale[i])
                anchors[i] = fixed[0]
        if len(fixed) == 2:
            gap = abs(fixed[1] - fixed[0])
            scale[i] = gap / math.ceil(gap / scale[i] - 1e-9)
    return anchors, aligned


def _least_scale(law: Law, centre: Array, d: int) -> Array:
    """A floor on the scale, for a state that has next to no spread."""
    travel = centre.max(axis=0) - centre.min(axis=0)
    without_spread = law.deviation <= 1e-7 * (np.abs(law.centre[0]) + travel + law.deviation.max())
    resting = without_spread * 1e-2 * np.maximum(np.abs(law.centre[0]), 1.0)
    floor: Array = np.maximum(travel / np.where(without_spread, 4.0, 200.0 if d == 1 else 20.0), resting)
    return floor


def _auto_region(coordinates: Coordinates, law: Law, shear: Array, floor: Array) -> Array:
    problem = coordinates.problem
    if isinstance(law, GaussianLaw):
        centre = law.centre @ shear.T
        spread = _AUTO_REGION * np.sqrt(shear**2 @ law.deviation**2)
        low, high = centre - spread, centre + spread
    else:
        low, high = law.envelope(np.full((2, problem.d), _AUTO_REGION))
    box = coordinates.declared(np.array([low.min(axis=0) - floor, high.max(axis=0) + floor]).T)
    region: Array = np.clip(box.T, problem.barrier_low, problem.barrier_high).T
    return region


def _limits(coordinates: Coordinates, law: Law, low: Array, high: Array) -> tuple[Array, Array]:
    """Stop at a barrier that X may hit, and run up to an edge of the domain that it comes near."""
    problem = coordinates.problem
    limits, ends = np.array([low, high]), np.zeros((problem.d, 2), np.int64)
    barriers = [problem.barrier_low, problem.barrier_high]
    if problem.model.has_barriers:
        barriers = [coordinates.working(side) for side in barriers]
    for i, (side, sign) in itertools.product(range(problem.d), enumerate((-1, 1))):
        wall = sign * math.inf if coordinates.is_log[i] else (problem.low, problem.high)[side][i]
        barrier, limit = barriers[side][i], limits[side, i]
        if sign * barrier <= min(sign * limit, sign * wall):
            limits[side, i], ends[i, side] = barrier, BARRIER
        elif sign * (wall - limit) < sign * (limit - law.centre[0, i]):
            if _holds(coordinates, law, i, wall, sign):
                limits[side, i], ends[i, side] = wall, WALL
            elif sign * (wall - limit) < 0:
                raise ModelError(
                    f"{problem.model.states[i]!r} can leave its domain at {wall:g}: there its diffusion must vanish "
                    "and its drift must not point outwards. Check the parameters, or stop it with barriers"
                )
    return limits, ends


def _holds(coordinates: Coordinates, law: Law, i: int, wall: float, outwards: int) -> bool:
    x = coordinates.declared(np.concatenate(law.bulk()).T)
    x[i] = wall
    drift, noise = coordinates.coefficients(np.tile(law.knots, 2), x)
    small, T = 1e-7 * (law.deviation[i] + abs(law.centre[0, i] - wall)), law.knots[-1]
    quiet = all(
        np.all(np.abs(entry) * math.sqrt(T) <= small) for (row, _), entry in noise.items() if row == i
    )
    return quiet and bool(np.all(outwards * drift[i] * T <= small))


def _stretching(law: Law, limits: Array, ends: Array, floor: Array, axes: list[int]) -> tuple[Array, Array]:
    """Nodes crowd at a wall, or else around the centre, and thin out in the tails."""
    origin, width = np.zeros(len(floor)), np.zeros(len(floor))
    for i in axes:
        path, spread = np.clip(law.centre[:, i], *limits[:, i]), max(law.deviation[i], floor[i])
        walls = limits[ends[i] == WALL, i]
        if len(walls) == 1:
            origin[i] = walls[0]
            width[i] = 0.6 * max(np.abs(path - walls[0]).mean(), spread)
        else:
            origin[i] = path.mean()
            width[i] = max(2.5 * spread, np.ptp(path))
    return origin, width


def _deviation(frame: Frame, law: Law, floor: Array) -> Array:
    scale: Array = np.maximum(law.deviation, floor)
    if frame.stretched:
        low, high = law.bulk()
        low, high = np.minimum(low, law.centre - floor), np.maximum(high, law.centre + floor)
        spread = (frame.straighten(high) - frame.straighten(low)).max(axis=0) / 2
        for i in frame.stretched:
            scale[i] = min(spread[i], 0.6)
    return scale
