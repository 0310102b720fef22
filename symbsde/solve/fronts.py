"""Fronts: how far they may travel, and how thin they may be.

Where u is flat about the start, no linearisation there shows what far data will do. But the values between
the two may grow at a rate g, or have another drift, and so make a front. By comparison with the linear
equation it moves by at most sqrt(2 g T) deviations (Kolmogorov, Petrovsky and Piskunov's speed), plus T times
that change of the drift. On cells much wider than itself it stands still, alike on every level.

solve/far_values.py finds the far values. The rates are read at the start's x, and at others around it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.far_values import FarValues, Surroundings
from symbsde.solve.problem import Problem

_LIKELY, _SAMPLED = 6.0, 2.5  # deviations: that X may go by itself, and that any sample reaches
# Of the way from u at the start to a far value. The far one may dwarf those that make the front.
_SHARES = np.union1d(np.linspace(0.0, 1.0, 17), np.geomspace(1e-9, 1.0, 45))
_RATE_RADII = np.array([0.5, 1.0, 2.0, 4.0, _LIKELY, 9.0, 14.0, 25.0, 50.0, 150.0, 1e3, 1e6])  # deviations
_RATE_TIMES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # shares of T, if the driver may vary with t
# Fronts beyond X's own reach count if they are at most so many times as fast as those within it. Faster ones
# come of a rate that grows with x without bound, and say nothing of what arrives at the start.
_MOST_FASTER = 30.0
_MOST_ROUNDS, _SETTLED = 8, 0.9  # bounded data settle in two rounds: to this share of the last radius
_NUDGE = 1e-4  # of u's range over a deviation: the gradient at which the driver is differenced
_PECLET = 4.0  # the most by which the cell Peclet number may change across a front
_SLIGHT = 2.0  # nodes to a deviation: every level has as many
_THINNEST = 2000.0  # and no four levels can have so many


class Fronts(NamedTuple):
    travel: Array  # by axis, in working coordinates
    resolution: float = 0.0  # the nodes to a deviation that they need
    least_rate: float = math.inf  # of df/dy in them
    greatest_rate: float = -math.inf
    is_far: bool = False  # whether they are much stronger than any that a sample of X would meet
    deviation: Array | float = 0.0

    def resolution_on(self, scales: Array) -> float:
        """The nodes that they need to each of these lengths."""
        return self.resolution * float(np.max(scales / self.deviation, where=self.deviation > 0, initial=0.0))


def fronts_of(dynamics: Dynamics, deviation: Array | None = None) -> Fronts:
    """`deviation` is X's at T, if that of the noise at the start will not do."""
    problem, none = dynamics.problem, Fronts(np.zeros(dynamics.problem.d))
    if problem.structure.linear or problem.stationary or _is_always_slight(dynamics, deviation):
        return none
    around = Surroundings(dynamics, deviation)
    far = FarValues(around)
    look = _Look(around, far.given)
    if (found := look.arriving()) is None:  # the data grow without bound, and the near ones must do
        found = look.within(_LIKELY)
        return none if look.is_slight(found) else found
    for wider in (_Look(around, values) for values in far.wider()):
        if (more := wider.arriving()) is not None:
            look, found = wider, more
            break
    if look.is_slight(found):
        return none
    if found.resolution > _THINNEST:
        raise GiveUp(
            f"the driver may make a front that is {found.resolution:.2g} times thinner than X's standard "
            "deviation; give X more noise, weaken the driver, or shorten T"
        )
    return found._replace(is_far=found.resolution > 2 * look.within(_SAMPLED).resolution)


def refuse_far_fronts(problem: Problem) -> None:
    """For a method that sees only where X itself goes."""
    if fronts_of(Dynamics(problem, problem.structure.logarithmic)).is_far:
        raise GiveUp("the driver may carry a front to the start from where X hardly goes; shorten T")


def _is_always_slight(dynamics: Dynamics, deviation: Array | None) -> bool:
    """Whatever y is. It spares most drivers the look, which costs a sixth of a quick solve."""
    problem = dynamics.problem
    if problem.model.components or problem.model.has_gradient:
        return False
    x: Any = problem.x0
    if problem.structure.driver_uses_x:
        x = Surroundings(dynamics, deviation).boxes(np.array([_LIKELY]))
    t = np.float64(0.0) if problem.structure.autonomous else Interval(np.float64(0.0), np.float64(problem.T))
    at = t, x, Interval(-math.inf, math.inf), np.zeros(problem.model.controls)
    rate = Interval.of(problem.functions.driver_dy.entries(*at).get((), 0.0))
    change = sum(
        one.high - one.low for one in map(Interval.of, problem.functions.driver_dz.entries(*at).values())
    )
    return bool(problem.T * rate.high <= _SLIGHT**2 and math.sqrt(problem.T) * change <= _SLIGHT)


