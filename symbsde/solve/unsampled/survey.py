"""The search of all the model's functions, and what their features add to an estimate's errors."""

import math

import numpy as np

from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import SEED
from symbsde.solve.method import Estimate, Sampling
from symbsde.solve.noise_directions import declared_errors
from symbsde.solve.problem import Problem
from symbsde.solve.unsampled.functions import (
    VARIANCE,
    functions_to_search,
    is_tame_extreme,
    points_that_see_all,
    role_in_y0,
)
from symbsde.solve.unsampled.law import RoughLaw
from symbsde.solve.unsampled.layers import ThinLayers
from symbsde.solve.unsampled.worth import FeatureWorth

_NEGLIGIBLE = 0.1  # of an estimate's error: the search stops once a bound on what is left is below it
_MOST_POINTS = 1 << 24  # the largest sample that a method may be hoped to reach
# A feature r standard deviations away changes by r times its worth when the start moves by one deviation.
# This r is rarely exceeded.
_DISTANCE = 4.0


class Survey:
    """It keeps what it has found, and searches on only for an estimate with a smaller error."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._worths = problem, budget, dict[str, FeatureWorth]()
        self._functions, self._enough_points = functions_to_search(problem), dict[str, float]()
        self._layers = list[ThinLayers]()
        if self._functions:
            self._random = np.random.default_rng(SEED)
            self._law = law = RoughLaw(problem, self._random)
            self._enough_points = {
                name: points_that_see_all(law, name, function)
                for name, function in self._functions.items()
                if not is_tame_extreme(law, name, function)
            }
            if variances := self._functions.get(VARIANCE):
                self._layers.append(ThinLayers(law, role_in_y0(law, VARIANCE, variances)))

    def _worths_for(self, sampling: Sampling) -> list[FeatureWorth]:
        """Those of the functions that may hide something from this sampling."""
        names = [name for name, enough in self._enough_points.items() if sampling.points < enough]
        for name in names:
            if name not in self._worths:
                role = role_in_y0(self._law, name, self._functions[name])
                self._worths[name] = FeatureWorth(self._law, role, self._random, self._budget)
        return [self._worths[name] for name in names]

    def widened(self, estimate: Estimate, sampling: Sampling) -> Estimate:
        """With the worth of the features that this `sampling` may miss added to all its errors."""
        problem = self._problem
        missed = np.zeros(problem.model.n)
        for worth in self._worths_for(sampling):
            worth.search_until(_NEGLIGIBLE * np.ravel(estimate.error))
            missed += worth.missed(sampling, estimate.steps)[0]
        for layers in self._layers:
            missed += layers.missed(sampling, estimate.steps)[0]
        if not missed.any():
            return estimate
        law, missed = self._law, missed.reshape(problem.model.shape)[()]
        # A state without noise is measured by its travel. Given the other states, one that is correlated
        # with them has a smaller deviation, by the root of its entry in the inverse correlation matrix.
        scale = np.where(law.deviation, law.deviation, np.where(law.travel, law.travel, 1.0))
        precision = np.fmax(np.linalg.pinv(law.correlations, hermitian=True).diagonal(), 1.0)
        by_w = _DISTANCE * np.sqrt(precision) / scale
        by_gradient, by_hessian = declared_errors(law.coordinates, problem.x0, by_w, np.outer(by_w, by_w))
        by_z = np.full(problem.m, _DISTANCE / math.sqrt(problem.T))
        return estimate.with_error_part("narrow features", missed)._replace(
            z_error=estimate.z_error + np.multiply.outer(missed, by_z),
            gradient_error=estimate.gradient_error + np.multiply.outer(missed, by_gradient),
            hessian_error=estimate.hessian_error + np.multiply.outer(missed, by_hessian),
        )

    def give_up_if_out_of_reach(self, estimate: Estimate, sampling: Sampling) -> None:
        """That is, if even the largest sample may miss a feature that is worth more than the tolerance."""
        if sampling.points:
            sampling = Sampling(max(sampling.points, _MOST_POINTS))
        worths: list[FeatureWorth | ThinLayers] = [*self._layers, *self._worths_for(sampling)]
        for worth in worths:
            missed, cause = worth.missed(sampling, estimate.steps)
            if (missed > self._budget.options.tolerance(estimate.y0)).any():
                raise GiveUp(f"{cause}; widen or remove that, or loosen rtol")
