"""Where the nodes that matter are at each time, and what stops the grid, before any stretching."""

import itertools
import math

import numpy as np

from symbsde.errors import ModelError
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.grid.frame import decorrelate
from symbsde.runtime.grid.reach import base_reach, probe
from symbsde.runtime.law import GaussianLaw, Law, SampledLaw, constant_coefficients, head_start
from symbsde.runtime.model import Array
from symbsde.runtime.options import Options
from symbsde.runtime.problem import Problem

OPEN, WALL, BARRIER = range(3)
_AUTO_REGION = 4.0  # standard deviations


class Extent:
    """In the coordinates unshear @ (w - velocity t). `low`, `high` and `centre` are (knot, axis)."""

    def __init__(self, problem: Problem, chart: str, options: Options, widening: float) -> None:
        facts, d = problem.facts["charts"][chart], problem.d
        self._problem, self._constant = problem, facts["constant"]
        self.coordinates = Coordinates(problem, facts["log"])
        self._drift, self._diffusion = constant_coefficients(self.coordinates)
        self.velocity = self._drift * [i in facts["moves"] for i in range(d)]
        self.shear = self.unshear = np.eye(d)
        if facts["sheared"]:
            self.shear, self.unshear = decorrelate(self._diffusion)
        # A sampled tail is only roughly known.
        self.base = base_reach(options) + widening + (0.0 if self._constant else 0.5)
        self.law = law = self._law_from(self.coordinates.start)
        self.reach = probe(self.coordinates, law, self.shear, self.base)
        carried = law.knots[:, None] * (self.unshear @ self.velocity)
        self.centre = law.centre - carried
        self.floor = _least_scale(law, self.centre)
        self.region = self._automatic_region() if isinstance(options.region, str) else options.region
        low, high = self._envelope()
        self.low, self.high = low - carried, high - carried
        self.limits, self.ends = self._limits()

    def _law_from(self, start: Array) -> Law:
        if not self._constant:
            return SampledLaw(self.coordinates, start, self.base)
        T = self._problem.T
        deviation = np.sqrt(T * np.square(self.unshear @ self._diffusion).sum(axis=1))
        return GaussianLaw(self.unshear @ start, self.unshear @ self._drift, deviation, T)

    def _envelope(self) -> tuple[Array, Array]:
        problem, law, least = self._problem, self.law, self.base * self.floor
        low, high = law.envelope(self.reach.deviations)
        if (narrow := law.deviation < self.floor).any():
            margin = narrow * least * head_start(law.knots / problem.T)
            low, high = np.minimum(low, law.centre - margin), np.maximum(high, law.centre + margin)
        for corner in () if self.region is None else itertools.product(*problem.alive(self.region)):
            around = self._law_from(self.coordinates.working(np.array(corner)))
            below, above = around.envelope(self.reach.deviations)
            # A path may set out from the region at any time.
            low = np.minimum(low, np.minimum.accumulate(np.minimum(below, around.centre - least)))
            high = np.maximum(high, np.maximum.accumulate(np.maximum(above, around.centre + least)))
        return low, high

    def _automatic_region(self) -> Array:
        law = self.law
        if isinstance(law, GaussianLaw):
            centre = law.centre @ self.shear.T
            spread = _AUTO_REGION * np.sqrt(self.shear**2 @ law.deviation**2)
            low, high = centre - spread, centre + spread
        else:
            low, high = law.envelope(np.full((2, self._problem.d), _AUTO_REGION))
        box = np.array([low.min(axis=0) - self.floor, high.max(axis=0) + self.floor]).T
        return self._problem.alive(self.coordinates.declared(box))

    def _limits(self) -> tuple[Array, Array]:
        """The limits as (side, axis), and their kinds as (axis, side).

        The grid stops at a barrier that X may hit, and runs up to an edge of the domain that X comes near.
        """
        problem, coordinates = self._problem, self.coordinates
        limits, ends = (
            np.array([self.low.min(axis=0), self.high.max(axis=0)]),
            np.zeros((problem.d, 2), np.int64),
        )
        barriers = [problem.barrier_low, problem.barrier_high]
        if problem.model.has_barriers:
            barriers = [coordinates.working(side) for side in barriers]
        for i, (side, sign) in itertools.product(range(problem.d), enumerate((-1, 1))):
            wall = sign * math.inf if coordinates.is_log[i] else (problem.low, problem.high)[side][i]
            barrier, limit = barriers[side][i], limits[side, i]
            if sign * barrier <= min(sign * limit, sign * wall):
                limits[side, i], ends[i, side] = barrier, BARRIER
            elif sign * (wall - limit) < sign * (limit - self.law.centre[0, i]):
                if self._holds(i, wall, sign):
                    limits[side, i], ends[i, side] = wall, WALL
                elif sign * (wall - limit) < 0:
                    raise ModelError(
                        f"{problem.model.states[i]!r} can leave its domain at {wall:g}: there its diffusion "
                        "must vanish and its drift must not point outwards. Check the parameters, or stop it "
                        "with barriers"
                    )
        return limits, ends

    def _holds(self, i: int, wall: float, outwards: int) -> bool:
        law, T = self.law, self._problem.T
        x = self.coordinates.declared(np.concatenate(law.bulk()).T)
        x[i] = wall
        drift, noise = self.coordinates.coefficients(np.tile(law.knots, 2), x)
        crossing = [np.abs(entry) * math.sqrt(T) for (row, _), entry in noise.items() if row == i]
        small = 1e-7 * (law.deviation[i] + abs(law.centre[0, i] - wall))
        return all(np.all(move <= small) for move in (*crossing, outwards * drift[i] * T))


def _least_scale(law: Law, centre: Array) -> Array:
    """A floor on the scale, for a state whose spread is nothing beside the distance that it travels."""
    deviations, floors = law.deviation.tolist(), []
    for deviation, start, path in zip(deviations, law.centre[0].tolist(), centre.T.tolist(), strict=True):
        travel = max(path) - min(path)
        if deviation <= 1e-7 * (abs(start) * 1e-3 + travel):
            floors.append(max(travel / 4, 1e-2 * max(abs(start), 1.0)))
        else:
            floors.append(travel / (200 if len(deviations) == 1 else 20))
    return np.array(floors)
