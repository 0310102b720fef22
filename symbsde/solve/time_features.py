"""Pulses and fast cycles in time: find them, and cut the horizon so that every level has steps in them."""

import itertools
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.budget import GiveUp, keep_to_the_deadline
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.hidden_features import MOST_CELLS, Samples, search
from symbsde.solve.problem import Problem

_CELLS = 256  # at first, over the horizon
_INSIDE = 1e-9  # of the time between two stops: a function that jumps at one is read on its own side
_PROBES = (0.0, -2.0, -0.7, 0.7, 2.0)  # standard deviations from the start, all states together
_BOX = 4.0  # standard deviations: a feature that is narrow in x too is looked for this far
# Between barriers, each probe is moved by _ASIDE of the way to a point at _NO_ROUND_SHARE of the box.
# A formula often vanishes or switches at the start or on a barrier. In coordinates that follow the barriers
# it would there be rounding error alone, whose sign changes at random with t.
_ASIDE, _NO_ROUND_SHARE = 1e-4, 0.382
# A cell is short enough once a straight line across it follows each function to this share of its range.
_FOLLOWED = 0.1
# A lower pulse shows as a sample that is further from the quartic across its cell than the fourth difference.
_FAINTEST = 1e-6  # of the range: a pulse narrow enough to hide then weighs under 1e-8 of it
# A cell holds a pulse's foot if the rest of it bends under this share of what one end does; and the foot is
# followed until it has only that share of the function's area.
_STEEP, _LIGHTEST = 0.25, 1e-8
_DEEPEST = 24  # halvings; what is left at a jump weighs less than any tolerance
_TOO_OFTEN = (
    "the equation changes too often in time to be followed, or has a condition whose two sides vary and stay "
    "equal; shorten T if it is the first, and otherwise compare with a value that is clear of the tie, such "
    "as one between two moving barriers"
)
_ORDINARY = 8  # cells, that any level has steps enough for


def cells_in_time(problem: Problem) -> list[tuple[float, int]]:
    """Stretches of equal cells on which the model is simple, as (their end, their number); or nothing."""
    functions, stops, stretches = _functions(problem), problem.schedule.stops, []
    inside = [(a + _INSIDE * (b - a), b - _INSIDE * (b - a)) for a, b in itertools.pairwise(stops)]
    if not functions(np.full(1, problem.T / 2)):  # what seemed to vary has cancelled
        return []
    samples = search(functions, np.union1d(np.linspace(0.0, problem.T, _CELLS + 1)[1:-1], np.ravel(inside)))
    if not samples.complete:
        raise GiveUp(_TOO_OFTEN)
    left, right = _simple_cells(functions, samples, np.array(stops))
    if (
        len(left) <= max(_ORDINARY, len(stops) - 1)
        and (right - left).min() * 2 * _ORDINARY > np.diff(stops).min()
    ):
        return []
    lengths = np.round(np.log2(right - left), 3)
    for _, group in itertools.groupby(
        range(len(left)), lambda k: (lengths[k], np.searchsorted(stops, right[k]))
    ):
        cells = list(group)
        stretches.append((float(right[cells[-1]]), len(cells)))
    return stretches