class _Look:
    """The fronts that some far values make. Arrays by place have the start first, and then rising radii."""

    def __init__(self, around: Surroundings, values: Array) -> None:
        self._around, self._values, self._problem = around, values, around.problem
        problem = around.problem
        x, self._radii = problem.x0[:, None], np.zeros(1)
        if problem.structure.driver_uses_x:
            points = around.points(_RATE_RADII)
            x = np.hstack([x, points.reshape(problem.d, -1)])
            self._radii = np.append(0.0, np.repeat(_RATE_RADII, points.shape[2]))
        # The model's functions are read by (time, place, value).
        self._x = x[..., None]
        self._t = (
            problem.T * (np.full(1, 0.5) if problem.structure.autonomous else _RATE_TIMES)[:, None, None]
        )

    def is_slight(self, found: Fronts) -> bool:
        return not (found.resolution > _SLIGHT or (found.travel > _LIKELY * self._around.unit).any())

    def arriving(self) -> Fronts | None:
        """Those that can reach the start, found from the outside in; None for values without a bound."""
        radius, farthest = math.inf, self._around.radii[-1] / 2
        for _ in range(_MOST_ROUNDS):
            if self.is_slight(found := self.within(radius)):
                return found
            radius, last = _LIKELY + float((found.travel / self._around.unit).max()), radius
            if _SETTLED * last < radius < farthest:
                return found
            if radius >= 2 * farthest:  # the next round would be the first again
                break
        return None

    def within(self, radius: float) -> Fronts:
        """Those between u at the start and each component's extremes so far away."""
        problem, around, n = self._problem, self._around, self._problem.model.n
        values = self._values[:, : np.searchsorted(around.radii, radius) + 1].reshape(n, -1)
        ends = values[:, sorted({*values.argmin(axis=1).tolist(), *values.argmax(axis=1).tolist()})]
        central = around.central_value[:, None, None]
        y = (central + (ends[..., None] - central) * _SHARES).reshape(n, -1)
        at = self._t, self._x, around.declared(y), np.zeros(problem.model.controls)
        (least, greatest), carried = self._rates(at), problem.T * self._change_of_drift(at)
        # A rate that all values share makes no front.
        growth = np.sqrt(problem.T * np.maximum(np.minimum(greatest, greatest - least), 0.0))
        travel = math.sqrt(2) * growth[:, None] * around.deviation + carried
        pace = (travel / around.unit).max(axis=1)
        is_bounded = pace.max() <= _MOST_FASTER * pace[self._radii <= _LIKELY].max()
        counted = self._radii <= (radius if is_bounded else min(radius, _LIKELY))
        crossed = np.max(carried[counted] / around.unit, where=around.deviation > 0, initial=0.0)
        thinnest = int(growth[counted].argmax())
        return Fronts(
            travel[counted].max(axis=0),
            float(max(growth[thinnest], crossed / _PECLET)),
            float(min(least[0], least[thinnest])),
            float(greatest[thinnest]),
            False,
            around.deviation,
        )

    def _rates(self, at: tuple) -> tuple[Array, Array]:
        """By place, the least and the greatest rate of growth among the values; 0 if all share one."""
        n, slopes = self._problem.model.n, self._problem.functions.driver_dy.entries(*at)
        matrices = np.zeros((*np.broadcast_shapes((1, 1, 1), *map(np.shape, slopes.values())), n, n))
        for index, slope in slopes.items():
            k, other = index or (0, 0)
            matrices[..., k, other] = slope
        usable, rates = np.isfinite(matrices).all(axis=(-2, -1)), np.full(matrices.shape[:-2], np.nan)
        if matrices.shape[2] > 1:
            chosen = matrices[usable]
            rates[usable] = chosen[:, 0, 0] if n == 1 else np.linalg.eigvals(chosen).real.max(axis=1)
        least, greatest = np.fmin.reduce(rates, axis=-1), np.fmax.reduce(rates, axis=-1)
        least, greatest = (np.where(greatest > least, end, 0.0) for end in (least, greatest))
        # Each place is taken at the time when its fronts are fastest.
        when = np.minimum(greatest, greatest - least).argmax(axis=0)[None]
        places = np.zeros(len(self._radii))
        return np.take_along_axis(least, when, 0)[0] + places, np.take_along_axis(greatest, when, 0)[
            0
        ] + places

    def _change_of_drift(self, at: tuple) -> Array:
        """(place, axis): the greatest in any component's equation."""
        model, functions, around = self._problem.model, self._problem.functions, self._around
        (d, m), noise = around.noise.shape, np.abs(around.noise)
        found = np.zeros((model.n, len(self._radii), d))
        for (*component, entry), slope in functions.driver_dz.entries(*at).items():
            found[sum(component)] += _range(slope)[:, None] * noise[:, entry % m]
        for entry in range(model.n * d * model.has_gradient):  # those follow z among the controls
            i = entry % d
            nudge = _NUDGE * (np.ptp(at[2]) or 1.0) * around.dw_dx[i] / around.unit[i]
            controls = nudge * np.eye(model.controls)[model.n * m + entry]
            above, below = (
                functions.driver.entries(at[0], at[1], at[2], side * controls) for side in (1, -1)
            )
            for index, value in above.items():
                found[sum(index), :, i] += _range(value - below[index]) / (2 * nudge) * around.dw_dx[i]
        return np.asarray(np.nan_to_num(found.max(axis=0)))


def _range(values: Any) -> Array:
    """By place: over the values, at the time when it is widest."""
    finite = np.where(np.isfinite(values), values, np.nan) + np.zeros((1, 1, 1))
    widths = np.fmax.reduce(finite, axis=-1) - np.fmin.reduce(finite, axis=-1)
    return np.asarray(np.fmax.reduce(widths, axis=0, initial=0.0))
