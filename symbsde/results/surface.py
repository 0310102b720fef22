"""u on the region at all times, within its stated accuracy or refused.

A method's interpolant gives values and estimates their errors. across_dates.py puts in whatever is known
exactly, and accuracy.py judges the errors. A point that misses its accuracy is read again from finer levels
while a budget of work lasts. If it still misses, refusal.py says why.

Points come as times `t` and states `x`, which are (axis, point). `order` is the highest derivative wanted.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.errors import ToleranceError
from symbsde.interface.functions import Array
from symbsde.results.accuracy import Accuracy, Judged, Verdict
from symbsde.results.across_dates import AcrossDates
from symbsde.results.reader import Reader
from symbsde.results.refusal import refusal
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.interpolant import Interpolant, Reading, ReadingBudget, Refinement
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_SHARE_OF_MAX_SECONDS = 1 / 20  # the work that finer levels may take in one call
_LEAST_WORK = 1.5  # seconds: they may take this much however small max_seconds is


class Surface(NamedTuple):
    problem: Problem
    interpolant: Interpolant
    options: Options
    size: Array  # |Y0|, with an axis for points
    error: Array  # that of Y0, or a stand-in if it is not known, with an axis for points
    jump_means: Callable[[Array, Array], Array] | None = None

    @property
    def region(self) -> Array:
        """The interpolant's region, extended to each edge of the domain that the user's region reaches."""
        region, edges = self.interpolant.region.copy(), list(self.options.edges)
        region[edges, 0] = self.problem.low[edges]
        return region

    @property
    def _accuracy(self) -> Accuracy:
        return Accuracy(self.problem, self.options, self.size)

    def allowed_in_y(self, y: Array) -> Array:
        return self._accuracy.allowed_in_y(y)

    def budget(self) -> ReadingBudget:
        """Return a fresh budget, for one call by the user."""
        work = max(_SHARE_OF_MAX_SECONDS * self.options.max_seconds, _LEAST_WORK)
        return ReadingBudget(self.options, work)

    def accurate(self, t: Array, x: Array, order: int) -> Judged:
        """Return Y, and Z if `order` is 1, within their stated accuracy; or raise a ToleranceError."""
        budget = self.budget()
        found = self.best(t, x, order, budget)
        if (found.y_missed | found.z_missed).any():
            raise self._refusal(t, x, self._accuracy.verdicts(found), budget)
        return found

    def derivative(self, t: Array, x: Array, order: int) -> Array:
        """Return the gradient or the Hessian, within its stated accuracy; or raise a ToleranceError.

        Y must be accurate too, since a jump that the nodes leave unresolved may be steeper than they show.
        """
        accuracy, budget = self._accuracy, self.budget()

        def verdicts(reading: Reading) -> list[Verdict]:
            own = accuracy.judge_derivative(t, x, reading, order, self.interpolant.region)
            return [accuracy.judge_y(reading), own]

        def needs_finer_levels(reading: Reading) -> Array:
            of_y, own = verdicts(reading)
            return np.asarray(of_y.missed | own.missed & np.isfinite(own.error) & (t < self.problem.horizon))

        read = functools.partial(self.at, order=order, with_hessian=order == 2)
        with np.errstate(all="ignore"):
            reading = self._refined(t, x, read, needs_finer_levels, budget)
            found = verdicts(reading)
            if any(verdict.missed.any() for verdict in found):
                raise self._refusal(t, x, found, budget)
        return reading.values.gradient if order == 1 else reading.values.hessian

    def _refusal(self, t: Array, x: Array, verdicts: list[Verdict], budget: ReadingBudget) -> ToleranceError:
        return ToleranceError(refusal(self._accuracy, self.interpolant.region, t, x, verdicts, budget))

    def best(self, t: Array, x: Array, order: int, budget: ReadingBudget, refines_z: bool = True) -> Judged:
        """Return Y and any Z, as near to their stated accuracy as the budget goes."""
        accuracy = self._accuracy

        def needs_finer_levels(reading: Reading) -> Array:
            if not (order and refines_z):
                return accuracy.judge_y(reading).missed
            found = accuracy.judge(t, x, reading)
            return np.asarray(found.y_missed | found.z_missed)

        with np.errstate(all="ignore"):
            reading = self._refined(t, x, functools.partial(self.at, order=order), needs_finer_levels, budget)
            return accuracy.judge(t, x, reading)

    def _refined(
        self, t: Array, x: Array, read: Callable[..., Reading],
        needs_finer_levels: Callable[[Reading], Array], budget: ReadingBudget,
    ) -> Reading:  # fmt: skip
        """Read each point from levels that are as fine as it needs, as far as the budget goes."""
        reading, pending = read(t, x), np.arange(len(t))
        for depth in itertools.count(1):
            y = reading.values.value
            # No level mends the error that the solve itself was left with, or what lies beyond its nodes.
            can_improve = np.isfinite(y) & (self.error < self.allowed_in_y(y))
            is_wanted = needs_finer_levels(reading) & can_improve
            if len(t):
                pending = pending[is_wanted.reshape(-1, len(t))[:, pending].any(axis=0)]
            if not len(pending):
                break
            finer = read(t[pending], x[:, pending], refinement=Refinement(depth, budget))
            pending = _improve(reading, pending, finer)
        return reading

    def exercised(self, t: Array, x: Array, budget: ReadingBudget | None = None) -> Array:
        """Return whether Y rests on an obstacle.

        With a `budget`, the best Y within it decides. Without one, an inaccurate Y raises a ToleranceError.
        """
        obstacles = self.problem.feature(Obstacles)
        assert obstacles

        def y_at(times: Array) -> Array:
            found = self.best(times, x, 0, budget) if budget else self.accurate(times, x, 0)
            return np.asarray(found.values.value)

        with np.errstate(all="ignore"):
            return obstacles.exercised(t, x, y_at, self.error) & ~self.problem.stops(x, t)

    def at(
        self, t: Array, x: Array, order: int, refinement: Refinement | None = None, with_hessian: bool = False
    ) -> Reading:
        """Return u and its errors from one set of levels, without judging them.

        The errors pass through obstacles, rebates and events as the values do. So they are found by reading
        twice more, with the interpolant moved up and down by its own errors. For `with_hessian`, see
        AcrossDates.
        """
        u = AcrossDates(self.problem, self.region, bool(self.options.edges), self.allowed_in_y, with_hessian)
        reader = Reader(self.interpolant, refinement)
        values = u.values(t, x, order, reader)
        above, below = (u.values(t, x, order, reader.moved(side)) - values for side in (1, -1))
        value_error = np.maximum(np.abs(above.value), np.abs(below.value))
        # What is not exact has at least Y0's error, which counts what no level shows, such as the far field.
        value_error = np.where(value_error > 0, np.maximum(value_error, self.error), value_error)
        value_error = np.where(np.isfinite(values.value), value_error, np.inf)
        gradient_error = np.maximum(np.abs(above.gradient), np.abs(below.gradient))
        hessian_error = np.maximum(np.abs(above.hessian), np.abs(below.hessian))
        return Reading(values, Values(value_error, gradient_error, hessian_error))


def _improve(reading: Reading, chosen: Array, finer: Reading) -> Array:
    """Write a finer reading of the chosen points into `reading`. Return those whose levels could be run."""
    was_run = np.isfinite(finer.values.value + finer.errors.value).reshape(-1, len(chosen)).all(axis=0)
    for whole, part in zip(reading, finer, strict=True):
        for name in ("value", "gradient", "hessian"):
            if getattr(whole, name).size:
                getattr(whole, name)[..., chosen[was_run]] = getattr(part, name)[..., was_run]
    return np.asarray(chosen[was_run])
