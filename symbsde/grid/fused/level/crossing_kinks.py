"""The error of smoothing a terminal value whose kinks cross or curve.

Each line is smoothed exactly, but across the lines a Gauss rule is used, and a kink that runs nearly along
them falls anywhere among its points. That leaves an error of second order which varies from level to level.
In Y0 it hides beneath the scheme's larger error of fourth order, and the extrapolation amplifies it.

It can be seen alone. If the smoothing were exact, the sum of the nodes' values against a smooth weight would
be the integral of the terminal value against it, on every level, to sixth order. So the weight is made like
the law of X at T, and the sums of the last levels are compared.
"""

import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.error.richardson import AMPLIFIED
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array

# Along each axis the weight is (1 - q^2)^8 for |q| < 1, whose standard deviation is 1 / sqrt(19). It is so
# smooth at its ends that the trapezoidal rule loses nothing there.
_POWER = 8
_HALF_WIDTH = math.sqrt(2 * _POWER + 3)  # in standard deviations
_CORRELATED = 0.8  # the weight has this share of the states' correlations, so that the nodes resolve it


def weighted_mean(mesh: Mesh, values: Array) -> float:
    """Return the mean of the values on the mesh's nodes, under a weight that is the same on every level."""
    plan, law, weights, scores = mesh.plan, mesh.plan.marginals, np.ones(()), []
    deviations = np.sqrt(law.variances[:, -1].mean(axis=0))
    for i, w in enumerate(mesh.occupation.positions):
        low, high = plan.map.stretch(i, plan.ends[i])
        half = (high - low) / 2 if plan.faint[i] else min(_HALF_WIDTH * deviations[i], (high - low) / 2)
        q = (w - np.clip(law.centres[:, -1, i].mean(), low + half, high - half)) / half
        ds_dw = plan.map.stretch_derivatives(np.tile(mesh.axis(i), (mesh.d, 1)))[0][i]
        weights = np.multiply.outer(weights, np.maximum(1 - q**2, 0.0) ** _POWER / ds_dw)
        scores.append(_HALF_WIDTH * q.clip(-1.0, 1.0))
    # A Gaussian copula gives it the correlations.
    excess, z = np.linalg.inv(_correlations(plan)) - np.eye(mesh.d), np.ix_(*scores)
    weights *= np.exp(-sum(entry * z[i] * z[j] for (i, j), entry in np.ndenumerate(excess)) / 2)
    data = np.nan_to_num(values[mesh.interior], posinf=0.0, neginf=0.0)
    return float(np.vdot(weights, data) / weights.sum())


def _correlations(plan: FusedPlan) -> Array:
    """Return those of the weight, from the noise at the start."""
    noise = plan.map.unshear @ plan.dynamics.at_start[1]
    noise = noise / (np.linalg.norm(noise, axis=1, keepdims=True) + 1e-300)
    return np.where(np.eye(len(noise), dtype=bool), 1.0, _CORRELATED * noise @ noise.T)


def error_of_crossing_kinks(resolutions: Sequence[int], means: Sequence[float]) -> float:
    """Return the effect on the extrapolated value at T, from the weighted means of the last few levels."""
    return AMPLIFIED * max(
        abs(mean - means[-1]) * (own / resolutions[-1]) ** 2
        for own, mean in zip(resolutions, means, strict=True)
    )
