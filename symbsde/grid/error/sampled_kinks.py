"""The error of sampling an equation whose coefficients or source have kinks or jumps between the nodes.

A level adds up the equation's right-hand side f as the trapezoidal rule does. By the Euler-Maclaurin formula,
if f' jumps by S at the share p of a cell, that rule errs by S h^2 (p^2 - p + 1/6) / 2. If f itself jumps by
J, it errs by J h (p - 1/2). Each level has another p, so several in a row may err alike by chance, and
their differences then show nothing of this error.

The fourth differences of f show it, whatever p is. Around a kink their magnitudes add up to between 2 S h and
4 S h, which is at least 48 times the error over h. Around a jump they add up to 8 J, or at least 16 times.
Where f is smooth they are of the order of the scheme's own error. Each counts by the time that X spends
in its cell.

A kink that moves, or is oblique to the axes, averages over p, and refinement shows what is left. So a fourth
difference counts only as far as it is still there at another time and a few cells along the other axes.

A sensitivity samples the derivative of f by its parameter in the same way. If the parameter moves a kink past
the nodes, that derivative has a jump there, and so the sensitivity's error is only of first order. If
it moves a rise that is steeper than the nodes can follow, the derivative is a spike that no node may be on.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.plan.occupation import Occupation
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.narrow.features import SAFETY
from symbsde.solve.problem import Problem
from symbsde.solve.schedule import Schedule

WIDTH = 4  # of a fourth difference, in cells; the lines that are compared are as far apart
_ERROR_PER_DIFFERENCE = {Shape.KINK: 1 / 48, Shape.JUMP: 1 / 16}
# If a rise J within one cell slides by v past the nodes, its sampling error J h (p - 1/2) changes by J v.
# That is twice the most that the error itself can be, for each cell's width in v.
_PER_CELL_SLID = 2.0
# A kink is read at two times, this share of a time cell apart. (The schedule's time cells are those within
# which the model changes little.) One that moves by a cell meanwhile is not standing, and one that stands
# keeps most of its size.
_A_WHILE = 1 / 4
# Shares of the horizon at which periods end. They crowd towards 0, where the law of X changes fastest.
_PERIOD_ENDS = np.array([*0.5 ** np.arange(1, 13), 0.375, 0.625, 0.75, 0.875])
_EARLY = 1 / 32  # of the first time cell: all earlier periods read the model at this time
INSTANT = 1e-5  # of T: in this time a kink moves by far less than a cell
# A kink's fourth differences add up to about 3 S h in magnitude, and change by 8 S h as it slides by a cell.
_CHANGE_PER_CELL = 8 / 3
_MOST_AT_ONCE = 1 << 16  # points at which the equation is evaluated in one batch, to bound the memory

# Takes an axis, times, and the slice that picks lines of the other axes. Returns the fourth differences of f
# along that axis, as (time, any component, node...). One time may stand for all.
Differences = Callable[[int, Array, slice], Array]


def error_of_sampling(
    differences: Differences, occupation: Occupation, shapes: set[Shape], crossed: Collection[int] = ()
) -> Array:
    """Estimate the effect on Y0, for each component that the differences have.

    If it is known which axes the kinks have `crossed`, differences are taken along those alone.
    """
    sizes = occupation.sizes
    batch = max(_MOST_AT_ONCE * WIDTH ** (len(sizes) - 1) // math.prod(sizes), 1)
    total = sum(
        _standing_differences(differences, occupation, periods, crossed or range(len(sizes)))
        for periods in _periods(occupation.schedule, batch)
    )
    return np.asarray(SAFETY * max(_ERROR_PER_DIFFERENCE[shape] for shape in shapes) * total)


def error_of_slow_kinks(now: Differences, soon: Differences, occupation: Occupation) -> Array:
    """Estimate the effect of kinks in y or z, which move with the solution, but perhaps slowly.

    The error is periodic in a kink's place, so of one that crosses N cells a share 1 / N is left. `now` has
    the solution of time 0, and `soon` has it after the share INSTANT of T, which gives the kink's speed.
    """

    def change(axis: int, times: Array, lines: slice) -> Array:
        return np.asarray((soon(axis, times, lines) - now(axis, times, lines)) / INSTANT)

    standing, sliding = (error_of_sampling(own, occupation, {Shape.KINK}) for own in (now, change))
    cells = sliding / (_CHANGE_PER_CELL * standing + 1e-300)
    return np.asarray(standing / np.maximum(cells, 1.0))


def of_a_change(before: Differences, after: Differences, slid: Sequence[Array]) -> Differences:
    """Return the differences of what a small bump of a parameter changes. `slid` is `cells_slid` by axis."""

    def differences(axis: int, times: Array, lines: slice) -> Array:
        own = before(axis, times, lines)
        sampled = after(axis, times, lines) - own
        unseen = _PER_CELL_SLID * own * slid[axis][2:-2].reshape(-1, *[1] * (len(slid) - 1 - axis))
        return np.where(np.abs(unseen) > np.abs(sampled), unseen, sampled)

    return differences


def cells_slid(before: Sequence[Array], after: Sequence[Array], count: int) -> Array:
    """Return by node on a line how far the level sets of any of these functions have moved past the nodes."""
    found = np.zeros(count)
    for one, other in zip(before, after, strict=True):
        if np.ndim(one):
            found = np.fmax(found, np.nan_to_num(np.abs((other - one) / np.gradient(one)), posinf=0.0))
    return found


def table_arguments(problem: Problem, x: Sequence[Any]) -> list[Array]:
    """Return the arguments of the equation's tables that depend on x, halfway through the horizon."""
    if not (arguments := problem.functions.table_arguments):
        return []
    y, z = np.ones(problem.model.shape)[()], np.ones(problem.model.controls)
    entries = arguments.entries(np.float64(problem.T / 2), x, y, z)
    uses = enumerate(problem.structure.table_uses)
    return [entries[k,] for k, use in uses if use.source is Source.COEFFICIENT and use.states]


