"""The stages of one step. Each is a sweep out = base + weight * h * (L u + f) at u = old.

A row is: the buffers out, base and old; the fractions of the step that old and out belong to; the
weight; whether the base is first mixed, a further buffer for that, and the four shares of the mix.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from symbsde.runtime.model import Array

# Just inside the step, so that a coefficient that jumps at its end is read on the right side.
_INSIDE = 1e-7
# Stronger than usual, so that the stable region has room for advection and kinks are damped.
_DAMPING = 2.0

EULER = np.array([[1, 0, 0, 1 - _INSIDE, 1, 1, 0, 0, 0, 0, 0, 0]], dtype=float)
MIDPOINT = np.array([[1, 0, 0, _INSIDE, 0.5, 0.5, *[0] * 6], [0, 0, 1, 0.5, 1, 1, *[0] * 6]], dtype=float)


def buffers(stages: Array) -> int:
    return 2 if len(stages) <= 2 else 4


def stable_length(stages: Array) -> float:
    return 2.0 if len(stages) == 2 else _chebyshev(len(stages))[0]


def stages_for(stiffness: float) -> Array:
    """The shortest second-order step that is stable for eigenvalues down to -stiffness / h."""
    if stiffness <= 2:
        return MIDPOINT
    count = max(3, math.floor(math.sqrt(stiffness / 0.6)))
    while _chebyshev(count)[0] < stiffness:
        count += 1
    return _chebyshev(count)[1]


@functools.lru_cache(256)
def _chebyshev(count: int) -> tuple[float, Array]:
    """Runge-Kutta-Chebyshev (Sommeijer, Shampine and Verwer 1997), and its stable length."""
    w0 = 1 + _DAMPING / count**2
    value, slope, bend = (
        np.array([chebyshev.chebval(w0, chebyshev.chebder(unit, order)) for unit in np.eye(count + 1)])
        for order in range(3)
    )
    w1 = slope[count] / bend[count]
    b = np.concatenate([[bend[2] / slope[2] ** 2] * 2, bend[2:] / slope[2:] ** 2])
    reached = np.concatenate([[0.0], w1 * b[1:] * slope[1:]])
    home = [0, 1, *(2 + j % 2 for j in range(2, count)), 0]
    rows = [[1, 0, 0, _INSIDE, reached[1], reached[1], 0, 0, 0, 0, 0, 0]]
    for j in range(2, count + 1):
        last, before, weight = 2 * b[j] * w0 / b[j - 1], -b[j] / b[j - 2], 2 * b[j] * w1 / b[j - 1]
        # The first stage's rate is recovered from its result, so it needs no buffer of its own.
        first = -(1 - b[j - 1] * value[j - 1]) * weight / reached[1]
        shares = [1 - last - before - first, first, last, before]
        rows.append(
            [home[j], home[j], home[j - 1], reached[j - 1], reached[j], weight, 1, home[j - 2], *shares]
        )
    return (1 + w0) / w1, np.array(rows, dtype=float)
