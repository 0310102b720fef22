"""Ripples of u that a level's drift smears away, so that every coarse level agrees on a smooth u.

Jumps of nearly one size copy each kink of the data at every multiple of it, and only the noise blurs the
copies. With the coefficients frozen along one axis, a wave number k of the data is multiplied by

    exp(i k D - k^2 V / 2 + sum of count * (E exp(i k move) - 1)),

by Levy and Khintchine's formula, where D and V are the drift and the variance between jumps, over the
horizon. On cells h and N steps, a level errs in that phase by about D h^2 k^3 / 3 + (D k)^3 / N^2. Five
points have D h^3 k^4 / 12 in place of the first term, which is their upwinding, and BDF4 has (D k)^5 / N^4 in
place of the second. What lies beyond the k at which that is a radian is lost, and the error is the size of
that part of u about the start.
If T is infinite, the multiplier is its mean over a horizon that has an exponential law: 1 / (1 - exponent).
"""

import math

import numpy as np
from scipy import fft

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import timing_of
from symbsde.grid.assembled.space.axis import WIDTHS
from symbsde.grid.assembled.space.jump_terms import cardinals
from symbsde.interface.functions import Array

_BLURRED = 7.0  # k sqrt(V), at which the noise has left 2e-11 of a wave
# The next two are multiples of the wave number at which a level's phase is out by a radian.
_ALL_LOST = 2.0  # from here on a wave counts in full, since its phase is out by 8 radians
_HIGHEST = 32.0  # the transform ends here; a kink's waves have fallen by its square
_SPARE_POINTS = 64  # are added to the transform, so that the points about the start always fit in it
_MOST_POINTS = 1 << 16  # a longer line wraps around, which only brings more ripples to the start
_BESIDE = 1e-5  # of a scale: the step of the differences that measure a kink
_SAFETY = 2.0  # a level that is out of phase errs by twice the wave


