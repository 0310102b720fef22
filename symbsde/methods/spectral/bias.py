"""The error that the fit of the remainder leaves in Y0, because it is made under the wrong law.

Let r(t, x) be the residual of that fit. By the Feynman-Kac formula, the error of Y0 is, to first order in r,

    the integral over time of E r(t, X_t),

where X has the extra drift sigma df/dz. Least squares makes that mean zero under the sample's normal law. It
is not zero if X itself is not normal, or if df/dz varies from place to place.
"""

import math

import numpy as np
from scipy import integrate

from symbsde.interface.functions import Array
from symbsde.methods.spectral.integrator import Stage
from symbsde.methods.spectral.regression import RegressionNodes
from symbsde.methods.spectral.remainder import Remainder
from symbsde.methods.spectral.sample import Sample
from symbsde.methods.spectral.tail import INFLATION, excess_beyond
from symbsde.solve.budget import Budget

# Every value here is empirical.
_STAGES, _PATHS = 4, 4096  # about this many times, on this many paths
_UNSEEN = 7.0  # paths: an outcome that is expected on so many is still missed once in a thousand samples
_SEED = 99  # any that no scramble uses
_SAFETY_FACTOR = 2  # so few times may miss where the bias is largest, and the formula is of first order
_WILD_SHARE = 1e-3  # of the law: in so far a tail a polynomial no longer follows u


def bias_of_the_fit(sample: Sample, residual_degree: float, budget: Budget) -> float:
    """In the sample's last run."""
    if not sample.standard.exact:
        return _under_the_law_of_x(sample, budget)
    if sample.standard.problem.structure.nonlinear_in_z:
        return _under_the_tilted_law(sample, residual_degree)
    return 0.0


def _under_the_law_of_x(sample: Sample, budget: Budget) -> float:
    """The mean of r on Euler's paths, which grows on its way to time 0 at the rate df/dy.

    To it are added a standard error, and what lies so far out that the paths may miss it: a square root's
    tail is exponential, and holds most of the mean of a polynomial of high degree.

    By Girsanov, and by Cauchy and Schwarz, the extra drift moves the mean by up to the deviation of r times
    sqrt(exp(int |df/dz|^2 dt) - 1).
    """
    standard, means, doubts, rates, tilts = sample.standard, [], [], [], []
    problem = standard.problem

    def remainder_on(points: Array) -> Remainder:
        remainder = Remainder(standard, RegressionNodes(sample.basis, points), budget)
        remainder.cap = sample.remainder.cap
        return remainder

    def unfitted(remainder: Remainder, stage: Stage) -> Array:
        return remainder.at_nodes(stage.time, stage.series) - remainder.nodes.values(stage.remainder_series)

    stride = max(len(sample.stages) // _STAGES, 1)
    stages = sample.stages[::-1][stride // 2 :: stride]  # in rising time, each in the middle of its span
    times = np.array([stage.time for stage in stages])
    paths, inflated_paths = (standard.sample_law(times, _PATHS, _SEED, scale) for scale in (1.0, INFLATION))
    for stage, points, inflated in zip(stages, paths, inflated_paths, strict=True):
        t, remainder = np.float64(stage.time), remainder_on(points)
        residual = unfitted(remainder, stage)
        in_the_tail = excess_beyond(unfitted(remainder_on(inflated), stage), _PATHS / _UNSEEN)
        means.append(abs(residual.mean()) + in_the_tail)
        x, y, z = remainder.driver_arguments(t, stage.series)
        rates.append(np.nanmedian(problem.functions.driver_dy(t, x, y, z)))
        tilts.append(np.nanmedian(np.square(problem.functions.driver_dz(t, x, y, z)).sum(axis=0)))
        doubts.append(residual.std() * (1 / math.sqrt(_PATHS) + np.sqrt(np.expm1(t * np.mean(tilts)))))
    growth = np.exp(np.fmax(np.cumsum(rates) * problem.T / len(stages), 0.0))
    return float(problem.T * np.mean(growth * (_SAFETY_FACTOR * np.array(means) + doubts)))


def _under_the_tilted_law(sample: Sample, residual_degree: float) -> float:
    """The mean of r on the sample's own points, weighted by the density that the extra drift gives them.

    What the cap on z takes from the driver is a residual too. Its sign is opposite, so it is counted apart.
    """
    problem, remainder, nodes = sample.standard.problem, sample.remainder, sample.nodes
    # Terms of high degree, and so r, fade quickly before T. The stages are thinned out in step with that.
    stages = [sample.stages[2**k - 1] for k in range(len(sample.stages).bit_length())]
    times = np.array([problem.T, *(stage.time for stage in stages), 0.0])
    means, rates = np.zeros((len(times), 2)), np.zeros(len(times))  # at t = 0 all the points are one
    for k, series in enumerate([sample.series, *(stage.series for stage in stages)]):
        t = times[k]
        x, y, z = remainder.driver_arguments(t, series, sample.carried_residual(t, residual_degree))
        capped = remainder.truncated_driver(t, x, y, z)
        values = capped - sample.standard.effective_drift @ z
        shares = _tilted_shares(sample, t, x, y, z)
        means[k, 0] = shares @ (values - nodes.values(nodes.fit(values)))
        means[k, 1] = shares @ (problem.functions.driver(t, x, y, z) - capped)
        rates[k] = shares @ problem.functions.driver_dy(t, x, y, z)
    growth = np.exp(max(rates.max(), 0.0) * times)
    of_fit, of_cap = np.abs(integrate.trapezoid(growth[:, None] * means, times, axis=0))
    return float(_SAFETY_FACTOR * of_fit + of_cap)


def _tilted_shares(sample: Sample, t: np.float64, x: Array, y: Array, z: Array) -> Array:
    """The probability of each point under the extra drift, less the part that the coordinates follow.

    If that drift is sigma (a z + c), the density is proportional to exp(a y + c . W), by Cole and Hopf's
    transform and Girsanov's theorem. The number a and the vector c are fitted by least squares.
    """
    standard, nodes, cap = sample.standard, sample.nodes, sample.remainder.cap
    shares, z = nodes.weights / nodes.weights.sum(), np.clip(z, -cap, cap)
    by_z, mean_z = standard.problem.functions.driver_dz(t, x, y, z), z @ shares
    z -= mean_z[:, None]
    variance = np.einsum("jn,jn,n", z, z, shares)
    a = np.einsum("jn,jn,n", by_z, z, shares) / variance if variance else 0.0
    c = by_z @ shares - a * mean_z - standard.effective_drift
    shift = standard.standardise(t, t * standard.dynamics.at_start[1] @ c)  # of the mean of s, due to c
    order = np.argsort(y)
    lowest, highest = y[order[np.cumsum(shares[order]).searchsorted([_WILD_SHARE, 1 - _WILD_SHARE])]]
    exponent = a * np.clip(y, lowest, highest) + shift @ nodes.points
    tilted: Array = shares * np.exp(exponent - exponent.max())
    return tilted / tilted.sum()
