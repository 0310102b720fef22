"""How far the domain must reach, from bounds on the model.

Y0 weights the data by the law of X, moved by the driver's effective drift and multiplied by its growth. The
radius on each ray is where that product has fallen, for good, as far as a Gaussian density alone does in the
base radius. It is a first choice: the study measures what the far field does, and widens it if need be.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.fused.plan.law import Law
from symbsde.grid.fused.plan.linearisation import MOST_GUESSED, Linearisation, linearise
from symbsde.grid.fused.plan.off_the_rays import OffTheRays, payments_to_seek
from symbsde.grid.fused.plan.probes import CORE, RADII, Probes
from symbsde.interface.functions import Array
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.exponential_mean import refuse_explosion
from symbsde.solve.options import RTOL_OVER_ATOL, Options
from symbsde.solve.problem import Problem

_ONE_LEVEL_RADIUS = 6.0  # on given steps there is no tolerance to go by; here the density has fallen to 1e-8
# The radius is chosen for rtol, held between these two accuracies.
_TIGHTEST_ACCURACY = 1e-14  # rounding
_LOOSEST_ACCURACY = 1e-3  # so that even a loose solve feels the open ends little
_TAIL_SHARE = 1 / 3  # the radius is where the density falls to this share of the accuracy,
_RADIUS_MARGIN = 0.1  # plus so many standard deviations
_LEAST_SIZE = 0.01  # of the data at the centre (or of 1): data that vanish further out still count this much
_SOME_SIZE = 1e-9  # keeps the logarithm finite if the data vanish at the centre too
_FLAT = 1e-6  # of the greatest z: a smaller one says nothing of the driver's strength
_ALIKE = 1e-9  # strengths within this share of each other are one constant, to rounding
_LARGEST_EXPONENT = 1e15  # beyond this a logarithm of the density would be lost in rounding
MOST_EXPONENT = 700.0  # exp overflows soon after this
_OVERFLOWING = 1e300  # greater data count as an overflow
_HUGE = 1e30  # if they passed this on the shell before, they overflow by growth and not at a pole
_RIM = 0.5  # deviations: the three nodes beside an end, which are not smoothed, on a level of resolution 6


class DomainRadius(NamedTuple):
    """The reach of the domain, with the bounds on the model that were found on the way."""

    deviations: Array  # (side, axis)
    neglected: float  # what the data beyond it may add to Y0
    far_kinks: float  # what their kinks may add to a sensitivity, times its parameter's size
    y: Array  # the terminal value at the probes where X is likely to be, the centre first
    linearisation: Linearisation
    enlarged: float  # by how many deviations the model, or the study, has moved it at most
    # How many deviations further than the linearised drift a quadratic driver carries X.
    unforeseen: float = 0.0


def base_radius(options: Options) -> float:
    """Return the radius, in standard deviations, that bounded data need under a Gaussian law."""
    if options.steps is not None:
        return _ONE_LEVEL_RADIUS
    accuracy = min(max(options.rtol or options.atol / RTOL_OVER_ATOL, _TIGHTEST_ACCURACY), _LOOSEST_ACCURACY)
    return math.sqrt(-2 * math.log(_TAIL_SHARE * accuracy)) + _RADIUS_MARGIN


def chance_of_passing(deviations: Any) -> Array:
    """Return a bound on the chance that a Brownian motion gets so many deviations away by T.

    By the reflection principle it is twice the normal tail, which Mills' ratio bounds.
    """
    chance: Array = np.exp(-0.5 * deviations**2) / np.maximum(deviations * math.sqrt(math.pi / 2), 1.0)
    return chance


def greatest_growth(linear: Linearisation, T: float) -> float:
    """Return the most by which the driver may multiply a payment over the horizon, and at least 1."""
    return math.exp(min(T * max(linear.greatest_rate, 0.0), MOST_EXPONENT))


def domain_radius(
    dynamics: Dynamics, law: Law, shear: Array, unshear: Array, base: float, for_sensitivities: bool
) -> DomainRadius:
    """Return the radius on each side of each axis, starting from the `base` radius."""
    problem, probes = dynamics.problem, Probes(dynamics, law, shear)
    for feature in problem.features:
        feature.check(probes.x[:, :, :CORE].reshape(problem.d, -1))
    linear, rays, size = linearise(dynamics, probes, unshear, law.deviation, base), probes.rays, probes.size
    # A rate that is the same everywhere scales the answer with the data. Any other may favour the far data.
    growth = problem.T * max(min(linear.greatest_rate, linear.greatest_rate - linear.least_rate), 0.0)
    undrifted = math.sqrt(base**2 + 2 * growth)
    by_ray = np.maximum(-rays, 0.0) @ linear.drifted[0] + np.maximum(rays, 0.0) @ linear.drifted[1]
    carried = by_ray[:, None]  # how far the driver's effective drift may carry X along each ray
    distance = np.maximum(RADII - carried, 0.0)
    least = _LEAST_SIZE * min(np.fmax(size[0, 0], 0.0) + _SOME_SIZE, 1.0)
    log_weight = np.log(np.fmin(np.fmax(size, 0.0) + least, _OVERFLOWING)) - 0.5 * distance**2
    radius = np.maximum(_radius_of_decay(log_weight, undrifted), carried[:, 0] + undrifted)
    _check_overflow(size, log_weight, radius)
    unforeseen = 0.0
    if problem.structure.nonlinear_in_z:
        tilted, ray, peak = _tilted_radius(problem, probes, log_weight, undrifted, radius)
        radius, unforeseen = np.maximum(radius, tilted), max(peak - carried[ray, 0] - base, 0.0)
    further = rays * (radius - undrifted - carried[:, 0])[:, None]
    deviations = undrifted + linear.drifted + np.maximum([-further.min(axis=0), further.max(axis=0)], 0.0)
    # Each change of the data beyond the radius, times the chance of getting that far.
    change = probes.terminal.high - probes.terminal.low + probes.source.high - probes.source.low
    change[:, 1:] = np.fmax(change[:, 1:], size[:, 1:] - size[:, :-1])
    terms = (change * chance_of_passing(np.maximum(distance, radius[:, None] - carried)))[:, :-1]
    # An infinite bound is a pole or an overflow. Those are left to _check_overflow and the far field.
    neglected = float(terms[(radius[:, None] < RADII[1:]) & np.isfinite(terms)].sum())
    if payments := list(payments_to_seek(problem, np.nan_to_num(probes.y[0, 0]) or 1.0)):
        off_the_rays = OffTheRays(dynamics, law, shear, deviations, linear.drifted)
        neglected = max(neglected, sum(off_the_rays.neglected(one, neglected) for one in payments))
    grown = greatest_growth(linear, problem.T)
    return DomainRadius(
        deviations,
        grown * neglected,
        grown * _far_kinks(probes, distance, radius) if for_sensitivities else 0.0,
        probes.y[:, :CORE].ravel(),
        linear,
        float(deviations.max()) - base,
        unforeseen,
    )


def _far_kinks(probes: Probes, distance: Array, radius: Array) -> float:
    """Return what the terminal value's kinks at the rim of the domain, or beyond it, add to a sensitivity.

    No level smooths them, so none sees a parameter move them. The result is for a parameter of size 1. A
    change of 1 in it is taken either to double the deviation, or to move a kink by its distance from 0. A
    move of one deviation changes the chance of getting r deviations away by r times itself.
    """
    value = probes.problem.model.code.terminal_value
    if not (value and value.switch_axes):
        return 0.0
    moves, rises = np.diff(probes.x), np.diff(probes.y)
    lengths = np.sqrt(np.square(moves).sum(axis=0))
    # What each shell adds to the straight line through the one before, or hides between its ends.
    bends = np.abs(rises[:, 1:] - rises[:, :-1] * lengths[:, 1:] / lengths[:, :-1])
    bends += ((probes.terminal.high - probes.terminal.low)[:, :-1] - np.abs(rises))[:, 1:]
    from_zero = np.where(moves != 0, np.abs(probes.x[..., 1:] / moves), 0.0).max(axis=0) * np.diff(RADII)
    shells = RADII[1:-1]
    terms = bends * chance_of_passing(distance[:, 1:-1]) * shells * np.maximum(shells, from_zero[:, 1:])
    return float(terms[(RADII[2:] > radius[:, None] - _RIM) & np.isfinite(terms)].sum())


def _radius_of_decay(log_weight: Array, base: float) -> Array:
    """Return, by ray, where the weight has fallen for good as far as a Gaussian's does at `base`."""
    excess = log_weight - (log_weight.max() - 0.5 * base**2)
    excess[:, 0] = np.maximum(excess[:, 0], _SOME_SIZE)  # so that every ray has a last probe that counts
    last = np.minimum(len(RADII) - 1 - (excess > 0)[:, ::-1].argmax(axis=1), len(RADII) - 2)
    rays = np.arange(len(last))
    inside, outside = excess[rays, last], np.minimum(excess[rays, last + 1], 0.0)
    gap = RADII[last + 1] - RADII[last]
    # Far out, the probes are too sparse to show the weight's peak, which may lie anywhere in the gap.
    beyond = np.where(gap > 1.0, gap + base, gap * (inside / (inside - outside)))
    radius: Array = np.fmax(RADII[last] + beyond, base)
    return radius


