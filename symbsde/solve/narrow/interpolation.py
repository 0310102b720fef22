"""Test whether evenly spaced nodes give any hint of a function's value between them.

The cubic through the four nearest nodes predicts the value, and their fourth differences say how far off that
may be. A miss within that margin shows on the nodes, so refinement sees it. A larger miss is *unhinted*.
"""

from collections.abc import Sequence

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.hidden_features import NEGLIGIBLE

STENCIL = np.arange(-2.0, 4.0)  # in cells: the six nodes around the cell from 0 to 1
# A cubic misses a kink by at most 3/8 of the fourth difference, and a jump by less. Beyond this share of it,
# the nodes give no hint: for a Gaussian, that is where its sum over the nodes starts to be a fifth off.
_HINTED_SHARE = 0.6


def unhinted_miss(value: Array, at_nodes: Sequence[Array], place: float) -> Array:
    """Return by how much the cubic misses `value` where the miss is unhinted, and 0 elsewhere.

    `at_nodes` are the function's values on STENCIL, and `value` is its value at `place`, between 0 and 1.
    """
    a, b, c, d, e, f = at_nodes
    before, after = place * (1 - place) / 6 * (2 - place), place * (1 - place) / 6 * (1 + place)
    cubic = c + place * (d - c) - before * (b - 2 * c + d) - after * (c - 2 * d + e)  # Everett's formula
    fourth_difference = np.fmax(np.abs(a + e - 4 * (b + d) + 6 * c), np.abs(b + f - 4 * (c + e) + 6 * d))
    miss = np.abs(value - cubic)
    return np.where(miss > _HINTED_SHARE * fourth_difference + NEGLIGIBLE * np.abs(cubic), miss, 0.0)
