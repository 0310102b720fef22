"""Fronts: how far they may travel, and how thin they may be.

Where u is flat about the start, no linearisation there shows what far data will do. But the values between
the two may grow at a rate g, or have another drift, and so make a front. By comparison with the linear
equation it moves by at most sqrt(2 g T) deviations (Kolmogorov, Petrovsky and Piskunov's speed), plus T times
that change of the drift. On cells much wider than itself it stands still, alike on every level.
"""

import math
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.solve.budget import GiveUp
from symbsde.solve.coordinates import MOST_LOGARITHM
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.events import Events
from symbsde.solve.problem import Problem

_LIKELY, _SAMPLED = 6.0, 2.5  # deviations: that X may go by itself, and that any sample reaches
# Deviations, at which the terminal value is read: in few states, and in many.
_RADII = (np.geomspace(0.25, 1e9, 200), np.geomspace(2.0, 1e6, 20))
_RESTING = 1e-3  # of the start, or of 1: what stands for the deviation of a state without noise
# Of the way from u at the start to a far value. The far one may dwarf those that make the front.
_SHARES = np.union1d(np.linspace(0.0, 1.0, 17), np.geomspace(1e-9, 1.0, 45))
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
    if problem.structure.linear or problem.stationary or _is_always_slight(problem):
        return none
    look, radius = _Look(dynamics, deviation), math.inf
    for _ in range(_MOST_ROUNDS):  # from the outside in, since only data that can reach the start count
        found = look.within(radius)
        if look.is_slight(found):
            return none
        radius, last = _LIKELY + float((found.travel / look.unit).max()), radius
        if _SETTLED * last < radius < look.radii[-1] / 2:
            break
    else:  # the data grow without bound, and the near ones must do
        if look.is_slight(found := look.within(_LIKELY)):
            return none
        return found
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


def _is_always_slight(problem: Problem) -> bool:
    """Whatever y is. It spares most drivers the look, which costs a sixth of a quick solve."""
    if problem.model.components or problem.model.has_gradient:
        return False
    at = (
        np.float64(problem.T / 2),
        problem.x0,
        Interval(-math.inf, math.inf),
        np.zeros(problem.model.controls),
    )
    rate = Interval.of(problem.functions.driver_dy.entries(*at).get((), 0.0))
    change = sum(
        one.high - one.low for one in map(Interval.of, problem.functions.driver_dz.entries(*at).values())
    )
    return bool(problem.T * rate.high <= _SLIGHT**2 and math.sqrt(problem.T) * change <= _SLIGHT)


def _diagonal(noise: Array) -> Array:
    """In each state's deviations: their mean, given that their sum is one deviation up."""
    rows = noise / (np.linalg.norm(noise, axis=1, keepdims=True) + 1e-300)
    return np.asarray(rows @ rows.sum(axis=0) / (np.linalg.norm(rows.sum(axis=0)) + 1e-300))