class _Periods(NamedTuple):
    """Intervals of time, in each of which both the law of X and the model change little."""

    starts: Array
    ends: Array
    times: Array  # at which the model is read,
    other_times: Array  # and a while before or after each, with no stop between


def _periods(schedule: Schedule, batch: int) -> Iterator[_Periods]:
    """Cut the horizon into periods, and yield so many at a time."""
    stretches = zip(itertools.pairwise(schedule.stops), schedule.cells, strict=True)
    simple = np.unique(np.concatenate([np.linspace(*ends, max(cells, 1) + 1) for ends, cells in stretches]))
    centres, lengths = (simple[1:] + simple[:-1]) / 2, np.diff(simple)
    edges = np.unique(np.concatenate([simple, centres, schedule.T * _PERIOD_ENDS]))
    middles, within = (edges[1:] + edges[:-1]) / 2, np.searchsorted(simple, edges[1:]) - 1
    middles = np.maximum(middles, _EARLY * lengths[0])
    other_times = middles + np.copysign(_A_WHILE * lengths[within], centres[within] - middles)
    for first in range(0, len(middles), batch):
        yield _Periods(
            *(times[first : first + batch] for times in (edges[:-1], edges[1:], middles, other_times))
        )


def _standing_differences(
    differences: Differences, occupation: Occupation, periods: _Periods, crossed: Collection[int]
) -> Array:
    """Return the sum of |fourth difference| times the time spent in its cell, for kinks that stand still."""
    (starts, ends, times, other_times), axes, by_axis = periods, range(len(occupation.sizes)), []
    probabilities = [occupation.probabilities(i, starts, ends) for i in axes]

    def read(axis: int, times: Array, lines: slice) -> Array:
        distinct, numbers = np.unique(times, return_inverse=True)
        found = differences(axis, distinct, lines)
        return found[numbers] if len(found) > 1 else found

    for axis in crossed:
        here = read(axis, times, slice(None, -WIDTH, WIDTH))
        there = read(axis, other_times, slice(WIDTH, None, WIDTH))
        total = np.minimum(np.abs(here), np.abs(there))
        total = np.where((here * there > 0) & np.isfinite(total), total, 0.0)
        for i in reversed(axes):
            if i == axis:
                chances = probabilities[i][:, 2:-2]
            else:  # each line stands for the cells up to the next
                lines = np.arange(0, occupation.sizes[i] - WIDTH, WIDTH)
                chances = np.add.reduceat(probabilities[i], lines, axis=1)
            total = np.einsum("p...n,pn->p...", total, chances)
        by_axis.append(total)
    return np.asarray(occupation.durations(starts, ends) @ sum(by_axis))
