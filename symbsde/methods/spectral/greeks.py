"""The errors of the gradient and the Hessian that comparing runs does not show, in the declared coordinates.

Under a normal law, the derivatives of E r(X_T) by the start are E r v and E r (v v' - E v v'), where v is the
gradient of the log density. So a part r of the solution that a series lacks reaches them with those weights.
"""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.integrator import Z_OVER_Y
from symbsde.methods.spectral.sample import Sample
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates
from symbsde.solve.noise_directions import declared_errors

_MOMENT_SAFETY = 2.0  # the driver acts on a missing term too, and a few stages integrate it only roughly
_STANDARD_ERRORS = 6.0  # for the worst of 20,000 entries


def _lengths(standard: StandardCoordinates) -> Array:
    """The standard deviation of each entry of v. It is larger if the drift spreads the paths apart."""
    T, unit = standard.problem.T, np.eye(standard.problem.d)
    at_maturity, carried = standard.working_gradient(T, unit), standard.working_gradient(0.0, unit)
    found: Array = np.maximum(
        np.linalg.norm(at_maturity, axis=1), standard.decay(T, 0.0) * np.linalg.norm(carried, axis=1)
    )
    return found


def implied_by_value(standard: StandardCoordinates, error: float) -> tuple[Array, Array]:
    """What an error of Y0 stands for: each derivative multiplies it as `z_error_from` does."""
    weights = Z_OVER_Y * _lengths(standard)
    x0 = standard.problem.x0
    return declared_errors(standard.coordinates, x0, error * weights, error * np.outer(weights, weights))


def missing_curvature(sample: Sample) -> Array:
    """The error of the Hessian from the terms that the basis lacks, which have no mean and so spare Y0.

    Where the law is normal, their moments are measured. Elsewhere Cauchy and Schwarz bound them.
    """
    standard, residuals = sample.standard, (sample.residual, np.nan_to_num(sample.curved_residual))
    if standard.exact:
        v = standard.working_gradient(standard.problem.T, sample.nodes.points)
        weighted = sum(residuals) * sample.nodes.weights / sample.size
        scatter = np.sqrt(np.square(v * weighted) @ np.square(v).T)
        by_w = _MOMENT_SAFETY * np.abs((v * weighted) @ v.T) + _STANDARD_ERRORS * scatter
    else:
        lengths = _lengths(standard)
        by_w = math.sqrt(2) * sum(map(sample.root_mean_square, residuals)) * np.outer(lengths, lengths)
    return declared_errors(standard.coordinates, standard.problem.x0, np.zeros(len(by_w)), by_w)[1]
