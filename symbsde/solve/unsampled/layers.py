"""Thin layers in which a state's own noise nearly vanishes.

A path lingers in such a layer: the time that it spends there goes as the width over the variance rate v (the
speed measure of a diffusion). So a layer that any step passes over may hold a path for much of the horizon.
With V the rate beside the layer and p the density of the state, the share of the time that is lost is about

    the integral over the layer of (V / v - 1) p dw.

Each state's axis is followed through the centre of the law. Its cells are cut ever finer where interval
arithmetic allows v to be small.
"""

import math
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.method import Sampling
from symbsde.solve.unsampled.law import REACH, RoughLaw
from symbsde.solve.unsampled.worth import RESOLVED_STEPS, SAFETY, RoleInY0

_SHARES_OF_T = np.array([1 / 6, 1 / 2, 5 / 6])  # at which the axes are followed
_DENSITY_TIMES = 32
# Within a layer, v is below this share of the rate on both sides. A milder dip counts as an ordinary band.
_DEEP = 0.1
# The sides are this many deviations away, and have at least this share of the state's mean rate. That sets a
# layer apart from a boundary, such as a square root's, towards which the noise fades and which paths see.
_BESIDE, _RECOVERED = 0.1, 0.25
_PARTS, _LEVELS = 16, 9  # each cell is cut in so many, so often: the last are 2e-10 deviations wide
_EVEN = 4.0  # a cell on which the bounds of v are within this ratio is cut no further
_MOST_CELLS = 512  # that are cut on one level: those with the lowest bounds


class ThinLayers:
    """Those of all the states. `role` is that of their variance rates."""

    def __init__(self, law: RoughLaw, role: RoleInY0) -> None:
        self._law, self._role, problem = law, role, law.problem
        start = role.function.formulas(np.zeros(1), problem.x0[:, None], None, None, problem.parameters)
        self._states = [i for (i,) in start]  # of the function's entries
        self._mean_rate = np.square(law.deviation) / problem.T
        # By state: the share of the time that is lost, the layers' width in deviations, and a place in one.
        self._lost, self._width, self._places = np.zeros(problem.d), np.zeros(problem.d), dict[int, float]()
        self._follow_the_axes()

    def _follow_the_axes(self) -> None:
        law, noisy = self._law, [i for i in self._states if self._law.deviation[i]]
        axis = np.repeat(np.array(noisy, int), len(_SHARES_OF_T))
        t = np.tile(_SHARES_OF_T, len(noisy)) * law.problem.T
        middle, width = law.moments(self._role.function.inputs, t)[0][axis, np.arange(len(t))], 2 * REACH
        for level in range(_LEVELS + 1):
            if not len(axis):
                return
            half = width / 2 * law.deviation[axis]
            rates, beside = self._rates(axis, t, middle - half, middle + half), self._mean_rate[axis]
            is_open = ~(rates.low >= _DEEP * beside)
            if width < _BESIDE:
                sides = (middle + side * _BESIDE * law.deviation[axis] for side in (-1, 1))
                beside = np.minimum(*(self._rates(axis, t, w, w).low for w in sides))
                is_open = (beside > _RECOVERED * self._mean_rate[axis]) & ~(rates.low >= _DEEP * beside)
                is_done = is_open & ((rates.high <= _EVEN * rates.low) | (level == _LEVELS))
                self._count(axis[is_done], t[is_done], middle[is_done], beside[is_done], width)
                is_open &= ~is_done
            cut = np.flatnonzero(is_open)[np.argsort((rates.low / beside)[is_open])[:_MOST_CELLS]]
            moves = np.outer(2 * half[cut], (np.arange(_PARTS) + 0.5) / _PARTS - 0.5)
            axis, t = np.repeat(axis[cut], _PARTS), np.repeat(t[cut], _PARTS)
            middle, width = (middle[cut, None] + moves).ravel(), width / _PARTS

    def _rates(self, axis: Array, t: Array, low: Array, high: Array) -> Interval:
        """Bounds on the variance rate of each cell's own working coordinate."""
        law, function, cells = self._law, self._role.function, np.arange(len(axis))
        corners = np.array([law.moments(function.inputs, t)[0]] * 2)
        corners[:, axis, cells] = low, high
        lowest, highest = map(law.coordinates.declared, corners)
        boxes: Any = list(map(Interval, lowest, highest))
        found = np.zeros((2, len(axis)))
        for (i,), entry in function.formulas(t, boxes, None, None, law.problem.parameters).items():
            bounds = Interval.of(entry)
            found[0], found[1] = (
                np.where(axis == i, bounds.low, found[0]),
                np.where(axis == i, bounds.high, found[1]),
            )
        slopes = [law.coordinates.derivatives(x)[0][axis, cells] for x in (lowest, highest)]
        return Interval(*(found * np.square(slopes)))

    def _count(self, axis: Array, t: Array, middle: Array, beside: Array, width: float) -> None:
        """Add these cells to the integral, by the midpoint rule."""
        if not len(axis):
            return
        law, rate = self._law, self._rates(axis, t, middle, middle).low
        times = (np.arange(_DENSITY_TIMES) + 0.5) / _DENSITY_TIMES * law.problem.T
        mean, deviation, _ = (part[axis] for part in law.moments(self._role.function.inputs, times))
        density = np.nan_to_num(np.exp(-np.square((middle[:, None] - mean) / deviation) / 2) / deviation)
        chances = width * law.deviation[axis] * density.mean(axis=1) / math.sqrt(2 * math.pi)
        is_deep = rate < _DEEP * beside
        lost = np.where(is_deep, np.fmin(chances * (beside / rate - 1), 1.0), 0.0)
        np.add.at(self._lost, axis, lost / len(_SHARES_OF_T))
        np.add.at(self._width, axis, is_deep * width / len(_SHARES_OF_T))
        self._places |= dict(zip(axis[is_deep].tolist(), middle[is_deep].tolist(), strict=True))

    def missed(self, sampling: Sampling, steps: int) -> tuple[Array, str]:
        """The worth by component of the layers that so many steps pass over, and words for the worst."""
        law, role = self._law, self._role
        lost = np.fmin(self._lost, 1.0) * (self._width <= RESOLVED_STEPS / math.sqrt(steps))
        if not lost.any():
            return np.zeros(len(role.influence)), ""
        # While a path lingers, it is as if its declared state had no variance.
        taken = lost * self._mean_rate / np.square(law.coordinates.derivatives(law.problem.x0)[0])
        worst = int(lost.argmax())
        place = f"{law.problem.model.states[worst]} = {law.coordinates.state(worst, self._places[worst]):.6g}"
        cause = f"{role.name} nearly vanishes in a layer that is too thin for its steps, near {place}"
        return SAFETY * role.influence @ taken[self._states], cause
