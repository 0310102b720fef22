"""The centre of a quadratic that is multiplied out, by Newton's method on central differences."""

from collections.abc import Callable

import numpy as np

from symbsde.interface.functions import Array

# In deviations. The differences' errors from curvature and from rounding are then both near 1e-8.
_NUDGE, _CONVERGED = 1e-4, 1e-7
_FARTHEST = 30.0  # deviations: the density there makes no spike worth anything
_FLAT = 1e-7  # of the greatest curvature: a smaller one is rounding
_MOST_STEPS = 12
_MOST_AT_ONCE = 1024  # points, since a run keeps every offset of the formula at each


def extremum(function: Callable[[Array], Array], guess: Array, spanning: Array) -> tuple[Array, Array] | None:
    """Its place, and its principal axes as rows. The `function` takes points as columns.

    It is sought from the origin, in the span of the rows of `spanning`. There is none to report if the
    `guess` is already right, or if the function has a saddle.
    """
    _, sizes, basis = np.linalg.svd(spanning, full_matrices=False)
    basis = basis[sizes > _FLAT * sizes.max()]
    moves, (i, j), place = _NUDGE * basis.T, np.triu_indices(len(basis), 1), np.zeros(len(guess))

    def rises(centre: Array, moved: Array) -> Array:
        points = np.column_stack([centre, centre[:, None] + moved])
        batches = np.array_split(points, 1 + points.shape[1] // _MOST_AT_ONCE, axis=1)
        values = np.concatenate([function(batch) for batch in batches])
        return np.asarray(values[1:] - values[0])

    up, down = rises(guess, np.hstack([moves, -moves])).reshape(2, -1)
    if (_NUDGE * np.abs(up - down) <= _CONVERGED * np.abs(up + down)).all():
        return None
    for _ in range(_MOST_STEPS):
        up, down = rises(place, np.hstack([moves, -moves])).reshape(2, -1)
        gradient, hessian = _NUDGE * (up - down) / 2, np.diag(up + down)  # both times the nudge squared
        hessian[i, j] = hessian[j, i] = rises(place, moves[:, i] + moves[:, j]) - up[i] - up[j]
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        is_curved = np.abs(curvatures) > _FLAT * np.abs(curvatures).max()
        curvatures, axes = curvatures[is_curved], axes.T[is_curved]
        if len(set(np.sign(curvatures))) != 1:
            return None
        step = (axes @ gradient / curvatures) @ axes
        place = place - step @ basis
        if np.abs(place).max() > _FARTHEST:
            return None
        if np.abs(step).max() < _CONVERGED:
            return place, axes @ basis
    return None
