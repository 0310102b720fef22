"""Runs on one sample, varied so as to show the errors of the basis and of the time steps."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.bias import bias_of_the_fit
from symbsde.methods.spectral.integrator import extrapolate, step_error
from symbsde.methods.spectral.sample import Sample
from symbsde.solve.budget import Budget
from symbsde.solve.short_times import ShortTimes
from symbsde.solve.values import Values

# Every value here is empirical.

# Of what carrying the terminal residual changes, this share may be wrong: twice the worst seen.
_CARRY_SAFETY_FACTOR, _CARRY_SAFETY_FACTOR_AT_KINKS = 0.4, 0.8
_CAP_PERTURBATION = 1.3  # the perturbed run's cap on z is this much higher, to show whether it binds
_PERTURBATION_SAFETY_FACTOR = 2  # that run gives only the size of an effect


class Pilot:
    """`coarse` is the run on `coarse_times`, and `best` is that on `times`, extrapolated.

    `step_error` comes from those two runs, and from what both have `missed` at short times.
    `basis_error` adds up

    - a share of what changes when the terminal residual is dropped, since carrying it is approximate;
    - what changes in a perturbed run, which carries the other residuals too and has a higher cap on z;
    - the bias from fitting under a normal law, where the law of X is another or the driver tilts it.

    Either error is infinite if a run that it needs diverged. `derivative_errors` has what the same runs show
    of the gradient and the Hessian.
    """

    def __init__(
        self, sample: Sample, times: Array, coarse_times: Array, short_times: ShortTimes, budget: Budget
    ) -> None:
        self.sample, self.residual_degree = sample, sample.residual_degree()
        without_residual = sample.run(coarse_times, None)
        perturbed = self._perturbed(coarse_times)
        self.coarse = sample.run(coarse_times, self.residual_degree)
        fine = sample.run(times, self.residual_degree)  # last, so that the sample keeps this run's residuals
        self.best = extrapolate(fine, self.coarse)

        is_smooth = sample.standard.problem.structure.smooth_equation
        safety_factor = _CARRY_SAFETY_FACTOR if is_smooth else _CARRY_SAFETY_FACTOR_AT_KINKS
        varied = safety_factor * _size(self.coarse - without_residual)
        varied += _PERTURBATION_SAFETY_FACTOR * _size(perturbed - self.coarse)
        by_basis, self.derivative_errors = varied.value, varied + _size(self.best - self.coarse)
        problem = sample.standard.problem
        z = problem.control(np.float64(0.0), problem.x0, fine.gradient)
        self.missed = short_times.missed(times, fine.value, z)
        by_steps = step_error(fine, self.coarse) + self.missed.value
        if math.isfinite(by_steps):
            by_basis += bias_of_the_fit(sample, self.residual_degree, budget)
        self.basis_error = math.inf if math.isnan(by_basis) else by_basis
        self.step_error = math.inf if math.isnan(by_steps) else by_steps

    def _perturbed(self, times: Array) -> Values:
        remainder = self.sample.remainder
        cap = remainder.cap
        remainder.cap = cap * _CAP_PERTURBATION
        start = self.sample.run(times, self.residual_degree, carry_all=True)
        remainder.cap = cap
        return start


def _size(change: Values) -> Values:
    return Values(abs(change.value), np.abs(change.gradient), np.abs(change.hessian))
