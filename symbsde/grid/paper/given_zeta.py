"""The scheme with the user's own zeta, which is never changed: if it is unstable, one that works is named."""

import math

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.failure import Failure
from symbsde.grid.fused.runner import Runner
from symbsde.grid.paper.rule import PaperRule
from symbsde.solve.budget import Budget, GiveUp

# The search for a zeta that works. Its factors are empirical, and affect only the advice in a refusal.
_ABOVE_LIMIT = 1.05  # the first zeta tried is this many times the limit of stability,
_ABOVE_FAILURE = 1.26  # or this many times a zeta that was within the limit and still diverged
_GROWTH = 1.5  # from each zeta to the next
_TRIES = 7
_TRIAL_RESOLUTION = 4  # of each trial, unless the user has given the steps


class GivenZeta(PaperRule):
    """The paper's rule with a fixed zeta. It takes no more cautious steps after a failure."""

    most_caution = 1.0

    def check(self, budget: Budget) -> None:
        """Refuse a zeta for which the sum of sigma_i^2 / zeta_i^2 passes 1 at some sampled point."""
        load = (self.rates.variance / self.zeta[:, None] ** 2).sum(axis=0)
        k = load.argmax()
        if load[k] > 1 + 1e-9:
            t = float(self.rates.t[k])
            failure = Failure(t, np.array(self.plan.map.states(t, self.rates.s[:, k])))
            cause = f"h sigma^2 / spacing^2 sums to {load[k]:.3g}, and must not pass 1"
            raise self._refusal(failure, cause, _ABOVE_LIMIT * math.sqrt(load[k]), budget)

    def explain(self, failure: Failure, budget: Budget) -> InstabilityError:
        return self._refusal(failure, "the values oscillate or overflow", _ABOVE_FAILURE, budget)

    def _refusal(self, failure: Failure, cause: str, factor: float, budget: Budget) -> InstabilityError:
        """Return the error to raise, with advice. The search starts at `factor` times the given zeta."""
        least = factor * float(self.zeta.max())
        try:
            zeta = self._zeta_that_works(least, budget)
            advice = (
                f"zeta = {zeta:g} works"
                if zeta
                else "no larger zeta helps: take more steps, with truncation='auto'"
            )
        except GiveUp as stop:
            zeta, advice = None, f"try zeta = {least:.3g}, which is untested because {stop}"
        given = ", ".join(f"{value:g}" for value in np.unique(self.zeta))
        place = self.problem.model.describe(failure.place, failure.t)
        message = f"the run with zeta = {given} is unstable at {place}: {cause}; {advice}"
        return InstabilityError(message, failure.t, tuple(failure.place.tolist()), zeta)

    def _zeta_that_works(self, least: float, budget: Budget) -> float | None:
        """Return the first of some round numbers from `least` up on which a trial run is stable, or None."""
        unit, steps = 10.0 ** (math.floor(math.log10(least)) - 1), self.options.steps
        for attempt in range(_TRIES):
            zeta = float(f"{math.ceil(least * _GROWTH**attempt / unit) * unit:.3g}")
            options = self.options._replace(zeta=np.full(self.problem.d, zeta))
            rule = PaperRule(self.dynamics, self.plan, options, 1.0)
            try:
                setup = rule.at_resolution(_TRIAL_RESOLUTION) if steps is None else rule.on_partition(steps)
                Runner(rule, budget).run(setup)
            except Failure:
                continue
            return zeta
        return None