def _check_overflow(size: Array, log_weight: Array, radius: Array) -> None:
    """Refuse data that overflow by growing, and not at a pole, while they still have weight."""
    if size[:, : RADII.searchsorted(radius.max()) + 2].max() <= _OVERFLOWING:
        return
    overflows = (size[:, 3:] > _OVERFLOWING) & (size[:, 2:-1] > _HUGE) & (size[:, 2:-1] <= _OVERFLOWING)
    for ray, k in zip(*np.nonzero(overflows & (radius[:, None] > RADII[2:-1])), strict=True):
        slopes = np.diff(log_weight[ray, k : k + 3]) / np.diff(RADII[k : k + 3])
        if slopes[1] > max(slopes[0], 0.0):
            raise InstabilityError(
                "the terminal value grows so fast that its expectation explodes; bound it or shorten T"
            )
        raise GiveUp("the data overflow where X may go; check the parameters' units, or shorten T")


def _tilted_radius(
    problem: Problem, probes: Probes, log_weight: Array, base: float, plain: Array
) -> tuple[Array, int, float]:
    """Return the radii for a driver that is quadratic in z, with the ray and the distance of a peak.

    By the Cole-Hopf transform, a driver a z^2 / 2 weights the paths by exp(a * payment). The peak is that
    weight's. It is known only if a and the coefficients are constant, and is otherwise given as 0.
    """
    functions, T = problem.functions, np.float64(problem.T)
    x, y = probes.x[:, :, :CORE].reshape(problem.d, -1), probes.y[:, :CORE].ravel()
    z = problem.control(T, x, functions.terminal_dx(T, x))
    z[:, ~(np.abs(z).sum(axis=0) > _FLAT * np.fmax.reduce(np.abs(z), axis=None))] = 1.0  # where it is flat
    by_z = functions.driver_dz(T, x, y, z) - functions.driver_dz(T, x, y, 0 * z)
    strengths = (by_z * z).sum(axis=0) / (z * z).sum(axis=0)
    strengths = strengths[np.isfinite(strengths)]
    if not len(strengths):
        return plain, 0, 0.0
    least, most = strengths.min(), strengths.max()
    exact = most - least <= _ALIKE * abs(most) and problem.structure.constant_coefficients
    if exact:
        refuse_explosion(problem, most * (probes.y[:, -1] - probes.y[0, 0]), RADII[-1])
    given = probes.on_any_date
    exponents = (np.fmax(a * given.low, a * given.high) for a in {least, most})
    weights = [
        log_weight + np.nan_to_num(own).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT) for own in exponents
    ]
    radii = [_radius_of_decay(weight, base) for weight in weights]
    radius: Array = np.max(radii, axis=0)
    if not (exact and radius.max() < RADII[-2]):
        return np.minimum(radius, plain + MOST_GUESSED), 0, 0.0
    ray, k = np.unravel_index(weights[0].argmax(), weights[0].shape)
    return radius, int(ray), float(RADII[k])
