"""Runs on one sample, varied so as to show the errors of the basis and of the time steps."""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.integrator import extrapolate, step_error
from symbsde.methods.spectral.regression import RegressionNodes
from symbsde.methods.spectral.remainder import Remainder
from symbsde.methods.spectral.sample import Sample
from symbsde.solve.budget import Budget
from symbsde.solve.values import Values

# Every value here is empirical.

# Of what carrying the terminal residual changes, this share may be wrong: twice the worst seen.
_CARRY_SAFETY_FACTOR, _CARRY_SAFETY_FACTOR_AT_KINKS = 0.4, 0.8
_CAP_PERTURBATION = 1.3  # the perturbed run's cap on z is this much higher, to show whether it binds
_PERTURBATION_SAFETY_FACTOR = 2  # that run gives only the size of an effect

# The residual's mean under the law of X.
_BIAS_STAGES, _BIAS_PATHS = 4, 4096  # about this many times, on this many paths
_BIAS_SEED = 99  # any that no scramble uses
_BIAS_SAFETY_FACTOR = 2  # so few times may miss where the bias is largest


class Pilot:
    """`coarse` is the run on `coarse_times`, and `best` is that on `times`, extrapolated.

    `step_error` comes from those two runs. `basis_error` adds up

    - a share of what changes when the terminal residual is dropped, since carrying it is approximate;
    - what changes in a perturbed run, which carries the other residuals too and has a higher cap on z;
    - the bias from fitting under a normal law, where the law of X is another.

    Either error is infinite if a run that it needs diverged. `derivative_errors` has what the same runs show
    of the gradient and the Hessian.
    """

    def __init__(self, sample: Sample, times: Array, coarse_times: Array, budget: Budget) -> None:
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
        by_steps = step_error(fine, self.coarse)
        if not sample.standard.exact and math.isfinite(by_steps):
            by_basis += _bias_under_true_law(sample, budget)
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


def _bias_under_true_law(sample: Sample, budget: Budget) -> float:
    """The remainder's residual has no mean on the sample, but may have one under the law of X.

    By the Feynman-Kac formula, that mean's integral over time is the error in u, to first order in the
    residual. It grows on its way to time 0 at the rate df/dy. One standard error of the paths is added.

    The mean is wanted under the law that df/dz tilts. By Girsanov, and by Cauchy and Schwarz, that moves it
    by up to the residual's deviation times sqrt(exp(int |df/dz|^2 dt) - 1).
    """
    standard, means, doubts, rates, tilts = sample.standard, [], [], [], []
    problem = standard.problem
    stages = sample.stages[:: -max(len(sample.stages) // _BIAS_STAGES, 1)]  # in rising time
    paths = standard.sample_law(np.array([stage.time for stage in stages]), _BIAS_PATHS, _BIAS_SEED)
    for stage, points in zip(stages, paths, strict=True):
        nodes = RegressionNodes(sample.basis, points)
        remainder = Remainder(standard, nodes, budget)
        remainder.cap = sample.remainder.cap
        residual = remainder.at_nodes(stage.time, stage.series) - nodes.values(stage.remainder_series)
        means.append(residual.mean())
        t = np.float64(stage.time)
        x, y = standard.states(t, standard.correlate(points)), nodes.values(stage.series)
        by_w = standard.working_gradient(t, nodes.gradient(stage.series))
        z = problem.control(t, x, by_w * standard.coordinates.derivatives(x)[0])
        rates.append(np.nanmedian(problem.functions.driver_dy(t, x, y, z)))
        tilts.append(np.nanmedian(np.square(problem.functions.driver_dz(t, x, y, z)).sum(axis=0)))
        doubts.append(residual.std() * (1 / math.sqrt(_BIAS_PATHS) + np.sqrt(np.expm1(t * np.mean(tilts)))))
    growth = np.exp(np.fmax(np.cumsum(rates) * problem.T / len(stages), 0.0))
    return float(problem.T * np.mean(growth * (_BIAS_SAFETY_FACTOR * np.abs(means) + doubts)))
