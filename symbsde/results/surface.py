"""u on the region at all times, within its stated accuracy or refused.

A method's interpolant gives values and estimates their errors. across_dates.py puts in whatever is known
exactly, and accuracy.py judges the errors. A point that misses its accuracy is read again from finer levels
while a budget of work lasts. If it still misses, refusal.py says why.

Points come as times `t` and states `x`, which are (axis, point). `order` is the highest derivative wanted.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symbsde.errors import ToleranceError
from symbsde.interface.functions import Array
from symbsde.results.accuracy import Accuracy, Judged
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
            raise ToleranceError(refusal(self._accuracy, self.interpolant.region, t, x, found, budget))
        return found

    def best(self, t: Array, x: Array, order: int, budget: ReadingBudget, refines_z: bool = True) -> Judged:
        """Read each point from levels that are as fine as it needs, as far as the budget goes."""
        with np.errstate(all="ignore"):
            reading, pending = self.at(t, x, order), np.arange(len(t))
            for depth in itertools.count(1):
                found = self._accuracy.judge(t, x, reading)
                y = found.values.value
                # No level mends the error that the solve itself was left with, or what lies beyond its nodes.
                can_improve = np.isfinite(y) & (self.error < self.allowed_in_y(y))
                is_wanted = (found.y_missed | (found.z_missed & refines_z)) & can_improve
                if len(t):
                    pending = pending[is_wanted.reshape(-1, len(t))[:, pending].any(axis=0)]
                if not len(pending):
                    break
                finer = self.at(t[pending], x[:, pending], order, Refinement(depth, budget))
                pending = _improve(reading, pending, finer)
        return found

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

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """Return u and its errors from one set of levels, without judging them.

        The errors pass through obstacles, rebates and events as the values do. So they are found by reading
        twice more, with the interpolant moved up and down by its own errors.
        """
        u = AcrossDates(self.problem, self.region, bool(self.options.edges), self.allowed_in_y)
        reader = Reader(self.interpolant, refinement)
        values = u.values(t, x, order, reader)
        above, below = (u.values(t, x, order, reader.moved(side)) - values for side in (1, -1))
        value_error = np.maximum(np.abs(above.value), np.abs(below.value))
        # What is not exact has at least Y0's error, which counts what no level shows, such as the far field.
        value_error = np.where(value_error > 0, np.maximum(value_error, self.error), value_error)
        value_error = np.where(np.isfinite(values.value), value_error, np.inf)
        gradient_error = np.maximum(np.abs(above.gradient), np.abs(below.gradient))
        return Reading(values, Values(value_error, gradient_error))


def _improve(reading: Reading, chosen: Array, finer: Reading) -> Array:
    """Write a finer reading of the chosen points into `reading`. Return those whose levels could be run."""
    was_run = np.isfinite(finer.values.value + finer.errors.value).reshape(-1, len(chosen)).all(axis=0)
    for whole, part in zip(reading, finer, strict=True):
        for name in ("value", "gradient", "hessian"):
            if getattr(whole, name).size:
                getattr(whole, name)[..., chosen[was_run]] = getattr(part, name)[..., was_run]
    return np.asarray(chosen[was_run])
