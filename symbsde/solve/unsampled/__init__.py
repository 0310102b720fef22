"""Narrow bands, spikes and distant payments that a method without a grid may have no sample in.

Such a feature leaves no trace in the samples' scatter, so it is sought in the formulas and counted in the
error. The search depends on the model alone, so one serves all the methods that a solve tries.
In reading order:

    law            a rough law of the time, the states, y and z
    indicators     on which boxes an operation of a formula is far from linear, by interval arithmetic
    splitting      weighted points from the law that crowd on those boxes
    heights        which of the points lie on such a feature, and how high it is
    cross_entropy  a better probability for a feature that was hard to reach
    peaks          points on tall spikes in many directions, which lie where the formula's `offsets` vanish
    extremum       or at the centre of a quadratic that is multiplied out
    worth          what one function's features may add to Y0, given a method's samples and steps
    layers         thin layers without noise, in which a path lingers
    planes         a Max or Min of planes, which needs no search
    ridges         nor does a gentle function of a basket or a radius; `stand_ins` finds those
    functions      which functions are searched, and how each enters Y0
    survey         all of them together, and the errors that follow
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate
from symbsde.solve.problem import Problem

if TYPE_CHECKING:
    from symbsde.solve.unsampled.survey import Survey


class UnsampledFeatures:
    """Those of one problem. Nothing is sought until an estimate says that it comes from samples."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget

    @functools.cached_property
    def _survey(self) -> "Survey":
        # Imported on first use, since SciPy takes longer to load than a grid takes to solve.
        from symbsde.solve.unsampled.survey import Survey

        return Survey(self._problem, self._budget)

    def counted_in(self, estimates: Iterator[Estimate]) -> Iterator[Estimate]:
        """A method's estimates with the features in their errors. It gives up if no more samples would do."""
        for estimate in estimates:
            if estimate.sampling is None or not estimate.is_finite:
                yield estimate
            else:
                yield self._survey.widened(estimate, estimate.sampling)
                self._survey.give_up_if_out_of_reach(estimate, estimate.sampling)
