"""Weigh a feature again, now that the search has found where it lies, by the cross-entropy method.

The search's points on a distant or many-sided feature descend from a few ancestors, so their weights may be
far off. A normal density is fitted to them, and then again to its own weighted samples (Rubinstein 1997).
"""

from collections.abc import Callable

import numpy as np

from symbsde.interface.functions import Array

_ROUNDS, _POINTS = 10, 2048
_WIDENING = 2.0  # of a fitted variance, so that the density's tails cover the feature
_FREE = 0.5  # a direction with a larger variance than this is not one that the feature confines
# The weights are raised to the largest of these powers that leaves so many effective points to a direction.
_POWERS, _POINTS_TO_A_DIRECTION = 0.7 ** np.arange(20), 4.0


def importance_sample(
    size_at: Callable[[Array], Array], found: Array, scale: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Points and their weights, for means under the standard normal law where `size_at` is positive.

    The points `found` lie there. They were drawn to within about `scale`, so the first density is no
    narrower.
    """
    rows, shares = len(found), np.full(found.shape[1], 1 / found.shape[1])
    points, floor = found, scale**2
    for _ in range(_ROUNDS):
        centre = (points @ shares)[:, None]
        variances, axes = np.linalg.eigh((points - centre) * shares @ (points - centre).T)
        variances = _WIDENING * variances.clip(0) + floor
        deviations = np.sqrt(np.where(variances > _FREE, 1.0, variances))[:, None]
        normals = random.standard_normal((rows, _POINTS))
        points = centre + axes @ (deviations * normals)
        log_weights = (normals**2 - points**2).sum(axis=0) / 2 + np.log(deviations).sum()
        sizes, floor = size_at(points), floor / _WIDENING
        if not sizes.any():
            break
        shares = _tempered(log_weights + np.log(sizes), _POINTS_TO_A_DIRECTION * rows)
    return points, np.exp(log_weights) / _POINTS


def _tempered(log_weights: Array, effective: float) -> Array:
    """Shares in proportion to a power of the weights, low enough to leave so many `effective` points."""
    for power in _POWERS:
        shares: Array = np.exp(power * (log_weights - log_weights.max()))
        shares /= shares.sum()
        if effective * shares @ shares < 1:
            break
    return shares