def lost_ripples(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return by component the size of the ripples that this level has lost, summed over the axes."""
    total, axes = np.zeros(plan.problem.model.n), level.axes
    steps = math.inf if plan.problem.stationary else level.steps
    for i in {i for landing in plan.landings for i in landing.kind.code.moved}:
        w, (low, high) = plan.coordinates[i].offset(axes[i]), plan.usual[i]
        cell, worst = np.diff(w)[(w[1:] >= low) & (w[:-1] <= high)].max(initial=0.0), 0.0 * total
        for drift, variance in set(zip(plan.law.carried[i], plan.law.smoothed[i], strict=True)):
            length = _length_of_a_radian(plan, abs(drift), cell, steps)
            if plan.operator.is_monotone:  # its added diffusion damps waves that are longer still
                length = max(length, math.sqrt(max(abs(drift) * cell - variance, 0.0) / 2))
            if length > math.sqrt(variance) / _BLURRED:
                worst = np.maximum(worst, _size_of_short_waves(plan, i, length, drift, variance))
        total += _SAFETY * worst
    return total


def _length_of_a_radian(plan: AssembledPlan, travel: float, cell: float, steps: float) -> float:
    """Return 1 / k for the wave number k at which a level's phase is out by a radian."""
    if plan.order == 2:
        return float((travel * cell**2 / 3 + travel**3 / steps**2) ** (1 / 3))
    of_steps = travel / steps ** (4 / 5 if timing_of(plan).is_bdf4 else 2 / 3)
    return float((travel * cell**3 / 12 + of_steps**4) ** (1 / 4))


def _size_of_short_waves(plan: AssembledPlan, i: int, length: float, drift: float, variance: float) -> Array:
    """Return the greatest size, within `length` of the start, of the waves of u with k above 1 / length."""
    places, rises, bends = _kinks(plan, i)
    if not len(places):
        return np.zeros(len(rises))
    spacing, span = math.pi * length / _HIGHEST, 2 * (np.ptp(plan.likely_alone[i]) + np.abs(places).max())
    if circle := plan.coordinates[i].circle:  # the transform then wraps around as the state does
        span = circle.length
    count = fft.next_fast_len(min(math.ceil(span / spacing) + _SPARE_POINTS, _MOST_POINTS), real=True)
    if circle:
        spacing = span / count
    k = 2 * math.pi * fft.rfftfreq(count, spacing)[1:]
    exponent = 1j * k * drift - k**2 * variance / 2
    for landing, jumps in zip(plan.landings, plan.law.jumps, strict=True):
        moves, chances = _finer_moves(landing, landing.moves[i, 0] / spacing)
        nodes, weights = cardinals(moves, WIDTHS[2])
        masses = np.bincount(nodes.ravel() % count, (weights * chances).ravel(), count)
        exponent += jumps * (np.conj(fft.rfft(masses))[1:] - masses.sum())
    # A step at a has the Fourier transform exp(-i k a) / (i k), and a kink has -exp(-i k a) / k^2.
    phases = np.exp(-1j * np.outer(places, k))
    data = rises @ phases / (1j * k) - bends @ phases / k**2
    # The filter is smooth at both ends, so that a far kink does not ring at the start.
    is_lost = _smooth_step((k * length - 1) / (_ALL_LOST - 1)) * _smooth_step(2 - 2 * k * length / _HIGHEST)
    kept = 1 / (1 - exponent) if plan.problem.stationary else np.exp(exponent)
    ripples = fft.irfft(np.pad(data * kept * is_lost, ((0, 0), (1, 0))), count) / spacing
    near = math.ceil(length / spacing)
    return np.asarray(np.abs(ripples[:, np.arange(-near, near + 1) % count]).max(axis=1))


def _finer_moves(landing: Landings, moves: Array) -> tuple[Array, Array]:
    """Return the moves and the weights of a rule that has a panel for every two cells of the transform.

    Sparser marks would act as jumps of exact sizes, and make ripples that the true law does not.
    """
    if not landing.kind.marks:
        return moves, landing.rule.weights
    cells = np.append(0.0, np.abs(np.diff(moves)).cumsum())
    edges = np.interp(
        np.linspace(0, cells[-1], min(int(cells[-1] / 2), _MOST_POINTS)), cells, landing.rule.marks
    )
    (marks, weights), _ = landing.pieces(edges, landing.kind)
    inside = np.searchsorted(landing.rule.marks, marks).clip(1, len(moves) - 1)
    slopes = np.diff(moves) / np.diff(landing.rule.marks)
    return moves[inside] + slopes[inside - 1] * (marks - landing.rule.marks[inside]), weights


def _smooth_step(share: Array) -> Array:
    """Return a function that rises from 0 at 0 to 1 at 1, with every derivative 0 at both ends."""
    share = share.clip(1e-3, 1 - 1e-3)
    return np.asarray((1 + np.tanh((2 * share - 1) / (2 * share * (1 - share)))) / 2)


def _kinks(plan: AssembledPlan, i: int) -> tuple[Array, Array, Array]:
    """Return the offsets of the kinks and barriers on axis i, and the jumps there of the data and its slope.

    The last two are (component, kink). Each side's limit is extrapolated linearly from two points.
    """
    problem, layout, gap = plan.problem, plan.layouts[i], _BESIDE * plan.scales[i]
    places = layout.coordinate.offset(layout.places_of(Kind.KINK) + layout.barriers)
    x = np.repeat(problem.x0[:, None], 4 * len(places), axis=1)
    x[i] = layout.coordinate.state(np.add.outer(gap * np.array([-2, -1, 1, 2]), places)).ravel()
    values = by_component(problem, problem.at_maturity(x), x).reshape(problem.model.n, 4, len(places))
    far_below, below, above, far_above = np.nan_to_num(values, posinf=0.0, neginf=0.0).swapaxes(0, 1)
    rises = 2 * above - far_above - 2 * below + far_below
    return places, rises, (far_above - above - below + far_below) / gap
