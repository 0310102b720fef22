"""The scheme with the user's own zeta, which is never changed: if it is unstable, one that works is named."""

import math

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.failure import Failure
from symbsde.grid.fused.runner import Runner
from symbsde.grid.paper.rule import PaperRule
from symbsde.solve.budget import Budget, GiveUp

# The first zeta tried is a little above the limit, or well above one that met the limit and diverged.
_ABOVE_LIMIT, _ABOVE_FAILURE = 1.05, 1.26
_TRIES, _GROWTH, _TRIAL_RESOLUTION = 7, 1.5, 4


class GivenZeta(PaperRule):
    most_caution = 1.0

    def check(self, budget: Budget) -> None:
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
        """Found by trying round numbers."""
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