class _Look:
    """The terminal value, and some events' values, along each axis and the diagonal from X's centre at T."""

    def __init__(self, dynamics: Dynamics, deviation: Array | None) -> None:
        self._problem = problem = dynamics.problem
        d, T, coordinates = problem.d, np.float64(problem.T), dynamics.coordinates
        self._t, self._y = T / 2, np.zeros((problem.model.n, 1))
        centre = dynamics.start if problem.structure.coupled else dynamics.centre_at_maturity
        self._y[:, 0] = problem.at_maturity(problem.confine(coordinates.declared(centre)))
        self._dw_dx = coordinates.derivatives(problem.x0)[0]
        at_start = self._t, problem.x0, self._declared(self._y[:, 0])
        noise = np.nan_to_num(
            problem.functions.diffusion(*at_start) * self._dw_dx[:, None], posinf=0, neginf=0
        )
        self._noise = np.abs(noise)
        own = np.sqrt(T * np.square(noise).sum(axis=1))
        self._deviation = own if deviation is None else deviation
        resting = _RESTING * np.where(coordinates.is_log, 1.0, np.abs(problem.x0) + (problem.x0 == 0))
        self.unit = np.where(self._deviation > 0, self._deviation, resting)
        self.radii, rays = (
            _RADII[d > MAX_GRID_DIMENSION],
            np.column_stack([np.eye(d), *[_diagonal(noise)] * (d > 1)]),
        )
        offsets = (self.unit[:, None] * np.hstack([rays, -rays]))[:, None] * self.radii[:, None]
        most = np.where(coordinates.is_log, MOST_LOGARITHM, np.inf)[:, None, None]
        x = problem.confine(coordinates.declared(centre[:, None, None] + offsets.clip(-most, most)))
        terminal, events = problem.at_maturity(x), problem.feature(Events)
        given = [
            terminal,
            *(effect.value(t, x, terminal) for t, effect in (events.some(2) if events else ())),
        ]
        values = np.concatenate([np.broadcast_to(one, (problem.model.n, *x.shape[1:])) for one in given], -1)
        self._values = np.where(np.isfinite(values), values, self._y[..., None])

    def _declared(self, y: Array) -> Array:
        return y if self._problem.model.components else y[0]

    def is_slight(self, found: Fronts) -> bool:
        return not (found.resolution > _SLIGHT or (found.travel > _LIKELY * self.unit).any())

    def within(self, radius: float) -> Fronts:
        """Those between u at the start and each component's extremes so far away."""
        problem, n = self._problem, self._problem.model.n
        values = self._values[:, : np.searchsorted(self.radii, radius) + 1].reshape(n, -1)
        ends = values[:, sorted({*values.argmin(axis=1).tolist(), *values.argmax(axis=1).tolist()})]
        y = (self._y[..., None] + (ends - self._y)[..., None] * _SHARES).reshape(n, -1)
        at = self._t, problem.x0, self._declared(y), np.zeros(problem.model.controls)
        rates, carried = self._rates(at, y.shape[1]), problem.T * self._change_of_drift(at)
        # A rate that all values share makes no front.
        growth = math.sqrt(problem.T * max(min(rates.max(), np.ptp(rates)), 0.0))
        crossed = np.max(carried / self.unit, where=self._deviation > 0, initial=0.0)
        travel = math.sqrt(2) * growth * self._deviation + carried
        return Fronts(
            travel,
            max(growth, crossed / _PECLET),
            float(rates.min()),
            float(rates.max()),
            False,
            self._deviation,
        )

    def _rates(self, at: tuple, count: int) -> Array:
        """By value: the fastest growth, or the slowest decay. A 0 stands for one that all share."""
        n = self._problem.model.n
        matrices = np.zeros((count, n, n))
        for index, slope in self._problem.functions.driver_dy.entries(*at).items():
            k, other = index or (0, 0)
            matrices[:, k, other] = slope
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        if not len(matrices) or not np.ptp(matrices, axis=0).any():
            return np.zeros(1)
        return matrices[:, 0, 0] if n == 1 else np.linalg.eigvals(matrices).real.max(axis=1)

    def _change_of_drift(self, at: tuple) -> Array:
        """By axis, the greatest in any component's equation."""
        model, functions, (d, m) = self._problem.model, self._problem.functions, self._noise.shape
        found = np.zeros((model.n, d))
        for (*component, entry), slope in functions.driver_dz.entries(*at).items():
            found[sum(component)] += _range(slope) * self._noise[:, entry % m]
        for entry in range(model.n * d * model.has_gradient):  # those follow z among the controls
            i = entry % d
            nudge = _NUDGE * (np.ptp(at[2]) or 1.0) * self._dw_dx[i] / self.unit[i]
            controls = nudge * np.eye(model.controls)[model.n * m + entry]
            above, below = (
                functions.driver.entries(at[0], at[1], at[2], side * controls) for side in (1, -1)
            )
            for index, value in above.items():
                found[sum(index), i] += _range(value - below[index]) / (2 * nudge) * self._dw_dx[i]
        return np.asarray(np.nan_to_num(found.max(axis=0)))


def _range(values: Array) -> float:
    finite = np.extract(np.isfinite(values), values)
    return float(np.ptp(finite)) if len(finite) else 0.0
