"""How fast the linearised equation is, in grid coordinates: what limits the step."""

import functools
from dataclasses import dataclass

import numpy as np

from symbsde.errors import ModelError
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array
from symbsde.solve.dynamics import Dynamics

_SAMPLES = {1: 65, 2: 17, 3: 9, 4: 7}  # by dimension: the points along each axis
_ON_GRADED_NODES = 3  # implicit steps need only the centre, and to know that the ends are finite
_MOST_SAMPLES = 100_000  # the times between stops are thinned out to keep to about so many points
_INSIDE = 1e-9  # of T: a stop is read from just inside its interval, as the steps read it


@dataclass(frozen=True)
class SampledRates:
    """The coefficients of s at sample points, as (axis, point).

    The first `central` points lie along the centre of the law.
    """

    t: Array
    s: Array
    variance: Array
    drift: Array  # in magnitude, as is the next
    driver_drift: Array  # sigma df/dz
    central: int

    @functools.cached_property
    def typical_variance(self) -> Array:
        variance: Array = self.variance[:, : self.central].sum(axis=1) / self.central
        return variance


def sample_rates(dynamics: Dynamics, plan: FusedPlan, margin: Array, varies_in_time: bool) -> SampledRates:
    """Return the rates over the domain, and up to `margin` beyond its open ends, where last nodes may lie.

    A singular end is approached as closely as the first node, which is `margin` away too.
    """
    problem = dynamics.problem
    if plan.map.form.constant_coefficients and not plan.map.gradings:
        t, s, central = np.full(1, problem.T), plan.start[:, None], 1
        (drift, diffusion), unshear = dynamics.at_start, plan.map.unshear
        drift, diffusion = (unshear @ (drift - plan.map.velocity))[:, None], (unshear @ diffusion)[..., None]
    else:
        t, s, central = _sample_points(plan, margin, problem.schedule.stops if varies_in_time else [])
        drift, diffusion = plan.map.coefficients(dynamics, t, s)
    by_z = plan.radius.linearisation.by_z
    driver_drift = np.zeros(drift.shape) if by_z is None else by_z @ np.abs(diffusion)
    variance = (diffusion * diffusion).sum(axis=1)
    broken = ~np.isfinite(variance + drift + driver_drift).all(axis=0)
    if broken.any():
        k = broken.argmax()
        place = problem.model.describe(plan.map.states(t[k], s[:, k]))
        raise ModelError(
            f"the drift or diffusion is not a number at {place}, "
            "which X may reach; check the parameters, and declare where each state lives with domain"
        )
    return SampledRates(t, s, variance, np.abs(drift), driver_drift, central)


def _sample_points(plan: FusedPlan, margin: Array, stops: list[float]) -> tuple[Array, Array, int]:
    """Return the times and the s of the sample points, and how many of them lie along the law's centre."""
    d, T, middles = len(margin), plan.knots[-1], (plan.knots[1:] + plan.knots[:-1]) / 2
    outward = np.array(
        [[-1 if end.is_singular else 0 if end.closed else 1 for end in sides] for sides in plan.boundaries]
    )
    ends = plan.ends + outward * margin[:, None] * [-1, 1]
    # A stretched axis is finest at s = 0.
    count = _ON_GRADED_NODES if plan.map.gradings else _SAMPLES[d]
    lines = [np.append(np.linspace(low, high, count), min(max(0.0, low), high)) for low, high in ends]
    lattice = np.array(np.meshgrid(*lines, indexing="ij")).reshape(d, -1)
    times = np.array([T])
    if stops:
        times = np.array([*middles, _INSIDE * T, (1 - _INSIDE) * T])[:: -1 if d < 4 else -3]
    if len(stops) > 2:  # a pulse lies between two of them
        between = (np.array(stops[1:]) + stops[:-1]) / 2
        between = np.sort([*between, *(np.array(stops[1:-1]) - _INSIDE * T)])  # and a table's peak on one
        times = np.concatenate([times, between[:: 1 + len(between) * lattice.shape[1] // _MOST_SAMPLES]])
    t = np.concatenate([middles, np.repeat(times, lattice.shape[1])])
    return t, np.concatenate([plan.centre[1:].T, np.tile(lattice, len(times))], axis=1), len(middles)