def _functions(problem: Problem) -> Any:
    """Whatever varies with time, for an ordinary y and z: at a few states, and its bounds on a box."""
    functions, zero = problem.functions, np.zeros(problem.model.shape)[()]
    one, ones = np.ones(problem.model.shape)[()], np.ones(problem.model.controls)
    noise = (
        np.abs(functions.diffusion(np.float64(problem.T / 2), problem.x0, one)).sum(axis=1) * problem.T**0.5
    )
    moves = [np.nan_to_num(noise) * probe for probe in (*_PROBES, -_BOX, _BOX)]
    # The logarithm of a state moves, if that is its working coordinate.
    gap, logarithmic = problem.x0 - problem.low, np.isin(range(problem.d), problem.structure.logarithmic)
    places = [
        np.where(logarithmic, problem.low + gap * np.exp(move / gap), problem.x0 + move) for move in moves
    ]
    places = [problem.confine(np.clip(x, problem.low, problem.high)) for x in places]
    if problem.feature(Barriers):
        aim = places[-2] + _NO_ROUND_SHARE * (places[-1] - places[-2])
        places = [x + _ASIDE * (aim - x) for x in places]
    *places, lowest, highest = places
    box = [Interval(low, high) for low, high in zip(lowest, highest, strict=True)]

    def at(t: Any, x: Any) -> list[Any]:
        keep_to_the_deadline()
        found: list[Any] = []
        for function in (functions.drift, functions.diffusion):
            found += function.entries(t, x, one, ones).values()
        for feature in problem.features:
            found += feature.in_time(t, x)
        uneven = one + np.arange(problem.model.n).reshape(np.shape(one))  # so that couplings do not cancel
        for y, z in ((zero, 0.0), (uneven, 0.0), (one, 1.0), *[(one, -1.0)] * problem.model.has_hessian):
            found += functions.driver.entries(t, x, y, z * ones).values()
        return found

    def everything(t: Any) -> list[Any]:
        found = [value for x in places for value in at(t, x)]
        for bound in () if problem.structure.plain_equation else map(Interval.of, at(t, box)):
            ends = np.broadcast_arrays(bound.low, bound.high)
            found += [Interval(end, end) if isinstance(t, Interval) else end for end in ends]
        return found

    varies = [np.ndim(value) > 0 for value in everything(np.full(1, problem.T / 2))]
    return lambda t: list(itertools.compress(everything(t), varies))


def _simple_cells(functions: Any, samples: Samples, stops: Array) -> tuple[Array, Array]:
    """Halve the times between stops until no sample is far from what five points of its cell suggest."""
    t, values = samples.positions, np.where(np.isfinite(samples.values), samples.values, np.nan)
    extent = (np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1))[:, None]
    rounding = 1e-9 * np.fmax.reduce(np.abs(values), axis=1)[:, None]
    allowed, edges = _FOLLOWED * extent + rounding, stops
    area = np.nansum(np.abs(values[:, 1:]) * np.diff(t), axis=1, keepdims=True)
    for _ in range(_DEEPEST):
        inset = _INSIDE * np.diff(edges)
        left, right = edges[:-1] + inset, edges[1:] - inset
        five = np.array(functions(np.linspace(left, right, 5).ravel())).reshape(len(values), 5, -1)
        first, middle, last = five[:, 0], five[:, 2], five[:, 4]
        cell = np.searchsorted(edges, t).clip(1, len(left)) - 1
        share = (t - left[cell]) / (right - left)[cell]
        off = np.abs(values - first[:, cell] - share * (last - first)[:, cell]) > allowed
        quartic, binomial, differences = 0.0, 1.0, five
        for k in range(5):  # Newton's form
            highest = differences[:, 0, cell]
            quartic, binomial = quartic + highest * binomial, binomial * (4 * share - k) / (k + 1)
            differences = np.diff(differences, axis=1)
        off |= np.abs(values - quartic) > np.abs(highest) + _FAINTEST * extent + rounding
        halved = (np.abs(middle - (first + last) / 2) > allowed).any(axis=0)
        halved |= _has_a_foot(five, right - left, _LIGHTEST * area).any(axis=0)
        halved[cell[off.any(axis=0) & (share >= 0) & (share <= 1)]] = True
        if not halved.any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[halved] / 2)
        if len(edges) > MOST_CELLS:
            raise GiveUp(_TOO_OFTEN)
    return edges[:-1], edges[1:]


def _has_a_foot(five: Array, lengths: Array, negligible: Array) -> Array:
    """(function, cell): whether a pulse beside it reaches in by less than a quarter of its length.

    No coarse level has a stage that near to the cell's end, so all would leave the foot out alike.
    """
    found = np.zeros(five[:, 0].shape, bool)
    for end, rest in ((five[:, 0], five[:, 1:]), (five[:, 4], five[:, 3::-1])):
        rise = np.abs(end - 2 * rest[:, 0] + rest[:, 1])
        found |= (np.abs(np.diff(rest, 2, axis=1)).max(axis=1) < _STEEP * rise) & (
            rise * lengths > negligible
        )
    return found
